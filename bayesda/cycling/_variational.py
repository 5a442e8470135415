"""Cycling by 4D-Var. Any members assimilate perturbed observations, and make the covariance a hybrid."""

import functools
from dataclasses import replace

import numpy as np

from bayesda._workers import one_blas_thread
from bayesda.cov._base import Covariance
from bayesda.cov._ensemble import Ensemble, Hybrid
from bayesda.cycling._estimate import Estimate, Row, innovation_statistics, misses
from bayesda.cycling._method import Method
from bayesda.cycling._models import SystemModel
from bayesda.cycling._record import Span
from bayesda.cycling._window import Window
from bayesda.variational._result import Limits

_MEMBER_TOLERANCE = 0.3  # a member only has to get the spread right
_MOST_NARROWED = 50  # parameters; each costs one more linear solve in every window


def _rows(estimate: Estimate, rows: slice) -> Estimate:
    errors = {time: error[rows] for time, error in estimate.errors.items()}
    return replace(estimate, states=estimate.states[rows], learnt=estimate.learnt[rows], errors=errors)


def _draws(cov: Covariance, count: int, rng: np.random.Generator) -> np.ndarray:
    return np.reshape(
        [cov.sqrt.matvec(rng.normal(size=cov.sqrt.shape[1])) for _ in range(count)], (count, cov.shape[0])
    )


def _perturbed_analysis(window: Window, limits: Limits, background: Estimate, noises: list[np.ndarray]) -> Estimate:
    observed = [item.perturbed(noise) for item, noise in zip(window.span.observed, noises, strict=True)]
    own = replace(window, background=background, span=replace(window.span, observed=observed))
    with one_blas_thread():
        return own.estimate(own.solve(limits).x)


class Variational(Method):
    def first(self, t0: float, rng: np.random.Generator) -> Estimate:
        states = self.background.ravel() + np.vstack([0 * self.background.ravel(), _draws(self.cov, self.members, rng)])
        root = np.diag(self.learnt.sd) if 0 < self.learnt.sd.size <= _MOST_NARROWED else self.learnt.sd
        return Estimate(t0, states, np.tile(self.learnt.guess, (len(states), 1)), {}, root)

    def _window(self, background: Estimate, span: Span) -> Window:
        covariance, own = self.cov, _rows(background, slice(1))
        if self.members:
            members = background.states[1:].reshape(-1, *self.background.shape)
            flow = Ensemble(members, self.localization, balance=self.balance)
            covariance = Hybrid(self.cov, flow, self.ensemble_weight)
        assert isinstance(self.model, SystemModel)
        if self.error_cov is None:
            return Window(self.model, span, own, covariance.sqrt, None, {})
        sizes = {time: length**0.5 for time, length in span.error_intervals().items()}
        return Window(self.model, span, own, covariance.sqrt, self.error_cov.sqrt, sizes)

    def _with_members(
        self, analysis: Estimate, background: Estimate, window: Window, rng: np.random.Generator
    ) -> Estimate:
        """They share the analysis's parameters, and are centred on it."""
        count, errors = self.members, dict(background.errors)
        for time, size in window.error_sizes.items():
            assert self.error_cov is not None
            errors[time] = size * _draws(self.error_cov, 1 + count, rng)
        backgrounds = [_rows(replace(background, errors=errors), slice(i + 1, i + 2)) for i in range(count)]
        noises = [[rng.normal(size=item.values.size) for item in window.span.observed] for _ in range(count)]
        rough = replace(self.limits, tolerance=max(self.limits.tolerance or 0, _MEMBER_TOLERANCE))
        solve = functools.partial(_perturbed_analysis, window, rough)
        found = self.pool.map(solve, backgrounds, noises) if self.pool else list(map(solve, backgrounds, noises))

        def centred(centre: np.ndarray, rows: list[np.ndarray]) -> np.ndarray:
            return np.vstack([centre, centre + self.inflation * (np.vstack(rows) - np.mean(rows, axis=0))])

        return replace(
            analysis,
            states=centred(analysis.states, [own.states for own in found]),
            learnt=analysis.learnt.repeat(1 + count, axis=0),
            errors={
                time: centred(error, [own.errors[time] for own in found]) for time, error in analysis.errors.items()
            },
        )

    def _narrowed(self, root: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The parameters keep what they have learnt. Inflation widens them, but never beyond where they began."""
        root = root @ np.linalg.cholesky(covariance)
        return root * np.minimum(self.inflation, self.learnt.sd / np.linalg.norm(root, axis=1))[:, None]

    def analyse(self, background: Estimate, span: Span, rng: np.random.Generator) -> tuple[Estimate, Row]:
        window, times = self._window(background, span), [span.start, *span.times, span.end]
        minimum = window.solve(self.limits)
        analysis, root = window.estimate(minimum.x), background.learnt_root
        before, after = (own.paths(self.model, times, None) for own in (window.background, analysis))
        if root.ndim == 2:
            analysis = replace(
                analysis, learnt_root=(root := self._narrowed(root, window.learnt_covariance(minimum.x)))
            )
        row = {"initial": after[span.start][0], "cost": minimum.cost, "converged": minimum.converged}
        row |= {"analysis": after[span.end][0], "background": before[span.end][0]}
        row |= innovation_statistics(span, misses(span, before)[0], misses(span, after)[0])
        row |= {"learnt": analysis.learnt[0], "learnt_sd": np.linalg.norm(root, axis=1) if root.ndim == 2 else root}
        if self.members:
            analysis = self._with_members(analysis, background, window, rng)
            row["spread"] = self.ensemble(analysis, span.end)[0].std(axis=0, ddof=1)
        return analysis, row

    def ensemble(self, analysis: Estimate, end: float) -> tuple[np.ndarray, np.ndarray]:
        members = _rows(analysis, slice(1, None))
        return members.paths(self.model, [end], self.pool)[end], members.learnt
