"""The observations of a cycle, window by window. They are taken from the user's arrays as each window comes."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesda._checks import numbers
from bayesda.cycling._operators import Operator, as_operator
from bayesda.density._digests import Digests
from bayesda.errors import InputError

SLACK = 1e-9  # of the shift; times this close are one


@dataclass(frozen=True)
class Observed:
    """The observations of one time. A missing one has a weight of zero."""

    time: float
    operator: Operator
    values: np.ndarray
    weights: np.ndarray  # one over the standard deviation

    def perturbed(self, noise: np.ndarray) -> "Observed":
        return replace(self, values=self.values + noise / np.where(self.weights > 0, self.weights, 1))

    def misses(self, states: np.ndarray) -> np.ndarray:
        """Predicted less observed, in standard deviations, for each row of `states`."""
        return (self.operator.predict(states) - self.values) * self.weights


@dataclass(frozen=True)
class Span:
    """One window, with the observations that no earlier one has reached."""

    start: float
    end: float
    covered: float  # the end of the window before
    times: list[float]  # with those at which all values are missing
    observed: list[Observed]

    @property
    def count(self) -> int:
        return sum(int(np.count_nonzero(item.weights)) for item in self.observed)

    @property
    def blanks(self) -> list[float]:
        """The times inside it at which nothing is observed. Even so, the model stops at each, and gains its error."""
        return sorted(set(self.times).difference((item.time for item in self.observed), (self.start, self.end)))

    def error_intervals(self) -> dict[float, float]:
        """The times at which this window adds a model error, each with the time over which it has built up."""
        stops = sorted({time for time in (self.start, *self.times, self.end) if time > self.covered})
        lengths = np.diff([self.covered, *stops])
        return {stop: length for stop, length in zip(stops, lengths, strict=True) if length > SLACK * lengths.max()}

    def digest(self, background: np.ndarray) -> str:
        digest = hashlib.sha256()
        for item in self.observed:
            probe = item.operator.predict(np.cos(np.arange(background.size))[None] + background.ravel())
            for part in (item.time, item.values, item.weights, np.nan_to_num(probe).astype(np.float32)):
                digest.update(np.asarray(part, "<f8").tobytes())
        return digest.hexdigest()


@dataclass(frozen=True)
class Timetable:
    t0: float
    window: float
    shift: float

    def start(self, number: Any) -> Any:
        return self.t0 + number * self.shift

    def first_to_reach(self, times: np.ndarray) -> np.ndarray:
        return np.ceil((times - self.t0 - self.window) / self.shift - SLACK).clip(0).astype(int)


class Record:
    def __init__(
        self,
        timetable: Timetable,
        times: np.ndarray,
        values: Any,
        sd: Any,
        operator: Any,
        background: np.ndarray,
        needs_derivatives: bool,
    ) -> None:
        self.timetable, self.times, self._windows = timetable, times, timetable.first_to_reach(times)
        self._values, self._sd = (own if isinstance(own, list | tuple) else np.asanyarray(own) for own in (values, sd))
        is_list = isinstance(operator, list) and all(
            item is None or np.ndim(item) == 2 or hasattr(item, "matvec") for item in operator
        )
        self._by_time = any(map(np.ndim, sd)) if isinstance(sd, list) else np.ndim(sd) == np.ndim(self._values[0]) + 1
        if any(len(own) != times.size for own in [values, *[operator] * is_list, *[sd] * self._by_time]):
            raise InputError(
                f"There are {times.size} times, so values, and any list of operators or of sd, need as many entries."
            )
        self._operators, self._background = operator, background
        self._common = None if is_list else as_operator(operator, background.shape, needs_derivatives)
        self._common_size = self._common and self._common.predict(background.reshape(1, -1)).size
        self.first, self.count = int(self._windows[0]), int(self._windows[-1]) + 1
        self._common_weights: np.ndarray | None = None
        is_lost = times < timetable.start(self._windows) - SLACK * timetable.shift
        for i in range(times.size):  # so that a fault shows before any work is done
            if self._observed(i, times[i]) is not None and is_lost[i]:
                raise InputError(
                    f"The observations at t = {times[i]:g} fall between two windows, and would be lost. Make window "
                    "at least as long as shift; for 3D-Var, make every time t0 plus a whole number of shifts."
                )

    def predicted(self, state: np.ndarray) -> np.ndarray | None:
        """Apply the operator, if one serves all times."""
        return self._common.predict(state.reshape(1, -1)) if self._common else None

    def describe(self, digests: Digests) -> None:
        if self._common:
            self._common.describe(digests)

    def _observed(self, i: int, time: float) -> Observed | None:
        row = numbers(self._values[i], "values")
        is_whole = bool(np.isfinite(row).all())
        if is_whole and self._common and self._common_weights is not None and row.size == self._common_size:
            return Observed(time, self._common, row.ravel(), self._common_weights)
        if np.isnan(row).all():
            return None
        operator = self._common or as_operator(self._operators[i], self._background.shape, True)
        if row.size != (expected := self._common_size or operator.predict(self._background.reshape(1, -1)).size):
            raise InputError(
                f"At t = {time:g} there are {row.size} values, but the operator gives {expected}. Fill the gaps with "
                "NaN, or give a list with a matrix for each time."
            )
        try:
            sd = np.broadcast_to(numbers(self._sd[i] if self._by_time else self._sd, "sd"), row.shape)
        except ValueError:
            raise InputError(f"sd does not fit the values at t = {time:g}, which have shape {row.shape}.") from None
        errors = np.where(np.isnan(row), np.inf, sd)
        if not (errors > 0).all() or np.isinf(row).any():
            raise InputError(f"At t = {time:g}, each value must be finite or NaN, and its sd positive.")
        if is_whole and not self._by_time:
            self._common_weights = 1 / errors.ravel()
        return Observed(time, operator, np.nan_to_num(row).ravel(), 1 / errors.ravel())

    def span(self, number: int) -> Span:
        table, slack = self.timetable, SLACK * self.timetable.shift
        start, covered = table.start(number), table.start(number - 1) + table.window if number else table.t0
        end, rows = start + table.window, range(*self._windows.searchsorted((number, number + 1)))
        times = [
            end if t > end - slack else start if t < start + slack else t
            for t in self.times[rows.start : rows.stop].tolist()
        ]
        observed = [item for i, time in zip(rows, times, strict=True) if (item := self._observed(i, time))]
        return Span(start, end, start if abs(covered - start) < slack else covered, times, observed)
