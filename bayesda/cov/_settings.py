"""Lengths, sizes and weights, each of which may be a number, `pm.Data` or an unknown."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda._checks import require_positive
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


def numbers_or_tensor(value: object) -> object:
    """Return a tensor as plain float64, or as numbers if it is constant. Anything else is left alone."""
    if not isinstance(value, Variable):
        return value
    return value_of(value)[()] if is_fixed(value) else plain(value).astype("float64")


def one_number(name: str, value: object) -> tuple[Setting, object]:
    """Return a setting, and its present value; that is None for an unknown."""
    setting = numbers_or_tensor(value)
    if not isinstance(setting, Variable):
        return setting, setting
    if np.prod(shape_of(setting)) != 1:
        raise InputError(f"{name} must be one number, but is a tensor of shape {shape_of(setting)}.")
    setting = setting.reshape(()) if setting.ndim else setting
    return setting, None if is_random(setting) else float(value_of(setting))


def positive(name: str, value: object) -> Setting:
    setting, present = one_number(name, value)
    if present is not None or not isinstance(setting, Variable):
        require_positive(name, present)
    return setting if isinstance(setting, Variable) else float(setting)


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
