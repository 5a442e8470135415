"""A window's likelihoods and potentials, with no share for a value that is padding, missing or rejected."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from bayesda.cycling._rewriting import Rewriter
from bayesda.density._graph import standardised
from bayesda.density._terms import Term
from bayesda.errors import InputError
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import operation_name, shape_of, substituted, value_of
from bayesda.terms._correlated import CorrelatedRV, form_of
from bayesda.terms._rows import Rows


@dataclass(frozen=True)
class Observed:
    """The flat tensors of a term whose values come from the rows."""

    shape: Shape  # of one row's values
    values: Variable
    weights: Variable
    departure: Variable  # the value less its prediction; for a LogNormal, in logarithms
    scale: Variable  # NaN if the distribution has none
    together: int  # so many values in a row have one density, which cannot leave some out


@dataclass(frozen=True)
class Likelihood:
    """If the `term` has a residual, its cost is that of `residual`. If not, it is given as `log_density`."""

    term: Term
    residual: Variable  # flat: predicted less observed, whitened and weighted
    response: Variable  # the part of it that the unknowns move
    shape_parameter: Variable | None
    log_density: Variable | None
    observed: Observed | None

    @property
    def size(self) -> int:
        return self.residual.type.shape[0]


def _flat(tensor: Variable, shape: Shape) -> Variable:
    tensor = pt.as_tensor(tensor).astype("float64")
    whole = tensor if tensor.type.shape == shape else pt.broadcast_to(tensor, shape)
    return whole if len(shape) == 1 and whole.type.shape == shape else whole.reshape((math.prod(shape),))


def _require_row_by_row(name: str, values: Variable, columns: list[Variable], capacity: int) -> None:
    """Changing the first row must change no other's values."""

    def given(change: float) -> np.ndarray:
        arrays = {column: np.ones(column.type.shape, column.dtype) for column in columns}
        for array in arrays.values():
            array[0] = change
        return value_of(substituted([values], {column: pt.constant(a) for column, a in arrays.items()})[0]).ravel()

    size = math.prod(shape_of(values))
    try:
        first, second = (given(change).reshape(capacity, -1)[1:] for change in (0.0, 2.0))
    except (ValueError, IndexError, AssertionError):
        first, second = np.zeros(0), np.zeros(1)
    if not np.array_equal(first, second, equal_nan=True) or first.size * capacity != size * (capacity - 1):
        raise InputError(
            f"The values of {name!r} must have the rows of obs as their first axis, each made from its own row. To "
            "leave some rows out, make them NaN, as in pm.math.where(pm.math.eq(obs['kind'], 0), obs['y'], np.nan)."
        )


def _prediction(rv: Variable) -> Variable:
    try:
        return mean(rv)
    except Exception:  # PyMC knows no mean of it, or it has none
        return pt.constant(np.nan)


def read_likelihood(
    model: pm.Model, term: Term, rows: Rows, columns: Collection[Variable], resolve: Rewriter
) -> Likelihood:
    if term.kind == "Jc":
        residual = resolve(term.centre) if term.has_residual else pt.zeros(0)
        residual = _flat(residual, shape_of(residual))
        return Likelihood(term, residual, residual, None, None if term.has_residual else resolve(term.variable), None)
    given = values = model.rvs_to_values[term.variable]
    while values.owner is not None and operation_name(values.owner.op) == "Cast":  # a count may be NaN before it
        values = values.owner.inputs[0]
    read = [variable for variable in ancestors([values]) if variable in columns]
    if read and values not in read:
        _require_row_by_row(term.name, values, read, rows.capacity)
    rv, shape = resolve(term.variable), shape_of(given)
    weights = rows.weights_of(term.name, math.prod(shape)) if read else pt.ones(math.prod(shape))
    laid = weights.reshape(shape) if len(shape) != 1 else weights
    centre = _prediction(rv) if term.centre is None else resolve(term.centre)
    scale = pt.constant(np.nan) if term.scale is None else resolve(term.scale)
    departure = (pt.log(values) if term.family == "lognormal" else values) - centre

    def whitened(difference: Variable) -> Variable:
        if term.family == "mvnormal":
            return _flat(standardised(term, pt.switch(laid > 0, pt.sqrt(laid) * difference, 0.0), scale), shape)
        is_valid = isinstance(scale, Constant) and (scale.data > 0).all()
        z = pt.sqrt(laid) * difference / (scale if is_valid else pt.switch(scale > 0, scale, np.nan))
        z = _flat(pt.switch(laid > 0, z, 0.0), shape)
        return _flat(rv.owner.op.whitened(z, *form_of(rv)), shape) if is_correlated else z

    is_correlated, axes = isinstance(rv.owner.op, CorrelatedRV), getattr(rv.owner.op, "ndim_supp", 0) or 0
    residual, density = whitened(-departure), None
    if is_correlated and not term.has_residual:
        normaliser = pt.switch(laid > 0, pt.log(scale) + 0.5 * np.log(2 * np.pi), 0.0).sum()
        density = rv.owner.op.log_determinant(*form_of(rv)) - 0.5 * pt.sqr(residual).sum() - normaliser
    elif not term.has_residual:
        each = laid.max(axis=tuple(range(-axes, 0))) if axes else laid
        density = pt.switch(each > 0, each * pm.logp(rv, given, warn_rvs=False), 0.0).sum()
    observed = None
    if read:
        sd = pt.sqrt(pt.sqr(scale).sum(axis=-1)) if term.family == "mvnormal" else scale
        whole = rows.shapes.get(term.name, shape)
        of_a_row = whole[1:] if whole[:1] == (rows.capacity,) else (math.prod(shape) // rows.capacity,)
        together = math.prod(shape[-axes:]) if axes and not is_correlated else 1
        observed = Observed(
            of_a_row, _flat(values, shape), weights, _flat(departure, shape), _flat(sd, shape), together
        )
    response = whitened(centre) if is_correlated or term.family == "mvnormal" else _flat(centre, shape)
    k = None if term.shape_parameter is None else _flat(resolve(term.shape_parameter), shape)
    return Likelihood(term, residual, response, k if k is None else pt.switch(weights > 0, k, 1.0), density, observed)
