"""The evidence of a tempered run, checked by a second estimate that needs only its final draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from bayesda.density._density import Density

_DRAWS_A_COORDINATE = 10  # with fewer, correlations cannot be estimated, and the Gaussian has none
_LARGEST_VARIANCE = 0.1  # beyond this the two samples hardly overlap, and the variance's own formula fails
_AGREEMENT = 3.0  # in standard errors


class Estimate(NamedTuple):
    """Of the logarithm of the evidence."""

    value: float
    variance: float


UNKNOWN = Estimate(np.nan, np.nan)


def by_bridge_sampling(density: Density, draws: np.ndarray, rng: np.random.Generator) -> Estimate:
    """Meng and Wong's optimal bridge, between half of the draws and a Gaussian fitted to the other half."""
    fitted, kept = np.array_split(draws, 2)
    if len(kept) < _DRAWS_A_COORDINATE or not (scale := fitted.std(axis=0)).all():
        return UNKNOWN
    centre, correlation = fitted.mean(axis=0), stats.Covariance.from_diagonal(np.ones(density.size))
    if density.size > 1 and len(fitted) >= _DRAWS_A_COORDINATE * density.size:
        correlation = np.corrcoef(fitted.T) + 1e-9 * np.eye(density.size)
    gaussian = stats.multivariate_normal(np.zeros(density.size), correlation, allow_singular=True)

    def log_ratios(z: np.ndarray) -> np.ndarray:
        return density.logp(centre + scale * z) + density.log_constant - gaussian.logpdf(z) + np.log(scale).sum()

    of_posterior = log_ratios((kept - centre) / scale)
    of_gaussian = np.nan_to_num(log_ratios(gaussian.rvs(len(kept), rng).reshape(kept.shape)), nan=-np.inf)
    if not np.isfinite(of_posterior).all():
        return UNKNOWN

    def overlaps(value: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(of_gaussian - value), expit(value - of_posterior)

    def imbalance(value: float) -> float:
        return float(np.subtract(*overlaps(value)).sum())

    low, high = of_posterior.min() - 20, max(of_posterior.max(), of_gaussian.max()) + 20
    if not imbalance(low) > 0 > imbalance(high):
        return UNKNOWN
    value = brentq(imbalance, low, high)
    variance = sum(own.var() / own.mean() ** 2 for own in overlaps(value)) / len(kept)
    return Estimate(value, variance) if variance < _LARGEST_VARIANCE else UNKNOWN


def _pooled(statistics: Mapping[str, np.ndarray], name: str) -> Estimate:
    """Average the chains' evidences.

    A few chains' scatter may be small by chance. So the variance is at least what independent draws would give,
    doubled for the particles' dependence.
    """
    if name not in statistics:  # an older checkpoint
        return UNKNOWN
    values, variances = statistics[name][:, 0], statistics[f"{name}_variance"][:, 0]
    scatter = values.var(ddof=1) if values.size > 1 else 0.0
    return Estimate(logsumexp(values) - np.log(values.size), max(scatter, 2 * variances.mean()) / values.size)


def evidence(statistics: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Give tempering's estimate, unless the bridge's contradicts it.

    Particles that lag behind the path, as in the funnel of two vague priors, make every chain's too low.
    """
    tempered, bridged = _pooled(statistics, "log_evidence"), _pooled(statistics, "log_evidence_bridged")
    by_weights = 2 * statistics["log_evidence_variance"][:, 0].mean() / len(statistics["log_evidence"])
    lags = abs(tempered.value - bridged.value) > _AGREEMENT * np.sqrt(by_weights + bridged.variance)
    best = bridged if lags else tempered
    return {"log_evidence": float(best.value), "log_evidence_error": float(np.sqrt(best.variance))}
