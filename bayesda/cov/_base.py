"""What every covariance offers."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bayesda._grids import require_grid
from bayesda.cov._roots import as_root, scaled
from bayesda.cov._settings import positive
from bayesda.errors import InputError
from bayesda.kernels._graphs import substituted, value_of


class Covariance(LinearOperator):
    """B = U Uᵀ, a SciPy `LinearOperator` on the flattened field.

    Parameters
    ----------
    sqrt : LinearOperator, matrix, or a PyLops operator
        U, which takes a control vector of any length to the field. It needs `matvec` and `rmatvec`.
    shape : tuple of int, optional
        The shape of the field. It is flat by default.
    like : xarray.DataArray, optional
        A field whose dimensions and coordinates results should carry.

    Attributes
    ----------
    sqrt : LinearOperator
    field_shape : tuple of int
    like : xarray.DataArray or None

    Notes
    -----
    ``c * B`` is a covariance again, for a positive number c or a tensor.
    """

    _land: np.ndarray | None = None  # flat; where a mask among its parts has land

    def __init__(self, sqrt: Any, shape: tuple[int, ...] | None = None, *, like: Any = None) -> None:
        try:
            self.sqrt = aslinearoperator(sqrt)
        except (TypeError, ValueError) as error:
            raise InputError(f"A square root must be a matrix or a linear operator, not {type(sqrt)}.") from error
        size = self.sqrt.shape[0]
        self.field_shape = (size,) if shape is None else tuple(shape)
        if math.prod(self.field_shape) != size:
            raise InputError(f"The square root gives {size} values, which do not fill a field of shape {shape}.")
        require_grid(self.field_shape, fields=2)  # an operator may be built cheaply for a field that cannot exist
        self.like = like if isinstance(like, xr.DataArray) and like.shape == self.field_shape else None
        super().__init__(np.float64, (size, size))

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self.sqrt.matvec(self.sqrt.rmatvec(np.ravel(x)))

    def _adjoint(self) -> "Covariance":
        return self

    _transpose = _adjoint

    def __rmul__(self, other: Any) -> Any:
        if isinstance(other, Variable) or (isinstance(other, int | float | np.number) and 0 < other < np.inf):
            root = scaled(np.sqrt(positive("A covariance's factor", other)), as_root(self.sqrt))
            multiple = Covariance(root, self.field_shape, like=self.like)
            multiple._land = self._land
            return multiple
        return super().__rmul__(other)

    def __mul__(self, other: Any) -> Any:
        return self.__rmul__(other) if np.isscalar(other) or isinstance(other, Variable) else super().__mul__(other)


def as_covariance(value: Any, what: str = "cov") -> Covariance:
    """A covariance from one, or from any object that has a `sqrt`."""
    if isinstance(value, Covariance):
        return value
    if hasattr(getattr(value, "sqrt", None), "matvec"):
        return Covariance(value.sqrt)
    raise InputError(
        f"{what} must be a covariance from bayesda.cov. A bare matrix or operator could be B or its root: "
        "write cov.Dense(B) for a matrix, cov.Diagonal(sd) for standard deviations, or cov.Covariance(U)."
    )


def masked(covariance: Covariance) -> np.ndarray:
    """Return, flat, where a mask among the covariance's parts has land."""
    return np.zeros(covariance.shape[0], bool) if covariance._land is None else covariance._land


def without_variance(covariance: Covariance) -> np.ndarray:
    """Return, flat, where the field cannot vary."""
    root = as_root(covariance.sqrt)
    v = np.random.default_rng(0).normal(size=(1, root.shape[1]))
    if not root.tensors:
        return root.forward(v)[0] == 0
    # Where it can vary does not depend on a length or a weight, and the shortest length is the quickest.
    scalars = (tensor for tensor in root.tensors if not tensor.ndim)
    any_values = {
        own: pt.constant(own.tag.resolved.shortest if hasattr(own.tag, "resolved") else 0.5, dtype="float64")
        for own in scalars
    }
    return value_of(substituted([root.forward(pt.constant(v))], any_values)[0])[0] == 0


def same_field(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Whether two shapes can describe one field: they are equal, or one is the other flattened."""
    return first == second or (1 in (len(first), len(second)) and math.prod(first) == math.prod(second))
