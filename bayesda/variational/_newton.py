"""Newton's method on all the unknowns, where all but a few have a sparse Hessian, as in a long record."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesda._heuristics import DENSE_LIMIT, MOST_BESIDE_A_RECORD
from bayesda.density._density import Density, Objective
from bayesda.density._hierarchy import records_and_members
from bayesda.variational._gaussian import Curvature, TwoLevels
from bayesda.variational._laplace import dense_curvature, hessian_product, low_rank_curvature
from bayesda.variational._lbfgs import descend
from bayesda.variational._result import Limits, Minimum, Status
from bayesda.variational._sparse_hessian import SparseHessian, sparse_hessian

_ROUGH_ITERATIONS, _MOST_STEPS, _HALVINGS = 100, 200, 30
_PASSES = 3  # over the few unknowns' Hessian, each along the axes of the last
_LEAST_CURVATURE = 0.01  # along an axis of the last pass, which is 1 once they have settled


@dataclass(frozen=True)
class Newton:
    density: Density
    scale: np.ndarray
    upper: np.ndarray
    new_hessian: Callable[[], SparseHessian]

    @classmethod
    def of(cls, density: Density, scale: np.ndarray, x: np.ndarray) -> "Newton | None":
        """Return None if the model is small, or has no such Hessian."""
        graph = density.graph
        if density.size <= DENSE_LIMIT or graph.mask(lambda term: term.family == "laplace").any():
            return None
        names = records_and_members(graph)
        is_lower = graph.mask(lambda term: term.name in names)
        if (~is_lower).sum() > MOST_BESIDE_A_RECORD or not (found := sparse_hessian(density, scale, is_lower, x)):
            return None
        return cls(density, scale, np.flatnonzero(~is_lower), found)

    def _gaussian(self, hessian: SparseHessian, x: np.ndarray, root: np.ndarray) -> tuple[TwoLevels, np.ndarray]:
        """Return a Gaussian, whatever the Hessian's signs; and the few's curvatures, along the axes of a `root`."""
        objective, precision, upper = Objective(self.density), hessian(x), self.upper
        moves, schur = np.zeros((upper.size, x.size)), np.zeros((upper.size, upper.size))
        moves[:, upper] = root.T
        for move in moves:
            product = hessian_product(objective, x, move)
            product[upper] = 0
            move -= precision.solve(product)
        for row, move in zip(schur, moves, strict=True):
            row[:] = moves @ hessian_product(objective, x, move)
        values, axes = np.linalg.eigh((schur + schur.T) / 2)
        better = root @ axes / np.sqrt(np.abs(values).clip(_LEAST_CURVATURE))
        return TwoLevels(x, upper, better, np.linalg.solve(root.T, moves), lambda: precision), values

    def curvature(self, x: np.ndarray) -> Curvature:
        hessian, root, flat = self.new_hessian(), np.diag(0.1 * self.scale[self.upper]), np.zeros(x.size)
        for _ in range(_PASSES):
            gaussian, values = self._gaussian(hessian, x, root)
            root = gaussian.root
        flat[self.upper] = ((root / np.linalg.norm(root, axis=0))[:, values < 0.1] ** 2).sum(axis=1)
        if not gaussian.precision.is_definite:
            flat += hessian.pattern.flat(np.ones(hessian.pattern.places.size), x.size)
        return Curvature(None, flat) if flat.any() else Curvature(gaussian)

    def descend(self, start: np.ndarray, limits: Limits, hopeless: float = np.inf) -> Minimum:
        result = descend(self.density, start, self.scale, min(_ROUGH_ITERATIONS, limits.iterations // 4))
        objective, hessian, widest = Objective(self.density), self.new_hessian(), self.scale[self.upper]
        root, status, distance = np.diag(0.1 * widest), Status.UNFINISHED, np.inf
        steps = min(_MOST_STEPS, limits.iterations + 1 - len(result.history))
        for _ in range(steps if result.cost < np.inf else 0):
            (cost, gradient), gaussian = objective(result.x), self._gaussian(hessian, result.x, root)[0]
            root = gaussian.root / np.abs(gaussian.root / widest[:, None]).max(axis=0, initial=0).clip(1)
            step = -gaussian.spread(gaussian.spread_transposed(gradient))
            distance = np.sqrt(abs(gradient @ step))
            if distance <= limits.aim(start.size) or (distance < 1 and cost > hopeless):
                break
            lengths = (n for n in 0.5 ** np.arange(_HALVINGS) if objective(result.x + n * step)[0] < cost)
            if (length := next(lengths, None)) is None:
                status = Status.STALLED
                break
            result.x = result.x + length * step
            result.cost = objective(result.x)[0]
            result.history.append(objective.shares)
        result.status = limits.judged(status, distance)
        return result


def curvature_at(density: Density, x: np.ndarray, scale: np.ndarray, rank: int | None = None) -> Curvature:
    """Return the Laplace approximation: from the full Hessian, or a sparse one, or its leading eigenpairs."""
    if (kinked := density.graph.mask(lambda term: term.family == "laplace")).any():
        return Curvature(None, kinked.astype(float))
    if x.size <= DENSE_LIMIT and rank is None:
        return dense_curvature(Objective(density), x, scale)
    if rank is None and (newton := Newton.of(density, scale, x)):
        return newton.curvature(x)
    return low_rank_curvature(density, x, scale, rank)
