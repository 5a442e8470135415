"""Coordinates in which a lower level with a sparse Hessian follows the upper level.

Given the upper level, the lower is near a Gaussian with the mean m and the precision L D Lᵀ. Each entry of m, L and
log D is a fitted polynomial in the upper level. Then x = m + L⁻ᵀ D^-½ z, which needs no factorisation, and z is near
standard wherever the upper level is. Any error in the fit costs only speed.
"""

import functools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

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
from bayesda.variational._sparse_factor import multiply_upper, solve_lower, solve_upper


def terms_at(departure: np.ndarray, rates: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the polynomials' terms, given how far the upper level is from its mode.

    Their variables are tanh(rate × departure), and then the departures themselves. As a size goes to zero, the tanh of
    half its logarithm becomes a power series in that size, as m and L do. So the fit holds far into a funnel's neck.
    Each term after the first is the product of an earlier term and a variable.
    """
    variables, terms = np.concatenate([np.tanh(rates * departure), departure]), np.ones(len(products))
    for number, (earlier, variable) in enumerate(products[1:], 1):
        terms[number] = terms[earlier] * variables[variable]
    return terms


@dataclass(frozen=True)
class Following:
    mean: np.ndarray  # the mode
    upper: np.ndarray
    root: np.ndarray  # the upper level's departure is root @ z[upper]
    lower: np.ndarray  # its places in the flat vector
    slots: np.ndarray  # and in the factors, which may hold a run's states too
    starts: np.ndarray  # with `rows`, the pattern of L
    rows: np.ndarray
    rates: np.ndarray  # with `products`, as in `terms_at`
    products: np.ndarray
    coefficients: np.ndarray  # for each term: those of m, of -½ log D, and of L's entries

    def _fitted(self, x: np.ndarray) -> list[np.ndarray]:
        terms = terms_at((x - self.mean)[self.upper], self.rates, self.products)
        return np.split(terms @ self.coefficients, [self.lower.size, 2 * self.lower.size])

    def whiten(self, x: np.ndarray) -> np.ndarray:
        (centre, log_sd, entries), z = self._fitted(x), np.empty(x.size)
        (moved, scaled), is_state = np.zeros((2, self.starts.size - 1)), np.ones(self.starts.size - 1, np.int64)
        moved[self.slots], is_state[self.slots] = x[self.lower] - centre, 0
        multiply_upper((self.starts, self.rows, entries), is_state, moved, scaled)
        z[self.upper] = np.linalg.solve(self.root, (x - self.mean)[self.upper])
        z[self.lower] = scaled[self.slots] / np.exp(log_sd)
        return z

    def log_volume_at(self, x: np.ndarray) -> float:
        return np.linalg.slogdet(self.root)[1] + self._fitted(x)[1].sum()

    def colour(self, z: np.ndarray) -> np.ndarray:
        rows = np.array(z, float, order="C", ndmin=2)
        for row in rows:
            self._colouring(row.copy(), row)
        return rows.reshape(z.shape)

    @functools.cached_property
    def _colouring(self) -> Kernel:
        return self._kernel(_colour, None)

    def _kernel(self, function: Any, inner: Target | None) -> Kernel:
        (terms, width), n, k, length = self.coefficients.shape, self.mean.size, self.upper.size, self.starts.size - 1
        lengths = {"variables": 2 * k, "terms": terms, "fitted": width, "moved": length}
        work = _WORK.place(
            x=n,
            result=1 + n,
            **lengths,
            **{f"{name}_bar": own for name, own in lengths.items()},
            inner=inner.kernel.work_size if inner else 0,
        )
        arrays = {field.name: np.ascontiguousarray(getattr(self, field.name)) for field in fields(self)}
        sizes = {"size": n, "uppers": k, "lowers": n - k, "length": length, "terms": terms, "width": width}
        target = {"inner": inner.kernel, "has_gradient": inner.has_gradient} if inner else {}
        return driver_kernel(function, _RECORD, int(work["end"]), **arrays, **sizes, **target, work=work)

    def whitened(self, target: Target) -> Target:
        return replace(target, kernel=self._kernel(_followed, target))

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


_WORK = Layout(
    "x",
    "result",
    "variables",
    "variables_bar",
    "terms",
    "terms_bar",
    "fitted",
    "fitted_bar",
    "moved",
    "moved_bar",
    "inner",
)
_RECORD = record_type(
    **{field.name: int for field in fields(Following)},
    **dict.fromkeys(("inner", "has_gradient", "size", "uppers", "lowers", "length", "terms", "width"), int),
    work=_WORK.dtype,
)
_PRODUCT = np.dtype([("earlier", np.int64), ("variable", np.int64)])


@driver
def _integers(address: int, count: int) -> Any:
    return records_at(address, count, np.int64)


@driver
def _evaluate_fit(s: Any, work: Any, z: Any, x: Any) -> None:
    """Set the upper level of x, and the `fitted` numbers there."""
    upper, root = _integers(s.upper, s.uppers), array_at(s.root, (s.uppers, s.uppers))
    variables, terms, fitted = at(work, s.work.variables), at(work, s.work.terms), at(work, s.work.fitted)
    for k in range(s.uppers):
        departure = 0.0
        for j in range(s.uppers):
            departure += root[k, j] * z[upper[j]]
        x[upper[k]] = at(s.mean, 0)[upper[k]] + departure
        variables[k] = 1 - 2 / (1 + np.exp(2 * at(s.rates, 0)[k] * departure))  # tanh
        variables[s.uppers + k] = departure
    fill(fitted, 0.0, s.width)
    for number, product in enumerate(records_at(s.products, s.terms, _PRODUCT)):
        terms[number] = terms[product.earlier] * variables[product.variable] if number else 1.0
        add_multiple(fitted, at(s.coefficients, number * s.width), terms[number], s.width)


@driver
def _forward(s: Any, work: Any, z: Any, x: Any) -> float:
    """Return the logarithm of the volume. `fitted` is left with each sd in place of its logarithm."""
    _evaluate_fit(s, work, z, x)
    lower, slots, moved = _integers(s.lower, s.lowers), _integers(s.slots, s.lowers), at(work, s.work.moved)
    centre, sd, log_volume = at(work, s.work.fitted), at(work, s.work.fitted + s.lowers), 0.0
    fill(moved, 0.0, s.length)
    for i in range(s.lowers):
        log_volume, sd[i] = log_volume + sd[i], np.exp(sd[i])
        moved[slots[i]] = sd[i] * z[lower[i]]
    solve_upper(_integers(s.starts, s.length + 1), _integers(s.rows, s.width), at(sd, s.lowers), moved)
    for i in range(s.lowers):
        x[lower[i]] = centre[i] + moved[slots[i]]
    return log_volume


@driver
def _lower_adjoint(s: Any, work: Any, z: Any, x_bar: Any, z_bar: Any) -> None:
    lower, slots = _integers(s.lower, s.lowers), _integers(s.slots, s.lowers)
    starts, rows = _integers(s.starts, s.length + 1), _integers(s.rows, s.width)
    sd, moved, moved_bar = at(work, s.work.fitted + s.lowers), at(work, s.work.moved), at(work, s.work.moved_bar)
    centre_bar = at(work, s.work.fitted_bar)
    log_sd_bar, entries_bar = at(centre_bar, s.lowers), at(centre_bar, 2 * s.lowers)
    fill(moved_bar, 0.0, s.length)
    for i in range(s.lowers):
        centre_bar[i] = moved_bar[slots[i]] = x_bar[lower[i]]
    solve_lower(starts, rows, at(sd, s.lowers), moved_bar)
    for j in range(s.length):
        for k in range(starts[j], starts[j + 1]):
            entries_bar[k] = -moved[rows[k]] * moved_bar[j]
    for i in range(s.lowers):
        z_bar[lower[i]] = sd[i] * moved_bar[slots[i]]
        log_sd_bar[i] = z_bar[lower[i]] * z[lower[i]] + 1  # the 1 is from the volume


@driver
def _upper_adjoint(s: Any, work: Any, x_bar: Any, z_bar: Any) -> None:
    upper, root = _integers(s.upper, s.uppers), array_at(s.root, (s.uppers, s.uppers))
    variables, variables_bar = at(work, s.work.variables), at(work, s.work.variables_bar)
    terms, terms_bar = at(work, s.work.terms), at(work, s.work.terms_bar)
    fill(variables_bar, 0.0, 2 * s.uppers)
    fill(terms_bar, 0.0, s.terms)
    for number in range(s.terms - 1, 0, -1):
        product = records_at(s.products, s.terms, _PRODUCT)[number]
        bar = terms_bar[number] + dot(at(s.coefficients, number * s.width), at(work, s.work.fitted_bar), s.width)
        terms_bar[product.earlier] += bar * variables[product.variable]
        variables_bar[product.variable] += bar * terms[product.earlier]
    for j in range(s.uppers):
        z_bar[upper[j]] = 0.0
    for k in range(s.uppers):
        slope = at(s.rates, 0)[k] * (1 - variables[k] ** 2)
        departure_bar = x_bar[upper[k]] + slope * variables_bar[k] + variables_bar[s.uppers + k]
        for j in range(s.uppers):
            z_bar[upper[j]] += root[k, j] * departure_bar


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
        _lower_adjoint(s, work, z, at(inner_result, 1), at(result, 1))
        _upper_adjoint(s, work, at(inner_result, 1), at(result, 1))
    return status
