"""Checking the numbers and tensors that a user hands to a system."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._checks import finite
from bayesda.errors import InputError
from bayesda.kernels._complex import is_complex, real_and_imaginary
from bayesda.kernels._graphs import is_fixed, is_random, value_of


def holds_tensor(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_tensor, value.flat))
    return isinstance(value, Variable) or (isinstance(value, list | tuple) and any(map(holds_tensor, value)))


def as_complex_parts(value: Any, what: str) -> tuple[Variable, Variable] | None:
    """The real and imaginary parts of complex numbers or of a complex tensor; None for anything else."""
    if isinstance(value, Variable):
        return real_and_imaginary(value) if is_complex(value) else None
    if isinstance(value, list | tuple) and any(isinstance(item, complex) for item in value) and not holds_tensor(value):
        value = np.array(value)
    if isinstance(value, complex | np.ndarray) and np.iscomplexobj(value):
        return as_tensor(value.real, what), as_tensor(value.imag, what)
    return None


def as_numbers(value: Any, what: str) -> np.ndarray:
    """Finite float64 numbers, from anything that does not change between evaluations."""
    if isinstance(value, Variable) and is_fixed(value):
        value = value_of(value)
    if holds_tensor(value):
        raise InputError(f"{what} must be plain numbers, not variables of the model.")
    return finite(value, what)


def as_times(value: Any, what: str) -> np.ndarray:
    """`as_numbers`, with a time such as 0.1 that was held in float32 read as the decimal that it stood for."""
    times = as_numbers(value, what)
    if str(getattr(value, "dtype", "")) != "float32":
        return times
    decimals = np.char.mod("%.6g", times).astype(float)
    return np.where(decimals.astype(np.float32) == times, decimals, times)


def is_data(value: Any) -> bool:
    """Whether a value is a tensor of `pm.Data` and constants."""
    return isinstance(value, Variable) and not is_fixed(value) and not is_random(value)


def as_setting(value: Any, what: str) -> Variable:
    """Times, which may be `pm.Data` but not unknowns."""
    return value.astype("float64") if is_data(value) else pt.constant(as_times(value, what))


def as_members(value: Any, what: str) -> np.ndarray:
    try:
        members = np.atleast_1d(as_numbers(value, what))
    except InputError as error:
        raise InputError(f"{error} Number the members from 0: member, labels = pandas.factorize(names).") from None
    if members.ndim != 1 or (members % 1).any() or (members < 0).any():
        raise InputError(f"{what} must be a flat list of whole numbers, counted from 0 along the first axis of x0.")
    return members.astype(np.int64)


def as_tensor(value: Any, what: str) -> Variable:
    """A tensor from numbers, a tensor, or nested lists of both; whole numbers keep their type, as indices."""
    if isinstance(value, Variable):
        return pt.as_tensor(value)
    if isinstance(value, np.ndarray) and holds_tensor(value):
        return as_tensor(value.tolist(), what)
    if holds_tensor(value):
        parts = [as_tensor(part, what) for part in value]
        shapes = [part.type.shape for part in parts if part.ndim]
        if len({len(shape) for shape in shapes}) > 1 or len({s for s in shapes if None not in s}) > 1:
            raise InputError(f"{what} is a list of parts with different shapes, {shapes}. Give them one shape.")
        widest = max(parts, key=lambda part: part.ndim)
        return pt.stack([part if part.ndim == widest.ndim else pt.full_like(widest, part, "float64") for part in parts])
    numbers, kind = as_numbers(value, what), np.asarray(value).dtype.kind
    return pt.constant(np.array(value, np.int64 if kind != "b" else bool) if kind in "iub" else numbers)
