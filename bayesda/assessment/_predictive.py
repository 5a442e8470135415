"""The distribution of a value whose location is itself Gaussian, and how an observed value scores under it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesda.assessment._families import Family, Law

LEVEL = 0.95  # of the intervals
_NODES = np.linspace(-7, 7, 113)  # in standard deviations
_BATCH = 2000  # values whose nodes are held at once


class Scores(NamedTuple):
    """Each has an entry for each value."""

    mean: np.ndarray
    sd: np.ndarray
    log_score: np.ndarray
    below: np.ndarray  # the probability of a smaller value
    up_to: np.ndarray  # and of one no larger


def _by_quadrature(family: Family, y: np.ndarray, law: Law, spread: np.ndarray) -> Scores:
    """The nodes resolve both the location's Gaussian and the likelihood, either of which may be far the narrower."""
    y, spread, law = y[:, None], spread[:, None], Law(*(own[:, None] for own in law))
    peak = family.peak(y, law)
    width = family.information(y, law._replace(location=peak)).clip(1e-300) ** -0.5
    spread = np.maximum(spread, 1e-9 * np.minimum(width, 1 + np.abs(law.location)))
    about_the_peak = (peak - law.location + width * np.sinh(_NODES)) / spread
    z = np.sort(np.hstack([np.broadcast_to(_NODES, about_the_peak.shape), about_the_peak.clip(-35, 35)]))
    weights = np.gradient(z, axis=1) * np.exp(-(z**2) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    there = law._replace(location=law.location + spread * z)
    log_score = special.logsumexp(family.log_density(y, there), axis=1, b=weights)
    up_to = (weights * family.cdf(y, there)).sum(axis=1)

    even = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
    means, variances = np.broadcast_arrays(*family.moments(law._replace(location=law.location + spread * _NODES)))
    mean = means @ even
    sd = np.sqrt((variances + (means - mean[:, None]) ** 2) @ even)
    return Scores(mean, sd, log_score, up_to - np.exp(log_score) * family.is_discrete, up_to)


def scores(family: Family, y: np.ndarray, law: Law, variance: np.ndarray) -> Scores:
    """Score values that are on the family's axis, given the `variance` of their locations."""
    with np.errstate(all="ignore"):
        if family.is_gaussian:
            law = law._replace(scale=np.sqrt(law.scale**2 + variance))
            mean, total = family.moments(law)
            return Scores(mean, np.sqrt(total), family.log_density(y, law), family.cdf(y, law), family.cdf(y, law))
        batches = np.array_split(np.arange(y.size), -(-y.size // _BATCH))
        parts = [_by_quadrature(family, y[b], Law(*(own[b] for own in law)), np.sqrt(variance[b])) for b in batches]
    return Scores(*np.hstack(parts))


def covered(found: Scores) -> np.ndarray:
    """Return whether each value is in its central interval. A count on the edge is in it by its share."""
    low, high, mass = (1 - LEVEL) / 2, (1 + LEVEL) / 2, found.up_to - found.below
    overlap = (np.minimum(found.up_to, high) - np.maximum(found.below, low)).clip(0)
    return np.where(mass > 0, overlap / mass.clip(1e-300), (low <= found.up_to) & (found.up_to <= high))


def squared_deviates(found: Scores) -> np.ndarray:
    """Return the square of the standard Normal with each value's probability, averaged over the range of a count."""
    low, high = (special.ndtri(own.clip(1e-15, 1 - 1e-15)) for own in (found.below, found.up_to))
    mass = special.ndtr(high) - special.ndtr(low)
    edges = (low * np.exp(-(low**2) / 2) - high * np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi)
    return np.where(mass > 1e-9, 1 + edges / mass.clip(1e-9), np.minimum(low**2, high**2))
