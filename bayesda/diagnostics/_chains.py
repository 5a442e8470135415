"""Whether chains can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import chdtri

from bayesda._compat import az

ENOUGH_A_CHAIN = 100
_USUAL_EXCESS, _USUAL_COUNT, _FALSE_ALARMS = 0.01, 10, 0.01
_BEST_CORRELATION_TIME = 2.0  # in draws, of the distance from the median, for NUTS on a white Gaussian
_JUDGED_ELEMENTS = 200
_FEWEST_DRAWS = 8


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk ESS, for an array of (chain, draw, element)."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    half = draws.shape[1] // 2
    split = draws if len(draws) > 1 else np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    datasets = [xr.Dataset({"x": (("chain", "draw", "element"), values)}) for values in (split, draws)]
    with np.errstate(all="ignore"):
        return az.rhat(datasets[0])["x"].to_numpy(), az.ess(datasets[1])["x"].to_numpy()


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


def health_of(values: Mapping[str, np.ndarray]) -> Health:
    """Of a large variable, 200 evenly spaced elements that vary are judged."""
    names, columns = [], []
    for name, draws in values.items():
        flat = draws.reshape(*draws.shape[:2], -1)
        varying = np.flatnonzero((flat != flat[:1, :1]).any(axis=(0, 1)))
        columns.append(flat[:, :, varying[:: max(1, -(-varying.size // _JUDGED_ELEMENTS))]].astype(float))
        names += [name] * columns[-1].shape[2]
    draws = np.concatenate(columns, axis=2)
    if draws.shape[1] < _FEWEST_DRAWS:
        return Health(["There are too few draws to compute R-hat or the effective sample size (ESS). Take more."])
    if not names:
        return Health(['The chains never moved, so R-hat and ESS are undefined. Tune for longer, or try "nuts".'])
    rhat, ess = rhat_and_ess(draws)
    rhat, ess = np.nan_to_num(rhat, nan=np.inf, posinf=np.inf), np.nan_to_num(ess)
    problems, limit = [], rhat_limit(len(names), *draws.shape[:2])
    if rhat.max() > limit:
        problems.append(
            f"The chains have not converged: R-hat is {rhat.max():.3f} for {names[rhat.argmax()]!r}, above "
            f"{limit:.4g}. Raise draws and tune; if it stays high, look for several modes in the traces."
        )
    if ess.min() < ENOUGH_A_CHAIN * len(draws):
        problems.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for {names[ess.argmin()]!r}, under "
            f"{ENOUGH_A_CHAIN} a chain, so means and intervals are rough. Raise draws."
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
