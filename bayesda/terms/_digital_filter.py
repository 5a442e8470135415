"""The digital-filter constraint, which penalises fast oscillations in an increment."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.signal.windows import chebwin, lanczos

from bayesda._checks import require_choice, require_positive
from bayesda.errors import InputError
from bayesda.kernels._graphs import shape_of
from bayesda.terms._penalty import Penalty


def filter_weights(count: int, interval: float, cutoff: float, kind: str) -> np.ndarray:
    """A symmetric low-pass filter whose weights sum to one."""
    angle = 2 * np.pi * interval / cutoff
    if kind == "lanczos":
        weights = np.sinc(np.arange(-(count // 2), count // 2 + 1) * angle / np.pi) * lanczos(count + 2)[1:-1]
    else:
        stretch = (count - 1) * np.arccosh(1 / np.cos(angle / 2))  # the ripple is one over its cosh
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy's advice is for spectral analysis
            weights = chebwin(count, 20 * np.log10(np.cosh(min(stretch, 300))))
    return weights / weights.sum()


def DigitalFilter(
    name: str, increment: Any, weight: Any, *, interval: float, cutoff: float, kind: str = "dolph"
) -> Variable:
    """Jc: a `Penalty` on the increment at mid-window less its low-pass filtered value.

    Parameters
    ----------
    name : str
    increment : tensor
        The path less the background's path, at an odd number of evenly spaced times, with time first.
    weight : float or array_like
        One over the variance allowed to the fast part; it may differ between variables.
    interval : float
        The time between the states.
    cutoff : float
        The period below which motion counts as fast.
    kind : {"dolph", "lanczos"}
        Dolph-Chebyshev weights have their stop band start at `cutoff`; Lanczos weights pass half there.
    """
    increment = pt.as_tensor(increment)
    count = (shape_of(increment) or (0,))[0]
    require_positive("interval", interval)
    require_choice("kind", kind, ("dolph", "lanczos"))
    if count < 3 or count % 2 == 0:
        raise InputError(f"The filter needs an odd number of times, at least 3, to have a middle; got {count}.")
    if not cutoff > 2 * interval:
        raise InputError(f"States {interval:g} apart cannot resolve a period of {cutoff:g}. Take them more often.")
    fast = np.eye(count)[count // 2] - filter_weights(count, interval, cutoff, kind)
    return Penalty(name, (pt.shape_padright(fast, increment.ndim - 1) * increment).sum(axis=0), weight)
