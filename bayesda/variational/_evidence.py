"""Laplace's estimate of the evidence, and of each mode's share of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesda.density._density import Density
from bayesda.density._linearisation import LeastSquares
from bayesda.errors import warn
from bayesda.variational._field_marginal import exact_cost
from bayesda.variational._finishing import finish
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._integration import Integrated
from bayesda.variational._newton import Newton
from bayesda.variational._result import Minimum, Status
from bayesda.variational._search import Search, default_limits
from bayesda.variational._solution import Solution


def _marginal_cost(density: Density, minimum: Minimum) -> float:
    if minimum.probing is None:
        return minimum.cost
    if (exact := exact_cost(density, minimum.x)) is not None:
        return exact
    warn(
        f"At this size the evidence comes from {minimum.probing.count} random probes, and its logarithm has a standard "
        f"error of {minimum.probing.evidence_error:.2g}. Models of the same observations share the probes, and so "
        "much of that error. A rank= of at least the number of observations makes it exact."
    )
    return minimum.cost


def log_mass(solution: Solution) -> float:
    """With all constants. The solution's density includes the Jacobian."""
    density, minimum = solution.density, solution.minimum
    height = -_marginal_cost(density, minimum) if density.structure.integrated else density.logp(minimum.x[None])[0]
    return height + density.log_constant + density.size / 2 * np.log(2 * np.pi) + solution.gaussian.log_volume


def _with_jacobian(found: Search, density: Density, minimum: Minimum, rank: int | None) -> Minimum:
    """The mode in the unconstrained space, which the Jacobian of the transforms moves."""
    if not any(density.graph.model.rvs_to_transforms[term.variable] for term in density.graph.priors):
        return minimum
    if density.structure.integrated:
        landscape = Integrated.of(density, found.starts.scale, default_limits("lbfgs"), minimum.x, rank)
        landscape.finish(moved := landscape.descend(minimum.x))
        return moved
    limits = replace(default_limits(found.method), tolerance=1e-4)
    if newton := Newton.of(density, found.starts.scale, minimum.x):
        return newton.descend(minimum.x, default_limits("newton"))
    if found.method != "lbfgs" and density.graph.all_standard:
        return gauss_newton(LeastSquares(density), minimum.x, limits)
    start = Minimum(minimum.x, -density.logp(minimum.x[None])[0], Status.UNFINISHED, [np.zeros(0)])
    return finish(density, start, found.starts.scale, limits)


def modes_of(found: Search, minima: Sequence[Minimum], rank: int | None) -> list[Solution]:
    """The distinct modes that lie near `minima`, the first of which is always among them."""
    density, modes = found.density.with_jacobian(), list[Solution]()
    for minimum in minima:
        mode = Solution(density, _with_jacobian(found, density, minimum, rank), found.starts.scale, rank)
        if not modes or (mode.curvature.gaussian is not None and not any(_coincide(mode, other) for other in modes)):
            modes.append(mode)
    return modes


def _coincide(first: Solution, second: Solution) -> bool:
    ends = np.array([first.minimum.x, second.minimum.x])
    *heights, between = first.density.logp(np.array([*ends, [0.62, 0.38] @ ends]))
    return bool(between > min(heights) - 0.02)
