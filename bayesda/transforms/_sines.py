"""SciPy's sine and cosine transforms. Each is the orthonormal one, between weights on its ends."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from bayesda._checks import finite, require_choice
from bayesda.errors import InputError
from bayesda.kernels._transforms import INVERSE_TYPE, Orthonormal

Axes = int | Sequence[int]

# The values that the plain sums count once, where they count all others twice.
_COUNTED_ONCE = {("dct", 1): [0, -1], ("dct", 3): [0], ("dst", 3): [-1]}


def _end_weights(length: int | Variable, ends: Sequence[int]) -> Variable:
    weights = pt.ones((length,), dtype="float64")
    for end in ends:
        weights = weights[end].set(np.sqrt(2))
    return weights


def _transform(kind: str, x: Variable | ArrayLike, type: int, axes: Axes, norm: str | None, inverse: bool) -> Variable:
    require_choice("type", type, (1, 2, 3, 4))
    require_choice("norm", norm, (None, "backward", "ortho", "forward"))
    field = pt.as_tensor(x if isinstance(x, Variable) else finite(x, "x"))
    if field.dtype.startswith("complex"):
        raise InputError("x must be real. Transform its real and imaginary parts apart.")
    try:
        along = normalize_axis_tuple(axes, field.ndim)
    except (ValueError, TypeError):
        along = ()
    if not along:
        raise InputError(f"axes must be one or more different axes of x, which has {field.ndim}, but is {axes!r}.")
    op, shape = Orthonormal(kind, along, INVERSE_TYPE[type] if inverse else type), field.type.shape
    if any(shape[axis] == 0 or op.period(shape[axis]) == 0 for axis in along if shape[axis] is not None):
        raise InputError(f"x has shape {shape}, which is too short for a {kind} of type {type} along axes {along}.")
    if norm == "ortho":
        return op(field)
    before = after = pt.constant(1.0, dtype="float64")
    for axis in along:
        length, trailing = shape[axis] or field.shape[axis], (..., *[None] * (field.ndim - 1 - axis))
        root = pt.sqrt(pt.as_tensor(op.period(length)).astype("float64"))
        after = after / root if inverse != (norm == "forward") else after * root
        if ends := _COUNTED_ONCE.get((kind, op.type)):
            before = before / _end_weights(length, ends)[trailing]
        if ends := _COUNTED_ONCE.get((kind, INVERSE_TYPE[op.type])):
            after = after * _end_weights(length, ends)[trailing]
    return op(field * before) * after


def dct(x: Variable | ArrayLike, type: int = 2, axes: Axes = -1, norm: str | None = None) -> Variable:
    """Return the discrete cosine transform as a tensor, with the values of `scipy.fft.dctn`.

    It diagonalises the second difference between walls that let nothing through.

    Parameters
    ----------
    x : tensor or array_like
    type : {1, 2, 3, 4}
        Type 1 has points on the walls, and type 2 has the walls half a cell beyond its points.
    axes : int or sequence of int
        The last, by default.
    norm : {None, "backward", "ortho", "forward"}
        Which direction is divided by the length. By default, the inverse is.
    """
    return _transform("dct", x, type, axes, norm, inverse=False)


def idct(x: Variable | ArrayLike, type: int = 2, axes: Axes = -1, norm: str | None = None) -> Variable:
    """Return the inverse of `dct` with the same arguments."""
    return _transform("dct", x, type, axes, norm, inverse=True)


def dst(x: Variable | ArrayLike, type: int = 2, axes: Axes = -1, norm: str | None = None) -> Variable:
    """Return the discrete sine transform as a tensor, with the values of `scipy.fft.dstn`.

    It diagonalises the second difference between walls on which the field is zero.

    Parameters
    ----------
    x : tensor or array_like
    type : {1, 2, 3, 4}
        Type 1 has the walls a whole cell beyond its points, and type 2 half a cell.
    axes : int or sequence of int
        The last, by default.
    norm : {None, "backward", "ortho", "forward"}
        Which direction is divided by the length. By default, the inverse is.
    """
    return _transform("dst", x, type, axes, norm, inverse=False)


def idst(x: Variable | ArrayLike, type: int = 2, axes: Axes = -1, norm: str | None = None) -> Variable:
    """Return the inverse of `dst` with the same arguments."""
    return _transform("dst", x, type, axes, norm, inverse=True)
