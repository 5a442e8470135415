"""Inputs that vary in time."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesda._checks import require_choice
from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor, as_times
from bayesda.kernels._graphs import is_fixed, shape_of


class Forcing:
    """A value of `params`, or a `model_error`, that varies in time.

    The model sees the value at its current time, and its steps land on each of `times`.

    Parameters
    ----------
    times : array_like
        Strictly increasing times, in the model's units.
    values : array_like or tensor
        One value, of any shape, for each time. They may be random variables.
    kind : {"linear", "step"}
        Interpolate between the times, or hold each value from its time on.

    Attributes
    ----------
    times : ndarray
    values : tensor
    kind : str
    """

    def __init__(self, times: Any, values: Any, kind: str = "linear") -> None:
        require_choice("The kind of a Forcing", kind, ("linear", "step"))
        self.kind = kind
        self.times = as_times(times, "The times of a Forcing")
        self.values = as_tensor(values, "The values of a Forcing").astype("float64")
        if self.times.ndim != 1 or self.times.size < (2 if kind == "linear" else 1):
            raise InputError("A Forcing needs a list of times: two or more if linear, one or more if step.")
        if (np.diff(self.times) <= 0).any():
            raise InputError('The times of a Forcing must increase strictly. For a jump, use kind="step".')
        shape = shape_of(self.values)
        if shape[:1] != self.times.shape:
            raise InputError(
                f"A Forcing has {self.times.size} times but values of shape {shape}. "
                "Give one value for each time, with time as the first axis."
            )
        self.values = pt.specify_shape(self.values, shape) if not is_fixed(self.values) else self.values
