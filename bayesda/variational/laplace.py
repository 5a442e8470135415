"""The Hessian of the cost at a minimum: in full for few unknowns, and of low rank for many."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayesda.density.density import Density, Objective
from bayesda.density.linearisation import LeastSquares, refusal
from bayesda.density.workers import workers
from bayesda.errors import warn
from bayesda.variational.gaussian import Curvature, Gaussian

DENSE_LIMIT = 400
NEGLIGIBLE = 1e-3  # a sum of neglected eigenvalues, and so a relative error in any variance

_STEP = 1e-3  # of the differences, in standard deviations
_PASSES = 6
_BLOCK = 16
_DEFAULT_NUMBERS = 3e7  # the default rank fills this many numbers, within the next two bounds
_LEAST_RANK, _MOST_RANK = 100, 1000


def hessian_product(objective: Objective, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The Hessian times a direction, by central differences of the exact gradient."""
    for step in _STEP * np.logspace(0, -9, 4):
        product = (objective(x + step * direction)[1] - objective(x - step * direction)[1]) / (2 * step)
        if np.isfinite(product).all():
            return product
    return np.zeros(x.size)


def dense_curvature(objective: Objective, x: np.ndarray, scale: np.ndarray) -> Curvature:
    """Each pass differences along the principal axes of the last, until the Hessian there is near identity.

    That makes it independent of units and conditioning. A direction that never settles has no curvature of
    its own: the cost is flat along it, or falls towards a bound.
    """
    basis = np.diag(0.1 * scale)
    for attempt in range(_PASSES):
        hessian = np.array([hessian_product(objective, x, column) for column in basis.T]) @ basis
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        settled = np.abs(np.log(np.abs(values).clip(1e-300))) < np.log(2)
        basis = basis @ vectors / np.sqrt(np.abs(values).clip(1e-4))
        if settled.all() and attempt:
            break
    good = settled & (values > 0) & (np.abs(basis / scale[:, None]).max(axis=0) < 1e7)
    good[good] = [_rises(objective, x, column) for column in basis.T[good]]
    if good.all():
        return Curvature(Gaussian.from_root(x, basis), root=basis)
    directions = basis[:, ~good] / scale[:, None]
    flat = (np.linalg.qr(directions / np.linalg.norm(directions, axis=0))[0] ** 2).sum(axis=1)
    return Curvature(None, flat, root=basis[:, good], saddle=bool((settled & (values < 0)).any()))


def _rises(objective: Objective, x: np.ndarray, direction: np.ndarray) -> bool:
    """Whether another step gives about the same curvature, and the cost climbs on both sides.

    A shorter step suits a sharply bent valley, and a longer one an adaptive solver's noise.
    """

    def curvature(step: float) -> float:
        return (objective(x + step * direction)[1] - objective(x - step * direction)[1]) @ direction / (2 * step)

    value, gradient = objective(x)
    climbs = all(objective(x + side * direction)[0] > value + side * gradient @ direction + 1e-2 for side in (1, -1))
    return climbs and any(0.2 < curvature(step) < 5 for step in (10 * _STEP, _STEP / 10))


