"""Orthonormal Hartley, sine and cosine transforms as an op; and rules that compile them and PyTensor's own FFTs."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt
import scipy.fft
from numpy.lib.array_utils import normalize_axis_tuple
from pytensor.graph import Apply, Variable
from pytensor.tensor.fft import IRFFTOp, RFFTOp

from bayesda._compat import DifferentiableOp, teach_ffts_their_shapes
from bayesda.kernels import _arrays as arrays
from bayesda.kernels._abi import Shape
from bayesda.kernels._arrays import Array
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import NoRule, rule

if TYPE_CHECKING:
    from bayesda.kernels._lowering import Lowering

_CALL_SECONDS, _SECONDS_A_NUMBER = 2e-6, 3e-9
INVERSE_TYPE = {0: 0, 1: 1, 2: 3, 3: 2, 4: 4}

teach_ffts_their_shapes()


class Orthonormal(DifferentiableOp):
    """The transform "hartley", or "dct" or "dst" of a type from 1 to 4. Its transpose is its inverse."""

    __props__ = ("kind", "axes", "type")

    def __init__(self, kind: str, axes: tuple[int, ...], type: int = 0) -> None:
        self.kind, self.axes, self.type = kind, axes, type

    def make_node(self, field: Variable) -> Apply:
        field = pt.as_tensor(field).astype("float64")
        return Apply(self, [field], [field.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        if self.kind == "hartley":
            spectrum = scipy.fft.fftn(inputs[0], axes=self.axes, norm="ortho")
            storage[0][0] = spectrum.real - spectrum.imag
        else:
            storage[0][0] = getattr(scipy.fft, f"{self.kind}n")(inputs[0], self.type, axes=self.axes, norm="ortho")

    def infer_shape(self, *context: Sequence[object]) -> Sequence[object]:
        return context[-1]

    def reverse(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        return [Orthonormal(self.kind, self.axes, INVERSE_TYPE[self.type])(cotangents[0])]

    def forward(self, inputs: Sequence[Variable], tangents: Sequence[Variable | None]) -> list[Variable | None]:
        return [None if tangents[0] is None else self(tangents[0])]

    def period(self, length: int) -> int:
        """Return the length of the periodic sequence that `length` values stand for."""
        if self.kind == "hartley":
            return length
        return 2 * (length + (self.type == 1) * (1 if self.kind == "dst" else -1))


def hartley(field: Variable, axes: tuple[int, ...]) -> Variable:
    """Return the real part less the imaginary part of the orthonormal Fourier transform. It is its own inverse."""
    field = pt.as_tensor(field)
    return Orthonormal("hartley", normalize_axis_tuple(axes, field.ndim))(field) if axes else field


def _transformed(
    procedure: Procedure,
    source: Array,
    shape: Shape,
    kind: str,
    axes: Sequence[int],
    scale: float = 1.0,
    type: int = 0,
) -> Array:
    """Call the library. `shape` is the result's."""
    from bayesda.kernels import _fft

    real_shape = source.shape if kind == "rfft" else shape
    if len(real_shape) > _fft.MOST_AXES or not source.size:
        raise NoRule
    target = procedure.temporary(shape)
    kernel = functools.partial(_fft.transform_kernel, kind, real_shape, axes, scale, type)
    procedure.call(kernel, [source], [target], seconds=lambda: _CALL_SECONDS + _SECONDS_A_NUMBER * source.size)
    return target


def _hartley(procedure: Procedure, field: Array, axes: Sequence[int], scale: float) -> Array:
    """Unfold the half spectrum, which is faster than the library's own Hartley transform."""
    length, half = field.shape[axes[-1]], list(field.shape)
    half[axes[-1]] = length // 2 + 1
    spectrum = _transformed(procedure, field, (*half, 2), "rfft", axes, scale)

    def along(array: Array, axis: int, part: slice | int) -> Array:
        return arrays.sliced(array, [*[slice(None)] * axis, part])

    real, imaginary = (along(spectrum, len(half), part) for part in (0, 1))
    opposite = along(real + imaginary, axes[-1], slice((length - 1) // 2, 0, -1))
    for axis in axes[:-1]:
        opposite = arrays.concatenated([along(opposite, axis, part) for part in (slice(1), slice(None, 0, -1))], axis)
    return procedure.store(arrays.concatenated([real - imaginary, opposite], axes[-1]))


@rule(Orthonormal)
def _orthonormal(op: Orthonormal, node: Apply, graph: "Lowering") -> list[Array]:
    field = graph.array(node.inputs[0])
    if not (period := math.prod(op.period(field.shape[axis]) for axis in op.axes)):
        raise ValueError(f"an array of shape {field.shape} is too short for this {op.kind} along axes {op.axes}")
    if op.kind == "hartley":
        return [_hartley(graph.procedure, field, sorted(op.axes), period**-0.5)]
    return [_transformed(graph.procedure, field, field.shape, op.kind, op.axes, period**-0.5, op.type)]


@rule(RFFTOp, IRFFTOp)
def _fourier(op: RFFTOp | IRFFTOp, node: Apply, graph: "Lowering") -> list[Array]:
    source, lengths = graph.array(node.inputs[0]), [int(length) for length in graph.static(node.inputs[1])]
    is_forward = isinstance(op, RFFTOp)
    batch = source.shape[: len(source.shape) - len(lengths) - (not is_forward)]
    field, spectrum = (*batch, *lengths), (*batch, *lengths[:-1], lengths[-1] // 2 + 1, 2)
    if source.shape != (field if is_forward else spectrum) or 0 in lengths:  # it is padded or cut
        raise NoRule
    shape, kind = (spectrum, "rfft") if is_forward else (field, "irfft")
    return [_transformed(graph.procedure, source, shape, kind, range(len(batch), len(field)))]
