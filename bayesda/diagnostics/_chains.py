"""Whether chains can be trusted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from bayesda.diagnostics._mixing import FEWEST_DRAWS, rhat_and_ess

ENOUGH_A_CHAIN = 100
_USUAL_EXCESS, _USUAL_COUNT, _FALSE_ALARMS = 0.01, 10, 0.01
_BEST_CORRELATION_TIME = 2.0  # in draws, of the distance from the median, for NUTS on a white Gaussian


def rhat_limit(count: int, chains: int, draws: int) -> float:
    """The usual 1.01 for up to ten quantities; for more, what chance exceeds as seldom.

    Among chains that have converged, R-hat - 1 is about a multiple of χ², with a degree of freedom for each half chain
    but one. In short chains, even the best mixing gives a larger multiple than the usual limit allows for.
    """
    if count <= _USUAL_COUNT:
        return 1 + _USUAL_EXCESS
    freedom = 2 * max(chains, 2) - 1
    largest, usual = chdtri(freedom, _FALSE_ALARMS / np.array([count, _USUAL_COUNT]))
    return 1 + largest * max(_USUAL_EXCESS / usual, _BEST_CORRELATION_TIME / (freedom * draws))


@dataclass(frozen=True)
class Health:
    problems: list[str]
    least_ess: float = 0.0


def varying_elements(draws: np.ndarray) -> np.ndarray:
    """Return the flat indices of the elements that differ between draws. Land does not, even if it is NaN."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], math.prod(draws.shape[2:]))
    is_missing = np.isnan(flat)
    return np.flatnonzero((np.fmax.reduce(flat) > np.fmin.reduce(flat)) | (is_missing != is_missing[0]).any(axis=0))


def _label(values: Mapping[str, np.ndarray], name: str, index: int) -> str:
    place = np.unravel_index(index, values[name].shape[2:])
    return f"{name!r} at {list(map(int, place))}" if place else repr(name)


def health_of(values: Mapping[str, np.ndarray]) -> Health:
    """Judge every element that varies, of arrays with chain and draw as their first axes."""
    chains, length = next(iter(values.values())).shape[:2]
    if length < FEWEST_DRAWS:
        return Health(["There are too few draws to compute R-hat or the effective sample size (ESS). Take more."])
    elements, columns = [], []
    for name, draws in values.items():
        varying = varying_elements(draws)
        elements += [(name, index) for index in varying.tolist()]
        columns.append(np.array(rhat_and_ess(draws.reshape(chains, length, math.prod(draws.shape[2:])), varying)))
    if not elements:
        return Health(['The chains never moved, so R-hat and ESS are undefined. Tune for longer, or try "nuts".'])
    rhat, ess = np.concatenate(columns, axis=1)
    rhat, ess = np.nan_to_num(rhat, nan=np.inf, posinf=np.inf), np.nan_to_num(ess)
    problems, limit = [], rhat_limit(len(elements), chains, length)
    if rhat.max() > limit:
        problems.append(
            f"The chains have not converged: R-hat is {rhat.max():.3f} for {_label(values, *elements[rhat.argmax()])}, "
            f"above {limit:.4g}. Raise draws and tune; if it stays high, look for several modes in the traces."
        )
    if ess.min() < ENOUGH_A_CHAIN * chains:
        problems.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for {_label(values, *elements[ess.argmin()])}, "
            f"under {ENOUGH_A_CHAIN} a chain, so means and intervals are rough. Raise draws."
        )
    return Health(problems, float(ess.min()))


def step_problems(statistics: Mapping[str, np.ndarray], cause: str | None = None) -> list[str]:
    """`cause` is that of any divergences, if it is known."""
    problems = []
    if count := int(np.sum(statistics.get("diverging", 0))):
        cause = cause or (
            "Even a 256th of the step failed there: the density jumps, the model fails, or the posterior has a very "
            "narrow neck. Use a prior that keeps clear of a hard limit, in place of a Potential."
        )
        problems.append(f"There were {count} divergences after tuning, so part of the posterior may be missed. {cause}")
    if count := int(np.sum(~statistics.get("converged", np.array(True)))):
        problems.append(f"The minimisation did not converge for {count} draws; sample_stats.converged marks them.")
    return problems
