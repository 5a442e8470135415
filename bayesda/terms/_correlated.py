"""Gaussian errors with a correlation C, through a map W that whitens them: WᵀW = C⁻¹."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
import xarray as xr
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.moments.means import _mean
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable

from bayesda.cov._base import as_covariance
from bayesda.cov._explicit import Dense, require_dense, require_symmetric
from bayesda.cov._roots import as_root
from bayesda.cov._settings import watched
from bayesda.cov._temporal import Series, predecessors, recurrence, series_of, tensor_of
from bayesda.errors import InputError
from bayesda.kernels._graphs import is_fixed, shape_of, value_of

_LOG_TWO_PI = np.log(2 * np.pi)
_BATCH = 128  # columns of a covariance that are formed at once: enough for a fast product, and little memory
_LEAST_CONDITION = 1e-13  # the reciprocal condition number at which C⁻¹ keeps three digits
_LEAST_REPEATS = 16  # intervals that recur this often on average have their exponentials and logarithms taken once
_COPIES = 8  # of each such interval, used in turn, so that a sum in the gradient does not wait for the one before


class CorrelatedRV(RandomVariable):
    """A vector ``mu + sigma * z``, with z ~ N(0, C). Its parameters after those two describe W."""

    dtype = "floatX"
    _print_name = ("CorrelatedNormal", "\\operatorname{CorrelatedNormal}")

    def whitened(self, z: Variable, *form: Variable) -> Variable:
        """Return W z."""
        raise NotImplementedError

    def transposed(self, e: Variable, *form: Variable) -> Variable:
        """Return Wᵀ e."""
        raise NotImplementedError

    def log_determinant(self, *form: Variable) -> Variable:
        """Return that of W."""
        raise NotImplementedError

    def precisions(self, *form: Variable) -> Variable:
        """Return the diagonal of C⁻¹."""
        raise NotImplementedError

    @classmethod
    def coloured(cls, e: np.ndarray, *form: np.ndarray) -> np.ndarray:
        """Return W⁻¹ e, along the last axis."""
        raise NotImplementedError

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, mu: Any, sigma: Any, *others: Any) -> np.ndarray:
        *form, size = others
        shape = mu.shape if size is None else (*size, mu.shape[-1])
        return mu + sigma * cls.coloured(rng.normal(size=shape), *form)

    def given_the_others(self, value: Variable, mu: Variable, sigma: Variable, *form: Variable) -> Variable:
        """Return each element's log density given all the rest, which is what leaving one out needs."""
        precision = self.precisions(*form)
        surprise = self.transposed(self.whitened((value - mu) / sigma, *form), *form)
        return 0.5 * (pt.log(precision) - pt.sqr(surprise) / precision - _LOG_TWO_PI) - pt.log(sigma)


class MarkovRV(CorrelatedRV):
    """(W z)[k] = (z[k] - φ z[previous[k]]) / √(1 - φ²), with φ = exp(-decay[which[k] - 1]), or 0 if which[k] is 0."""

    name = "markov_normal"
    signature = "(n),(n),(m),(n),(n)->(n)"

    @staticmethod
    def _weights(decay: Variable) -> tuple[Variable, Variable]:
        """Give those of an element and of the one before it, for each value of `which`."""
        memory, variance = _step(decay)
        own = 1 / pt.sqrt(variance)
        return pt.concatenate([np.ones(1), own]), pt.concatenate([np.zeros(1), -own * memory])

    def whitened(self, z: Variable, *form: Variable) -> Variable:
        decay, which, previous = form
        own, before = self._weights(decay)
        return own[which] * z + before[which] * _earlier(z, which, previous)

    def transposed(self, e: Variable, *form: Variable) -> Variable:
        decay, which, previous = form
        own, before = self._weights(decay)
        return (own[which] * e)[previous].inc(before[which] * e)

    def log_determinant(self, *form: Variable) -> Variable:
        decay, which, _ = form
        counts = pt.zeros(shape_of(decay)[-1] + 1)[which].inc(1.0)[1:]
        return -0.5 * (counts * pt.log(_step(decay)[1])).sum()

    def precisions(self, *form: Variable) -> Variable:
        decay, which, previous = form
        own, before = self._weights(decay)
        return pt.sqr(own[which])[previous].inc(pt.sqr(before[which]))

    @classmethod
    def coloured(cls, e: np.ndarray, *form: np.ndarray) -> np.ndarray:
        decay, which, previous = form
        which, previous = (indices.reshape(-1, e.shape[-1])[0] for indices in (which, previous))
        decay = np.insert(decay.astype(float), 0, np.inf, axis=-1)[..., which]
        return recurrence(np.exp(-decay), previous, np.sqrt(-np.expm1(-2 * decay)) * e)


