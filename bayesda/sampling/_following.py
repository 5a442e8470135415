"""Coordinates in which a lower level with a sparse Hessian follows the upper level.

Given the upper level, the lower is near a Gaussian with the mean m and the precision L D Lᵀ. Each entry of m, L and
log D is fitted as a polynomial in the whitened upper level u. Then x = m(u) + L(u)⁻ᵀ D(u)^-½ z, which needs no
factorisation, and z is close to standard whatever u is. Any error in the fit costs only speed.
"""

import functools
import itertools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import sparse

from bayesda.density._target import Target
from bayesda.kernels._abi import Kernel, record_type
from bayesda.kernels._drivers import (
    add_multiple,
    array_at,
    at,
    dot,
    driver,
    driver_kernel,
    fill,
    invoke,
    record_at,
    records_at,
)
from bayesda.kernels._layout import Layout
from bayesda.variational._gaussian import Hierarchical
from bayesda.variational._sparse_factor import SparsePrecision, solve_lower, solve_upper

_LIMIT = 4.0  # standard deviations. Powers are of u / √(1 + (u / this)²), so that beyond the fit they level off
_DEGREE, _MOST_TERMS = 3, 45  # of the polynomials; there are fewer powers if the upper level is large
_POINTS_A_TERM, _SPREAD = 2, 1.5  # of the fit, whose points are Gaussian with this many standard deviations


def _monomials(count: int) -> np.ndarray:
    """Number the factors of each term. Factor 0 is 1; then come the levelled unknowns, and then u itself."""
    for degree in range(_DEGREE, 0, -1):
        terms = list(itertools.combinations_with_replacement(range(count + 1), degree))
        if len(terms) <= _MOST_TERMS:
            break
    terms += [(k + 1, k + 1) for k in range(count if degree == 1 else 0)] + [(count + 1 + k,) for k in range(count)]
    return np.array([(*term, *[0] * (_DEGREE - len(term))) for term in terms], np.int64)


