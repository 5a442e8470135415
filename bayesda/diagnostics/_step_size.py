"""Whether the solver's discretisation error is large enough to move the posterior."""

import numpy as np
from pytensor.graph import Apply, Variable

from bayesda.density._density import Density
from bayesda.forward._integrator import Integrator

_LARGEST_SHIFT = 0.2


def _is_refinable(solver: object) -> bool:
    return isinstance(solver, Integrator) and solver.method.scheme != "discrete"


def _refine(node: Apply) -> Variable | None:
    return node.op.solver.refined().apply(*node.inputs) if _is_refinable(node.op.solver) else None


def step_size_problems(density: Density, points: np.ndarray) -> list[str]:
    """A finer solver reweights the draws by exp(δ), where δ is the change in their log density.

    To first order that moves the mean of any quantity by its covariance with δ, which is at most the
    standard deviation of δ, counted in the quantity's own standard deviations.
    """
    if len(points) < 2 or not any(map(_is_refinable, density.graph.solvers)):
        return []
    change = density.edited(_refine, "refined").logp(points) - density.logp(points)
    shift = change.std(ddof=1) if np.isfinite(change).all() else np.inf
    if shift <= _LARGEST_SHIFT:
        return []
    return [
        f"The solver's step size matters: a finer discretisation would move the posterior by up to {shift:.2g} "
        "standard deviations. Halve dt, or tighten rtol and atol, and sample again."
    ]
