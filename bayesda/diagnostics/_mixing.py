"""Rank-normalised split R-hat and bulk ESS (Vehtari and others, 2021), for many elements at once.

ArviZ gives the same numbers, but takes milliseconds for each element, which is too slow for a field.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

FEWEST_DRAWS = 8
_NUMBERS_AT_ONCE = 200_000  # so that the work stays in the processor's cache, whatever the field's size


def rhat_and_ess(draws: np.ndarray, chosen: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return R-hat and the ESS of all elements of (chain, draw, element), or of those `chosen`; NaN for a constant."""
    chosen = np.arange(draws.shape[2]) if chosen is None else chosen
    (chains, length, _), count = draws.shape, chosen.size
    rhat, ess = np.full((2, count), np.nan)
    if length < FEWEST_DRAWS:
        return rhat, ess
    total = 2 * chains * (length // 2)
    scores = ndtri((np.arange(2, 2 * total + 1) / 2 - 3 / 8) / (total + 1 / 4))  # of the ranks 1, 1.5, 2, ...
    batch = max(1, _NUMBERS_AT_ONCE // total)
    for start in range(0, count, batch):
        part = slice(start, start + batch)
        halves = _split(np.moveaxis(draws[:, :, chosen[part]], 2, 0).astype(float, order="C"))
        with np.errstate(all="ignore"):
            bulk, median = _normal_scores(halves, scores)
            tails, _ = _normal_scores(np.abs(halves - median[:, None, None]), scores)
            if chains == 1:  # its halves count as two chains
                rhat[part] = np.fmax(_rhat(_split(bulk)), _rhat(_split(tails)))
            else:
                rhat[part] = np.fmax(_rhat(bulk), _rhat(tails))
            ess[part] = _ess(bulk)
    return rhat, ess


def _split(values: np.ndarray) -> np.ndarray:
    """Cut each chain of (element, chain, draw) in two."""
    half = values.shape[2] // 2
    return np.concatenate([values[:, :, :half], values[:, :, -half:]], axis=1)


def _normal_scores(values: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the score of each draw's rank within its element, and each element's median. NaN ranks highest."""
    flat = np.fmin(values, np.inf).reshape(len(values), -1)
    total, order = flat.shape[1], np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    is_tied = ordered[:, 1:] == ordered[:, :-1]
    in_order = scores[::2]
    if is_tied.any():  # a run of equal draws shares the mean of its first and last ranks
        firsts = np.flatnonzero(np.pad(~is_tied, ((0, 0), (1, 0)), constant_values=True))
        lengths = np.diff(firsts, append=flat.size)
        in_order = np.repeat(scores[2 * (firsts % total) + lengths - 1], lengths).reshape(flat.shape)
    np.put_along_axis(flat, order, in_order, axis=1)
    return flat.reshape(values.shape), (ordered[:, total // 2 - 1] + ordered[:, total // 2]) / 2


def _rhat(values: np.ndarray) -> np.ndarray:
    length = values.shape[2]
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _ess(values: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations by Geyer's initial monotone sequence."""
    _, chains, length = values.shape
    means, padded = values.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(values - means[:, :, None], padded)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=1), padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    pooled = covariances[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlations = 1 - (within - covariances) / pooled
    correlations[:, 0] = 1

    lags = 2 * ((length - 1) // 2)
    even = correlations[:, :lags:2]
    pairs = even + correlations[:, 1:lags:2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=1)
    is_summed[:, -1] = False
    time = 2 * np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=is_summed) - 1
    # The even lag of the next pair is added, which steadies the estimate for antithetic chains.
    following = np.arange(len(values)), is_summed.sum(axis=1)
    time += np.where((even[following] > 0) | (pairs[following] >= 0), even[following], 0)
    total = chains * length
    return np.where(pooled[:, 0] > 0, total / np.maximum(time, 1 / np.log10(total)), np.nan)
