"""Correlated errors in a window of a cycle. The whitening takes in the values that count there, and no others."""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.cov._explicit import require_dense
from bayesda.cov._temporal import Series, correlations, series_of
from bayesda.errors import InputError
from bayesda.kernels._graphs import shape_of
from bayesda.terms._correlated import Factored, Markov, as_correlation, chain_of, inverse_factors, submatrix
from bayesda.terms._rows import Rows


def correlated_rows(name: str, mu: Variable, sigma: Any, correlation: Any, values: Variable, rows: Rows) -> Variable:
    """Declare the likelihood. The correlation is that of the whole table, of each row's values, or of a window's."""
    correlation, (size,) = as_correlation(correlation), shape_of(values)
    is_tensor, width, key = (
        isinstance(correlation, Variable),
        size // rows.capacity,
        pm.modelcontext(None).name_for(name),
    )
    shape = shape_of(correlation) if is_tensor else correlation.shape
    of_the_table = shape == (rows.total,) * 2 and width == 1 and not is_tensor
    of_a_row = shape == (width,) * 2 and width > 1
    if not (of_the_table or of_a_row or (shape == (size, size) and (is_tensor or rows.is_regular))):
        raise InputError(
            f"The correlation of {name!r} has shape {shape}. In a window, give that of all {rows.total} rows of the "
            "table, in its order; that of the values in one row; or a tensor that is made from the window's rows."
        )
    sigma, series = pt.broadcast_to(pt.as_tensor(sigma).astype("float64"), (size,)), series_of(correlation)
    if series is not None and series.kind == "exponential" and of_the_table:
        form = rows.derive(key, functools.partial(_chain, name, series), np.ones(size), *np.zeros((2, size), int))
        return Markov(name, mu, sigma, form[0] / series.length, *form[1:], observed=values)
    layout = (rows.capacity, width) if of_a_row else (1, size)
    require_dense(int(layout[0] ** 0.5 * layout[1]), "observations")
    if series is not None and isinstance(series.length, Variable):
        times, groups = (pt.constant(own) for own in (series.times, series.groups))
        correlation = correlations(
            series.kind, series.length, *((own[rows.places] if of_the_table else own) for own in (times, groups))
        )
    if isinstance(correlation, Variable):
        kept = rows.weights_of(key, size).reshape(layout) > 0
        matrices = pt.switch(kept[:, :, None] & kept[:, None], correlation, np.eye(layout[1]))
        sd = pt.sqrt(pt.diagonal(matrices, axis1=-2, axis2=-1))
        blocks = inverse_factors(name, matrices / sd[:, :, None] / sd[:, None])
    else:
        function = functools.partial(_factors, name, series or correlation, layout, of_the_table)
        blocks, sd = rows.derive(key, function, np.tile(np.eye(layout[1]), (layout[0], 1, 1)), np.ones(layout))
    return Factored(name, mu, sigma * sd.ravel(), blocks, np.arange(size), observed=values)


def _chain(name: str, series: Series, places: np.ndarray, kept: np.ndarray) -> list[np.ndarray]:
    """Give the parameters of a `MarkovRV`, with each interval in place of its decay."""
    chosen, intervals, which, previous = np.flatnonzero(kept), np.ones(kept.size), *np.zeros((2, kept.size), int)
    before, follows, found = chain_of(name, series, places[chosen])
    later = chosen[follows]
    intervals[later], which[later], previous[later] = found, later + 1, chosen[before[follows]]
    return [intervals, which, previous]


def _factors(
    name: str, source: Any, layout: tuple[int, int], of_the_table: bool, places: np.ndarray, kept: np.ndarray
) -> list[np.ndarray]:
    """Give the blocks of a `FactoredRV` for a correlation of unit diagonal, and the sd that the given one holds."""
    blocks, sd = np.tile(np.eye(layout[1]), (layout[0], 1, 1)), np.ones(layout)
    for block, own_sd, is_kept in zip(blocks, sd, kept.reshape(layout), strict=True):
        if (chosen := np.flatnonzero(is_kept)).size:
            own = places[chosen] if of_the_table else chosen
            if isinstance(source, Series):
                matrix = correlations(source.kind, source.length, source.times[own], source.groups[own])
            else:
                matrix = submatrix(source, own)
            own_sd[chosen] = np.sqrt(np.diag(matrix))
            block[np.ix_(chosen, chosen)] = inverse_factors(name, matrix[None])[0] * own_sd[chosen]
    return [blocks, sd]