def _step(decay: Variable) -> tuple[Variable, Variable]:
    """Return φ and 1 - φ², from one exponential, and without cancellation where φ is near 1."""
    fall = pt.expm1(-decay)
    return 1 + fall, -fall * (2 + fall)


def _earlier(z: Variable, which: Variable, previous: Variable) -> Variable:
    """Return z[previous] wherever it has weight. Series in order, or interleaved evenly, need only a shift."""
    if is_fixed(which) and is_fixed(previous):
        indices = value_of(previous)
        lags = (np.arange(indices.size) - indices)[value_of(which) > 0]
        if lags.min() == lags.max() > 0:
            return pt.concatenate([np.zeros(lags[0]), z[: -int(lags[0])]])
    return z[previous]


class FactoredRV(CorrelatedRV):
    """W is made of lower triangular `blocks`, and element k is number slots[k] of their rows. Other rows are of I."""

    name = "factored_normal"
    signature = "(n),(n),(g,m,m),(n)->(n)"

    def whitened(self, z: Variable, *form: Variable) -> Variable:
        blocks, slots = form
        count, size, _ = shape_of(blocks)
        padded = pt.zeros(count * size)[slots].inc(z).reshape((count, size, 1))
        return pt.matmul(blocks, padded).ravel()[slots]

    def transposed(self, e: Variable, *form: Variable) -> Variable:
        return self.whitened(e, form[0].mT, form[1])

    def log_determinant(self, *form: Variable) -> Variable:
        return pt.log(pt.diagonal(form[0], axis1=-2, axis2=-1)).sum()

    def precisions(self, *form: Variable) -> Variable:
        return pt.sqr(form[0]).sum(axis=-2).ravel()[form[1]]

    @classmethod
    def coloured(cls, e: np.ndarray, *form: np.ndarray) -> np.ndarray:
        blocks, slots = form[0], form[1].reshape(-1, e.shape[-1])[0]
        padded = np.zeros((*e.shape[:-1], *blocks.shape[-3:-1]))
        padded.reshape(*e.shape[:-1], -1)[..., slots] = e
        blocks = np.broadcast_to(blocks, (*padded.shape, padded.shape[-1]))
        for index in np.ndindex(padded.shape[:-1]):
            padded[index] = scipy.linalg.solve_triangular(blocks[index], padded[index], lower=True, check_finite=False)
        return padded.reshape(*e.shape[:-1], -1)[..., slots]


def _support_point(rv: Any, size: Any, mu: Any, *_: Any) -> Variable:
    return mu if rv_size_is_none(size) else pt.full(rv.shape, mu)


def _log_density(op: CorrelatedRV, value: Variable, mu: Variable, sigma: Variable, *form: Variable) -> Variable:
    squares = pt.sqr(op.whitened((value - mu) / sigma, *form))
    density = -(0.5 * squares + (pt.log(sigma) + 0.5 * _LOG_TWO_PI)).sum() + op.log_determinant(*form)
    return check_parameters(density, sigma > 0, ~pt.isnan(density), msg="sigma > 0, correlation positive definite")


_mean.register(CorrelatedRV, lambda op, rv, rng, size, mu, *_: _support_point(rv, size, mu))


class _Correlated(Continuous):
    @classmethod
    def dist(cls, *parameters: Any, **options: Any) -> Variable:
        return super().dist([pt.as_tensor(parameter) for parameter in parameters], **options)


class Markov(_Correlated):
    rv_op = MarkovRV()
    support_point = _support_point

    def logp(value: Any, *parameters: Any) -> Variable:  # PyMC registers it as a plain function
        return _log_density(MarkovRV(), value, *parameters)


class Factored(_Correlated):
    rv_op = FactoredRV()
    support_point = _support_point

    def logp(value: Any, *parameters: Any) -> Variable:
        return _log_density(FactoredRV(), value, *parameters)


def as_correlation(correlation: Any) -> Any:
    """Return a tensor or a covariance."""
    if isinstance(correlation, np.ndarray | list | xr.DataArray | pd.DataFrame):
        return Dense(correlation)
    correlation = correlation if (matrix := tensor_of(correlation)) is None else matrix
    return correlation if isinstance(correlation, Variable) else as_covariance(correlation, "correlation")


