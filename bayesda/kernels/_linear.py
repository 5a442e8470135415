"""A SciPy linear operator as a tensor operation, whose adjoint is its transpose."""

import numpy as np
from pytensor.graph import Variable
from scipy.sparse.linalg import LinearOperator

from bayesda.kernels._abi import Shape
from bayesda.kernels._callbacks import python_kernel
from bayesda.kernels._ops import Plan, Solver


class LinearSolver(Solver):
    """The compiled model calls the operator's own code, on `count` vectors laid end to end."""

    linear, label = True, "a covariance's square root"

    def __init__(self, operator: LinearOperator, count: int) -> None:
        self.operator, self.shape = operator, (count, int(operator.shape[0]))

    def static_shape(self, setting: Variable) -> Shape:
        return self.shape

    def _apply(self, u: np.ndarray) -> np.ndarray:
        return np.array([self.operator.matvec(row.copy()) for row in u.reshape(self.shape[0], -1)])

    def _transpose(self, y_bar: np.ndarray) -> np.ndarray:
        return np.ravel([self.operator.rmatvec(row.copy()) for row in y_bar])

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        u, y, none = (self.shape[0] * int(self.operator.shape[1]),), self.shape, (0,)
        return Plan(
            y,
            0,
            lambda: python_kernel(lambda x: (self._apply(x), 0), [u], [y, none]),
            lambda: python_kernel(lambda _u, _tape, du: [self._apply(du)], [none, none, u], [y]),
            lambda: python_kernel(lambda _u, _tape, bar: [self._transpose(bar)], [none, none, y], [u]),
        )
