"""A minimum on the flat vector and its uncertainty: what lies behind an `Analysis`."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayesda._heuristics import DENSE_LIMIT
from bayesda._workers import workers
from bayesda.density._density import Density
from bayesda.density._jacobian import linearised
from bayesda.density._linearisation import LeastSquares, Linearisation, refusal
from bayesda.errors import NumericalError, warn
from bayesda.terms._trajectory import TrajectoryRV
from bayesda.variational._gaussian import Curvature, Gaussian, TwoLevels, warn_if_cut
from bayesda.variational._ill_posed import free_combinations
from bayesda.variational._laplace import Flat
from bayesda.variational._newton import Newton, curvature_at
from bayesda.variational._result import Minimum

_EXACT_PRODUCTS = 5000
_SD_DRAWS = 400


@dataclass(frozen=True)
class Solution:
    density: Density
    minimum: Minimum
    scale: np.ndarray  # of the priors
    rank: int | None = None

    @functools.cached_property
    def curvature(self) -> Curvature:
        known = self.minimum.curvature if self.rank is None or self.minimum.hierarchical else None
        curvature = known or curvature_at(self.density, self.minimum.x, self.scale, self.rank)
        if curvature.gaussian is None:
            return curvature
        return replace(curvature, gaussian=replace(curvature.gaussian, mean=self.minimum.x))

    @property
    def ill_posed(self) -> list[str]:
        flat = self.curvature.flat
        return [] if flat is None else self.density.graph.owners(flat, 0.01 / flat.sum())

    @property
    def _flat_directions(self) -> np.ndarray | None:
        curvature, levels = self.curvature, self.minimum.hierarchical
        if levels is None or curvature.flat is None:
            return curvature.directions if isinstance(curvature, Flat) else None
        shares = curvature.flat[levels.upper] @ (levels.root / np.linalg.norm(levels.root, axis=0)) ** 2
        widths = np.linalg.norm(levels.root / self.scale[levels.upper, None], axis=0)
        columns = levels.root[:, np.argsort(-shares * widths)[: round(curvature.flat.sum())]]
        directions = np.zeros((self.density.size, columns.shape[1]))
        directions[levels.upper] = columns
        return directions

    @property
    def no_curvature(self) -> str:
        """What to tell the user, if something is `ill_posed`."""
        directions = self._flat_directions
        free = (
            "" if directions is None else f" {free_combinations(self.density, self.minimum.x, directions, self.scale)}"
        )
        return (
            f"The cost has no curvature along {self.ill_posed}: either the problem is ill-posed there, with neither "
            f"prior nor data to constrain it, or the minimum lies on a bound, a kink or a spike.{free} Add a prior or "
            "a Penalty, or use profile or sample for the uncertainty."
        )

    @functools.cached_property
    def gaussian(self) -> Gaussian | TwoLevels:
        """The Laplace approximation, for reporting: it warns if it is cut short."""
        if self.curvature.gaussian is None:
            raise NumericalError(f"There is no Laplace approximation. {self.no_curvature}")
        if isinstance(self.curvature.gaussian, Gaussian):
            warn_if_cut(self.curvature.gaussian.rank, self.curvature.neglected)
        return self.curvature.gaussian

    @functools.cached_property
    def _is_a_field_in_time(self) -> bool:
        """Whether it has a large trajectory with no sparse Hessian. No low rank serves, as that is not whitened."""
        density = self.density
        if density.size <= DENSE_LIMIT or density.structure.integrated or self.rank or self.minimum.curvature:
            return False
        has_one = any(isinstance(term.variable.owner.op, TrajectoryRV) for term in density.graph.priors)
        return has_one and not refusal(density, "incremental") and not Newton.of(density, self.scale, self.minimum.x)

    def variances(self, quantity: Any, draws: int | None, rng: np.random.Generator) -> np.ndarray:
        """By linear propagation, along whichever route takes the fewest products."""
        value, tangent, adjoint = linearised(self.density, quantity, self.minimum.x)
        n = self.density.size
        total: Any
        if draws is None and self._is_a_field_in_time and value.size <= DENSE_LIMIT:
            linear = LeastSquares(self.density)(self.minimum.x)
            rows = (adjoint(np.eye(1, value.size, i)[0]) for i in range(value.size))
            total = np.array([row @ _solved(linear, self.scale, row) for row in rows])
        elif (draws := draws or self._is_a_field_in_time * _SD_DRAWS) > 0:
            total = sum(tangent(move) ** 2 for move in self._linear_draws(draws, rng)) / draws
        elif value.size > DENSE_LIMIT and self.density.graph.is_elementwise(quantity):
            total = tangent(np.sqrt(self.gaussian.variances())) ** 2
        elif value.size < n and value.size <= _EXACT_PRODUCTS:
            rows = (adjoint(np.eye(1, value.size, i)[0]) for i in range(value.size))
            total = np.array([np.sum(self.gaussian.spread_transposed(row) ** 2) for row in rows])
        elif n <= _EXACT_PRODUCTS:
            total = sum(tangent(self.gaussian.spread(np.eye(1, n, i)[0])) ** 2 for i in range(n))
        else:
            total = sum(tangent(self.gaussian.spread(rng.normal(size=n))) ** 2 for _ in range(_SD_DRAWS)) / _SD_DRAWS
        return total.reshape(value.shape)

    def _linear_draws(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        density, x, levels = self.density, self.minimum.x, self.minimum.hierarchical
        if self._is_a_field_in_time:
            linear = LeastSquares(density)(x)
            assert linear is not None
            for _ in range(count):
                noise = linear.adjoint(rng.normal(size=linear.residual.size))
                yield _solved(linear, self.scale, noise + np.sqrt(linear.precision) * rng.normal(size=x.size))
            return
        problem = LeastSquares(density, "dual")
        for own in _fitted_draws(problem(x), count, rng, density.thread_safe):
            departure = levels.root @ rng.normal(size=levels.upper.size) @ levels.response if levels else 0 * x
            departure[problem.moved] += own
            yield departure


def _solved(linear: Linearisation | None, scale: np.ndarray, right_side: np.ndarray) -> np.ndarray:
    """Apply the inverse of Gauss-Newton's Hessian."""
    assert linear is not None
    hessian = LinearOperator((scale.size, scale.size), lambda z: scale * linear.hessian(scale * z), dtype=float)
    found, unfinished = cg(hessian, scale * right_side, rtol=1e-5, maxiter=5000)
    if unfinished:
        warn("A solve with the Hessian did not converge in 5,000 iterations, so the standard deviations are too small.")
    return scale * found


def _fitted_draws(
    linear: Linearisation | None, count: int, rng: np.random.Generator, threads: bool
) -> Iterator[np.ndarray]:
    """Yield departures with the Gauss-Newton covariance: prior draws, each fitted to perturbed data."""
    assert linear is not None
    root = np.sqrt(linear.precision)
    hessian = LinearOperator((root.size, root.size), lambda z: linear.hessian(z / root) / root, dtype=float)

    def draw(own: np.random.Generator) -> tuple[np.ndarray, int]:
        prior = own.normal(size=root.size)
        pull = linear.adjoint(linear.tangent(prior / root) + own.normal(size=linear.residual.size)) / root
        # The residual bounds the error, counted in posterior sd; in practice the error is several times less.
        fitted, unfinished = cg(
            hessian, pull, rtol=0, atol=0.3 * np.sqrt(min(root.size, linear.residual.size)), maxiter=1000
        )
        return (prior - fitted) / root, unfinished

    with workers(None, threads) as pool:
        for departure, unfinished in pool.map(draw, rng.spawn(count)):
            if unfinished:
                warn("A draw did not converge in 1,000 iterations, so the standard deviations are too large.")
            yield departure