def _terms(monomials: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.concatenate([[1], u / np.hypot(1, u / _LIMIT), u])[monomials].prod(axis=1)


@dataclass(frozen=True)
class Following:
    mean: np.ndarray  # the mode
    upper: np.ndarray
    root: np.ndarray  # the upper level is its mean plus root @ u
    lower: np.ndarray  # its places in the flat vector, in the order of the factors
    starts: np.ndarray  # with `rows`, the pattern of L
    rows: np.ndarray
    monomials: np.ndarray
    coefficients: np.ndarray  # for each term: those of m, of -½ log D, and of L's entries

    def _at(self, x: np.ndarray) -> list[np.ndarray]:
        u = np.linalg.solve(self.root, (x - self.mean)[self.upper])
        return [u, *np.split(_terms(self.monomials, u) @ self.coefficients, [self.lower.size, 2 * self.lower.size])]

    def whiten(self, x: np.ndarray) -> np.ndarray:
        (u, centre, log_sd, entries), z = self._at(x), np.empty(x.size)
        own, transposed = (
            x[self.lower] - centre,
            sparse.csr_array((entries, self.rows, self.starts), (centre.size,) * 2),
        )
        z[self.upper], z[self.lower] = u, (own + transposed @ own) / np.exp(log_sd)
        return z

    def log_volume_at(self, x: np.ndarray) -> float:
        return np.linalg.slogdet(self.root)[1] + self._at(x)[2].sum()

    def colour(self, z: np.ndarray) -> np.ndarray:
        rows = np.array(z, float, order="C", ndmin=2)
        for row in rows:
            self._colouring(row.copy(), row)
        return rows.reshape(z.shape)

    @functools.cached_property
    def _colouring(self) -> Kernel:
        return self._kernel(_colour, None)

    def _kernel(self, function: Any, inner: Target | None) -> Kernel:
        (terms, width), n, k = self.coefficients.shape, self.mean.size, self.upper.size
        vectors = {"x": n, "result": 1 + n, "moved": n, "fitted": width, "fitted_bar": width}
        work = _WORK.place(
            **vectors, factors=1 + 2 * k, factors_bar=1 + 2 * k, inner=inner.kernel.work_size if inner else 0
        )
        arrays = {field.name: np.ascontiguousarray(getattr(self, field.name)) for field in fields(self)}
        sizes = {"size": n, "uppers": k, "lowers": n - k, "terms": terms, "width": width}
        target = {"inner": inner.kernel, "has_gradient": inner.has_gradient} if inner else {}
        return driver_kernel(function, _RECORD, int(work["end"]), **arrays, **sizes, **target, work=work)

    def whitened(self, target: Target) -> Target:
        return replace(target, kernel=self._kernel(_followed, target))

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def fit_following(mode: Hierarchical, rng: np.random.Generator) -> Following:
    at_mode, marginal, monomials = mode.precision, mode.new_marginal(), _monomials(mode.upper.size)
    assert isinstance(at_mode, SparsePrecision)

    def numbers(x: np.ndarray, precision: SparsePrecision) -> np.ndarray:
        return np.concatenate([x[precision.places], -np.log(precision.pivots) / 2, precision.factor[2]])

    terms, values = [_terms(monomials, np.zeros(mode.upper.size))], [numbers(mode.mean, at_mode)]
    half = _SPREAD * rng.normal(size=(_POINTS_A_TERM * len(monomials) // 2 * bool(mode.upper.size), mode.upper.size))
    for u in [*half, *-half]:
        here = marginal.condition(mode.mean + mode.root @ u @ mode.response)
        if here is not None and here.converged:
            terms.append(_terms(monomials, u))
            values.append(numbers(here.x, here.precision))
    # L has no terms that grow without bound, since a solve along a record would then grow exponentially.
    design, changes, n = np.array(terms), np.array(values) - values[0], at_mode.pivots.size
    coefficients = np.linalg.pinv(design, 1e-4) @ changes
    bounded = slice(len(monomials) - mode.upper.size)
    coefficients[:, 2 * n :] = 0
    coefficients[bounded, 2 * n :] = np.linalg.pinv(design[:, bounded], 1e-4) @ changes[:, 2 * n :]
    coefficients[0] += values[0]
    return Following(mode.mean, mode.upper, mode.root, at_mode.places, *at_mode.factor[:2], monomials, coefficients)


_WORK = Layout("x", "result", "moved", "fitted", "fitted_bar", "factors", "factors_bar", "inner")
_RECORD = record_type(
    **{field.name: int for field in fields(Following)},
    **dict.fromkeys(("inner", "has_gradient", "size", "uppers", "lowers", "terms", "width"), int),
    work=_WORK.dtype,
)


@driver
def _integers(address: int, count: int) -> Any:
    return records_at(address, count, np.int64)


@driver
def _forward(s: Any, work: Any, z: Any, x: Any) -> float:
    """Return the logarithm of the volume. `fitted` is left with each sd in place of its logarithm."""
    upper, lower, root = (
        _integers(s.upper, s.uppers),
        _integers(s.lower, s.lowers),
        array_at(s.root, (s.uppers, s.uppers)),
    )
    factors, fitted, moved = at(work, s.work.factors), at(work, s.work.fitted), at(work, s.work.moved)
    factors[0], monomials, log_volume = 1.0, _integers(s.monomials, _DEGREE * s.terms), 0.0
    for k in range(s.uppers):
        u, x[upper[k]] = z[upper[k]], at(s.mean, 0)[upper[k]]
        factors[1 + k], factors[1 + s.uppers + k] = u / np.sqrt(1 + (u / _LIMIT) ** 2), u
        for j in range(s.uppers):
            x[upper[k]] += root[k, j] * z[upper[j]]
    fill(fitted, 0.0, s.width)
    for term in range(s.terms):
        value = 1.0
        for place in range(_DEGREE * term, _DEGREE * (term + 1)):
            value *= factors[monomials[place]]
        add_multiple(fitted, at(s.coefficients, term * s.width), value, s.width)
    sd = at(fitted, s.lowers)
    for i in range(s.lowers):
        log_volume, sd[i] = log_volume + sd[i], np.exp(sd[i])
        moved[i] = sd[i] * z[lower[i]]
    solve_upper(_integers(s.starts, s.lowers + 1), _integers(s.rows, s.width), at(sd, s.lowers), moved)
    for i in range(s.lowers):
        x[lower[i]] = fitted[i] + moved[i]
    return log_volume


@driver
def _fitted_adjoint(s: Any, work: Any, z: Any, x_bar: Any, z_bar: Any) -> None:
    lower, starts, rows = _integers(s.lower, s.lowers), _integers(s.starts, s.lowers + 1), _integers(s.rows, s.width)
    sd, moved, centre_bar = at(work, s.work.fitted + s.lowers), at(work, s.work.moved), at(work, s.work.fitted_bar)
    log_sd_bar, entries_bar = at(centre_bar, s.lowers), at(centre_bar, 2 * s.lowers)
    for i in range(s.lowers):
        centre_bar[i] = log_sd_bar[i] = x_bar[lower[i]]
    solve_lower(starts, rows, at(sd, s.lowers), log_sd_bar)
    for j in range(s.lowers):
        for k in range(starts[j], starts[j + 1]):
            entries_bar[k] = -moved[rows[k]] * log_sd_bar[j]
        z_bar[lower[j]] = sd[j] * log_sd_bar[j]
        log_sd_bar[j] = z_bar[lower[j]] * z[lower[j]] + 1  # the 1 is from the volume


@driver
def _adjoint(s: Any, work: Any, z: Any, x_bar: Any, z_bar: Any) -> None:
    _fitted_adjoint(s, work, z, x_bar, z_bar)
    upper, root = _integers(s.upper, s.uppers), array_at(s.root, (s.uppers, s.uppers))
    factors, factors_bar = at(work, s.work.factors), at(work, s.work.factors_bar)
    fill(factors_bar, 0.0, 1 + 2 * s.uppers)
    for term in range(1, s.terms):
        bar = dot(at(s.coefficients, term * s.width), at(work, s.work.fitted_bar), s.width)
        own = _integers(s.monomials + 8 * _DEGREE * term, _DEGREE)
        for place in range(_DEGREE):
            factors_bar[own[place]] += bar * factors[own[(place + 1) % _DEGREE]] * factors[own[(place + 2) % _DEGREE]]
    for k in range(s.uppers):
        slope = (1 + (z[upper[k]] / _LIMIT) ** 2) ** -1.5
        z_bar[upper[k]] = slope * factors_bar[1 + k] + factors_bar[1 + s.uppers + k]
        for j in range(s.uppers):
            z_bar[upper[k]] += root[j, k] * x_bar[upper[j]]


@driver
def _colour(self: Any, work: Any, z: Any, x: Any) -> int:
    _forward(record_at(self, _RECORD), work, z, x)
    return 0


@driver
def _followed(self: Any, work: Any, z: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    x, inner_result = at(work, s.work.x), at(work, s.work.result)
    log_volume = _forward(s, work, z, x)
    status = invoke(s.inner, (at(work, s.work.inner), x, inner_result))
    result[0] = inner_result[0] + log_volume if status == 0 else -np.inf
    if s.has_gradient and status:
        fill(at(result, 1), np.nan, s.size)
    elif s.has_gradient:
        _adjoint(s, work, z, at(inner_result, 1), at(result, 1))
    return status
