"""The names, coordinates, units and land of a tensor, followed through the graph from where they were declared.

A `Background` leaves them on its tensor's tag, which outlasts a copy of the model.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from bayesda._compat import axis_and_operands, numpy_index
from bayesda.forward._integrator import Integrator
from bayesda.kernels._graphs import is_fixed, is_random, operation_name, shape_of, value_of
from bayesda.kernels._ops import Forward
from bayesda.terms._dates import as_dates

Coords = Mapping[str, Sequence[Any] | None]
Value = Callable[[Variable], np.ndarray]

_DESCRIPTIONS = ("units", "standard_name", "long_name")
_COPIES = ("Identity", "Cast", "ViewOp")


@dataclass(frozen=True, eq=False)
class Labels:
    dims: tuple[str | None, ...]
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    land: np.ndarray | None = None  # in the tensor's shape
    attrs: dict[str, Any] = field(default_factory=dict)
    is_field: bool = False  # whether it comes from a `Background` or a system's run

    def with_dims(self, dims: Sequence[str | None]) -> "Labels":
        """Name the axes afresh. A name that repeats says nothing, and coordinates go with their axes."""
        dims = tuple(dim if dims.count(dim) == 1 else None for dim in dims)
        coords = {name: values for name, values in self.coords.items() if values.dims and {*values.dims} <= {*dims}}
        return replace(self, dims=dims, coords=coords)

    def axis(self, number: int) -> np.ndarray | None:
        """Return the coordinate along an axis, if it has one."""
        dim = self.dims[number]
        return self.coords[dim].to_numpy() if dim is not None and dim in self.coords else None

    def at_times(self, axis: int, times: np.ndarray) -> "Labels":
        """Return a path's labels for other times, with time first. Its land is what is land at all times."""
        others = self.with_dims([dim for number, dim in enumerate(self.dims) if number != axis])
        land = None if self.land is None else self.land.all(axis)
        land = None if land is None else np.broadcast_to(land, (times.size, *land.shape))
        coords = others.coords | {"time": xr.Variable("time", times)}
        return replace(others, dims=("time", *others.dims), coords=coords, land=land)


def holder_of(model: pm.Model, tensor: Variable) -> Variable:
    """Return the deterministic that names a tensor, or else the tensor."""
    copies = (v for v in model.deterministics if operation_name(v.owner.op) in _COPIES)
    return next((v for v in copies if v.owner.inputs[0] is tensor), tensor)


def label_field(tensor: Variable, like: xr.DataArray | None, mean: Any, land: np.ndarray | None) -> None:
    """Record that a tensor is a field laid out as `like`, in the units of `mean`."""
    dims = (None,) * tensor.ndim if like is None else tuple(map(str, like.dims))
    coords = {} if like is None else {str(n): xr.Variable(v.dims, v.values, v.attrs) for n, v in like.coords.items()}
    attrs = {key: mean.attrs[key] for key in _DESCRIPTIONS if key in mean.attrs} if hasattr(mean, "attrs") else {}
    tensor.tag.labels = Labels(dims, coords, land, attrs, is_field=True).with_dims(dims)


def as_coordinate(labels: Sequence[Any]) -> np.ndarray:
    """Return one of a PyMC model's coordinates as an array."""
    return np.array(labels) if isinstance(labels[0], str) else pd.Index(labels, tupleize_cols=False).to_numpy()


def labels_of(
    tensors: Sequence[Variable], model: pm.Model, coords: Coords | None = None, value: Value = value_of
) -> list[Labels]:
    """Return what is known of each tensor. `coords` and `value` give coordinates and data, if not the present ones."""
    walk = _Walk(model, model.coords if coords is None else coords, value)
    for node in toposort(tensors, blockers=model.basic_RVs):
        if node.outputs[0] not in walk.leaves:
            walk.visit(node)
    return [walk.of(tensor) for tensor in tensors]


