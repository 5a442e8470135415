"""Routines of the BLAS and LAPACK that SciPy ships, as kernels that apply them to a stack of matrices."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesda._compat import linear_algebra_address
from bayesda.kernels._abi import Kernel
from bayesda.kernels._loading import load_function


class Operand(NamedTuple):
    """The kernel's argument of this `number`, which moves on by `stride` numbers from one call to the next."""

    number: int
    stride: int


@functools.cache
def _caller(sources: tuple[int | None, ...]) -> tuple[int, Any]:
    """The record holds the routine, the number of calls, and for each argument either its value or its stride."""
    count = 1 + max(source for source in sources if source is not None)
    lines = []
    for i, source in enumerate(sources):
        field = f"getelementptr i64, ptr %self, i64 {3 + i}"
        if source is None:
            lines.append(f"%v{i} = {field}")
            continue
        lines += [
            f"%field{i} = {field}",
            f"%stride{i} = load i64, ptr %field{i}",
            f"%offset{i} = mul i64 %stride{i}, %call",
            f"%v{i} = getelementptr double, ptr %a{source}, i64 %offset{i}",
        ]
    body = "\n".join(lines)
    return load_function(f"""
define i32 @kernel(ptr %self, ptr %work{"".join(f", ptr %a{i}" for i in range(count))}) {{
entry:
  %routine_field = getelementptr ptr, ptr %self, i64 1
  %routine = load ptr, ptr %routine_field
  %calls_field = getelementptr i64, ptr %self, i64 2
  %calls = load i64, ptr %calls_field
  br label %loop
loop:
  %call = phi i64 [0, %entry], [%next, %loop]
  {body}
  call void %routine({", ".join(f"ptr %v{i}" for i in range(len(sources)))})
  %next = add i64 %call, 1
  %more = icmp slt i64 %next, %calls
  br i1 %more, label %loop, label %done
done:
  ret i32 0
}}
""")


def _word(argument: str | float | Operand) -> bytes:
    if isinstance(argument, Operand):
        return np.int64(argument.stride).tobytes()
    if isinstance(argument, str):
        return argument.encode().ljust(8, b"\0")
    return (np.float64(argument) if isinstance(argument, float) else np.int32(argument)).tobytes().ljust(8, b"\0")


def routine_kernel(name: str, arguments: Sequence[str | float | Operand], calls: int) -> Kernel:
    """`arguments` are the routine's own, in its order: letters, whole numbers, reals and arrays."""
    address, engine = _caller(tuple(a.number if isinstance(a, Operand) else None for a in arguments))
    words = np.frombuffer(b"".join(map(_word, arguments)), np.int64)
    return Kernel(np.array([address, linear_algebra_address(name), calls, *words], np.int64), 0, engine)
