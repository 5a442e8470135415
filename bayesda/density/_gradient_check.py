"""Whether the gradient agrees with the cost's own differences, along each variable.

The cost's change over about one posterior standard deviation is set against the integral of the gradient. A difference
that long is blind to an adaptive solver's noise, and the gap is in the units that matter: those of the log density.
"""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import simpson

from bayesda.density._density import Density, Objective
from bayesda.density._step_check import refined

_LARGEST_GAP = 0.02
_FEW_UNKNOWNS = 16  # up to so many, each element is checked alone
_PANELS = (2, 8, 64)  # a kink in the cost needs many
_TRIALS = 12


def _directions(density: Density, scale: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    signed = scale * np.random.default_rng(0).choice([-1.0, 1.0], density.size)
    for name, part in density.graph.slices.items():
        places = np.arange(density.size)[part]
        for chosen in places[:, None] if density.size <= _FEW_UNKNOWNS else [places]:
            direction = np.zeros(density.size)
            direction[chosen] = signed[chosen]
            yield name, direction


def _one_deviation(density: Density, x: np.ndarray, logp: float, direction: np.ndarray) -> np.ndarray | None:
    """The direction, shortened until the density bends by about as much as a Gaussian's does over one sd."""
    for _ in range(_TRIALS):
        bend = abs(2 * logp - density.logp(np.array([x + direction, x - direction])).sum())
        if bend < 4:
            return direction
        direction = direction * max(0.03, bend**-0.5)
    return None


def _agrees(objective: Objective, x: np.ndarray, step: np.ndarray) -> bool:
    """The two sides are judged apart, since a wrong curvature would cancel between them."""
    known: dict[float, tuple[float, float]] = {}
    for panels in _PANELS:
        places = np.linspace(-1, 1, 2 * panels + 1)
        for place in set(places) - set(known):
            cost, gradient = objective(x + place * step)
            known[place] = cost, gradient @ step
        costs, slopes = np.array([known[place] for place in places]).T
        if not np.isfinite(costs).all():
            return True
        sides = slice(panels + 1), slice(panels, None)
        gaps = [costs[side][-1] - costs[side][0] - simpson(slopes[side], dx=1 / panels) for side in sides]
        if np.abs(gaps).max() < _LARGEST_GAP:
            return True
    return False


def gradient_problems(density: Density, x: np.ndarray, scale: np.ndarray) -> list[str]:
    """`scale` is at least the posterior's standard deviation, by coordinate."""
    objective, logp, wrong = Objective(density), density.logp(x[None])[0], list[str]()
    for name, direction in _directions(density, scale) if np.isfinite(logp) else ():
        step = None if name in wrong else _one_deviation(density, x, logp, direction)
        if step is None or _agrees(objective, x, step):
            continue
        finer = refined(density)  # what a finer solver mends is the step check's to report
        if finer is None or not _agrees(Objective(finer), x, step):
            wrong.append(name)
    if not wrong:
        return []
    return [
        f"The gradient disagrees with differences of the cost along {wrong}, so a minimum and its standard deviations "
        "are wrong, and NUTS is slow. Either the cost jumps there, as with floor or a switch on an unknown, or the "
        'adjoint of an External is wrong: check_adjoint tests that. sample(method="am") needs no gradient.'
    ]
