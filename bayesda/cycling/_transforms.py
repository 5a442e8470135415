"""The Gauss-Newton step on an ensemble's weights, for the whole state or for each place by itself.

The members are the mean plus (w + T) A, where the rows of A are the background's departures. Over N - 1, the cost is
½ wᵀw + ½ rᵀr, and T is the inverse symmetric root of its Hessian, I + SᵀS.
"""

from ctypes import c_void_p
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayesda._compat import linear_algebra_address
from bayesda.cycling._moments import mean_and_departures
from bayesda.kernels._abi import RAISED, record_type
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import (
    add_multiple,
    array_at,
    at,
    bits_of,
    c_function,
    dot,
    driver,
    driver_kernel,
    fill,
    record_at,
    records_at,
    scratch,
)

_MILD = 1e4  # a Hessian with no larger eigenvalue loses at most four digits by being formed
_LEAST_SPREAD = 1e-4  # of the background's, in trial runs: nearly a tangent, yet far above rounding
_SETTLED = 0.1  # posterior sd; a shorter step bears out the last T, which a wider trial gave more accurately
_NEAR = 2e-5  # three terms of a series then leave an error under 1e-14
_BETWEEN_POLLS = 256  # places
_STEPS = record_type(blas=int, starts=int, columns=int, tapers=int, places=int, residuals=int, members=int)
_PLAIN, _TRANSPOSED = ord("N"), ord("T")
_gemm = c_function(None, None, *[c_void_p] * 13)


@driver
def _product(blas: int, out: Any, scale: float, a: Any, b: Any, n: int, k: int, of_rows: bool) -> None:
    """Write scale × a b for square matrices; or, `of_rows`, scale × aᵀ b for two of k rows."""
    s = records_at(scratch(6), 6, np.int64)  # Fortran takes each by address, and reads its low bytes
    s[0], s[1], s[2], s[3], s[4], s[5] = _PLAIN, _TRANSPOSED if of_rows else _PLAIN, n, k, bits_of(scale), 0
    size = at(s, 2)
    _gemm(blas, at(s, 0), at(s, 1), size, size, at(s, 3), at(s, 4), b, size, a, size, at(s, 5), out, size)


@driver
def _combine(out: Any, constant: float, weight: float, a: Any, other_weight: float, b: Any, n: int) -> None:
    """Write constant × I + weight × a + other_weight × b."""
    for i in range(n * n):
        out[i] = weight * a[i] + other_weight * b[i]
    for i in range(n):
        out[i * (n + 1)] += constant


@driver
def _stride(low: float) -> tuple[float, float, float]:
    """Give the best a + b x for x^-½ from low² to 1, which stays below it; and the new `low`."""
    scale = np.sqrt(3 / (1 + low + low * low))
    return 1.5 * scale, -0.5 * scale * scale * scale, scale * low * (3 - scale * low * scale * low) / 2


@driver
def _inverse_root(blas: int, out: Any, work: Any, n: int, largest: float) -> None:
    """Write (I + E)^-½, given a bound on the eigenvalues of I + E. `work` holds E and E², and has room for two more.

    This is Newton and Schulz's iteration, scaled as by Chen and Chow. It takes a fraction of the time of `eigh`.
    """
    factor, spare, root, inverse = at(work, 0), at(work, n * n), at(work, 2 * n * n), at(work, 3 * n * n)
    a, b, low = _stride(1 / np.sqrt(largest))  # low² bounds the eigenvalues of inverse × root from below
    b /= largest
    _combine(inverse, a + b, b, factor, 0.0, spare, n)
    _combine(root, (a + b) / largest, (a + 2 * b) / largest, factor, b / largest, spare, n)
    while low < 1 - _NEAR:
        a, b, low = _stride(low)
        _product(blas, spare, 1.0, inverse, root, n, n, False)
        _combine(factor, a, b, spare, 0.0, spare, n)
        _product(blas, spare, 1.0, root, factor, n, n, False)
        _product(blas, root, 1.0, factor, inverse, n, n, False)
        root, inverse, spare = spare, root, inverse
    _product(blas, spare, 1 / low, inverse, root, n, n, False)
    _product(blas, root, 1.0, spare, spare, n, n, False)
    _combine(factor, 15 / 8, -10 / 8, spare, 3 / 8, root, n)  # Taylor's series of x^-½
    _product(blas, out, 1 / np.sqrt(low * largest), factor, inverse, n, n, False)


@driver
def _mild_step(blas: int, slopes: Any, w: Any, transform: Any, step: Any, work: Any, count: int) -> None:
    """`work` holds, after room for four matrices and two vectors, `count` rows of S. `slopes` is Sᵀ r."""
    n, excess, square = w.size, at(work, 0), at(work, w.size * w.size)
    whitened, rows = at(work, 4 * n * n + n), at(work, 4 * n * n + 2 * n)
    _product(blas, excess, 1.0, rows, rows, n, count, True)
    _product(blas, square, 1.0, excess, excess, n, n, False)
    largest, step[n] = 1 + np.sqrt(np.sqrt(dot(square, square, n * n))), -1.0
    if largest < _MILD:
        _inverse_root(blas, at(transform, 0), work, n, largest)
        add_multiple(slopes, w, 1.0, n)
        for i in range(n):
            whitened[i] = dot(transform[i], slopes, n)
        for i in range(n):
            step[i] = dot(transform[i], whitened, n)
        step[n] = dot(whitened, whitened, n)