def leading_eigenpairs(
    apply: Callable[[np.ndarray], np.ndarray], size: int, rank: int, definite: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Eigenvalues and eigenvectors (as rows) of a symmetric operator, and the sum of those left out.

    A block Krylov space grows until a random probe finds nothing more, which ARPACK, needing the rank in
    advance, cannot do. Nyström's formula then uses every product, so a definite operator of rank k is
    recovered from little more than k of them.
    """
    rng = np.random.default_rng(0)
    rank = min(rank, size)
    basis, images = np.empty((rank, size)), np.empty((rank, size))
    probes = rng.normal(size=(2, size))
    probe_images = np.array([apply(probe) for probe in probes])
    count, block = 0, probe_images
    while True:
        block = np.concatenate([block[: _BLOCK - 2], rng.normal(size=(_BLOCK, size))])[: min(_BLOCK, rank - count)]
        for _ in range(2):
            # The noise replaces what the space already holds by a new direction.
            block = block + 1e-10 * np.abs(block).max(initial=1e-100) * rng.normal(size=block.shape)
            block = np.linalg.qr((block - (block @ basis[:count].T) @ basis[:count]).T)[0].T
        new = slice(count, count + len(block))
        basis[new], images[new] = block, [apply(vector) for vector in block]
        count, block = new.stop, images[new][::-1]
        inner = basis[:count] @ images[:count].T
        values, vectors = np.linalg.eigh((inner + inner.T) / 2)
        if definite:
            kept = values > 1e-13 * max(values[-1], 1e-30)
            mixing = (vectors[:, kept] / np.sqrt(values[kept])).T
            explained = ((mixing @ (images[:count] @ probes.T)) ** 2).sum(axis=0)
            neglected = float(np.abs((probes * probe_images).sum(axis=1) - explained).mean())
        else:
            left = probe_images - (probes @ basis[:count].T) @ inner @ basis[:count]
            neglected = float(np.sqrt((left**2).sum(axis=1).mean()))
        if count == rank or neglected < NEGLIGIBLE * 1e-2:
            break
    neglected = 0.0 if count == size else neglected
    if not definite:
        return values, vectors.T @ basis[:count], neglected
    _, singular, rows = np.linalg.svd(mixing @ images[:count], full_matrices=False)
    return singular**2, rows, neglected


def low_rank_curvature(density: Density, x: np.ndarray, scale: np.ndarray, rank: int | None) -> Curvature:
    """The scaled Hessian as the identity plus its leading eigenpairs; Gauss-Newton's, if the model has one."""
    linear = None if refusal(density, "incremental") else LeastSquares(density)(x)
    definite = linear is not None and bool((linear.precision > 0).all())
    if linear is not None and definite:
        scale = 1 / np.sqrt(linear.precision)

    def apply(z: np.ndarray) -> np.ndarray:
        if linear is None:
            return scale * hessian_product(objective, x, scale * z) - z
        return scale * linear.adjoint(linear.tangent(scale * z)) if definite else scale * linear.hessian(scale * z) - z

    objective = Objective(density)
    rank = rank or int(np.clip(_DEFAULT_NUMBERS / x.size, _LEAST_RANK, _MOST_RANK))
    values, vectors, neglected = leading_eigenpairs(apply, x.size, rank, definite)
    if (flat := 1 + values < 1e-9 * (1 + values.max(initial=0))).any() and not definite:
        return Curvature(None, (vectors[flat] ** 2).sum(axis=0), neglected)
    kept = np.abs(values) > 1e-7
    return Curvature(Gaussian(x, scale, vectors[kept], 1 / np.sqrt(1 + values[kept])), neglected=neglected)


def linear_draws(density: Density, x: np.ndarray, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Departures from `x` with the Gauss-Newton covariance: prior draws, each fitted to perturbed data."""
    linear = LeastSquares(density, "dual")(x)
    assert linear is not None
    root = np.sqrt(linear.precision)
    hessian = LinearOperator((x.size, x.size), lambda z: linear.hessian(z / root) / root, dtype=float)

    def draw(own: np.random.Generator) -> tuple[np.ndarray, int]:
        prior = own.normal(size=x.size)
        pull = linear.adjoint(linear.tangent(prior / root) + own.normal(size=linear.residual.size)) / root
        # The residual bounds the error, counted in posterior sd; in practice the error is several times less.
        fitted, unfinished = cg(
            hessian, pull, rtol=0, atol=0.3 * np.sqrt(min(x.size, linear.residual.size)), maxiter=1000
        )
        return (prior - fitted) / root, unfinished

    with workers(None, density.thread_safe) as pool:
        for departure, unfinished in pool.map(draw, rng.spawn(count)):
            if unfinished:
                warn("A draw did not converge in 1,000 iterations, so the standard deviations are too large.")
            yield departure


def curvature_at(density: Density, x: np.ndarray, scale: np.ndarray, rank: int | None = None) -> Curvature:
    if kinked := [term.name for term in density.graph.priors if term.family == "laplace"]:
        flat = np.zeros(x.size)
        for name in kinked:
            flat[density.graph.slices[name]] = 1
        return Curvature(None, flat)
    if x.size <= DENSE_LIMIT and rank is None:
        return dense_curvature(Objective(density), x, scale)
    return low_rank_curvature(density, x, scale, rank)
