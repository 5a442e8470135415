"""A SciPy linear operator as a tensor operation, whose adjoint is its transpose."""

from typing import Any

import numpy as np
from pytensor.graph import Variable

from bayesda.kernels._abi import Shape
from bayesda.kernels._callbacks import python_kernel
from bayesda.kernels._ops import Plan, Solver


class LinearSolver(Solver):
    """The operator's own NumPy, SciPy or Numba code is called from within the compiled model."""

    linear = True

    def __init__(self, operator: Any, shape: Shape, label: str) -> None:
        self.operator, self.shape, self.label = operator, shape, label

    def static_shape(self, setting: Variable) -> Shape:
        return self.shape

    def _apply(self, u: np.ndarray) -> np.ndarray:
        return np.reshape(self.operator.matvec(u.copy()), self.shape)

    def _transpose(self, y_bar: np.ndarray) -> np.ndarray:
        return np.ravel(self.operator.rmatvec(y_bar.flatten()))

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        u, y, none = (self.operator.shape[1],), self.shape, (0,)
        return Plan(
            y,
            0,
            lambda: python_kernel(lambda x: (self._apply(x), 0), [u], [y, none]),
            lambda: python_kernel(lambda _u, _tape, du: [self._apply(du)], [none, none, u], [y]),
            lambda: python_kernel(lambda _u, _tape, bar: [self._transpose(bar)], [none, none, y], [u]),
        )
