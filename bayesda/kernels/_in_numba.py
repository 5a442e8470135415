"""Our ops in PyTensor's Numba backend, which `pm.sample` and nutpie use. It is imported only when that backend is."""

import math
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
import scipy.fft
from pytensor.graph import Apply

from bayesda._compat import numba_backend, numba_invoke
from bayesda.kernels._abi import RAISED, Kernel, take_exception
from bayesda.kernels._markers import Marker
from bayesda.kernels._ops import Forward, KernelOp, SolverOp
from bayesda.kernels._transforms import Orthonormal
from bayesda.kernels._tridiagonal import Pivots, Sweeps, pivots_of, sweeps_of

numba_funcify, numba_njit, generate_fallback_impl = numba_backend()
invoke = numba_invoke()
_kept_alive: list[Kernel] = []  # PyTensor's compiled functions hold only addresses


@numba_funcify.register(Marker)
def _marker(op: Marker, **options: Any) -> Any:
    return numba_njit(lambda value: value)


@numba_funcify.register(Pivots)
def _pivots(op: Pivots, **options: Any) -> Any:
    function, axis = numba_njit(pivots_of), op.axis
    return numba_njit(lambda weights, conductance: function(weights, conductance, axis))


@numba_funcify.register(Sweeps)
def _sweeps(op: Sweeps, **options: Any) -> Any:
    function, axis = numba_njit(sweeps_of), op.axis
    return numba_njit(lambda right_side, conductance, pivots: function(right_side, conductance, pivots, axis))


@numba_funcify.register(Orthonormal)
def _orthonormal(op: Orthonormal, **options: Any) -> Any:
    """Numba knows SciPy's transforms through rocket-fft."""
    axes, number = op.axes, op.type

    def hartley(field: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.fftn(field, axes=axes, norm="ortho")
        return spectrum.real - spectrum.imag

    if op.kind == "hartley":
        return numba_njit(hartley)
    function = getattr(scipy.fft, f"{op.kind}n")
    return numba_njit(lambda field: function(field, number, axes=axes, norm="ortho"))


@numba_funcify.register(KernelOp)
def _kernel_op(op: KernelOp, **options: Any) -> Any:
    _kept_alive.append(kernel := op.kernel())
    handle, work_size, shape = kernel.handle, kernel.work_size, op.shape

    def call(values: np.ndarray, settings: np.ndarray) -> np.ndarray:
        arrays = np.empty(work_size), np.ascontiguousarray(values), np.ascontiguousarray(settings), np.empty(shape)
        invoke(handle, arrays)
        return arrays[-1]

    return numba_njit(call)


@numba_funcify.register(SolverOp)
def _solver(op: SolverOp, node: Apply, **options: Any) -> Any:
    setting = node.inputs[-1]
    if not isinstance(setting, pt.TensorConstant) or node.inputs[0].type.shape[0] is None:
        return generate_fallback_impl(op, node)
    build, shapes = op.call(op.solver.plan(setting.data, op.taped), node.inputs[0].type.shape[0])
    _kept_alive.append(kernel := build())
    handle, work_size, shape, size = kernel.handle, kernel.work_size, shapes[0], math.prod(shapes[0])
    tape_size = shapes[-1][0] if isinstance(op, Forward) else 0

    def reraise() -> None:
        raise take_exception()

    @numba_njit
    def check(status: int, *_alive: Any) -> None:
        if status & RAISED:
            with numba.objmode():
                reraise()

    @numba_njit
    def forward(u: Any, _setting: Any) -> Any:
        arguments = (np.empty(work_size), np.ascontiguousarray(u), np.empty(size), np.empty(tape_size))
        check(invoke(handle, arguments), arguments)
        return arguments[2].reshape(shape), arguments[3]

    @numba_njit
    def derivative(u: Any, tape: Any, direction: Any, _setting: Any) -> Any:
        inputs = (np.ascontiguousarray(u), np.ascontiguousarray(tape), np.ascontiguousarray(direction))
        arguments = (np.empty(work_size), inputs[0], inputs[1], inputs[2], np.empty(size))
        check(invoke(handle, arguments), arguments)
        return arguments[4].reshape(shape)

    return forward if isinstance(op, Forward) else derivative
