"""What a cycle's results say of its own health."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

_RECENT = 20  # windows; more, if they hold too few observations
_ENOUGH = 40  # observations, whose mean square is then known to a quarter
_ENOUGH_TO_ASK_FOR_MORE = 400  # errors that are stated too large do little harm, so this waits until it is sure
_LOST = 2.5  # the innovations' size over what the background's and the observations' errors would give
_MISSTATED = 2.0  # the factor on the errors' variance
_MOST_SET_ASIDE = 0.3  # the share of recent observations that may be rejected; twice as many may be downweighted
_RUNAWAY = 3.0  # the growth of a spread


def _pooled(values: np.ndarray, counts: np.ndarray) -> float:
    return float(values[counts > 0] @ counts[counts > 0] / counts.sum()) if counts.any() else np.nan


def skill(result: xr.Dataset) -> float:
    """Return the share of the mean square error of persistence that the forecast takes away."""
    counts = result["observations"].to_numpy()
    forecast, kept = (_pooled(result[name].to_numpy() ** 2, counts) for name in ("innovation_rms", "persistence_rms"))
    return 1 - forecast / kept if kept else np.nan


def _of_innovations(result: xr.Dataset, cost_is_chi_square: bool) -> Iterator[str]:
    counts, cost, desroziers = (result[name].to_numpy() for name in ("observations", "cost", "desroziers"))
    offered = counts + result["rejected"].to_numpy() if "rejected" in result else counts
    windows = max(_RECENT, int(offered[::-1].cumsum().searchsorted(_ENOUGH, "right")) + 1)
    recent, is_ensemble = counts[-windows:].sum(), "spread" in result
    remedy = "inflation or members, or add localization or" if is_ensemble else "cov, or add"
    if "rejected" in result:
        rejected, lowered = (result[name].to_numpy()[-windows:].sum() for name in ("rejected", "downweighted"))
        if recent + rejected > _ENOUGH and rejected + lowered / 2 > _MOST_SET_ASIDE * (recent + rejected):
            yield (
                f"{rejected + lowered} of the last {recent + rejected} observations were rejected or downweighted. The "
                f"cycle may have diverged, or their sd is too small. Raise sd, {remedy} model_error_cov."
            )
            return
    if cost_is_chi_square and recent > _ENOUGH and 2 * cost[-windows:].sum() > _LOST**2 * recent:
        yield (
            f"The {'ensemble' if is_ensemble else 'cycle'} seems to have lost the truth, and diverged: its last "
            f"innovations are far larger than its {'spread' if is_ensemble else 'cov'} and sd allow. Raise {remedy} "
            "model_error_cov. If it has not, sd is too small, or the outliers need assimilate's huber or max_departure."
        )
        return
    # An sd given to `cycle` is often too large on purpose, to stand in for correlations that it cannot state.
    ratio, may_be_less = _pooled(desroziers, counts), "rejected" in result and counts.sum() > _ENOUGH_TO_ASK_FOR_MORE
    if (counts.sum() > _ENOUGH and ratio > _MISSTATED) or (may_be_less and ratio < 1 / _MISSTATED**2):
        yield (
            f"The errors seem misstated: by the innovations, the observations' sd is about {max(ratio, 0) ** 0.5:.2g} "
            "times what was given. Change sd, or the background's errors. Outliers need huber or max_departure."
        )


def troubles(result: xr.Dataset, inflation: float | str, cost_is_chi_square: bool) -> Iterator[str]:
    count = result.sizes["time"]
    if failures := int(count - result["converged"].to_numpy().sum()):
        yield (
            f"{failures} of {count} windows did not converge; `converged` marks them. Raise max_iterations or "
            "inner_iterations, or shorten the window."
        )
    yield from _of_innovations(result, cost_is_chi_square)
    if "spread" in result and not isinstance(inflation, str) and inflation > 1 and count > _RECENT:
        first, middle, last = (result["spread"].variable[number].to_numpy() for number in (0, count // 2, -1))
        analyses = np.count_nonzero(result["observations"].to_numpy())
        growth = np.exp(min(np.log(inflation) * analyses / 4, 50))  # half of the inflation, in half of the windows
        if (grown := (middle > growth * first) & (last > growth * middle) & (last > _RUNAWAY * first)).any():
            yield (
                f"Inflation widens {grown.sum()} elements of the state without end, since no observation narrows them. "
                'Use inflation="adaptive", which gives back only what an analysis has taken.'
            )
