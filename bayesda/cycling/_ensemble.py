"""The iterative ensemble Kalman smoother (Bocquet and Sakov, 2014), which in a window of no length is the square-root
filter. Learnt parameters and model errors are parts of each member, and take the same weights as its state.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from bayesda.cycling._estimate import Estimate, Row, innovation_statistics, misses
from bayesda.cycling._method import Method
from bayesda.cycling._moments import mean_and_sd, mean_of
from bayesda.cycling._record import Span
from bayesda.cycling._transforms import Localization, Weights
from bayesda.errors import NumericalError


def _standard_draws(count: int, size: int, others: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """With a mean of zero. Where there are members enough, their covariance is exactly I, and that with `others` 0."""
    draws = rng.normal(size=(count, size))
    if size >= count:
        return draws - draws.mean(axis=0)
    taken = [own - own.mean(axis=0) for own in others] if size + sum(own.shape[1] for own in others) < count else []
    basis, triangle = np.linalg.qr(np.hstack([np.ones((count, 1)), *taken, draws]))
    return (count - 1) ** 0.5 * (basis * np.sign(np.diag(triangle)))[:, basis.shape[1] - size :]


class EnsembleSmoother(Method):
    def first(self, t0: float, rng: np.random.Generator) -> Estimate:
        controls = _standard_draws(self.members, self.cov.sqrt.shape[1], [], rng)
        learnt = self.learnt.guess + self.learnt.sd * _standard_draws(
            self.members, self.learnt.sd.size, [controls], rng
        )
        return Estimate(t0, np.array([self.background.ravel() + self.cov.sqrt.matvec(v) for v in controls]), learnt, {})

    @functools.cached_property
    def _localization(self) -> Localization | None:
        return None if self.localization is None else Localization(self.localization, self.background.shape)

    def _with_new_errors(self, background: Estimate, span: Span, rng: Any) -> Estimate:
        errors = dict(background.errors)
        for time, length in span.error_intervals().items() if self.error_cov else ():
            root, others = self.error_cov.sqrt, [background.states, background.learnt, *errors.values()]  # type: ignore[union-attr]
            draws = _standard_draws(self.members, root.shape[1], others, rng)
            errors[time] = length**0.5 * np.array([root.matvec(v) for v in draws])
        return replace(background, errors=errors) if self.error_cov else background

    def _weighted(self, background: Estimate, weights: Weights, inflation: float = 1.0) -> Estimate:
        learnt = background.learnt
        if learnt.size:  # inflation never takes a parameter's spread beyond where it began
            mean, sd = mean_and_sd(learnt := weights.apply(learnt, is_local=False))
            learnt = mean + (learnt - mean) * np.minimum(inflation, np.maximum(self.learnt.sd / sd, 1))
        errors = {time: weights.apply(error, inflation) for time, error in background.errors.items()}
        return Estimate(background.time, weights.apply(background.states, inflation), learnt, errors)

    def _minimise(self, background: Estimate, span: Span, first_misses: np.ndarray) -> tuple[Weights, bool]:
        """Also whether it converged."""
        local = self._localization if span.observed else None
        tapers = local.tapers(span.observed, self.background) if local else np.ones((1, first_misses.shape[1]))
        weights, own = Weights.of_the_background(len(tapers), self.members), first_misses
        for _ in range(self.limits.iterations):
            if not np.isfinite(own).all():
                raise NumericalError(
                    f"The operator is not finite for some member, in the window from t = {span.start:g}."
                )
            if weights.improve(own, tapers) < (self.limits.tolerance or 0) or span.start == span.end:
                return weights, True
            own = misses(span, self._weighted(background, weights).paths(self.model, span.times, self.pool))
        return weights, False

    def analyse(self, background: Estimate, span: Span, rng: np.random.Generator) -> tuple[Estimate, Row]:
        background, times = self._with_new_errors(background, span, rng), [*span.times, span.end]
        before = background.paths(self.model, times, self.pool)
        weights, converged = self._minimise(background, span, first_misses := misses(span, before))
        analysis = self._weighted(background, weights, self.inflation if span.observed else 1.0)
        after = analysis.paths(self.model, times, self.pool)
        residuals, (mean, spread) = mean_of(misses(span, after)), mean_and_sd(after[span.end])
        cost = ((self.members - 1) * np.vdot(weights.w, weights.w) / len(weights.w) + residuals @ residuals) / 2
        row = {
            "initial": mean if span.start == span.end else mean_of(after[span.start]),
            "cost": cost,
            "converged": converged,
        }
        row |= {"analysis": mean, "background": mean_of(before[span.end]), "spread": spread}
        if analysis.learnt.size:
            row["learnt"], row["learnt_sd"] = mean_and_sd(analysis.learnt)
        return analysis, row | innovation_statistics(span, mean_of(first_misses), residuals)

    def ensemble(self, analysis: Estimate, end: float) -> tuple[np.ndarray, np.ndarray]:
        return analysis.paths(self.model, [end], self.pool)[end], analysis.learnt
