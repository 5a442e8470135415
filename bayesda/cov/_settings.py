"""Lengths, sizes and weights, each of which may be a number, `pm.Data` or an unknown."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._checks import numbers, require_positive
from bayesda._compat import plain
from bayesda.cov._grids import per_axis
from bayesda.cov._roots import Setting
from bayesda.errors import InputError, warn
from bayesda.kernels._graphs import is_fixed, is_random, shape_of, value_of

_LEAST_CELLS = 0.3  # at this length, neighbours' correlation is under 0.05


class Resolved(NamedTuple):
    """The lengths that a grid can tell apart. It is the tag `resolved` of a length that is a tensor."""

    shortest: float
    longest: float

    def complaint(self, length: float) -> str | None:
        if self.shortest <= length <= self.longest:
            return None
        return (
            f"A covariance's length, {length:.3g}, is beyond what its grid resolves, which is {self.shortest:.3g} to "
            f"{self.longest:.3g}. Give length and spacing in the same unit, narrow its prior, or change the grid."
        )


def _numbers_or_tensor(value: Any) -> Any:
    """Return a tensor as plain float64, or as numbers if it is constant. Anything else is left alone."""
    if not isinstance(value, Variable):
        return value
    return value_of(value)[()] if is_fixed(value) else plain(value).astype("float64")


def watched(setting: Variable, check: Callable[[np.ndarray], None]) -> Variable:
    """Have `pm.Data` checked now, and whenever the model is fitted."""
    if is_random(setting):
        return setting
    check(value_of(setting)[()])
    copy = setting.copy()
    copy.tag.check = check
    return copy


def _require_no_negative_sd(values: np.ndarray) -> None:
    if (values < 0).any():
        raise InputError(f"A standard deviation cannot be negative, but sd holds {np.nanmin(values):g}.")


def standard_deviations(sd: Any) -> Any:
    sd = _numbers_or_tensor(sd)
    if isinstance(sd, Variable):
        return watched(sd, _require_no_negative_sd)
    _require_no_negative_sd(numbers(sd, "sd"))
    return sd


def present_sd(sd: Any) -> Any:
    """Return those given, a tensor's present ones, or ones in an unknown's shape."""
    if not isinstance(sd, Variable):
        return sd
    return np.ones(shape_of(sd)) if is_random(sd) else value_of(sd)


def one_number(name: str, value: object, check: Callable[[Any], None]) -> Setting:
    setting = _numbers_or_tensor(value)
    if not isinstance(setting, Variable):
        check(setting)
        return float(setting)
    if np.prod(shape_of(setting)) != 1:
        raise InputError(f"{name} must be one number, but is a tensor of shape {shape_of(setting)}.")
    return watched(setting.reshape(()) if setting.ndim else setting, check)


def positive(name: str, value: object) -> Setting:
    return one_number(name, value, functools.partial(require_positive, name))


def within(length: Variable, resolved: Resolved) -> Variable:
    """Tag a length with what its grid resolves. One that is not positive becomes NaN, which rejects the point."""
    tagged = pt.switch(length > 0, length, np.nan)
    tagged.tag.resolved = resolved
    return tagged


def lengths_on(length: object, smallest: Sequence[float], extents: Sequence[float]) -> list[Setting]:
    """Return a length for each axis of a grid. Axes that were given the same tensor get the same tensor."""
    if isinstance(length, Variable) and length.ndim and np.prod(shape_of(length)) > 1:
        length = [plain(length)[axis] for axis in range(shape_of(length)[0])]
    given = [length] * len(extents) if isinstance(length, Variable) else per_axis(length, len(extents), "length")
    lengths: dict[int, Setting] = {}
    for value in given:
        if id(value) not in lengths:
            own, axes = positive("length", value), [axis for axis, other in enumerate(given) if other is value]
            resolved = Resolved(_LEAST_CELLS * min(smallest[a] for a in axes), max(extents[a] for a in axes))
            lengths[id(value)] = within(own, resolved) if isinstance(own, Variable) else own
    result = [lengths[id(value)] for value in given]
    pairs = zip(result, smallest, strict=True)
    if all(not isinstance(own, Variable) and own < _LEAST_CELLS * cell for own, cell in pairs):
        warn(str(Resolved(_LEAST_CELLS * smallest[-1], extents[-1]).complaint(result[-1])))
    return result
