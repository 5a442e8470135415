"""The modes of a hierarchy's upper level, with the lower integrated out, and the Gaussian about each."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesda import _heuristics as heuristics
from bayesda._heuristics import Budget
from bayesda._workers import one_blas_thread
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import is_linear
from bayesda.density._lower_level import LowerLevel, is_least_squares
from bayesda.density._starts import Starts
from bayesda.errors import NumericalError, warn
from bayesda.variational._checking import with_better_members
from bayesda.variational._field_marginal import FieldMarginal
from bayesda.variational._gaussian import Curvature, Hierarchical
from bayesda.variational._landscapes import Cost, Landscape
from bayesda.variational._lbfgs import Stop, descend_function
from bayesda.variational._marginal import Conditional, Marginal
from bayesda.variational._measured_marginal import LowRankMarginal, SparseMarginal
from bayesda.variational._result import SAME_COST, Limits, Minimum, Status
from bayesda.variational._sparse_hessian import sparse_hessian
from bayesda.variational._weighing import variance_of

_REACH = 0.2  # of the differences for the upper level's Hessian, in its standard deviations
_CONVERGED = 0.03  # likewise; the gradient is itself a difference
_REMEASURE = 1.0  # likewise: no Newton's step is longer, and after such a one the Hessian is found again
# A correction holds near where it was made. It is made again if it lowers the cost by more than this for each unknown,
# which is a move of about half a standard deviation.
_SETTLED, _MOST_CORRECTIONS = 0.15, 4
_ROUGH_FALL = 0.2  # in an iteration, at which a cost that is yet to be corrected has been followed far enough
_NOTABLE_FAILURES = 0.02  # a share of the draws
_SECONDS_OF_THE_CHECK = 0.2  # for each of a few estimates of the true mass
_ROUGHLY, _UNEVEN = 1.0, 12.0  # variances of their logarithms: the aim, and that above which so few say nothing
_PATIENCE = 4  # iterations; each is dear


@dataclass(frozen=True)
class Integrated(Landscape):
    """The marginal cost of a density that names the variables to integrate out."""

    new_marginal: Callable[[], Marginal]  # each thread needs its own

    @classmethod
    def of(cls, density: Density, scale: np.ndarray, limits: Limits, x: np.ndarray, rank: int | None) -> "Integrated":
        """Take a sparse Hessian if there is one. Gauss-Newton's serves a field if exact, or if the full one is dear."""
        is_lower = density.graph.mask(lambda term: term.name in density.structure.integrated)
        if new_hessian := sparse_hessian(density, scale, is_lower, x):
            return cls(density, scale, limits, functools.partial(SparseMarginal, density, scale, new_hessian))
        if is_least_squares(density):
            linear = is_linear(functools.partial(LowerLevel(density).at, x), np.zeros(is_lower.sum()))
            if linear or is_lower.sum() > heuristics.DENSE_LIMIT:
                return cls(density, scale, limits, functools.partial(FieldMarginal, density, scale, rank, linear))
        return cls(density, scale, limits, functools.partial(LowRankMarginal, density, scale, rank))

    def cost_function(self) -> Cost:
        marginal = self.new_marginal()
        return lambda x: np.inf if (here := marginal.condition(x)) is None else here.cost

    def descend(self, start: np.ndarray, hopeless: float = np.inf) -> Minimum:
        marginal = self.new_marginal()
        is_standard = marginal.is_lower & self.density.graph.mask(lambda term: term.standard)
        root, fall = np.diag(self.scale[marginal.upper]), SAME_COST / 20 if marginal.is_exact else _ROUGH_FALL
        return _descend(marginal, np.where(is_standard, 0, start), root, fall, self.limits.iterations, hopeless)[0]

    def finish(self, minimum: Minimum) -> None:
        _finish(self.new_marginal, minimum, self.limits.iterations)

    def budget(self, usual: Budget, x: np.ndarray) -> Budget:
        marginal = self.new_marginal()
        return heuristics.marginal_budget(self.density.effort, marginal.products, marginal.least_starts)

    def drawn_in(self, starts: Starts) -> Starts:
        return replace(starts, points=starts.centre + heuristics.MARGINAL_SPREAD * (starts.points - starts.centre))

    @property
    def decisions(self) -> list[str]:
        names = [name for name in self.density.structure.integrated if name in self.density.graph.slices]
        return [f"{names} are integrated out {self.new_marginal().description}."]

    @property
    def margin(self) -> float:
        return heuristics.IRRELEVANT_COST

    def most_minima(self, by_mass: bool) -> int:
        return heuristics.MOST_MARGINAL_MODES

    def is_worth_finishing(self, run: Minimum, minima: list[Minimum], by_mass: bool) -> bool:
        return run.cost < minima[0].cost + self.margin


