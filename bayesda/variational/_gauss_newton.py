"""Incremental 4D-Var: outer loops that relinearise, and inner loops in control or in observation space."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import daxpy

from bayesda.density._linearisation import Linearisation
from bayesda.variational._result import Limits, Minimum, Status

Linearise = Callable[[np.ndarray], Linearisation | None]

_INNER_REDUCTION = 1e-2
_HALVINGS = 30


@dataclass
class _Inner:
    """A linear system whose solution moves the increment δ, and with it G δ, from these starting values."""

    right_side: np.ndarray
    apply: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]  # p to A p, and p's δ and G δ
    step: np.ndarray
    image: np.ndarray


def _primal(linear: Linearisation, gradient: np.ndarray) -> _Inner:
    """(P + GᵀG) δ = -∇J."""

    def apply(p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        image = linear.tangent(p)
        return linear.precision * p + linear.adjoint(image), p, image

    return _Inner(-gradient, apply, np.zeros(gradient.size), np.zeros(linear.residual.size))


def _dual(linear: Linearisation, gradient: np.ndarray, warm: bool) -> _Inner:
    """(G P⁻¹ Gᵀ + I) λ = G offset - residual, and δ = P⁻¹ Gᵀ λ - offset.

    At the minimum λ = -residual, so later outer loops start there.
    """

    def apply(p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step = linear.adjoint(p) / linear.precision
        image = linear.tangent(step)
        return image + p, step, image

    step = -gradient / linear.precision if warm else -linear.offset
    image = linear.tangent(step)
    return _Inner(-image if warm else -image - linear.residual, apply, step, image)


def _solve(inner: _Inner, atol: float, iterations: int, report: Callable[[], None] | None) -> bool:
    """Conjugate gradients, written out since δ and G δ follow each step at no cost, and no library tells its length."""
    residual, direction = inner.right_side.copy(), inner.right_side.copy()
    square = residual @ residual
    enough = max(atol**2, 1e-30 * square)
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            if square <= enough:
                return True
            product, step, image = inner.apply(direction)
            length = square / (direction @ product)
            inner.step = daxpy(step, inner.step, a=length)  # in place, with no temporary
            inner.image = daxpy(image, inner.image, a=length) if image.size else image
            residual = daxpy(product, residual, a=-length)
            before, square = square, residual @ residual
            direction = residual + square / before * direction
            if report is not None:
                report()
    return bool(square <= enough)


def _predicted(linear: Linearisation, inner: _Inner) -> np.ndarray:
    """Jb, Jo and Jc after the increment, by the quadratic model."""
    costs, image = linear.costs.copy(), inner.image
    pull = linear.precision * inner.step
    costs[0] += pull @ linear.offset + pull @ inner.step / 2
    for kind, rows in linear.blocks:
        costs[kind] += image[rows] @ linear.residual[rows] + image[rows] @ image[rows] / 2
    return costs


def perturbed(linearise: Linearise, prior_noise: np.ndarray, data_noise: np.ndarray) -> Linearise:
    """Return the problem with standard noise added to its priors and its data, whose minimum is a random draw."""

    def with_noise(x: np.ndarray) -> Linearisation | None:
        if (linear := linearise(x)) is None:
            return None
        offset, residual = linear.offset + prior_noise, linear.residual + data_noise
        costs = np.array([linear.precision @ offset**2, residual @ residual, 0]) / 2
        return replace(linear, costs=costs, offset=offset, residual=residual)

    return with_noise


def gauss_newton(
    linearise: Linearise, start: np.ndarray, limits: Limits, dual: bool = False, record: bool = True
) -> Minimum:
    """Minimise from `start`. An accepted trial is the next linearisation, so an outer loop integrates once."""
    x, linear, aim = start, linearise(start), limits.aim(start.size)
    if linear is None:
        return Minimum(start, np.inf, Status.UNFINISHED, [np.full(3, np.inf)])
    result = Minimum(start, linear.cost, Status.UNFINISHED, [linear.costs], early=start)
    distance, expected, floor = np.inf, np.sqrt(2 * linear.cost), 0.0
    for outer in range(1, limits.iterations + 2):
        gradient = linear.gradient()
        # With a prior on every coordinate the Hessian is at least P, which bounds the distance that is left.
        definite = bool((linear.precision > 0).all())
        distance = float(np.linalg.norm(gradient / np.sqrt(linear.precision))) if definite else distance
        if distance <= aim or outer > limits.iterations or not np.isfinite(gradient).all():
            break
        floor = floor or 1e-13 * float(np.linalg.norm(gradient))
        loose = _INNER_REDUCTION * min(expected, distance) if outer < limits.iterations else 0.0
        atol = max(aim / 2, loose) if definite else floor
        inner = _dual(linear, gradient, warm=outer > 1) if dual else _primal(linear, gradient)

        def report(linear: Linearisation = linear, inner: _Inner = inner, outer: int = outer) -> None:
            result.inner_history.append((outer, *_predicted(linear, inner)))

        solved = _solve(inner, atol, limits.inner_iterations, report if record else None)
        expected = np.sqrt(linear.precision @ inner.step**2 + inner.image @ inner.image)
        if solved:
            distance = min(distance if definite else np.inf, expected + atol * definite)
        if distance <= aim:
            x = x + inner.step
            break
        trial, length = _line_search(linearise, x, inner.step, linear.cost, gradient @ inner.step)
        if trial is None and definite and atol > aim / 2 and solved:
            expected = 0.0  # an inexact dual step need not descend; solve it in full
            continue
        if trial is None:
            result.status = Status.STALLED
            break
        x, linear = x + length * inner.step, trial
        result.history.append(linear.costs)
    result.x, result.cost, result.status = x, linear.cost, limits.judged(result.status, float(distance))
    return result


def _line_search(
    linearise: Linearise, x: np.ndarray, step: np.ndarray, cost: float, slope: float
) -> tuple[Linearisation | None, float]:
    noise = 2e-15 * cost
    for length in 0.5 ** np.arange(_HALVINGS if slope < 0 else 0):
        trial = linearise(x + length * step)
        if trial is not None and trial.cost <= cost + 0.1 * length * slope + noise:
            return trial, length
        if -length * slope < noise:
            break
    return None, 0.0
