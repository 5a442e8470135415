"""Cycling by 4D-Var. Any members assimilate perturbed observations, and make the covariance a hybrid."""

import functools
import math
from dataclasses import replace

import numpy as np

from bayesda._workers import one_blas_thread
from bayesda.cov._base import Covariance
from bayesda.cov._ensemble import Ensemble, Hybrid
from bayesda.cycling._estimate import Estimate, Row
from bayesda.cycling._method import Method
from bayesda.cycling._options import Options
from bayesda.cycling._problem import DRAWS, MOST_NARROWED, Problem
from bayesda.cycling._record import Span
from bayesda.cycling._unknowns import moments
from bayesda.cycling._window import Window
from bayesda.errors import InputError, NumericalError, warn

_MEMBER_TOLERANCE = 0.3  # a member only has to get the spread right


def _draws(cov: Covariance, count: int, rng: np.random.Generator) -> np.ndarray:
    draws = [cov.sqrt.matvec(rng.normal(size=cov.sqrt.shape[1])) for _ in range(count)]
    return np.reshape(draws, (count, cov.shape[0]))


def _perturbed_analysis(
    problem: Problem, background: Estimate, sizes: dict[float, float], noise: np.ndarray
) -> Estimate:
    problem.pose(background, sizes, noise)
    with one_blas_thread():
        return problem.estimate(background, problem.minimise(max(problem.options.tolerance, _MEMBER_TOLERANCE)).x)


