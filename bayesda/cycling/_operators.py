"""Observation operators on a flat state, from whatever a user gives."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from bayesda.density._compiled import Compiled, compile_groups
from bayesda.density._digests import Digests
from bayesda.density._jacobian import Product
from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor
from bayesda.forward._guards import call_on_symbols
from bayesda.kernels import _graphs as graphs
from bayesda.kernels._abi import Shape, floats


class Operator(ABC):
    @abstractmethod
    def predict(self, states: np.ndarray) -> np.ndarray:
        """A row for each row of `states`."""

    def derivatives(self, x: np.ndarray) -> tuple[Product, Product]:
        """The tangent and the adjoint at `x`."""
        raise NotImplementedError

    def describe(self, digests: Digests) -> None:
        """Add its graph, if it has one."""
        return

    def footprint(self, x: np.ndarray) -> Any:
        """How strongly each observation depends on each element of the state, near `x`; a sparse matrix."""
        adjoint, count = self.derivatives(x)[1], self.predict(x[None]).size
        return sparse.vstack([sparse.csr_array(np.abs(adjoint(np.eye(1, count, k)[0]))[None]) for k in range(count)])


class _Identity(Operator):
    def predict(self, states: np.ndarray) -> np.ndarray:
        return states

    def derivatives(self, x: np.ndarray) -> tuple[Product, Product]:
        return np.asarray, np.asarray

    def footprint(self, x: np.ndarray) -> Any:
        return sparse.eye_array(x.size, format="csr")


class _Linear(Operator):
    def __init__(self, matrix: Any, size: int) -> None:
        self._matrix = aslinearoperator(matrix if hasattr(matrix, "shape") else np.asarray(matrix, float))
        if self._matrix.shape[1] != size:
            raise InputError(f"An observation matrix needs a column for each of the state's {size} elements.")

    def predict(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(self._matrix.matmat(states.T)).T

    def derivatives(self, x: np.ndarray) -> tuple[Product, Product]:
        return self._matrix.matvec, self._matrix.rmatvec


class _Traced(Operator):
    """Written in PyTensor operations."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self.state = pt.tensor(dtype="float64", shape=shape)
        returned = call_on_symbols(function, "operator", self.state, self.state)
        self.predicted = as_tensor(returned, "What operator returns").ravel()

    def describe(self, digests: Digests) -> None:
        digests.add_graph("operator", self.predicted)

    @functools.cached_property
    def _value(self) -> Compiled:
        return compile_groups([{self.state: self.state.type.shape}], [[self.predicted]], {})

    @functools.cached_property
    def _derivatives(self) -> list[Compiled]:
        x, y, dx, y_bar = self.state, self.predicted, self.state.type(), pt.dvector()
        given = {x: x.type.shape}
        return [
            compile_groups([given, {dx: x.type.shape}], [graphs.pushforward([y], [x], [dx])], {}),
            compile_groups([given, {y_bar: self._value.shapes[0][0]}], [graphs.pullback([y], [x], [y_bar])], {}),
        ]

    @staticmethod
    def _run(function: Compiled, *inputs: np.ndarray) -> np.ndarray:
        (result,) = function.allocate()
        function.kernel(*map(floats, inputs), result)
        return result

    def predict(self, states: np.ndarray) -> np.ndarray:
        return np.array([self._run(self._value, x) for x in states])

    def derivatives(self, x: np.ndarray) -> tuple[Product, Product]:
        tangent, adjoint = (functools.partial(self._run, function, x) for function in self._derivatives)
        return tangent, adjoint

    def __getstate__(self) -> dict[str, Any]:
        return {"state": self.state, "predicted": self.predicted}


class _OnNumbers(Operator):
    """Any Python function. It has no derivatives."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self._function, self._shape = function, shape

    def predict(self, states: np.ndarray) -> np.ndarray:
        return np.array([np.ravel(self._function(x.reshape(self._shape).copy())) for x in states], float)

    def footprint(self, x: np.ndarray) -> Any:
        here, steps = self.predict(x[None]), 1e-6 * (np.abs(x) + np.abs(x).mean() + 1e-30)
        changes = ((self.predict(x + step * np.eye(1, x.size, k)) - here) / step for k, step in enumerate(steps))
        return sparse.vstack([sparse.csr_array(np.abs(change)) for change in changes]).T


def as_operator(operator: Any, shape: Shape, needs_derivatives: bool) -> Operator:
    if operator is None:
        return _Identity()
    if hasattr(operator, "shape") or not callable(operator):
        return _Linear(operator, math.prod(shape))
    try:
        return _Traced(operator, shape)
    except Exception:  # if it is no function of numbers either, its own error shows at its first call
        if needs_derivatives:
            raise
        return _OnNumbers(operator, shape)