class _Walk:
    def __init__(self, model: pm.Model, coords: Coords, value: Value) -> None:
        self._model, self._coords, self._value = model, coords, value
        self._found: dict[Variable, Labels] = {}
        self.leaves = set(model.basic_RVs)

    def of(self, tensor: Variable) -> Labels:
        if tensor not in self._found:
            self._found[tensor] = self._as_declared(tensor, Labels((None,) * getattr(tensor, "ndim", 0)))
        return self._found[tensor]

    def visit(self, node: Apply) -> None:
        output = node.outputs[0]
        if not isinstance(output.type, TensorType) or not output.ndim:
            return
        labels = getattr(output.tag, "labels", None) or self._derived(node)
        if labels is not None:
            has_land = labels.land is not None and labels.land.any()
            self._found[output] = self._as_declared(output, labels if has_land else replace(labels, land=None))

    def _as_declared(self, tensor: Variable, labels: Labels) -> Labels:
        """The model's own `dims` come before any that are derived."""
        if self._model.named_vars.get(tensor.name) is not tensor:
            return labels
        declared = self._model.named_vars_to_dims.get(tensor.name, ())
        dims, coords = list(labels.dims), dict(labels.coords)
        for axis, dim in enumerate(declared[: len(dims)]):
            if dim is None:
                continue
            given = self._coords.get(dim)
            if given is not None and len(given):
                values = as_coordinate(given)
                if dim not in coords or not np.array_equal(coords[dim], values):
                    coords[dim] = xr.Variable(dim, values)
            dims[axis] = dim
        return replace(labels, coords=coords).with_dims(dims)

    def _derived(self, node: Apply) -> Labels | None:
        op, name = node.op, operation_name(node.op)
        if isinstance(op, Forward):
            return self._of_a_path(node) if isinstance(op.solver, Integrator) else None
        if all(own.land is None and not any(own.dims) and not own.is_field for own in map(self.of, node.inputs)):
            return None
        source = self.of(node.inputs[0])
        if isinstance(op, SpecifyShape) or name in _COPIES or name.endswith("IncSubtensor"):
            return source
        if isinstance(op, Elemwise):
            return self._of_elementwise(node, name)
        if isinstance(op, DimShuffle):
            order = [axis for axis in op.new_order if axis != "x"]
            added = [place for place, axis in enumerate(op.new_order) if axis == "x"]
            kept = _on_land(source, lambda land: land.transpose(*op.drop, *order)[(0,) * len(op.drop)])
            moved = _on_land(kept, lambda land: np.expand_dims(land, added))
            return moved.with_dims([None if axis == "x" else source.dims[axis] for axis in op.new_order])
        if isinstance(op, Reshape):
            reshaped = _on_land(source, lambda land: land.reshape(shape_of(node.outputs[0])))
            return reshaped.with_dims([None] * node.outputs[0].ndim)
        if isinstance(op, CAReduce) and op.axis is not None:
            reduced = _on_land(replace(source, attrs={}), lambda land: land.all(axis=tuple(op.axis)))
            return reduced.with_dims([dim for axis, dim in enumerate(source.dims) if axis not in op.axis])
        if isinstance(op, Join):
            return self._of_a_join(node)
        if name in ("Subtensor", "AdvancedSubtensor") and not hasattr(op, "core_op"):
            return None if any(map(is_random, node.inputs[1:])) else self._of_a_part(node)
        return None

    def _known(self, tensor: Variable) -> Any:
        return value_of(tensor) if is_fixed(tensor) else self._value(tensor)

    def _of_a_path(self, node: Apply) -> Labels:
        """A run's input is its state, flattened, and then its parameters."""
        state, shape = node.inputs[0], node.op.solver.trace.shape
        if state.owner is not None and isinstance(state.owner.op, Join):
            state = axis_and_operands(state.owner, 0)[1][0]
        is_flattened = state.owner is not None and isinstance(state.owner.op, Reshape)
        own = self.of(state.owner.inputs[0] if is_flattened else state)
        own = own if len(own.dims) == len(shape) else Labels((None,) * len(shape))
        times = self._known(node.inputs[1])[1:]
        own = _on_land(own, lambda land: np.broadcast_to(land, (times.size, *shape)))
        given = getattr(node.outputs[0].tag, "times", None)
        if given is not None and (dates := as_dates(given[given.dims[0]])) is not None:
            times = dates
        time = None if "time" in own.dims else "time"
        coords = own.coords | ({time: xr.Variable(time, times)} if time else {})
        return replace(own, coords=coords, is_field=True).with_dims([time, *own.dims])

    def _of_elementwise(self, node: Apply, name: str) -> Labels:
        operands = [self.of(operand) for operand in node.inputs]
        merged, lands = _merged(operands), [own.land for own in operands if own.land is not None]
        if not lands:
            return merged
        shape = shape_of(node.outputs[0])
        if name not in ("Add", "Switch"):
            return replace(merged, land=np.broadcast_to(functools.reduce(np.logical_or, lands), shape))
        # A field fills the land of one that is added to it, as a regional correction is; so does the other branch.
        parts = node.inputs[1:] if name == "Switch" else [v for v in node.inputs if self.of(v).is_field]
        covering: list[Any] = [self.of(part).land for part in parts if shape_of(part) == shape]
        if any(land is None for land in covering):
            return merged
        return replace(merged, land=np.broadcast_to(functools.reduce(np.logical_and, covering or lands), shape))

    def _of_a_join(self, node: Apply) -> Labels:
        axis, parts = axis_and_operands(node, 0)
        operands = [self.of(part) for part in parts]
        merged = _merged(operands)
        if any(own.land is not None for own in operands):
            pairs = zip(parts, operands, strict=True)
            lands = [np.zeros(shape_of(part), bool) if own.land is None else own.land for part, own in pairs]
            merged = replace(merged, land=np.concatenate(lands, axis))
        return merged.with_dims([None if n == axis % len(merged.dims) else dim for n, dim in enumerate(merged.dims)])

    def _of_a_part(self, node: Apply) -> Labels:
        source, values = self.of(node.inputs[0]), [self._known(v) for v in node.inputs[1:]]
        index = numpy_index(node.op, [v.item() if getattr(v, "ndim", None) == 0 else v for v in values])
        part = _on_land(source, lambda land: land[tuple(index)])
        lists = [entry for entry in index if not isinstance(entry, slice | int | np.integer)]
        is_plain = not lists or (sum(not isinstance(e, slice) for e in index) == 1 and np.ndim(lists[0]) == 1)
        if not is_plain:
            return part.with_dims([None] * node.outputs[0].ndim)
        entries = list(zip(source.dims, [*index, *[slice(None)] * (len(source.dims) - len(index))], strict=True))
        chosen = {dim: entry for dim, entry in entries if dim is not None}
        coords = {name: values.isel(chosen, missing_dims="ignore") for name, values in source.coords.items()}
        return replace(part, coords=coords).with_dims([d for d, e in entries if not isinstance(e, int | np.integer)])


def _on_land(labels: Labels, move: Callable[[np.ndarray], Any]) -> Labels:
    return labels if labels.land is None else replace(labels, land=move(labels.land))


def _merged(operands: Sequence[Labels]) -> Labels:
    """Give the names and coordinates on which no two operands differ."""
    dims: list[str | None] = []
    for axis in range(len(operands[0].dims)):
        names = {own.dims[axis] for own in operands} - {None}
        axes = [values for own in operands if (values := own.axis(axis)) is not None]
        dims.append(names.pop() if len(names) == 1 and all(np.array_equal(axes[0], a) for a in axes) else None)
    coords = {name: values for own in operands for name, values in own.coords.items()}
    return Labels((), coords, is_field=any(own.is_field for own in operands)).with_dims(dims)