def chain_of(name: str, series: Series, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, among these rows, the one before each in its group; which have one; and the intervals of those."""
    times = series.times[rows]
    previous = predecessors(times, series.groups[rows])
    follows = previous != np.arange(rows.size)
    intervals = (times - times[previous])[follows]
    if not intervals.all():
        second = np.flatnonzero(follows)[intervals.argmin()]
        raise InputError(
            f"The correlation of {name!r} is not positive definite: values {rows[previous[second]]} and {rows[second]} "
            f"are of one group and have the same time, {times[second]:g}. Average them, or give them groups."
        )
    return previous, follows, intervals


def correlated_normal(
    name: str,
    mu: Variable,
    sigma: Any,
    correlation: Any,
    known: np.ndarray,
    observed: np.ndarray,
    order: np.ndarray | None = None,
) -> Variable:
    """Declare the likelihood of the `known` ones among values whose errors have this correlation.

    `order` is each value's row in it, if they are not in its order.
    """
    if isinstance(correlation := as_correlation(correlation), Variable):
        correlation = watched(correlation, functools.partial(_require_definite, name))
    shape = shape_of(correlation) if isinstance(correlation, Variable) else correlation.shape
    if shape != (known.size, known.size):
        raise InputError(
            f"The correlation of {name!r} has shape {shape}, but there are {known.size} values. Build it for all of "
            "them, in their order, with the missing ones."
        )
    rows, series = np.flatnonzero(known) if order is None else order[known], series_of(correlation)
    sigma = pt.broadcast_to(pt.as_tensor(sigma).astype("float64"), rows.shape)
    if series is None:
        blocks = inverse_factors(name, submatrix(correlation, rows)[None])
        return Factored(name, mu, sigma, blocks, np.arange(rows.size), observed=observed)
    previous, follows, intervals = chain_of(name, series, rows)
    series = Series(series.times[rows], series.groups[rows], series.length, series.kind)
    if not intervals.size:
        return pm.Normal(name, mu, sigma, observed=observed)
    if series.kind != "exponential":
        matrices, slots = series.blocks()
        return Factored(name, mu, sigma, inverse_factors(name, matrices), slots, observed=observed)
    distinct, places = np.unique(intervals, return_inverse=True)
    if distinct.size * _LEAST_REPEATS > intervals.size:
        distinct, places = intervals, np.arange(intervals.size)
    else:
        distinct, places = distinct.repeat(_COPIES), _COPIES * places + np.arange(places.size) % _COPIES
    which = np.zeros(rows.size, int)
    which[follows] = places + 1
    return Markov(name, mu, sigma, distinct / series.length, which, previous, observed=observed)


def _require_definite(name: str, matrix: np.ndarray) -> None:
    require_symmetric(matrix)
    _inverse_factor(name, matrix)


def submatrix(correlation: Any, rows: np.ndarray) -> Any:
    if isinstance(correlation, Variable):
        return correlation[rows][:, rows]
    require_dense(rows.size, "observations")
    if (root := as_root(correlation.sqrt)).tensors:
        require_dense(root.shape[1], "controls")
        factor = root.forward(pt.constant(np.eye(root.shape[1])))[:, rows]
        return pt.dot(factor.T, factor)
    columns = []
    for batch in np.array_split(rows, -(-rows.size // _BATCH)):
        units = (np.arange(correlation.shape[0])[:, None] == batch).astype(float)
        columns.append(correlation.sqrt.matmat(correlation.sqrt.rmatmat(units))[rows])
    return np.hstack(columns)


def inverse_factors(name: str, matrices: Any) -> Any:
    if isinstance(matrices, Variable):
        roots = pt.linalg.cholesky(matrices)
        return pt.linalg.solve_triangular(roots, np.eye(shape_of(matrices)[-1]), lower=True, b_ndim=2)
    return np.array([_inverse_factor(name, matrix) for matrix in matrices])


def _inverse_factor(name: str, matrix: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.diag(matrix).clip(1e-300))
    scaled = matrix / sd / sd[:, None]
    root, failed = scipy.linalg.lapack.dpotrf(scaled, lower=True)
    if failed or scipy.linalg.lapack.dpocon(root, np.abs(scaled).sum(axis=0).max(), "L")[0] < _LEAST_CONDITION:
        raise InputError(
            f"The correlation of {name!r} is not positive definite, to working precision: some errors are fixed by the "
            'others. Shorten its length, use kind="exponential", or mix in independent errors, as 0.99 C + 0.01 I.'
        )
    return scipy.linalg.solve_triangular(root, np.diag(1 / sd), lower=True)


def form_of(rv: Variable) -> Sequence[Variable]:
    """Return the parameters of a correlated variable that describe W."""
    return rv.owner.op.dist_params(rv.owner)[2:]