def _descend(
    marginal: Marginal, start: np.ndarray, root: np.ndarray, fall: float, iterations: int, hopeless: float = np.inf
) -> tuple[Minimum, np.ndarray]:
    """Go down until the cost falls by less than `fall`, improving a `root` of the upper level's covariance."""
    objective, origin, best, lowest = Objective(marginal.density), start[marginal.upper], start, np.inf
    covariance, previous = np.eye(origin.size), list[np.ndarray]()

    def cost(y: np.ndarray) -> tuple[float | np.ndarray, np.ndarray]:
        nonlocal best, lowest, covariance
        if (here := marginal.at(origin + root @ y, best)) is None:
            return np.inf, np.zeros(y.size)
        gradient = root.T @ marginal.gradient(here)
        if here.cost < lowest:
            covariance = _updated(covariance, y - previous[0], gradient - previous[1]) if previous else covariance
            best, lowest, previous[:] = here.x, here.cost, (y, gradient)
        objective(here.x)
        return np.append(here.cost, objective.shares), gradient

    stop, terms = Stop(share=0.0, fall=fall, patience=_PATIENCE), len(marginal.density.graph.terms)
    with one_blas_thread():
        run = descend_function(cost, 0 * origin, np.ones(origin.size), iterations, stop, hopeless, terms)
    values, axes = np.linalg.eigh(covariance)
    return replace(run, x=best, cost=lowest, early=None), root @ axes * np.sqrt(values.clip(1e-12, 1))


