"""Drivers: loops that are the same for every model, such as time stepping and NUTS, written in a small part of Python.

A driver is translated from its source to LLVM's text in milliseconds, and compiled and cached like a model's loops. It
has whole numbers, floats, truth values, tuples, and views of memory that its caller owns: pointers, arrays and records.
It may use arithmetic, comparisons, `if`, `while`, `for` over a range, an array or a tuple, other functions marked
`driver`, and those of `_primitives`. It allocates nothing, raises nothing, and checks no index. Global names are read
once, when it is translated. Anything else is refused, with its line.
"""

from bayesda.kernels._drivers._entries import compiled, driver_kernel, variadic_kernel
from bayesda.kernels._drivers._primitives import (
    address_of,
    aligned,
    array_at,
    at,
    bits_of,
    c_function,
    exchange,
    fetch_and_add,
    from_bits,
    invoke,
    record_at,
    records_at,
    scratch,
    symbol,
)
from bayesda.kernels._drivers._statements import driver, summing_driver
from bayesda.kernels._drivers._vectors import add_multiple, all_finite, copy, dot, fill

__all__ = [
    "add_multiple",
    "address_of",
    "aligned",
    "all_finite",
    "array_at",
    "at",
    "bits_of",
    "c_function",
    "compiled",
    "copy",
    "dot",
    "driver_kernel",
    "exchange",
    "fetch_and_add",
    "fill",
    "from_bits",
    "driver",
    "invoke",
    "record_at",
    "records_at",
    "scratch",
    "summing_driver",
    "symbol",
    "variadic_kernel",
]
