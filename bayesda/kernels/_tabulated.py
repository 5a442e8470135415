"""A costly, smooth function of a few numbers, interpolated in a table that is filled only where it is read."""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.polynomial import polyder, polyval
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable

from bayesda.kernels._abi import NOT_FINITE, OK, Kernel, Shape, floats, record_type
from bayesda.kernels._callbacks import array_kernel
from bayesda.kernels._drivers import at, copy, driver, driver_kernel, fill, invoke, record_at, records_at
from bayesda.kernels._ops import Plan, Solver

_NODES = 6  # along each axis: two before an interval, its ends, and two after
_RECORD = record_type(entries=int, addresses=int, corners=int, offsets=int, size=int, compute=int)


def _quintic() -> np.ndarray:
    """Give the matrix from six values to the powers' coefficients in the middle interval.

    At each end, the polynomial has the value and the fourth-order differences, so two derivatives are continuous.
    """
    differences = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
    at_the_ends = np.vstack([np.pad(differences, ((0, 0), (end, 1 - end))) for end in (0, 1)])
    of_powers = [polyval(end, polyder(np.eye(_NODES), order)) for end in (0, 1) for order in range(3)]
    return np.linalg.solve(of_powers, at_the_ends)


@driver
def _read(self: Any, work: Any, first: Any, result: Any, _tape: Any) -> int:
    """Copy the entries about an interval, from number `first[0]` on. Python computes those that are missing."""
    table = record_at(self, _RECORD)
    addresses = records_at(table.addresses, table.entries, np.int64)
    offsets = records_at(table.offsets, table.corners, np.int64)
    if np.isnan(first[0]):
        fill(result, np.inf, table.corners * table.size)
        return NOT_FINITE
    for corner in range(table.corners):
        entry = int(first[0]) + offsets[corner]
        if addresses[entry] == 0:
            work[0] = float(entry)
            status = invoke(table.compute, (work, work))
            if status:
                return status
        copy(at(result, corner * table.size), at(addresses[entry], 0), table.size)
    return OK


class Table(Solver):
    """`function` gives `size` numbers for a point between `lows` and `highs`. Nodes are `step` apart."""

    label = "a table"

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], size: int, lows: np.ndarray, highs: np.ndarray, step: float
    ) -> None:
        self._function, self._lows, self._highs, self._step = function, lows, highs, step
        self._counts = tuple(int(span / step) + _NODES for span in highs - lows)
        self._shape = (_NODES ** len(lows), size)

    def static_shape(self, setting: Variable) -> Shape:
        return self._shape

    def effort(self, setting: np.ndarray) -> float:
        return 3e-9 * math.prod(self._shape)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_kernel"}

    @functools.cached_property
    def _kernel(self) -> Kernel:
        addresses, entries, lock = np.zeros(math.prod(self._counts), np.int64), [], threading.Lock()

        def compute(number: np.ndarray) -> int:
            entry = int(number[0])
            with lock:
                if not addresses[entry]:
                    node = np.array(np.unravel_index(entry, self._counts)) - (_NODES // 2 - 1)
                    entries.append(floats(self._function(self._lows + self._step * node)))
                    addresses[entry] = entries[-1].ctypes.data
            return OK

        corners = np.transpose(list(itertools.product(range(_NODES), repeat=len(self._counts))))
        return driver_kernel(
            _read,
            _RECORD,
            1,
            entries=addresses.size,
            addresses=addresses,
            corners=self._shape[0],
            offsets=np.ravel_multi_index(tuple(corners), self._counts).astype(np.int64),
            size=self._shape[1],
            compute=array_kernel(compute, [(1,)]),
        )

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        def no_derivative() -> Kernel:
            raise NotImplementedError("The entries are constants.")

        return Plan(self._shape, 0, lambda: self._kernel, no_derivative, no_derivative)

    def interpolated(self, point: Sequence[Variable]) -> Variable:
        """Return the function at a point. Beyond the table's ends it is constant."""
        first, weights = pt.zeros(()), pt.ones(1)
        for value, low, high, count in zip(point, self._lows, self._highs, self._counts, strict=True):
            position = (pt.clip(value, low, high) - low) / self._step
            interval = pt.floor(disconnected_grad(position))
            own = functools.reduce(lambda total, row: total * (position - interval) + row, _quintic()[::-1])
            first, weights = first * count + interval, pt.outer(weights, own).ravel()
        entries = disconnected_grad(self.apply(first[None]))
        return pt.dot(pt.specify_shape(weights, self._shape[:1]), entries)
