"""Correlation as a function of distance over length."""

from collections.abc import Callable

import numpy as np

from bayesda._checks import require_choice

_SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "soar": lambda r: (1 + r) * np.exp(-r),
    "exponential": lambda r: np.exp(-r),
}


def correlation_function(kind: str) -> Callable[[np.ndarray], np.ndarray]:
    require_choice("kind", kind, _SHAPES)
    return _SHAPES[kind]