@driver
def _mild_steps(self: Any, work: Any, departures: Any, mean: Any, w: Any, transforms: Any, steps: Any) -> int:
    """Each of `steps` ends with its squared length in units of T; or with -1, if the place's Hessian is not mild."""
    s = record_at(self, _STEPS)
    n, starts = s.members, records_at(s.starts, s.places + 1, np.int64)
    columns, tapers = records_at(s.columns, starts[s.places], np.int64), at(s.tapers, 0)
    slopes, rows = at(work, 4 * n * n), at(work, 4 * n * n + 2 * n)
    for p in range(s.places):
        count = 0
        fill(slopes, 0.0, n)
        for k in range(starts[p], starts[p + 1]):
            row, root = at(rows, count * n), np.sqrt(tapers[k] / (n - 1))
            for i in range(n):
                row[i] = root * departures[i * s.residuals + columns[k]]
            add_multiple(slopes, row, root * mean[columns[k]], n)
            count += dot(row, row, n) != 0  # padding costs nothing further
        own = array_at(at(w, p * n), (n,)), array_at(at(transforms, p * n * n), (n, n))
        _mild_step(s.blas, slopes, own[0], own[1], at(steps, p * (n + 1)), work, count)
        if p % _BETWEEN_POLLS == 0 and poll():
            return RAISED
    return 0


def _by_factorisation(slopes: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give T and the step of one place. Householder's QR keeps each row's accuracy, if the largest come first."""
    count = w.size
    rows = np.vstack([slopes, np.column_stack([np.eye(count), w])])
    triangle: Any = np.linalg.qr(rows[np.argsort(-np.abs(rows[:, :count]).max(axis=1), kind="stable")], "r")
    inverse, whitened = np.linalg.inv(triangle[:count, :count]), triangle[:count, count]
    vectors, values, _ = np.linalg.svd(inverse)
    return (vectors * values) @ vectors.T, np.append(inverse @ whitened, whitened @ whitened)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """NumPy's takes twice as long on a small matrix."""
    return lapack.dgetri(*lapack.dgetrf(matrix)[:2])[0]


class Tapers:
    """How much each residual counts at each place, in a row for each, with the kernel that steps by them."""

    def __init__(self, tapers: sparse.csr_array, members: int) -> None:
        self.matrix, (self.places, residuals) = tapers, tapers.shape
        rows = {
            "starts": tapers.indptr.astype(np.int64),
            "columns": tapers.indices.astype(np.int64),
            "tapers": tapers.data,
        }
        sizes = {"places": self.places, "residuals": residuals, "members": members}
        work = members * (4 * members + 2 + int(np.diff(tapers.indptr).max()))
        self.steps = driver_kernel(_mild_steps, _STEPS, work, blas=linear_algebra_address("dgemm"), **rows, **sizes)


class Weights:
    """w and T at each place."""

    def __init__(self, count: int, tapers: Tapers) -> None:
        self.w, self.transforms = np.zeros((tapers.places, count)), np.empty((tapers.places, count, count))
        self._tapers, self._damping, self._is_mild = tapers, 1.0, True
        self._last_steps: np.ndarray | None = None

    @property
    def cost(self) -> float:
        """The background's term; with several places, its mean."""
        return (self.w.shape[1] - 1) * float(np.vdot(self.w, self.w)) / len(self.w) / 2

    @property
    def spread(self) -> float | None:
        """The next trial runs' departures are this multiple of the background's; or, if it is None, are mixed by T.

        T can be undone only if it is the same at all places, and far from singular.
        """
        if not self._is_mild:
            return _LEAST_SPREAD
        return None if len(self.w) == 1 else float(self.transforms.diagonal(0, 1, 2).mean())

    def improve(self, residuals: np.ndarray) -> float:
        """Step by the members' own residuals, in place of a tangent. Return the step's length in posterior sd.

        After the first step, the members must have been mixed with `spread`.
        """
        (places, count), (mean, departures), last = self.w.shape, mean_and_departures(residuals), self._last_steps
        if last is not None:
            departures = departures / spread if (spread := self.spread) else _inverse(self.transforms[0]) @ departures
        self._tapers.steps(departures, mean, self.w, self.transforms, found := np.empty((places, count + 1)))
        steps, squares = found[:, :count], found[:, count].tolist()
        self._is_mild = min(squares) >= 0
        for p in () if self._is_mild else np.flatnonzero(found[:, count] < 0):
            tapers = self._tapers.matrix
            near = slice(tapers.indptr[p], tapers.indptr[p + 1])
            slopes = np.column_stack([departures[:, tapers.indices[near]].T, mean[tapers.indices[near]]])
            transform, step = _by_factorisation(slopes * np.sqrt(tapers.data[near, None] / (count - 1)), self.w[p])
            steps[p], squares[p] = step[:count], step[count]
            if last is None or (count - 1) * step[count] > _SETTLED**2:
                self.transforms[p] = transform
        if last is not None and np.vdot(steps, last) < -0.5 * np.vdot(last, last):
            self._damping /= 2  # it has overshot
        self.w -= steps if self._damping == 1 else self._damping * steps
        self._last_steps = steps
        return ((count - 1) * max(squares)) ** 0.5

    def apply(self, members: np.ndarray, inflation: float = 1.0, spread: float | None = None) -> np.ndarray:
        """Return the mean plus (w + inflation × T) A; or, with a `spread`, plus (w + spread) A."""
        mean, departures = mean_and_departures(members)
        if len(self.w) == 1 and not spread:
            return (self.w + inflation * self.transforms[0]).dot(departures) + mean
        by_place = np.ascontiguousarray(departures.reshape(len(members), -1, len(self.w)).transpose(2, 0, 1))
        mixed = self.w[:, None] @ by_place + (spread * by_place if spread else inflation * (self.transforms @ by_place))
        return mean + mixed.transpose(1, 2, 0).reshape(members.shape)
