"""Whether predictions beat their baselines by more than chance, and whether their intervals are honest.

Errors within a group go together, so the groups are the independent units of both tests.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayesda.assessment._predictive import LEVEL

SIGNIFICANCE = 0.025  # of one side of a test, for all variables together
_FEWEST_GROUPS, _STRETCHES = 3, 8  # fewer groups are cut into so many stretches in all
_MOST_MEMORY = 0.5  # the correlation of neighbouring stretches at which eight are worth about three
_TIE = 1e-3  # a share of an error that is no gain, however surely it is measured
_TOLERATED, _SUSPECT = 1.15, 1.5  # factors by which the errors may differ from the stated ones, and are worth a word


class Estimate(NamedTuple):
    mean: float
    error: float
    freedom: float

    def margin(self, significance: float) -> float:
        return float(stats.t.isf(significance, self.freedom) * self.error) if self.freedom >= 1 else np.inf


class Units:
    """The groups of some values, which are in their order; or stretches of them, if the groups are too few."""

    def __init__(self, groups: np.ndarray) -> None:
        self._numbers = pd.factorize(groups)[0]
        self._is_cut = self._numbers.max() + 1 < _FEWEST_GROUPS
        if self._is_cut:
            self._numbers = np.arange(groups.size) * min(_STRETCHES, groups.size) // groups.size
        self._counts = np.bincount(self._numbers)

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._numbers, values) / self._counts

    def estimate(self, figures: np.ndarray) -> Estimate:
        """Return the mean of a figure for each unit, weighted by its values, with an error from their scatter."""
        weights, count, share = self._counts / self._counts.sum(), figures.size, 1.0
        if count < 2:
            return Estimate(figures[0], np.inf, 0)
        parts = weights * (figures - (mean := weights @ figures))
        if self._is_cut and parts.any():  # neighbours are not independent, and so few understate that by 1 / count
            memory = np.clip(parts[1:] @ parts[:-1] / (parts @ parts) + 1 / count, 0, _MOST_MEMORY)
            share = (1 - memory) / (1 + memory)
        return Estimate(mean, np.sqrt(parts @ parts * count / (count - 1) / share), share * count - 1)


class Judgement(NamedTuple):
    sentence: str
    has_skill: bool
    is_honest: bool


def _lead(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Compare mean squares on a scale from -1 to 1, so that one group with large errors cannot swamp the test."""
    return (theirs**0.5 - ours**0.5) / (theirs**0.5 + ours**0.5).clip(1e-300)


def _skill(scored: pd.DataFrame, baselines: Sequence[str], significance: float) -> tuple[str, bool]:
    """Skill is claimed only if every baseline is beaten, so choosing the best of them needs no allowance."""
    units, squares = Units(scored["group"].to_numpy()), scored["error"].to_numpy() ** 2
    theirs, ours = {name: scored[f"error_{name}"].to_numpy() ** 2 for name in baselines}, np.sqrt(squares.mean())
    if not theirs:
        return f"has an rms error of {ours:.3g}, and no baseline to beat", False
    gains = {name: units.estimate(_lead(units.means(squares), units.means(own))) for name, own in theirs.items()}
    best = min(theirs, key=lambda name: theirs[name].mean())
    unbeaten = [name for name, gain in gains.items() if not gain.mean > gain.margin(significance)]
    figures = f"(rms error {ours:.3g} against {np.sqrt(theirs[best].mean()):.3g})"
    named = f"the best baseline, {best.replace('_', ' ')}"
    if not np.sqrt(theirs[best].mean()) > (1 + _TIE) * ours:
        return f"does no better than {named} {figures}", False
    if not unbeaten:
        return f"beats {named}, by more than chance {figures}", True
    against = "" if best in unbeaten else f" over {unbeaten[0].replace('_', ' ')}"
    return f"has a smaller error than {named} {figures}, but its lead{against} could be chance", False


def _honesty(scored: pd.DataFrame) -> tuple[str, bool]:
    units = Units(scored["group"].to_numpy())
    squares = units.estimate(units.means(scored["deviate"].to_numpy()))
    ratio, cover = np.sqrt(max(squares.mean, 1e-300)), f"{scored['cover'].mean():.0%}"
    # The scatter of a mean square grows with it, so its logarithm is tested. It is at least that of independent values.
    relative = squares._replace(error=max(squares.error / ratio**2, np.sqrt(2 / len(scored))))
    off, start = abs(np.log(ratio)), f"its {LEVEL:.0%} intervals"
    kind = f"too {'narrow' if ratio > 1 else 'wide'}"
    figures = f"(they cover {cover}, and the errors are {ratio:.2g} times the stated size)"
    if off > np.log(_TOLERATED) and 2 * off > relative.margin(SIGNIFICANCE):
        return f"{start} are {kind} {figures}", False
    if len(scored) < _STRETCHES:
        return f"{start} cannot be judged on so few (they cover {cover})", True
    if off > np.log(_SUSPECT):
        return f"{start} look {kind} {figures}, though there are too few groups to be sure", False
    return f"{start} are honest as far as these data can tell (they cover {cover})", True


def judge(name: str, scored: pd.DataFrame, baselines: Sequence[str], variables: int) -> Judgement:
    """`scored` has a row for each withheld value of one variable, of so many `variables`."""
    (skill, has_skill), (honesty, is_honest) = _skill(scored, baselines, SIGNIFICANCE / variables), _honesty(scored)
    return Judgement(
        f"On {len(scored):,} withheld values of {name}, the model {skill}; {honesty}.", has_skill, is_honest
    )
