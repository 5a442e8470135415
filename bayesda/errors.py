"""The errors and warnings that bayesda raises."""

import sys
import warnings

__all__ = ["BayesdaError", "BayesdaWarning", "InputError", "NumericalError"]


class BayesdaError(Exception):
    """Base class of every error that names a cause and a remedy."""


class InputError(BayesdaError, ValueError):
    """A model, an argument or a file cannot be used as given."""


class NoGradient(InputError):
    """The model cannot be differentiated."""


class IndexOutOfRange(InputError, IndexError):
    """An index that the model computed, or was given as data, lies outside its array."""


class NumericalError(BayesdaError, ArithmeticError):
    """A computation failed at the values that it was given.

    Raise it from the callable of an `External` to reject a point and let the search go on.
    """


class BayesdaWarning(UserWarning):
    """A result was returned that should not be trusted as it stands."""


def warn(message: str) -> None:
    """Issue a `BayesdaWarning` that points at the first line outside bayesda."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").split(".")[0] == "bayesda":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BayesdaWarning, stacklevel=level)
