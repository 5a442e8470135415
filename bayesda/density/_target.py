"""The log density as one kernel of one vector, for compiled samplers. A change of coordinates wraps it in another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.density._compiled import Compiled
from bayesda.density._density import Density
from bayesda.kernels._abi import NOT_FINITE, RAISED, Kernel, record_type
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import all_finite, at, driver, driver_kernel, invoke, record_at

_RECORD = record_type(density=int, data=int, size=int, values=int)


@dataclass(frozen=True)
class Target:
    """``kernel(x, result)`` gives the log density, followed by its gradient if it has one. A failure gives -inf."""

    kernel: Kernel
    size: int
    has_gradient: bool

    @classmethod
    def of(cls, density: Density, gradient: bool) -> "Target":
        function = density.gradient_kernel if gradient else density.value_kernel
        return cls.from_kernel(function, density.flat_data, density.size)

    @classmethod
    def from_kernel(cls, function: Compiled, data: np.ndarray, size: int) -> "Target":
        """Of ``(x, data, values)`` or ``(x, data, values, gradient)``, whose first value is the log density."""
        gradient, values = len(function.shapes) == 2, function.size(0)
        fields = {"density": function.kernel, "data": data, "size": size, "values": values}
        work = values + function.kernel.work_size
        return cls(driver_kernel(_with_gradient if gradient else _value, _RECORD, work, **fields), size, gradient)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        result = np.empty(1 + self.size * self.has_gradient)
        self.kernel(np.ascontiguousarray(x, float), result)
        return result


@driver
def _value(self: Any, work: Any, x: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    status = RAISED if poll() else invoke(s.density, (at(work, s.values), x, s.data, work))
    result[0] = work[0] if status == 0 and work[0] < np.inf else -np.inf
    return status


@driver
def _with_gradient(self: Any, work: Any, x: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    status = RAISED if poll() else invoke(s.density, (at(work, s.values), x, s.data, work, at(result, 1)))
    result[0] = work[0]
    if status or not all_finite(result, 1 + s.size):
        result[0], status = -np.inf, status | NOT_FINITE
    return status