def _updated(covariance: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply the BFGS formula to an inverse Hessian."""
    if not (curvature := move @ change) > 0:
        return covariance
    across = np.eye(move.size) - np.outer(move, change) / curvature
    return across @ covariance @ across.T + np.outer(move, move) / curvature


def _upper_root(marginal: Marginal, here: Conditional, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A better root of the upper level's covariance, by differences along the last; and the curvatures along it."""
    response = marginal.response(here, np.linalg.norm(root, axis=1))

    def gradient(move: np.ndarray) -> np.ndarray:
        there = marginal.condition(here.x + move @ response)
        return np.zeros(move.size) if there is None else marginal.gradient(there)

    hessian = np.array([gradient(_REACH * move) - gradient(-_REACH * move) for move in root.T]) @ root / (2 * _REACH)
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return root @ axes / np.sqrt(np.abs(values).clip(1e-2)), values


def _newton(
    marginal: Marginal, here: Conditional, root: np.ndarray
) -> tuple[Conditional, np.ndarray, np.ndarray, float]:
    """Take Newton's steps on the upper level. Return where they end, `_upper_root` there, and the last one's length."""
    values, distance = np.zeros(len(root)), 0.0
    for attempt in range(8 if len(root) else 0):
        if attempt < 4 and (np.abs(np.log(np.abs(values).clip(1e-9))).max() > 2 or distance > _REMEASURE):
            root, values = _upper_root(marginal, here, root)
        step = -root.T @ marginal.gradient(here)
        distance = float(np.linalg.norm(step))
        lengths = np.array([1, 0.3, 0.1][: 3 if distance > _CONVERGED else 1]) / max(1, distance / _REMEASURE)
        trials = (marginal.at(here.x[marginal.upper] + length * root @ step, here.x) for length in lengths)
        if (there := next((own for own in trials if own and own.cost <= here.cost + 0.01), None)) is None:
            break
        here = there
        if distance < _CONVERGED / 10 and (values > 0.1).all():
            break
    return here, root, values, distance


def _with_best_members(marginal: Marginal, here: Conditional, iterations: int) -> Conditional:
    """Move members to their better minima, and the upper level after them, until none is found."""
    rng, root = np.random.default_rng(0), np.diag(marginal.scale[marginal.upper])
    for _ in range(_MOST_CORRECTIONS):
        precision, scale = marginal.precision(here)(), marginal.scale * marginal.is_lower
        better = with_better_members(marginal.density, here.x, precision, scale, heuristics.RESTARTS_OF_MEMBERS, rng)
        if better is None:
            break
        here = marginal.condition(_descend(marginal, better, root, SAME_COST / 20, iterations)[0].x) or here
    return here


def _finish(new_marginal: Callable[[], Marginal], minimum: Minimum, iterations: int) -> None:
    """Bring a minimum to full accuracy, and give it its Gaussian."""
    marginal = new_marginal()
    if (here := marginal.condition(minimum.x)) is None:
        return
    here = _with_best_members(marginal, here, iterations) if marginal.least_starts > 1 else here
    root = np.diag(marginal.scale[marginal.upper] * (0.1 if marginal.is_exact else 1.0))
    for _ in range(0 if marginal.is_exact else _MOST_CORRECTIONS):
        marginal.correct(here)
        again = marginal.condition(here.x) or here
        corrected, root = _descend(marginal, here.x, root, SAME_COST / 2, iterations)
        here = marginal.condition(corrected.x) or again
        if again.cost - corrected.cost < _SETTLED * marginal.upper.size:
            break
    here, root, values, distance = _newton(marginal, here, root)
    minimum.probing = marginal.probing(root)
    response = marginal.response(here, np.linalg.norm(root, axis=1))
    gaussian = Hierarchical(here.x, marginal.upper, root, response, marginal.precision(here), new_marginal)
    flat = np.zeros(here.x.size)
    flat[marginal.upper] = ((root / np.linalg.norm(root, axis=0))[:, values < 0.01] ** 2).sum(axis=1)
    minimum.x, minimum.cost, minimum.status = (
        here.x,
        here.cost,
        Status.CONVERGED if here.converged and distance < _CONVERGED else Status.STALLED,
    )
    minimum.curvature = Curvature(None, flat) if flat.any() else Curvature(gaussian, neglected=marginal.neglected(here))
    minimum.hierarchical = gaussian


def draws_in_two_levels(levels: Hierarchical, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the upper level from its Gaussian, and the lower given each of those.

    One joint Gaussian would not do. What precise data fix is a product of the two levels, and so not linear in them.
    """
    marginal, found = levels.new_marginal(), list[np.ndarray]()
    distinct = (
        heuristics.upper_draws(marginal.density.effort, marginal.products) if marginal.draws_share_work else count
    )
    share, failures = -(-count // distinct), 0
    while len(found) < count:
        near = levels.mean + levels.root @ rng.normal(size=levels.upper.size) @ levels.response
        found += list(own := marginal.draws(near, share, rng))
        if (failures := failures + (not len(own))) > count:
            raise NumericalError("The model fails at most draws of the variables that are not integrated. Use sample.")
    if failures > _NOTABLE_FAILURES * count / share:
        warn(f"The model failed at {failures} draws, which are left out, so the rest may be too narrow. Use sample.")
    return rng.permutation(found[:count])


def laplace_problems(levels: Hierarchical) -> list[str]:
    """Check Laplace's method at a marginal mode by a few weighted draws, unless they need a field's eigenpairs."""
    marginal = levels.new_marginal()
    if not marginal.draws_share_work or (here := marginal.condition(levels.mean)) is None:
        return []
    estimates = marginal.weigher(here.x).tune(here.x, _ROUGHLY, _SECONDS_OF_THE_CHECK, np.random.default_rng(0))
    variance = variance_of(estimates)
    correction = estimates.mean() + variance / 2 + here.cost  # the logarithm of an estimate is too low by half that
    error = np.sqrt((variance + variance**2 / 2) / estimates.size)
    if not variance < _UNEVEN:
        amount = "could not be checked by a few weighted draws"
    elif abs(correction) - 2 * error > heuristics.NOTABLE_LAPLACE_ERROR:
        amount = f"is off by about {-correction:.2g}"
    else:
        return []
    return [
        f"The integrated variables are far from Gaussian: Laplace's log evidence {amount}, and the other variables' "
        "mode may be off too. check_laplace corrects the evidence, and sample is exact."
    ]
