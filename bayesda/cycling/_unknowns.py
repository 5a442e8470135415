"""A window's unknowns beside its state, as inputs of its graphs.

One that is carried, or that an ensemble draws, is written as a function of a Gaussian input. So it keeps its prior
exactly, and stays in its range whatever an analysis does to that input.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda.cycling._rewriting import Rewriter
from bayesda.density._terms import floating_term
from bayesda.errors import InputError
from bayesda.kernels._graphs import is_fixed, shape_of, value_of
from bayesda.terms._background import CONTROL_SUFFIX


@dataclass(frozen=True)
class Unknown:
    name: str
    symbol: Variable
    value: Variable  # what results report: the variable, or the field of a `Background`
    prior: Variable  # its distribution, in terms of the inputs
    transform: Transform | None
    initial: Variable | np.ndarray | str | None
    mean: np.ndarray  # and `sd`: of its Gaussian input, if it has one
    sd: np.ndarray


def _gaussian_form(model: pm.Model, rv: Variable, z: Variable, resolve: Rewriter) -> tuple[Variable, Sequence[object]]:
    """Give the variable as a function of `z`, and the mean and the sd of `z`."""
    if (term := floating_term(model, rv, by_steps=True)) is not None and term.gaussian:
        if term.family == "normal" and is_fixed(term.centre) and is_fixed(term.scale):
            return z, [value_of(term.centre), value_of(term.scale)]
        scale = resolve(term.scale)
        moved = resolve(term.centre) + (
            pt.matmul(scale, z[..., None])[..., 0] if term.family == "mvnormal" else scale * z
        )
        return pt.exp(moved) if term.family == "lognormal" else moved.cumsum() if term.family == "walk" else moved, [
            0,
            1,
        ]
    try:
        if isinstance(rv.owner.op, pm.Normal):
            raise NotImplementedError("its transform cuts its range")
        return pm.icdf(resolve(rv), 0.5 * pt.erfc(-z / math.sqrt(2)), warn_rvs=False), [0, 1]
    except NotImplementedError:
        raise InputError(
            f"{rv.name!r} can be neither carried nor drawn by an ensemble, since PyMC has no quantiles of its prior. "
            "Give it a prior that has, such as Normal, LogNormal, HalfNormal or Uniform."
        ) from None


def read_unknowns(
    model: pm.Model, carry: Collection[str], draws_all: bool, changing: Collection[Variable], resolve: Rewriter
) -> tuple[list[Unknown], list[Unknown]]:
    """Return the carried and the others, and teach `resolve` them. `changing` are the state and the window's data."""
    fields = {variable.name + CONTROL_SUFFIX: variable for variable in model.deterministics}
    reported = {rv: fields.get(rv.name, rv) for rv in model.free_RVs}
    if absent := sorted({*carry} - {own.name for pair in reported.items() for own in pair}):
        raise InputError(f"carry names {absent}, but the unknowns of build are {[v.name for v in reported.values()]}.")
    carried, others, changing = list[Unknown](), list[Unknown](), set(changing)
    for rv, shown in reported.items():
        if "float" not in rv.dtype:
            raise InputError(f"{rv.name!r} is discrete, and only continuous unknowns can be assimilated.")
        is_carried, shape = rv.name in carry or shown.name in carry, shape_of(rv)
        if is_carried and not changing.isdisjoint(ancestors(rv.owner.inputs)):
            raise InputError(
                f"{shown.name!r} cannot be carried, since its prior depends on the window: on its state, its start, "
                "its rows or an unknown that is not carried. Carry that unknown too, or give a fixed prior."
            )
        symbol = pt.TensorType("float64", shape)(rv.name)
        prior = rv.owner.clone_with_new_inputs([resolve(own) for own in rv.owner.inputs]).outputs[rv.index]
        value, moments = _gaussian_form(model, rv, symbol, resolve) if is_carried or draws_all else (symbol, [0, 1])
        resolve.known[rv] = pt.specify_shape(value, shape).astype(rv.dtype)
        mean, sd = (np.broadcast_to(np.asarray(own, float), shape).ravel() for own in moments)
        how = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
        (carried if is_carried else others).append(Unknown(shown.name, symbol, resolve(shown), prior, *how, mean, sd))
        changing.update([] if is_carried else [rv])
    return carried, others


def moments(unknowns: Sequence[Unknown]) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and the sd of their inputs, end to end."""
    none = np.zeros(0)
    return np.hstack([none, *(own.mean for own in unknowns)]), np.hstack([none, *(own.sd for own in unknowns)])
