"""Questions about PyTensor graphs, and their derivatives."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Constant, FunctionGraph, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.math import Prod
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink

from bayesda.kernels._abi import Shape


def interpreted(inputs: Sequence[Variable], outputs: Any, **options: Any) -> Any:
    """A function run by PyTensor's interpreter, for graphs that are evaluated too seldom to compile."""
    with pytensor.config.change_flags(cxx=""):
        mode = Mode(linker="py", optimizer="fast_compile").including("ShapeOpt", "canonicalize")
        return pytensor.function(list(inputs), outputs, mode=mode, on_unused_input="ignore", **options)


def value_of(variable: Variable) -> np.ndarray:
    """The present value of a tensor of constants and `pm.Data`."""
    return variable.data if isinstance(variable, Constant) else interpreted([], variable)()


def shape_of(variable: Variable) -> Shape:
    """The present shape of a tensor, which a PyMC variable with `dims` does not carry in its type."""
    if None not in variable.type.shape:
        return variable.type.shape
    free = [v for v in graph_inputs([variable]) if not isinstance(v, Constant | SharedVariable)]
    stand_ins = [np.ones([length or 1 for length in v.type.shape], v.dtype) for v in free]
    return tuple(int(length) for length in interpreted(free, variable.shape)(*stand_ins))


def is_fixed(variable: Variable) -> bool:
    """Whether a tensor is made of constants alone."""
    return all(isinstance(root, Constant) for root in graph_inputs([variable]))


def is_random(variable: Variable) -> bool:
    """Whether a tensor of a PyMC model depends on anything but constants and `pm.Data`."""
    roots = graph_inputs([variable])
    return any(isinstance(r.type, RandomType) or not isinstance(r, Constant | SharedVariable) for r in roots)


def pullback(outputs: Sequence[Variable], wrt: Sequence[Variable], cotangents: Sequence[Variable]) -> list[Any]:
    """The product of the transposed Jacobian of `outputs` with `cotangents`."""
    pairing = pt.add(*[(output * bar).sum() for output, bar in zip(outputs, cotangents, strict=True)], 0.0)
    constant = [bar for bar in cotangents if isinstance(bar, Variable)]
    return pytensor.grad(pairing, list(wrt), consider_constant=constant, disconnected_inputs="ignore")


def pushforward(outputs: Sequence[Variable], wrt: Sequence[Variable], tangents: Sequence[Variable]) -> list[Any]:
    """The product of the Jacobian with `tangents`: the transpose of `pullback`, which every op defines."""
    outputs = _without_products(outputs)
    cotangents = [pt.ones_like(output, dtype="float64") for output in outputs]
    return pullback(pullback(outputs, wrt, cotangents), cotangents, tangents)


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


def guard_branches(outputs: Sequence[Variable]) -> list[Variable]:
    """Keep the NaN of a branch that is not taken out of a derivative, as PyTensor's compiler does."""
    graph = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False, copy_orphans=False)
    for _ in range(8):
        before = set(graph.apply_nodes)
        in2out(local_mul_switch_sink, local_div_switch_sink).rewrite(graph)
        if graph.apply_nodes == before:
            break
    return list(graph.outputs)
