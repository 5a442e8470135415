"""Whether chains can be trusted."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayesda._compat import az

_RHAT_LIMIT = 1.01
_ESS_PER_CHAIN = 100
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


def convergence_problems(values: Mapping[str, np.ndarray]) -> list[str]:
    """Of a large variable, 200 evenly spaced elements that vary are judged."""
    names, columns = [], []
    for name, draws in values.items():
        flat = draws.reshape(*draws.shape[:2], -1)
        varying = np.flatnonzero((flat != flat[:1, :1]).any(axis=(0, 1)))
        columns.append(flat[:, :, varying[:: max(1, -(-varying.size // _JUDGED_ELEMENTS))]].astype(float))
        names += [name] * columns[-1].shape[2]
    draws = np.concatenate(columns, axis=2)
    if draws.shape[1] < _FEWEST_DRAWS:
        return ["There are too few draws to compute R-hat or the effective sample size (ESS). Take more."]
    if not names:
        return ['The chains never moved, so R-hat and ESS are undefined. Tune for longer, or try method="nuts".']
    rhat, ess = (
        np.nan_to_num(v, nan=worst, posinf=np.inf) for v, worst in zip(rhat_and_ess(draws), (np.inf, 0), strict=True)
    )
    problems = []
    if rhat.max() > _RHAT_LIMIT:
        problems.append(
            f"The chains have not converged: R-hat is {rhat.max():.3f} for {names[rhat.argmax()]!r}, above "
            f"{_RHAT_LIMIT}. Raise draws and tune; if it stays high, look for several modes in the traces."
        )
    if ess.min() < _ESS_PER_CHAIN * len(draws):
        problems.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for {names[ess.argmin()]!r}, under "
            f"{_ESS_PER_CHAIN} a chain, so means and intervals are rough. Raise draws."
        )
    return problems


def chain_problems(
    values: Mapping[str, np.ndarray], statistics: Mapping[str, np.ndarray], cause: str | None = None
) -> list[str]:
    """`cause` is that of any divergences, if it is known."""
    problems = []
    if count := int(np.sum(statistics.get("diverging", 0))):
        cause = cause or "Raise target_accept (to 0.95, say), or write hierarchical terms in non-centred form."
        problems.append(f"There were {count} divergences after tuning, so part of the posterior may be missed. {cause}")
    if count := int(np.sum(~statistics.get("converged", np.array(True)))):
        problems.append(f"The minimisation did not converge for {count} draws; sample_stats.converged marks them.")
    return problems + convergence_problems(values)
