"""Whether the solver's discretisation error is large enough to move the answer."""

import numpy as np
from pytensor.graph import Apply, Variable
from scipy.sparse.linalg import LinearOperator, cg

from bayesda.density._density import Density, Objective

_LARGEST_SHIFT = 0.2
_PRODUCTS = 5
_DIFFERENCE = 1e-4  # of the priors' scale


def _refine(node: Apply) -> Variable | None:
    finer = node.op.solver.refined()
    return finer and finer.apply(*node.inputs)


def refined(density: Density) -> Density | None:
    """The model with shorter steps forced on its solvers, if it has any that take steps."""
    return density.edited(_refine, "refined") if any(solver.refined() for solver in density.graph.solvers) else None


def _problems(shift: float, answer: str) -> list[str]:
    if shift <= _LARGEST_SHIFT:
        return []
    effect = f"move the {answer} by about {shift:.2g} standard deviations" if shift < np.inf else "make the run fail"
    return [
        f"The solver's step size matters: shorter steps would {effect}. Halve dt; or, with adaptive steps, tighten "
        "rtol, and set max_step below the width of any brief input. Then run again."
    ]


def step_problems_of_draws(density: Density, points: np.ndarray) -> list[str]:
    """A finer solver reweights the draws by exp(δ), where δ is the change in their log density.

    To first order that moves the mean of any quantity by its covariance with δ, which is at most the
    standard deviation of δ, counted in the quantity's own standard deviations.
    """
    if len(points) < 2 or (finer := refined(density)) is None:
        return []
    change = finer.logp(points) - density.logp(points)
    return _problems(change.std(ddof=1) if np.isfinite(change).all() else np.inf, "posterior")


def step_problems_of_minimum(density: Density, x: np.ndarray, scale: np.ndarray, root: np.ndarray | None) -> list[str]:
    """A finer solver changes the gradient by g, which moves the minimum by √(gᵀ H⁻¹ g) standard deviations.

    `root` is a square root of H⁻¹. Without it, a few conjugate-gradient steps give most of that distance.
    """
    objective = Objective(density)
    if (finer := refined(density)) is None or not np.isfinite(gradient := objective(x)[1]).all():
        return []
    change = Objective(finer)(x)[1] - gradient
    if not np.isfinite(change).all():
        return _problems(np.inf, "minimum")
    if root is not None:
        return _problems(float(np.linalg.norm(change @ root)), "minimum")
    if np.linalg.norm(change * scale) < _LARGEST_SHIFT:  # the posterior is no wider than the prior
        return []

    def product(z: np.ndarray) -> np.ndarray:
        step = _DIFFERENCE / (np.linalg.norm(z) or 1.0)
        return scale * (objective(x + step * scale * z)[1] - gradient) / step

    move = cg(LinearOperator((x.size, x.size), product, dtype=float), change * scale, maxiter=_PRODUCTS)[0]
    return _problems(float(np.sqrt(np.nan_to_num(abs(move @ (change * scale))))), "minimum")
