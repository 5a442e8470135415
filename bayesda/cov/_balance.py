"""Balance: the linear map K from independent variables to physical ones, with its inverse."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bayesda._checks import finite
from bayesda.cov._base import Covariance, as_covariance, masked, same_field
from bayesda.cov._composite import stacked_shape
from bayesda.cov._roots import Root, Rows, as_root, count_of, joined
from bayesda.errors import InputError

Shape = tuple[int, ...]


class Balance(LinearOperator):
    """K, a SciPy `LinearOperator` on the variables laid end to end. The functions that build one say more.

    Parameters
    ----------
    operator, inverse : LinearOperator or matrix
        K and its inverse, for a balance of your own. Each needs its transpose.
    variables : dict of str to shape
    control_shape : tuple of int, optional
        Of the independent variables, if it is not that of the physical ones.

    Attributes
    ----------
    inverse : LinearOperator
        From physical variables to the independent ones.
    variables : dict of str to shape
        The physical variables, in order.
    field_shape, control_shape : tuple of int
        Of the physical and of the independent variables: stacked if all have one shape, and otherwise flat.
    """

    def __init__(
        self, operator: Any, inverse: Any, variables: Mapping[str, Shape], control_shape: Shape | None = None
    ) -> None:
        self._as_built, self.inverse = aslinearoperator(operator), aslinearoperator(inverse)
        self.variables = dict(variables)
        self.field_shape = stacked_shape(list(variables.values()))
        self.control_shape = control_shape or self.field_shape
        super().__init__(np.float64, self._as_built.shape)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._as_built.matvec(x)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._as_built.rmatvec(x)

    def split(self, field: Any) -> dict[str, Any]:
        """An array or a tensor of all the physical variables, as each of them by name."""
        flat = getattr(field, "values", field).reshape((-1,))
        return {name: flat[part].reshape(self.variables[name]) for name, part in parts_of(self.variables).items()}

    @classmethod
    def regression(cls, samples: Any, names: Sequence[str] | None = None) -> "Balance":
        """Each variable as a regression on the first, between all levels, plus an unbalanced part.

        For (ψ, χ, π) that is χ = M ψ + χ_u and π = N ψ + π_u. The coefficients are the same everywhere.

        Parameters
        ----------
        samples : array_like, shape (sample, variable, level, ...)
            Forecast differences or members; their mean is taken out.
        names : sequence of str, optional
        """
        values = finite(samples, "samples")
        if values.ndim < 3 or len(values) < 2 or (names is not None and len(names) != values.shape[1]):
            raise InputError(
                f"samples must have axes (sample, variable, level, ...), a variable a name; got {values.shape}."
            )
        shape, labels = values.shape[2:], list(names or map(str, range(values.shape[1])))
        columns = np.moveaxis(values - values.mean(axis=0), (1, 2), (0, -1)).reshape(len(labels), -1, shape[0])
        if columns.shape[1] <= shape[0]:
            raise InputError(
                f"{columns.shape[1]} columns cannot fix a regression between {shape[0]} levels. Give more samples."
            )
        variables = dict.fromkeys(labels, shape)
        first = aslinearoperator(selection(variables, labels[0]))
        slopes = {
            name: np.linalg.lstsq(columns[0], own, rcond=1e-10)[0].T
            for name, own in zip(labels[1:], columns[1:], strict=True)
        }
        return triangular(variables, {name: between_levels(slope, shape) @ first for name, slope in slopes.items()})


def parts_of(variables: Mapping[str, Shape]) -> dict[str, slice]:
    ends = np.cumsum([0, *map(math.prod, variables.values())]).tolist()
    return {name: slice(start, end) for name, start, end in zip(variables, ends, ends[1:], strict=False)}


def selection(variables: Mapping[str, Shape], name: str) -> sparse.csr_array:
    """The matrix that takes one variable out of all."""
    part = parts_of(variables)[name]
    return sparse.eye_array(part.stop - part.start, sum(map(math.prod, variables.values())), k=part.start, format="csr")


def between_levels(matrix: np.ndarray, shape: Shape) -> Root:
    """A matrix applied along the first axis of a field."""
    size = math.prod(shape)
    levels = (shape[0], size // shape[0])
    return Root(
        (size, size), lambda v: matrix @ v.reshape((count_of(v), *levels)), lambda x: matrix.T @ x.reshape(-1, *levels)
    )


def triangular(variables: Mapping[str, Shape], couplings: Mapping[str, Any]) -> Balance:
    """K that adds to each variable in turn an operator's image of all the variables.

    An operator must read only variables before its own. The inverse then subtracts the same images, last
    first; a transpose takes the steps in the opposite order.
    """
    parts = parts_of(variables)
    steps = [(parts[name], as_root(operator)) for name, operator in couplings.items()]
    size = sum(map(math.prod, variables.values()))

    def root(ordered: list[tuple[slice, Root]], sign: float) -> Root:
        def apply(x: Rows) -> Rows:
            for part, operator in ordered:
                x = joined([x[:, : part.start], x[:, part] + sign * operator.forward(x), x[:, part.stop :]])
            return x

        def transposed(x: np.ndarray) -> np.ndarray:
            for part, operator in reversed(ordered):
                x = x + sign * operator.backward(x[:, part])
            return x

        return Root((size, size), apply, transposed)

    return Balance(root(steps, 1.0), root(steps[::-1], -1.0), variables)


class Balanced(Covariance):
    """B = K B_u Kᵀ, with U = K U_u.

    Parameters
    ----------
    unbalanced : Covariance
        Of the independent variables; usually `Blocks`.
    balance : Balance
    """

    def __init__(self, unbalanced: Any, balance: Balance) -> None:
        inner = as_covariance(unbalanced, "unbalanced")
        if not isinstance(balance, Balance):
            raise InputError("Balanced takes the covariance first, and a Balance second.")
        if not same_field(inner.field_shape, balance.control_shape):
            raise InputError(
                f"The balance takes shape {balance.control_shape}, but the covariance has {inner.field_shape}."
            )
        like = inner.like
        if like is not None and like.shape[1:] == balance.field_shape[1:]:
            like = like[0].drop_vars(like.dims[0], errors="ignore").expand_dims({like.dims[0]: list(balance.variables)})
        super().__init__(as_root(balance @ inner.sqrt), balance.field_shape, like=like)
        if inner.shape == self.shape:
            self._land = masked(inner)
        elif inner.field_shape[1:] == self.field_shape[1:] != ():  # other variables, on the same grid
            self._land = np.resize(masked(inner).reshape(inner.field_shape).all(axis=0), self.shape[0])
