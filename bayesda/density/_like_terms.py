"""Joining many small variables of one distribution into a vector, whose log density is derived and simplified once."""

import collections
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import conditional_logp
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from bayesda.kernels._graphs import is_fixed, substituted, value_of
from bayesda.kernels._stabilising import with_recurrences_cut

_LEAST_JOINED, _LARGEST_JOINED = 8, 1000  # variables in a group, and elements in a variable; nothing is gained beyond
# Which parameter is a location. Joining hides where a parameter comes from, which matters if its log is taken.
_LOCATIONS = {pm.Normal: 0, pm.LogNormal: 0, pm.Laplace: 0, pm.Cauchy: 0, pm.StudentT: 1}


@dataclass(frozen=True)
class Joined:
    """A stand-in for several variables, with its value and transform. `parts` are where each lies, by its number."""

    variable: Variable
    value: Variable
    transform: Any
    parts: dict[int, slice]


def plain_log_densities(model: pm.Model, terms: Sequence[tuple[Variable, Variable, Any]]) -> list[Variable]:
    """Return the log densities of plain distributions, each given with its value and its transform.

    They are in terms of the model's random variables. Those are hidden from PyMC meanwhile, which would otherwise first
    derive the density of every variable on which these depend.
    """
    if not terms:
        return []
    hidden = {rv: rv.type() for rv in model.basic_RVs}
    parameters = [own for rv, _, _ in terms for own in rv.owner.inputs]
    inputs = iter(with_recurrences_cut(substituted(parameters, hidden)))
    restored, places = {symbol: rv for rv, symbol in hidden.items()}, dict[Variable, Variable]()
    for rv, value, transform in terms:
        copy = rv.owner.clone_with_new_inputs([next(inputs) for _ in rv.owner.inputs]).outputs[rv.index]
        value = value if transform is None else transform.backward(value, *rv.owner.inputs)
        places[copy] = value if isinstance(value, Constant) else value.type()
        restored |= {} if isinstance(value, Constant) else {places[copy]: value}
    densities = conditional_logp(places, warn_rvs=False)
    return substituted([densities[place] for place in places.values()], restored)


def _unexpanded(parameter: Variable) -> Variable:
    node = parameter.owner
    is_expanded = node is not None and isinstance(node.op, pt.elemwise.DimShuffle) and not node.inputs[0].ndim
    return node.inputs[0] if is_expanded else parameter


def _transform_key(transform: Any, inputs: Sequence[Variable]) -> Hashable:
    """Return what equal transforms share. One that cannot be compared gets a key of its own."""
    if transform is None or type(transform) in (LogTransform, LogOddsTransform):
        return type(transform).__name__
    if isinstance(transform, IntervalTransform):
        bounds = transform.args_fn(*inputs)
        if all(bound is None or any(bound is own for own in inputs) for bound in bounds):
            return tuple(tuple(bound is own for own in inputs) for bound in bounds)
    return object()


def _key(model: pm.Model, rv: Variable, shape: tuple[int, ...] | None) -> Hashable:
    op = rv.owner.op
    if shape is None or not 0 < math.prod(shape) <= _LARGEST_JOINED:
        return object()
    if not isinstance(op, RandomVariable) or op.ndim_supp or any(op.ndims_params):
        return object()
    location = next((place for kind, place in _LOCATIONS.items() if isinstance(op, kind)), None)
    parameters: list[Hashable] = []
    for place, parameter in enumerate(map(_unexpanded, op.dist_params(rv.owner))):
        parameters.append(
            None if place == location or is_fixed(parameter) else object() if parameter.ndim else parameter
        )
    return (
        op,
        _transform_key(model.rvs_to_transforms.get(rv), rv.owner.inputs),
        isinstance(model.rvs_to_values[rv], Constant),
        *parameters,
    )


def _end_to_end(parts: Sequence[Variable], shapes: Sequence[tuple[int, ...]]) -> Variable:
    if all(map(is_fixed, parts)):
        flat = np.concatenate(
            [np.broadcast_to(value_of(v), shape).ravel() for v, shape in zip(parts, shapes, strict=True)]
        )
        return pt.constant(flat.astype(float if flat.dtype.kind == "f" else np.int64))
    if len(set(parts)) == 1 and not parts[0].ndim:
        return parts[0]
    if not any(shapes):
        return pt.stack(list(parts))
    spread = [v if v.type.shape == shape else pt.broadcast_to(v, shape) for v, shape in zip(parts, shapes, strict=True)]
    return pt.concatenate([part if part.ndim == 1 else part.ravel() for part in spread])


def _joined(model: pm.Model, variables: dict[int, Variable], shapes: Sequence[tuple[int, ...]]) -> Joined:
    first, ends = next(iter(variables.values())), list(itertools.accumulate(map(math.prod, shapes)))
    op, value = first.owner.op, _end_to_end([model.rvs_to_values[rv] for rv in variables.values()], shapes)
    columns = zip(*(map(_unexpanded, op.dist_params(rv.owner)) for rv in variables.values()), strict=True)
    parameters = [_end_to_end(column, shapes) for column in columns]
    variable = op.make_node(op.rng_param(first.owner), (ends[-1],), *parameters).default_output()
    parts = dict(zip(variables, map(slice, [0, *ends], ends), strict=False))
    return Joined(variable, pt.specify_shape(value, ends[-1]), model.rvs_to_transforms.get(first), parts)


def like_terms(model: pm.Model, variables: dict[int, Variable], free_shapes: Sequence[tuple[int, ...]]) -> list[Joined]:
    """Join what can be joined of these free and observed variables. The free ones are numbered first."""
    groups, shapes = collections.defaultdict(list), dict[int, Any](enumerate(free_shapes))
    for number, rv in variables.items():
        if isinstance(value := model.rvs_to_values[rv], Constant) and isinstance(value.type, pt.TensorType):
            shapes[number] = value.data.shape
        groups[_key(model, rv, shapes.get(number))].append(number)
    large = [numbers for numbers in groups.values() if len(numbers) >= _LEAST_JOINED]
    return [_joined(model, {n: variables[n] for n in numbers}, [shapes[n] for n in numbers]) for numbers in large]
