"""What the ways of analysing a window share: the check against the background, inflation, and the statistics."""

import functools
from abc import ABC, abstractmethod

import numpy as np

from bayesda.cycling._estimate import FIELDS, Estimate, Row
from bayesda.cycling._moments import mean_and_departures, mean_and_sd
from bayesda.cycling._options import Options
from bayesda.cycling._record import Span
from bayesda.cycling._table import Table
from bayesda.cycling._unknowns import moments
from bayesda.cycling._window import Run, Window
from bayesda.errors import InputError

# Adaptive inflation moves by this much for innovations of twice the expected variance, in a window with enough of them
# to tell. It then wanders by about 0.1, and forgets in some hundred windows.
_GAIN, _ENOUGH = 0.05, 40
_MOST_SURPRISE = 5.0  # so that one outlier cannot undo what has been learnt
_MOST_RELAXATION = 1.5  # over 1, the analysis is wider than its background, as a biased model needs


class Method(ABC):
    def __init__(self, window: Window, options: Options) -> None:
        self.window, self.options = window, options
        self.by_row = isinstance(window.record, Table)  # whether the results tell of each row
        self.statement, self.state, self.slots = window.statement, window.statement.state, window.statement.slots
        self.guess, self.first_sd = moments(self.statement.carried)
        self.is_random = bool(self.slots or self.statement.fresh)  # whether a window draws any numbers
        for own in self.statement.likelihoods if options.screens else ():
            if own.observed and (own.term.scale is None or own.observed.together > 1):
                raise InputError(
                    f"max_departure cannot check {own.term.name!r}, whose values have no sd each. Use observe, or "
                    "leave max_departure out."
                )

    @abstractmethod
    def first(self, t0: float, rng: np.random.Generator) -> Estimate: ...

    @abstractmethod
    def analyse(self, background: Estimate, span: Span, rng: np.random.Generator) -> tuple[Estimate, Row]:
        """Load the window, and return the analysis at its start and its results."""

    @abstractmethod
    def members(self, estimate: Estimate) -> Estimate: ...

    def step(self, background: Estimate, span: Span, rng: np.random.Generator) -> tuple[Estimate, Row]:
        """Analyse a window, and finish its results."""
        analysis, row = self.analyse(background, span, rng)
        if self.by_row:
            analysis.latest = np.asarray(row["analysis"])
        if self.options.is_adaptive and self.options.members:
            row["relaxation"] = analysis.relaxation
        if (land := self.state.land) is not None:
            row |= {name: np.where(land.ravel(), np.nan, row[name]) for name in FIELDS if name in row}
        return analysis, row

    def load(self, estimate: Estimate, span: Span) -> dict[float, float]:
        """Return the model errors that this window adds: their times, and the factors on their covariance's root."""
        new = self.window.record.error_intervals(span) if self.slots else {}
        self.window.load(span, sorted({*estimate.errors, *new}))
        return {time: length**0.5 for time, length in new.items()}

    def screen(self, background: Run, draws: Run) -> None:
        """Lower the weight of each value that lies too far from the background, for its sd and the draws' spread."""
        window, limit = self.window, self.options.max_departure
        with np.errstate(all="ignore"):
            usable = draws.departures[np.isfinite(draws.end).all(axis=1)]
            variance, own = np.nan_to_num(mean_and_sd(usable)[1] ** 2, posinf=0), background.scales**2
            needed = (background.departures / limit) ** 2 - variance  # the error's variance that would just pass
            lowered = own / needed if self.options.outliers == "downweight" else 0.0
            window.reweigh(np.where((window.weights > 0) & (needed > own), lowered, window.weights))

    def adapted(self, relaxation: float, residuals: np.ndarray) -> float:
        """Compare the background members' innovations with what their spread and the observations' errors predict."""
        window = self.window
        if not (self.options.is_adaptive and (count := np.count_nonzero(window.weights))):
            return relaxation
        mean, sd = (own[: window.weights.size] for own in mean_and_sd(residuals))
        squares = mean**2 / (1 + sd**2)
        if window.is_robust:  # an outlier counts as a value three sd away
            squares = np.minimum(squares, 9)
        step = _GAIN * min(1, count / _ENOUGH) * min(squares.sum() / count - 1, _MOST_SURPRISE)
        return min(max(relaxation + step, 0.0), _MOST_RELAXATION)

    def inflated(
        self, before: np.ndarray, after: np.ndarray, relaxation: float, most: np.ndarray | None = None
    ) -> np.ndarray:
        """Widen members. Relaxing towards the background's spread leaves alone whatever nothing observes."""
        mean, departures = mean_and_departures(after)
        factor = self.options.inflation
        if self.options.is_adaptive or most is not None:
            sd = np.maximum(mean_and_sd(after)[1], 1e-300)
            factor = 1 + relaxation * (mean_and_sd(before)[1] / sd - 1).clip(0) if self.options.is_adaptive else factor
            factor = factor if most is None else np.minimum(factor, np.maximum(most / sd, 1))
        return mean + factor * departures

    def initial(self, analysis: Estimate) -> np.ndarray:
        """Return the members' fields at the window's start, flat."""
        error = analysis.errors.get(analysis.time)
        fields = self.state.field(analysis.states if error is None else analysis.states + error)
        return fields.reshape(len(fields), -1)

    def summary(self, background: Estimate, before: Run, after: Run) -> Row:
        """Give the results that come from the background's run and the analysis's, or from their members' means."""
        window, size = self.window, self.window.weights.size
        first, last, weights = before.residuals[:size], after.residuals[:size], window.weights
        if window.is_robust:
            robust = window.robust(after.residuals)[0][:size]
            first, last, weights = robust * first, robust * last, robust * weights
        count = np.count_nonzero(weights)
        share = 1 / count if count else np.nan
        row: Row = {
            "analysis": after.end,
            "background": before.end,
            "observations": count,
            "innovation_mean": -np.add.reduce(first) * share,
            "innovation_rms": (first.dot(first) * share) ** 0.5,
            "residual_rms": (last.dot(last) * share) ** 0.5,
            "desroziers": first.dot(last) * share,
        }
        if self.by_row:
            kept = self._persistence(background)[:size] * (robust if window.is_robust else 1.0)
            row["persistence_rms"] = (kept.dot(kept) * share) ** 0.5
            row["rejected"] = window.known - count
            row["downweighted"] = count - np.count_nonzero(weights >= 1)
            columns, rows = np.array((before.departures, after.departures, weights)), window.span.times.size
            blocks = [columns[:, part].reshape(3, window.capacity, -1)[:, :rows] for part in window.observed_parts]
            row["rows"] = np.concatenate(blocks, axis=2) if len(blocks) > 1 else blocks[0]
        return row

    def _persistence(self, background: Estimate) -> np.ndarray:
        """Give the residuals of the last analysis, held still; NaN if the model's dynamics cannot be switched off."""
        held = self.state.first if background.latest is None else self.state.held(background.latest)
        inputs = held[None]
        if self.slots or self.statement.unknowns:
            others = [own.mean(axis=0, keepdims=True) for own in (background.carried, background.fresh)]
            inputs = Estimate(background.time, inputs, *others).inputs(self.slots)
        found = self.window.still(inputs)[0]
        return found if self._can_be_stilled else found * np.nan

    @functools.cached_property
    def _can_be_stilled(self) -> bool:
        trial = self.neutral(self.state.trial[None])
        end = self.window.still(trial)[0, -self.state.size :]
        return bool(np.allclose(self.state.held(end), self.state.trial, rtol=1e-9, atol=1e-9 * np.abs(trial).max()))

    def neutral(self, states: np.ndarray) -> np.ndarray:
        """Return inputs with these states, no model error, and all else at its first guess."""
        if not (self.slots or self.statement.unknowns):
            return states
        carried, fresh = (np.tile(own, (len(states), 1)) for own in (self.guess, moments(self.statement.fresh)[0]))
        return Estimate(0.0, states, carried, fresh).inputs(self.slots)
