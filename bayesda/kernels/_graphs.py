"""Questions about PyTensor graphs, and their derivatives."""

import contextlib
import functools
import gc
import hashlib
import itertools
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.math import Prod
from pytensor.tensor.random.type import RandomType

from bayesda.kernels._abi import Shape
from bayesda.kernels._markers import Seed
from bayesda.kernels._reverse_mode import cotangents_of

# PyTensor's settings are global, and its functions hold state, so one thread at a time uses them.
graph_lock = threading.RLock()


@contextlib.contextmanager
def building_graphs() -> Iterator[None]:
    """Hold the lock, and spare PyTensor's record of each node's caller and Python's searches for garbage.

    A graph is many small objects that stay alive, so those searches would take a time that grows as its square.
    """
    with graph_lock, pytensor.config.change_flags(cxx="", traceback__limit=0):
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


def interpreted(inputs: Sequence[Variable], outputs: Any, **options: Any) -> Any:
    """A function run by PyTensor's interpreter, for graphs that are evaluated too seldom to compile."""
    with graph_lock, pytensor.config.change_flags(cxx=""):
        mode = Mode(linker="py", optimizer="fast_compile").including("ShapeOpt", "canonicalize")
        return pytensor.function(list(inputs), outputs, mode=mode, on_unused_input="ignore", **options)


def operation_name(op: Any) -> str:
    """The class name of an op, or of the one that it applies to each element or block."""
    op = getattr(op, "core_op", op)
    return type(op.scalar_op if isinstance(op, pt.elemwise.Elemwise) else op).__name__.removeprefix("Scalar")


def inner_outputs(op: Any) -> list[Variable]:
    """Of the graph inside a `Scan` or an `OpFromGraph`; none for other ops."""
    return list(getattr(getattr(op, "core_op", op), "inner_outputs", ()))


def fingerprint(outputs: Sequence[Variable]) -> bytes:
    """A digest of a graph's constants as they are now. PyTensor holds the user's own arrays, which may change."""
    digest = hashlib.sha1(usedforsecurity=False)
    for variable in ancestors(outputs):
        if isinstance(variable, Constant) and isinstance(variable.data, np.ndarray | np.generic):
            digest.update(np.ascontiguousarray(variable.data).data)
        elif variable.owner is not None and (inner := inner_outputs(variable.owner.op)):
            digest.update(fingerprint(inner))
    return digest.digest()


def run_node(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Compute one node's results, with nothing compiled."""
    if isinstance(node.op, pt.basic.Alloc):  # a view, so that a large uniform field takes no memory
        return [np.broadcast_to(values[0], tuple(values[1:]))]
    with np.errstate(all="ignore"):
        if isinstance(node.op, pt.elemwise.Elemwise) and operation_name(node.op) == "Cast":  # PyTensor's is slow
            return [np.asarray(values[0]).astype(node.outputs[0].dtype)]
        if hasattr(node.op, "inner_inputs"):
            fresh = [variable.type() for variable in node.inputs]
            return interpreted(fresh, node.clone_with_new_inputs(fresh).outputs)(*values)
        results: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.prepare_node(node, None, None, "py")
        node.op.perform(node, list(values), results)
    return [result[0] for result in results]


def value_of(variable: Variable) -> np.ndarray:
    """The present value of a tensor of constants and `pm.Data`."""
    if isinstance(variable, Constant):
        return variable.data
    if is_random(variable) or any(hasattr(own.type, "dims") for own in ancestors([variable])):
        return interpreted([], variable)()  # it may need only a variable's shape, which a rewrite finds
    with graph_lock:
        values = {v: v.data if isinstance(v, Constant) else v.get_value() for v in graph_inputs([variable])}
        for node in toposort([variable]):
            values.update(zip(node.outputs, run_node(node, [values[v] for v in node.inputs]), strict=True))
    return np.array(values[variable])


def shape_of(variable: Variable) -> Shape:
    """The present shape of a tensor, which a PyMC variable with `dims` does not carry in its type."""
    if None not in variable.type.shape:
        return variable.type.shape
    if not is_random(variable) and variable.owner is None:
        return np.shape(value_of(variable))
    free = [v for v in graph_inputs([variable]) if not isinstance(v, Constant | SharedVariable)]
    stand_ins = [np.ones([length or 1 for length in v.type.shape], v.dtype) for v in free]
    return tuple(int(length) for length in interpreted(free, variable.shape)(*stand_ins))


def substituted(outputs: Sequence[Variable], new: Mapping[Variable, Variable]) -> list[Variable]:
    """Replace variables all at once, by others of their types. `graph_replace` fails if one depends on another."""
    known = dict(new)
    for node in toposort(outputs, blockers=new):
        if any(variable in known for variable in node.inputs):
            copy = node.clone_with_new_inputs([known.get(variable, variable) for variable in node.inputs])
            known |= {old: own for old, own in zip(node.outputs, copy.outputs, strict=True) if old not in new}
    return [known.get(output, output) for output in outputs]


def end_to_end(parts: Sequence[Variable]) -> Variable:
    """Join the elements of tensors in one vector of float64. Neighbouring scalars take one node between them."""
    runs = [(is_scalar, list(run)) for is_scalar, run in itertools.groupby(parts, lambda part: part.ndim == 0)]
    vectors = [v for is_scalar, run in runs for v in ([pt.stack(run)] if is_scalar else map(pt.flatten, run))]
    return pt.concatenate([vector.astype("float64") for vector in vectors])


def is_fixed(variable: Variable) -> bool:
    """Whether a tensor is made of constants alone."""
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


def is_random(variable: Variable) -> bool:
    """Whether a tensor of a PyMC model depends on anything but constants and `pm.Data`."""
    roots = graph_inputs([variable])
    return any(isinstance(r.type, RandomType) or not isinstance(r, Constant | SharedVariable) for r in roots)


@building_graphs()
def pullback(outputs: Sequence[Variable], wrt: Sequence[Variable], cotangents: Sequence[Variable]) -> list[Any]:
    """The product of the transposed Jacobian of `outputs` with `cotangents`.

    Once lowered, a zero in it absorbs an infinity or a NaN, so that a branch that is not taken adds nothing.
    """
    return cotangents_of(outputs, wrt, [Seed()(pt.as_tensor(bar)) for bar in cotangents])


@building_graphs()
def pushforward(outputs: Sequence[Variable], wrt: Sequence[Variable], tangents: Sequence[Variable]) -> list[Any]:
    """The product of the Jacobian with `tangents`: the transpose of `pullback`, which every op defines."""
    outputs = _without_products(outputs)
    cotangents = [pt.ones_like(output, dtype="float64") for output in outputs]
    return pullback(cotangents_of(outputs, wrt, cotangents), cotangents, tangents)


def _without_products(outputs: Sequence[Variable]) -> Sequence[Variable]:
    """PyTensor's gradient of `prod` cannot be transposed, but that of a chain of multiplications can."""
    for node in toposort(outputs):
        if isinstance(node.op, Prod) and node.inputs[0].ndim:
            (x,), shape = node.inputs, shape_of(node.inputs[0])
            axes = list(range(x.ndim) if node.op.axis is None else node.op.axis)
            leading = pt.moveaxis(x, axes, range(len(axes)))
            chain = functools.reduce(pt.mul, (leading[i] for i in np.ndindex(*(shape[axis] for axis in axes))))
            return _without_products(graph_replace(list(outputs), {node.outputs[0]: chain}))
    return outputs
