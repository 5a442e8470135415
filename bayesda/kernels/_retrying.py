"""Derivatives that are fast where all is finite, and are taken again with more care where it is not."""

import functools
from collections.abc import Callable
from typing import Any

from bayesda.kernels._abi import Kernel, record_type
from bayesda.kernels._callbacks import array_kernel
from bayesda.kernels._drivers import all_finite, driver, driver_kernel, invoke, record_at
from bayesda.kernels._ops import Plan

_RECORD = record_type(fast=int, careful=int, size=int)


@driver
def _try_twice(self: Any, work: Any, u: Any, tape: Any, direction: Any, result: Any) -> int:
    s = record_at(self, _RECORD)
    status = invoke(s.fast, (work, u, tape, direction, result))
    if status or all_finite(result, s.size):
        return status
    return invoke(s.careful, (work, u, tape, direction, result))


def retrying(fast: Plan, careful: Callable[[], Plan], input_size: int, output_size: int) -> Plan:
    """`careful` reads the tape of `fast`. Few models need it, so it is compiled only when it is first called."""
    careful = functools.cache(careful)

    def derivative(kind: str, given: int, returned: int) -> Kernel:
        shapes = [(input_size,), (fast.tape_size,), (given,), (returned,)]
        second = array_kernel(lambda *arrays: getattr(careful(), kind)()(*arrays), shapes)
        first = getattr(fast, kind)()
        return driver_kernel(_try_twice, _RECORD, first.work_size, fast=first, careful=second, size=returned)

    return Plan(
        fast.shape,
        fast.tape_size,
        fast.forward,
        lambda: derivative("tangent", input_size, output_size),
        lambda: derivative("adjoint", output_size, input_size),
    )
