"""The law of 2J at the minimum, when some terms are Huber's or Student's and the stated errors are right.

It is not χ². A residual that the fit cannot move adds its law's own mean cost, which is more than 1; one that the fit
follows adds 1. How far it is between the two has no closed form, so the mean is found by simulation: errors are drawn
from the stated laws, and the problem, linearised at the analysis, is solved again.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.special import digamma, erf, polygamma

from bayesda.density._linearisation import Linearisation
from bayesda.terms._huber import HuberRV
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._result import Limits

_FEWEST_FITS, _MOST_FITS = 12, 200
_ENOUGH = 0.1  # the standard error of the mean, in standard deviations of 2J
_SECONDS = 2.0  # of estimated effort, after which no further fits are begun
_LIMITS = Limits(iterations=50, tolerance=0.1)  # J is then within about 0.005 of its least


@dataclass(frozen=True)
class Laws:
    """The laws of a vector of standardised residuals. Each array is zero where the law is another, or Gaussian."""

    huber: np.ndarray  # k
    student: np.ndarray  # the degrees of freedom

    @functools.cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        return np.flatnonzero(self.huber), np.flatnonzero(self.student)

    @property
    def any_robust(self) -> bool:
        return bool(self.huber.any() or self.student.any())

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        (huber, student), z = self._places, rng.normal(size=self.huber.size)
        z[huber] = HuberRV.rng_fn(rng, 0.0, 1.0, self.huber[huber], None)
        z[student] = rng.standard_t(self.student[student])
        return z

    def costs_and_weights(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return 2ρ(z) and ρ'(z)/z, as `Term.cost` defines them."""
        (huber, student), costs, weights = self._places, z**2, np.ones(z.size)
        k, size = self.huber[huber], np.abs(z[huber])
        costs[huber], weights[huber] = size**2 - np.maximum(size - k, 0) ** 2, k / np.maximum(size, k)
        nu, square = self.student[student], z[student] ** 2
        costs[student], weights[student] = (nu + 1) * np.log1p(square / nu), (nu + 1) / (nu + square)
        return costs, weights

    def excess(self) -> tuple[float, float]:
        """Return how far the mean and the variance of Σ 2ρ(z) exceed those of Σ z² for Gaussian z."""
        k, nu = self.huber[self._places[0]], self.student[self._places[1]]
        middle, edge = np.sqrt(np.pi / 2) * erf(k / np.sqrt(2)), np.exp(-0.5 * k**2)
        mass = middle + edge / k
        first = (middle + 2 * edge / k) / mass
        second = (3 * middle + (k + 8 / k) * edge) / mass
        means = [first, (nu + 1) * (digamma((nu + 1) / 2) - digamma(nu / 2))]
        variances = [second - first**2, (nu + 1) ** 2 * (polygamma(1, nu / 2) - polygamma(1, (nu + 1) / 2))]
        return float(np.sum(np.concatenate(means) - 1)), float(np.sum(np.concatenate(variances) - 2))


class _Twins:
    """Twin experiments on the linearised problem. `laws` covers its residuals, and then its coordinates."""

    def __init__(self, linear: Linearisation, laws: Laws, weights: np.ndarray) -> None:
        self._linear, self._laws, self._unweighting = linear, laws, 1 / np.sqrt(weights)
        self._counts = np.concatenate([np.ones(weights.size), linear.precision > 0])
        self.products = 0

    def _linearise(self, errors: np.ndarray, x: np.ndarray) -> Linearisation:
        linear, rows = self._linear, self._unweighting.size
        z = errors + np.concatenate([self._unweighting * linear.tangent(x), x])
        costs, weights = self._laws.costs_and_weights(z)
        root = np.sqrt(weights[:rows])

        def adjoint(cotangent: np.ndarray) -> np.ndarray:
            self.products += 1
            return linear.adjoint(self._unweighting * root * cotangent)

        return replace(
            linear,
            costs=np.array([0, costs @ self._counts / 2, 0]),
            offset=z[rows:],
            precision=(weights * self._counts)[rows:],
            residual=root * z[:rows],
            tangent=lambda direction: self._unweighting * root * linear.tangent(direction),
            adjoint=adjoint,
        )

    def run(self, rng: np.random.Generator) -> tuple[float, float]:
        """Return 2J at the truth and at the minimum, for one draw of all the errors."""
        linearise, truth = functools.partial(self._linearise, self._laws.draw(rng)), np.zeros(self._linear.offset.size)
        return 2 * linearise(truth).cost, 2 * gauss_newton(linearise, truth, _LIMITS).cost


def law_of_two_j(
    linear: Linearisation, laws: Laws, weights: np.ndarray, freedom: int, effort: float
) -> stats.rv_continuous:
    """Return a gamma law with the mean and the variance of 2J, the latter widened by the error of the former.

    `freedom` is what the mean would be with Gaussian terms. `effort` is the seconds that a gradient takes.
    """
    twins, rng, runs = _Twins(linear, laws, weights), np.random.default_rng(0), []
    extra_mean, extra_variance = laws.excess()
    mean_at_truth = weights.size + np.count_nonzero(linear.precision) + extra_mean
    while True:
        runs.append(twins.run(rng))
        if len(runs) < _FEWEST_FITS:
            continue
        # The mean of 2J at the truth is known, so it serves as a control variate.
        at_truth, least = np.array(runs).T
        fit = stats.linregress(at_truth - mean_at_truth, least)
        # The variance lies between its two extremes as the mean does.
        share = np.clip((fit.intercept - freedom) / extra_mean, 0, 1) if extra_mean > 0 else 0.0
        mean, variance = freedom + share * extra_mean, 2 * freedom + share * extra_variance
        error = min(fit.intercept_stderr, extra_mean / 2)
        if error < _ENOUGH * np.sqrt(variance) or len(runs) == _MOST_FITS or twins.products * effort > _SECONDS:
            variance += error**2
            return stats.gamma(mean**2 / variance, scale=variance / mean)
