"""Checking the numbers and tensors that a user hands to a system."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._checks import finite
from bayesda.errors import InputError
from bayesda.kernels._graphs import is_fixed, value_of


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(_holds_tensor, value.flat))
    return isinstance(value, Variable) or (isinstance(value, list | tuple) and any(map(_holds_tensor, value)))


def as_numbers(value: Any, what: str) -> np.ndarray:
    """Finite float64 numbers, from anything that does not change between evaluations."""
    if isinstance(value, Variable) and is_fixed(value):
        value = value_of(value)
    if _holds_tensor(value):
        raise InputError(f"{what} must be plain numbers, not variables of the model.")
    return finite(value, what)


def as_tensor(value: Any, what: str) -> Variable:
    """A tensor from numbers, a tensor, or nested lists of both; whole numbers keep their type, as indices."""
    if isinstance(value, Variable):
        return pt.as_tensor(value)
    if isinstance(value, np.ndarray) and _holds_tensor(value):
        return as_tensor(value.tolist(), what)
    if _holds_tensor(value):
        parts = [as_tensor(part, what) for part in value]
        shapes = [part.type.shape for part in parts if part.ndim]
        if len({len(shape) for shape in shapes}) > 1 or len({s for s in shapes if None not in s}) > 1:
            raise InputError(f"{what} is a list of parts with different shapes, {shapes}. Give them one shape.")
        widest = max(parts, key=lambda part: part.ndim)
        return pt.stack([part if part.ndim == widest.ndim else pt.full_like(widest, part, "float64") for part in parts])
    numbers, kind = as_numbers(value, what), np.asarray(value).dtype.kind
    return pt.constant(np.asarray(value, np.int64 if kind != "b" else bool) if kind in "iub" else numbers)
