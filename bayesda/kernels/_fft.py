"""The transforms of rocket-fft (DUCC, as in SciPy), as kernels.

Only Numba can call its public interface. So one Numba function serves every transform and shape, and is cached on disk.
Import this module only when a transform is compiled, since importing Numba is slow.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
import rocket_fft

from bayesda.kernels._abi import NOT_FINITE, OK, Kernel, Shape

MOST_AXES = 6
_KINDS = ("rfft", "irfft", "dct", "dst")
_RFFT, _IRFFT, _DCT, _DST = range(len(_KINDS))
_RECORD = np.dtype(
    [
        *[(name, np.int64) for name in ("function", "kind", "type", "axis_count")],
        ("scale", np.float64),
        *[(name, np.int64, (MOST_AXES,)) for name in ("axes", "shape", "half_shape")],
    ]
)


@functools.cache
def _caller() -> Any:
    release = rocket_fft.__version__  # Numba keys its cache by what a function closes over

    def call(self: int, _work: int, source: int, target: int) -> int:
        _ = release
        s = numba.carray(self, 1)[0]
        axes, n, h = s.axes[: s.axis_count], s.shape, s.half_shape
        shape, half = (n[0], n[1], n[2], n[3], n[4], n[5]), (h[0], h[1], h[2], h[3], h[4], h[5])
        x, y = numba.carray(source, shape, np.float64), numba.carray(target, shape, np.float64)
        try:
            if s.kind == _RFFT:
                rocket_fft.r2c(x, numba.carray(target, half, np.complex128), axes, True, s.scale, 1)
            elif s.kind == _IRFFT:
                rocket_fft.c2r(numba.carray(source, half, np.complex128), y, axes, False, s.scale, 1)
            elif s.kind == _DCT:
                rocket_fft.dct(x, y, axes, s.type, s.scale, True, 1)
            else:
                rocket_fft.dst(x, y, axes, s.type, s.scale, True, 1)
        except Exception:  # it found no memory
            return NOT_FINITE
        return OK

    signature = numba.int32(numba.types.CPointer(numba.from_dtype(_RECORD)), *[numba.types.voidptr] * 3)
    try:
        return numba.cfunc(signature, cache=True)(call)
    except (RuntimeError, OSError):  # a cache that cannot be written only costs time
        return numba.cfunc(signature)(call)


def transform_kernel(kind: str, shape: Shape, axes: Sequence[int], scale: float, type: int = 0) -> Kernel:
    """Make the kernel ``(source, target)``, which multiplies the plain sums by `scale`.

    `shape` is that of the real field. A spectrum has half of the last of `axes`, and real and imaginary parts in turn.
    Sine and cosine transforms weigh their ends so as to be orthogonal.
    """
    record, padding = np.zeros(1, _RECORD), MOST_AXES - len(shape)
    record["function"], record["kind"], record["type"] = _caller().address, _KINDS.index(kind), type
    record["axis_count"], record["scale"] = len(axes), scale
    record["axes"][0, : len(axes)] = np.add(axes, padding)
    record["shape"] = record["half_shape"] = (*[1] * padding, *shape)
    record["half_shape"][0, padding + axes[-1]] = shape[axes[-1]] // 2 + 1
    return Kernel(record, 0, _caller())