class Variational(Method):
    def __init__(self, window: Window, options: Options) -> None:
        super().__init__(window, options)
        terms = [own.term for own in self.statement.likelihoods if own.observed and not own.term.has_residual]
        if options.members and terms:
            raise InputError(
                f"The members of 4D-Var cannot perturb {terms[0].name!r}, which {terms[0].refusal}. Leave members out."
            )
        if self.guess.size > MOST_NARROWED:
            warn(
                f"4D-Var narrows the spread of at most {MOST_NARROWED} carried numbers, so these {self.guess.size} "
                'keep their first spread, and never settle. method="ensemble" has no such limit.'
            )
        self.is_random |= options.members > 0 or options.screens
        self._problem = Problem(window, options, self._covariance(np.zeros((options.members, self.state.size))))

    def _covariance(self, members: np.ndarray) -> Covariance:
        if not len(members):
            return self.state.cov
        flow = Ensemble(members.reshape(-1, *self.state.shape), self.options.localization, balance=self.options.balance)
        return Hybrid(self.state.cov, flow, self.options.ensemble_weight)

    def first(self, t0: float, rng: np.random.Generator) -> Estimate:
        states = self.state.first + np.vstack([0 * self.state.first, _draws(self.state.cov, self.options.members, rng)])
        root = np.diag(self.first_sd) if 0 < self.guess.size <= MOST_NARROWED else self.first_sd
        fresh = np.tile(moments(self.statement.fresh)[0], (len(states), 1))
        return Estimate(t0, states, np.tile(self.guess, (len(states), 1)), fresh, {}, root)

    def members(self, estimate: Estimate) -> Estimate:
        return estimate.rows(slice(1, None))

    def neutral(self, states: np.ndarray) -> np.ndarray:
        """Without members, the window's own unknowns are inputs as they are, and take the centres of their priors."""
        inputs, count = super().neutral(states), moments(self.statement.fresh)[0].size
        if count and not self.options.members:
            self._problem.pose(self.first(0.0, np.random.default_rng(0)), {})
            inputs[:, -count:] = self._problem.inputs(0 * self._problem.start)[-count:]
        return inputs

    def _with_members(
        self, analysis: Estimate, background: Estimate, sizes: dict[float, float], rng: np.random.Generator
    ) -> Estimate:
        """They share the analysis's carried unknowns, and are centred on it."""
        count, errors, window = self.options.members, dict(background.errors), self.window
        for time, size in sizes.items():
            assert self.options.model_error_cov is not None
            errors[time] = size * _draws(self.options.model_error_cov, 1 + count, rng)
        mean, sd = moments(self.statement.fresh)
        before = self.members(
            replace(background, errors=errors, fresh=mean + sd * rng.normal(size=(1 + count, sd.size)))
        )
        noises = np.zeros((count, (counted := window.counted).size))
        noises[:, counted] = rng.normal(size=(count, counted.sum()))
        tasks = [before.rows(slice(i, i + 1)) for i in range(count)], [sizes] * count, noises
        solve = functools.partial(_perturbed_analysis, self._problem)
        found = window.pool.map(solve.func, self._problem, *tasks) if window.pool else list(map(solve, *tasks))
        relaxation = background.relaxation
        if self.options.is_adaptive:
            relaxation = self.adapted(relaxation, window.run(before.inputs(self.slots)).residuals)

        def centred(centre: np.ndarray, earlier: np.ndarray, rows: list[np.ndarray]) -> np.ndarray:
            members = self.inflated(earlier, np.vstack(rows), relaxation)
            return np.vstack([centre, centre + (members - members.mean(axis=0))])

        return replace(
            analysis,
            states=centred(analysis.states, before.states, [own.states for own in found]),
            carried=analysis.carried.repeat(1 + count, axis=0),
            fresh=centred(analysis.fresh, before.fresh, [own.fresh for own in found]),
            errors={
                t: centred(e, before.errors[t], [own.errors[t] for own in found]) for t, e in analysis.errors.items()
            },
            relaxation=relaxation,
        )

    def _narrowed(self, root: np.ndarray, x: np.ndarray) -> np.ndarray:
        """They keep what they have learnt. Inflation widens them, but never beyond where they began."""
        try:
            root = root @ np.linalg.cholesky(self._problem.carried_covariance(x))
        except np.linalg.LinAlgError:  # away from a minimum, which is reported, there is nothing to learn
            return root
        return root * np.minimum(self.options.factor, self.first_sd / np.linalg.norm(root, axis=1))[:, None]

    def _spread_of_unknowns(self, analysis: Estimate) -> np.ndarray:
        """Give the sd that the carried inputs leave in the values, by differences. The window's own have none."""
        if not (root := analysis.carried_root).size:
            return np.full(sum(map(math.prod, self.window.shapes.values())), np.nan)
        if root.ndim == 2:
            steps, share = root.T, 1.0
        else:  # random signs are exact for values that each have their own input
            steps, share = root * np.random.default_rng(0).choice([-1, 1], (DRAWS, root.size)), 1 / DRAWS
        inputs = analysis.inputs(self.slots).repeat(2 * len(steps), axis=0)
        inputs[:, (first := (1 + self.slots) * self.state.size) : first + root.shape[0]] += np.vstack([steps, -steps])
        values = self.window.unknowns(inputs)
        sd = np.sqrt(share * ((values[: len(steps)] - values[len(steps) :]) ** 2).sum(axis=0)) / 2
        sd[sum(math.prod(self.window.shapes[own.name]) for own in self.statement.carried) :] = np.nan
        return sd

    def analyse(self, background: Estimate, span: Span, rng: np.random.Generator) -> tuple[Estimate, Row]:
        window, problem, sizes = self.window, self._problem, self.load(background, span)
        own, problem.cov = background, self._covariance(background.states[1:])
        if self.options.members or self.statement.fresh:
            own = replace(background.rows(slice(1)), fresh=moments(self.statement.fresh)[0][None])
        problem.pose(own, sizes)
        if sizes or self.statement.fresh:
            own = problem.estimate(own, problem.start)
        before = window.run(own.inputs(self.slots)).mean
        if self.options.screens:
            draws = problem.draws(rng)
            self.screen(before, window.trial(np.array([problem.inputs(x) for x in draws])))
            problem.pose(own, sizes)
            before = window.run(own.inputs(self.slots)).mean
        if (minimum := problem.minimise(self.options.tolerance)).cost == np.inf:
            raise NumericalError(
                f"The background has no finite cost in the window from t = {span.start:g}. Check that each value is "
                "possible under its distribution, and that no parameter of one is NaN, even where its value is."
            )
        analysis = problem.estimate(own, minimum.x)
        after = window.run(analysis.inputs(self.slots)).mean
        row: Row = {"initial": self.initial(analysis)[0], "cost": minimum.cost, "converged": minimum.converged}
        if analysis.carried_root.ndim == 2:
            analysis.carried_root = self._narrowed(analysis.carried_root, minimum.x)
        if after.unknowns.size:
            row["learnt"], row["learnt_sd"] = after.unknowns, self._spread_of_unknowns(analysis)
        row |= self.summary(own, before, after)
        if self.options.members:
            analysis = self._with_members(analysis, background, sizes, rng)
            row["spread"] = window.run(self.members(analysis).inputs(self.slots)).end.std(axis=0, ddof=1)
        return analysis, row
