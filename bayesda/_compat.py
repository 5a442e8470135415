"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1); and, at the end, the few
places where a library has no public way to what is needed. Those libraries' versions are capped.
"""

import ctypes
import functools
import importlib
import importlib.metadata
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import wrapt
import xarray as xr
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor import fft, subtensor
from scipy.sparse.linalg import LinearOperator, aslinearoperator

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3
_ARVIZ_1 = int(importlib.metadata.version("arviz").split(".")[0]) >= 1


def arviz() -> Any:
    """The module. Under PyMC 6 nothing else imports it, and that takes a second."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        return importlib.import_module("arviz")


class DifferentiableOp(Op):
    """An op that defines `reverse` and `forward` derivatives, under the names of either PyTensor."""

    def reverse(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        raise NotImplementedError

    def forward(self, inputs: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        """Tangents of the outputs; None stands for a tangent that is absent, in and out."""
        raise NotImplementedError

    if _PYTENSOR_3:

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.reverse(inputs, outputs, cotangents)

        def pushforward(self, inputs: Any, outputs: Any, tangents: Any) -> list[Any]:
            given = [None if isinstance(t.type, DisconnectedType) else t for t in tangents]
            return [DisconnectedType()() if t is None else t for t in self.forward(inputs, given)]

    else:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.reverse(inputs, outputs, cotangents)

        def R_op(self, inputs: Any, tangents: Any) -> list[Any]:
            return self.forward(inputs, tangents)


def inner_graph(op: Any) -> tuple[list[Any], list[Any]]:
    """Return a copy of the graph inside an op, with new inputs. PyTensor 3's own cannot be changed."""
    inputs = [variable.type() for variable in op.inner_inputs]
    if hasattr(op.fgraph, "bind"):
        return inputs, op.fgraph.bind(inputs)
    return inputs, clone_replace(list(op.inner_outputs), dict(zip(op.inner_inputs, inputs, strict=True)))


def op_pullback(op: Op, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
    """Apply any op's own rule for the cotangents of its inputs."""
    return list((op.pullback if _PYTENSOR_3 else op.L_op)(list(inputs), list(outputs), list(cotangents)))


def numpy_index(op: Op, values: Sequence[Any]) -> tuple[Any, ...]:
    """The NumPy index that an indexing op applies, given the values of its index inputs."""
    if _PYTENSOR_3:
        return subtensor.unflatten_index_variables(values, op.idx_list)
    if isinstance(op, subtensor.Subtensor | subtensor.IncSubtensor):
        return subtensor.indices_from_subtensor(values, op.idx_list)
    return tuple(values)


def axis_and_operands(node: Any, position: int) -> tuple[int, list[Any]]:
    """The axis of a Join or Split node, which PyTensor 2 holds as input `position`, and the other inputs."""
    if hasattr(node.op, "axis"):
        return node.op.axis, list(node.inputs)
    operands = list(node.inputs)
    return int(pytensor.tensor.get_scalar_constant_value(operands.pop(position))), operands


def linear_algebra_op(name: str) -> type:
    """The class of an op that PyTensor 3 keeps in another module than PyTensor 2."""
    homes = ["slinalg", "nlinalg"]
    if _PYTENSOR_3:
        parts = ["decomposition.cholesky", "solvers.triangular", "solvers.psd", "solvers.general", "inverse", "summary"]
        homes = [f"linalg.{part}" for part in parts]
    modules = [importlib.import_module(f"pytensor.tensor.{home}") for home in homes]
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def lower_named_dimensions(graph: Any) -> None:
    """Turn the operations of `pymc.dims` in a `FunctionGraph` into those of plain tensors."""
    if any(hasattr(variable.type, "dims") for variable in graph.variables):
        optdb.query(RewriteDatabaseQuery(include=["lower_xtensor", "inline_ofg_expansion_xtensor"])).rewrite(graph)


def allow_a_zero_mean(graph: Any) -> None:
    """PyMC 6 gives a negative binomial of mean zero its limit, as for a Poisson. PyMC 5 calls it invalid."""
    for check in graph.toposort():
        if getattr(check.op, "msg", None) == "mu > 0, alpha > 0":
            tests = [v for v in ancestors(check.inputs[1:]) if v.owner and str(v.owner.op) == "Gt"]
            for test in [v for v in tests if not getattr(v.owner.tag, "as_written", True)]:
                relaxed = pytensor.tensor.ge(*test.owner.inputs)
                relaxed.owner.tag = test.owner.tag
                graph.replace(test, relaxed)


def plain(variable: Any) -> Any:
    """A variable of `pymc.dims` as an ordinary tensor, with its axes in the same order."""
    return variable.values if hasattr(variable.type, "dims") else variable


def with_dimensions_of(model_variable: Any, tensor: Any) -> Any:
    """The inverse of `plain`."""
    if not hasattr(model_variable.type, "dims"):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=model_variable.type.dims)


def plain_graphs(outputs: Sequence[Any]) -> list[Any]:
    """Graphs of the same inputs, with no named dimensions inside or at the end."""
    graph = FunctionGraph(outputs=list(map(plain, outputs)), clone=True, copy_inputs=False, copy_orphans=False)
    lower_named_dimensions(graph)
    return list(graph.outputs)


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """The container that the installed `pm.sample` returns."""
    return xr.DataTree.from_dict(groups) if _ARVIZ_1 else arviz().InferenceData(**groups)


def groups_of(data: Any) -> dict[str, xr.Dataset]:
    """The groups of an `InferenceData` or a `DataTree`, as plain datasets."""
    if isinstance(data, xr.DataTree):
        return {name: node.to_dataset() for name, node in data.children.items()}
    return {name: data[name] for name in data.groups()}


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the generalised Pareto tail fitted to importance weights."""
    if not _ARVIZ_1:
        return float(arviz().psislw(log_weights.copy())[1])
    from arviz_stats.base import array_stats

    # ArviZ 1 takes log likelihoods, as for cross-validation, and negates them.
    return float(array_stats.psislw(-log_weights)[1])


def _capsule(capsule: Any) -> tuple[bytes, int]:
    """The C signature and the address of a function that Cython exports."""
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = signature_of(capsule)
    return signature, pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)


def special_address(name: str, count: int) -> int:
    """Of SciPy's function of `count` float64s. Its last argument is Cython's flag to skip dispatch.

    Cython numbers the versions of a function in an order that differs from one to the next, so the signature decides.
    """
    wanted = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
    for exported, capsule in importlib.import_module("scipy.special.cython_special").__pyx_capi__.items():
        if exported.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and _capsule(capsule)[0] == wanted:
            return _capsule(capsule)[1]
    raise ImportError(f"This release of SciPy does not export {name} as {wanted.decode()}. Install an earlier one.")


def linear_algebra_address(name: str) -> int:
    """Of a routine of the BLAS or the LAPACK that SciPy ships."""
    libraries = [importlib.import_module(f"scipy.linalg.cython_{part}").__pyx_capi__ for part in ("blas", "lapack")]
    return next(_capsule(library[name])[1] for library in libraries if name in library)


@functools.cache
def random_address(name: str) -> int:
    """Of one of NumPy's C functions of a bit generator, found as its guide to extending `numpy.random` finds them."""
    library = ctypes.CDLL(importlib.import_module("numpy.random._generator").__file__)
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


# Python's monotonic clock in nanoseconds, for C code without the GIL. From 3.13 it is public, and writes its result.
C_CLOCK_WRITES = sys.version_info >= (3, 13)
C_CLOCK = "PyTime_MonotonicRaw" if C_CLOCK_WRITES else "_PyTime_GetMonotonicClock"


def with_numba_backend(module: str) -> None:
    """Import a module as soon as PyTensor's Numba backend is imported, which takes most of a second if it ever is."""
    wrapt.register_post_import_hook(lambda _backend: importlib.import_module(module), "pytensor.link.numba.dispatch")


def operator_parts(operator: LinearOperator) -> tuple[str | None, Sequence[Any]]:
    """Say whether SciPy made an operator from a "matrix", or as a "sum", a "product" or a "multiple"; and of what."""
    one = aslinearoperator(np.eye(1))
    if isinstance(operator, type(one)):
        return "matrix", [operator.A]
    kind = {type(one + one): "sum", type(one @ one): "product", type(2 * one): "multiple"}.get(type(operator))
    return kind, operator.args if kind else ()


def numba_backend() -> tuple[Any, Any, Any]:
    """Return how PyTensor's Numba backend registers an op, compiles its function, and falls back on Python."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify, numba_njit

    return numba_funcify, numba_njit, generate_fallback_impl


@functools.cache
def numba_invoke() -> Any:
    import numba.extending
    from llvmlite import ir

    @numba.extending.intrinsic
    def invoke(_typing: Any, handle: Any, arguments: Any) -> Any:
        """In Numba: call the kernel at `handle` on the tuple ``(work, a, b, ...)``, of arrays or pointers."""

        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            pointer = ir.DoubleType().as_pointer()
            pointers = [builder.inttoptr(values[0], pointer)]
            for position, kind in enumerate(arguments):
                value = builder.extract_value(values[1], position)
                value = context.make_array(kind)(context, builder, value).data if hasattr(kind, "ndim") else value
                pointers.append(builder.bitcast(value, pointer))
            function = ir.FunctionType(ir.IntType(32), [pointer] * len(pointers)).as_pointer()
            address = builder.load(builder.inttoptr(values[0], ir.IntType(64).as_pointer()))
            return builder.sext(builder.call(builder.inttoptr(address, function), pointers), ir.IntType(64))

        return numba.int64(numba.int64, arguments), generate

    return invoke


def numba_function_of(function: Any) -> Any:
    """What a PyTensor function of the mode "NUMBA" runs, so that compiled code can call it."""
    return function.vm.jit_fn


def forget_uniform_values(outputs: Sequence[Any]) -> None:
    """PyTensor remembers that a constant's elements are all equal, even after the user's array has changed."""
    for variable in ancestors(outputs):
        vars(variable).pop("_unique_value", None)


def model_view(model: Any, **lists: list[Any]) -> Any:
    """A PyMC model with other lists of the same variables. PyMC's own copy would make new variables."""
    view = object.__new__(type(model))
    vars(view).update(vars(model) | lists)
    return view


def teach_ffts_their_shapes() -> None:
    """PyTensor finds the shape of an FFT only by running it, and so all before it: a system, or a draw of a prior."""

    def lengths(node: Any) -> list[Any]:
        return [node.inputs[1][i] for i in range(pytensor.tensor.get_vector_length(node.inputs[1]))]

    def of_spectrum(_op: Op, *context: Any) -> list[tuple[Any, ...]]:
        node, (field, _) = context[-2:]
        *others, last = lengths(node)
        return [(*field[: -1 - len(others)], *others, last // 2 + 1, 2)]

    def of_field(_op: Op, *context: Any) -> list[tuple[Any, ...]]:
        node, (spectrum, _) = context[-2:]
        return [(*spectrum[: -1 - len(lengths(node))], *lengths(node))]

    for kind, infer_shape in ((fft.RFFTOp, of_spectrum), (fft.IRFFTOp, of_field)):
        if not hasattr(kind, "infer_shape"):
            kind.infer_shape = infer_shape
