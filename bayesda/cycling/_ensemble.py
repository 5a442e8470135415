"""The iterative ensemble Kalman smoother (Bocquet and Sakov, 2014), which in a window of no length is the square-root
filter. Other unknowns and model errors are parts of each member, and are mixed as its state is.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bayesda.cov._base import Covariance
from bayesda.cov._roots import as_root
from bayesda.cycling._estimate import Estimate, Row
from bayesda.cycling._localization import Localization
from bayesda.cycling._method import Method
from bayesda.cycling._moments import mean_of, standard_draws
from bayesda.cycling._options import Options
from bayesda.cycling._record import Span
from bayesda.cycling._transforms import Tapers, Weights
from bayesda.cycling._unknowns import moments
from bayesda.cycling._window import Window
from bayesda.errors import InputError


def _fields(cov: Covariance, controls: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(as_root(cov.sqrt).forward(controls))


class EnsembleSmoother(Method):
    def __init__(self, window: Window, options: Options) -> None:
        super().__init__(window, options)
        if refused := [own.term for own in self.statement.likelihoods if own.term.refusal]:
            raise InputError(
                f'method="ensemble" cannot take this model: {refused[0].name!r} {refused[0].refusal}. It takes Normal, '
                'MvNormal, LogNormal, StudentT, Huber and Penalty terms with known scales. Use method="4dvar".'
            )
        self._untapered = Tapers(sparse.csr_array(np.ones((1, window.parts[-1].stop))), options.members)
        given = options.localization
        self._localization = None if given is None else Localization(given, window, self.neutral)

    def first(self, t0: float, rng: np.random.Generator) -> Estimate:
        count = self.options.members
        controls = standard_draws(count, self.state.cov.sqrt.shape[1], [], rng)
        carried = self.guess + self.first_sd * standard_draws(count, self.guess.size, [controls], rng)
        return Estimate(t0, self.state.first + _fields(self.state.cov, controls), carried, np.zeros((count, 0)))

    def members(self, estimate: Estimate) -> Estimate:
        return estimate

    def _with_draws(self, background: Estimate, sizes: dict[float, float], rng: np.random.Generator) -> Estimate:
        """Give each member the window's new model errors, and its own unknowns."""
        count, errors, cov = self.options.members, dict(background.errors), self.options.model_error_cov
        for time, size in sizes.items():
            assert cov is not None
            others = [background.states, background.carried, *errors.values()]
            errors[time] = size * _fields(cov, standard_draws(count, cov.sqrt.shape[1], others, rng))
        mean, sd = moments(self.statement.fresh)
        draws = standard_draws(count, sd.size, [background.states, background.carried, *errors.values()], rng)
        return replace(background, errors=errors, fresh=mean + sd * draws)

    def _mixed(
        self, own: Estimate, weights: Weights, overall: Weights, inflation: float, spread: float | None
    ) -> Estimate:
        """What has no place, such as a parameter, takes the `overall` weights."""
        errors = {time: weights.apply(error, inflation, spread) for time, error in own.errors.items()}
        carried, fresh = (overall.apply(part, 1.0, spread) if part.size else part for part in (own.carried, own.fresh))
        return Estimate(own.time, weights.apply(own.states, inflation, spread), carried, fresh, errors)

    def _minimise(self, background: Estimate, residuals: np.ndarray) -> tuple[Weights, Weights, bool]:
        """Give the weights of each place, those of the whole, and whether they converged."""
        window, options, local = self.window, self.options, self._localization
        tapers = local.tapers(background.inputs(self.slots), residuals) if local else self._untapered
        weights = overall = Weights(options.members, tapers)
        is_one_step = window.span.start == window.span.end and not window.is_robust
        for iteration in range(options.max_iterations):
            if window.is_robust:
                residuals = residuals * np.sqrt(window.robust(mean_of(residuals))[0])
            if local and not iteration and self.statement.unknowns:  # later members are spread place by place
                (overall := Weights(options.members, self._untapered)).improve(residuals)
            if weights.improve(residuals) < options.tolerance or is_one_step:
                return weights, overall, True
            trial = self._mixed(background, weights, overall, 1.0, weights.spread)
            residuals = window.run(trial.inputs(self.slots)).residuals
        return weights, overall, False

    def _updated(self, background: Estimate, residuals: np.ndarray) -> tuple[Estimate, float, bool]:
        """Give the inflated analysis, its cost under the background, and whether it converged."""
        weights, overall, converged = self._minimise(background, residuals)
        analysis = self._mixed(background, weights, overall, self.options.factor, None)
        relaxation = analysis.relaxation = self.adapted(background.relaxation, residuals)
        if self.options.is_adaptive:
            analysis.states = self.inflated(background.states, analysis.states, relaxation)
            analysis.errors = {
                t: self.inflated(background.errors[t], e, relaxation) for t, e in analysis.errors.items()
            }
        if analysis.carried.size:  # inflation never takes a parameter's spread beyond where it began
            analysis.carried = self.inflated(background.carried, analysis.carried, relaxation, self.first_sd)
        return analysis, weights.cost, converged

    def analyse(self, background: Estimate, span: Span, rng: np.random.Generator) -> tuple[Estimate, Row]:
        window, sizes = self.window, self.load(background, span)
        background = self._with_draws(background, sizes, rng) if sizes or self.statement.fresh else background
        before = window.run(inputs := background.inputs(self.slots))
        if self.options.screens:
            self.screen(before.mean, before)
            before = window.run(inputs)
        analysis, cost, converged, after = background, 0.0, True, before
        if window.has_residuals:
            analysis, cost, converged = self._updated(background, before.residuals)
            after = window.run(analysis.inputs(self.slots))
        mean, spread = after.mean, after.sd
        cost += window.robust(mean.residuals)[1] if window.is_robust else mean.residuals.dot(mean.residuals) / 2
        initial = mean.end if span.start == span.end else mean_of(self.initial(analysis))
        row: Row = {"initial": initial, "cost": cost, "converged": converged, "spread": spread.end}
        if after.unknowns.size:
            row["learnt"], row["learnt_sd"] = mean.unknowns, spread.unknowns
        return analysis, row | self.summary(background, before.mean, mean)
