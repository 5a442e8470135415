"""The arguments of `observe`, brought into the order of its values wherever labels say that they are in another."""

from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from bayesda._grids import declared_layout
from bayesda.kernels._abi import Shape
from bayesda.terms._axes import laid_on
from bayesda.terms._labels import Labels


def _numbered(like: xr.DataArray) -> xr.DataArray:
    return like.copy(data=np.arange(like.size).reshape(like.shape))


class Pairing:
    """`field` has the labels and the shape of a field that holds one prediction for each value, if there is one.

    Attributes
    ----------
    cells : ndarray or None
        The field's flat index for each value, unless they are in one order.
    """

    def __init__(self, values: Any, field: tuple[Labels, Shape] | None) -> None:
        self._values, self._field, self.cells = values, field, None
        if field is not None and isinstance(values, xr.DataArray) and values.size == np.prod(field[1]):
            numbers = np.asarray(laid_on(_numbered(values), *field, "values"))
            if numbers.shape == field[1] and not np.array_equal(numbers, _numbered(values)):
                self.cells = numbers.ravel().argsort().reshape(values.shape)

    def from_the_field(self, array: Any) -> Any:
        """Reorder what is laid out as the field is."""
        if self.cells is None or self._field is None or not array.ndim:
            return array
        return (array + np.zeros(self._field[1], array.dtype)).ravel()[self.cells]

    def __call__(self, array: Any, what: str) -> Any:
        """Plain numbers are in the order of the values, and a tensor with no labels in that of the field."""
        layout, values = array if isinstance(array, xr.DataArray) else declared_layout(array), self._values
        if layout is not None and isinstance(values, xr.DataArray) and set(layout.dims) <= set(values.dims):
            coords = {str(dim): values[dim].variable for dim in values.dims if dim in values.coords}
            return laid_on(array, Labels(tuple(map(str, values.dims)), coords), values.shape, what, "the values")
        if self._field is None or (layout is None and not isinstance(array, Variable)):
            return array
        laid = laid_on(array, *self._field, what)
        return self.from_the_field(np.asarray(laid) if isinstance(laid, xr.DataArray) else laid)

    def rows_of(self, correlation: Any) -> np.ndarray | None:
        """Return each value's row in a correlation, if its labels name their axes."""
        like = getattr(correlation, "like", None)
        if isinstance(correlation, xr.DataArray) and correlation.ndim == 2:
            like = correlation.isel({correlation.dims[1]: 0}, drop=True)
        is_paired = like is not None and like.shape and like.size == np.size(self._values)
        return np.ravel(self(_numbered(like), "correlation")) if like is not None and is_paired else None
