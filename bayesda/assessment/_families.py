"""Likelihoods whose values each depend on the unknowns through one location and one scale.

The location is on the family's natural axis: a mean, the logarithm of a rate, or the log odds.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special, stats

from bayesda.terms._correlated import CorrelatedRV
from bayesda.terms._huber import HuberRV


class Law(NamedTuple):
    """The parameters of each value's distribution."""

    location: np.ndarray
    scale: np.ndarray
    shape: np.ndarray


class Slopes(NamedTuple):
    """Each value's cost, without its constant, and the derivatives of that."""

    cost: np.ndarray
    by_location: np.ndarray
    by_scale: np.ndarray


class Family(ABC):
    is_gaussian = False
    is_discrete = False

    def on_axis(self, values: np.ndarray) -> np.ndarray:
        """Return observed values as the other methods take them."""
        return values

    @abstractmethod
    def slopes(self, y: np.ndarray, law: Law) -> Slopes: ...

    @abstractmethod
    def information(self, y: np.ndarray, law: Law) -> np.ndarray:
        """Return a positive curvature of the cost in the location: Fisher's, or the weight of a robust fit."""

    @abstractmethod
    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray: ...

    @abstractmethod
    def cdf(self, y: np.ndarray, law: Law) -> np.ndarray: ...

    @abstractmethod
    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of the values."""

    def peak(self, y: np.ndarray, law: Law) -> np.ndarray:
        """Return a location near which the likelihood of each value is largest."""
        return y


class Normal(Family):
    is_gaussian = True

    def _cost(self, z: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return z**2 / 2

    def _weight(self, z: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.ones(z.shape)

    def slopes(self, y: np.ndarray, law: Law) -> Slopes:
        z = (y - law.location) / law.scale
        slope = z * self._weight(z, law.shape)
        return Slopes(self._cost(z, law.shape) + np.log(law.scale), -slope / law.scale, (1 - slope * z) / law.scale)

    def information(self, y: np.ndarray, law: Law) -> np.ndarray:
        return self._weight((y - law.location) / law.scale, law.shape) / law.scale**2

    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray:
        return -self.slopes(y, law).cost - np.log(2 * np.pi) / 2

    def cdf(self, y: np.ndarray, law: Law) -> np.ndarray:
        return special.ndtr((y - law.location) / law.scale)

    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        return law.location, law.scale**2


class LogNormal(Normal):
    def on_axis(self, values: np.ndarray) -> np.ndarray:
        return np.log(values)

    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray:
        return super().log_density(y, law) - y

    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(law.location + law.scale**2 / 2)
        return mean, mean**2 * np.expm1(law.scale**2)


class StudentT(Normal):
    is_gaussian = False

    def _cost(self, z: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return (shape + 1) / 2 * np.log1p(z**2 / shape)

    def _weight(self, z: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return (shape + 1) / (shape + z**2)

    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray:
        return stats.t.logpdf(y, law.shape, law.location, law.scale)

    def cdf(self, y: np.ndarray, law: Law) -> np.ndarray:
        return special.stdtr(law.shape, (y - law.location) / law.scale)

    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        return law.location, np.where(law.shape > 2, law.scale**2 * law.shape / (law.shape - 2).clip(1e-300), np.inf)


class Huber(Normal):
    is_gaussian = False

    def _cost(self, z: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.where(np.abs(z) <= shape, z**2 / 2, shape * (np.abs(z) - shape / 2))

    def _weight(self, z: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return shape / np.maximum(np.abs(z), shape)

    def _mass_beyond(self, z: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Integrate exp(-cost) from |z| to infinity."""
        middle = np.sqrt(2 * np.pi) * (special.ndtr(k) - special.ndtr(np.minimum(np.abs(z), k)))
        return middle + np.exp(-self._cost(np.maximum(np.abs(z), k), k)) / k

    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray:
        return -self.slopes(y, law).cost - np.log(2 * self._mass_beyond(np.zeros(1), law.shape))

    def cdf(self, y: np.ndarray, law: Law) -> np.ndarray:
        z = (y - law.location) / law.scale
        tail = self._mass_beyond(z, law.shape) / (2 * self._mass_beyond(np.zeros(1), law.shape))
        return np.where(z < 0, tail, 1 - tail)

    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        k = law.shape
        second = np.sqrt(2 * np.pi) * (special.ndtr(k) - 0.5) + np.exp(-(k**2) / 2) * (2 / k + 2 / k**3)
        return law.location, law.scale**2 * second / self._mass_beyond(np.zeros(1), k)


class Poisson(Family):
    is_discrete = True

    def slopes(self, y: np.ndarray, law: Law) -> Slopes:
        mean = np.exp(law.location)
        return Slopes(mean - y * law.location, mean - y, np.zeros(y.shape))

    def information(self, y: np.ndarray, law: Law) -> np.ndarray:
        return np.exp(law.location)

    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray:
        return -self.slopes(y, law).cost - special.gammaln(y + 1)

    def cdf(self, y: np.ndarray, law: Law) -> np.ndarray:
        return stats.poisson.cdf(y, np.exp(law.location))

    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(law.location), np.exp(law.location)

    def peak(self, y: np.ndarray, law: Law) -> np.ndarray:
        return np.log(y + 0.5)


class NegativeBinomial(Poisson):
    """Its shape is PyMC's alpha."""

    def slopes(self, y: np.ndarray, law: Law) -> Slopes:
        total, odds = y + law.shape, law.location - np.log(law.shape)
        return Slopes(total * np.logaddexp(0, odds) - y * odds, total * special.expit(odds) - y, np.zeros(y.shape))

    def information(self, y: np.ndarray, law: Law) -> np.ndarray:
        return law.shape * special.expit(law.location - np.log(law.shape))

    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray:
        return -self.slopes(y, law).cost - np.log(y + law.shape) - special.betaln(law.shape, y + 1)

    def cdf(self, y: np.ndarray, law: Law) -> np.ndarray:
        return stats.nbinom.cdf(y, law.shape, special.expit(np.log(law.shape) - law.location))

    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        mean = np.exp(law.location)
        return mean, mean + mean**2 / law.shape


class Binomial(Family):
    """Its shape is the number of trials."""

    is_discrete = True

    def slopes(self, y: np.ndarray, law: Law) -> Slopes:
        cost = law.shape * np.logaddexp(0, law.location) - y * law.location
        return Slopes(cost, law.shape * special.expit(law.location) - y, np.zeros(y.shape))

    def information(self, y: np.ndarray, law: Law) -> np.ndarray:
        return self.moments(law)[1]

    def log_density(self, y: np.ndarray, law: Law) -> np.ndarray:
        return -self.slopes(y, law).cost - np.log(law.shape + 1) - special.betaln(law.shape - y + 1, y + 1)

    def cdf(self, y: np.ndarray, law: Law) -> np.ndarray:
        return stats.binom.cdf(y, law.shape, special.expit(law.location))

    def moments(self, law: Law) -> tuple[np.ndarray, np.ndarray]:
        mean = law.shape * special.expit(law.location)
        return mean, mean * special.expit(-law.location)

    def peak(self, y: np.ndarray, law: Law) -> np.ndarray:
        return special.logit((y + 0.5) / (law.shape + 1))


class Likelihood(NamedTuple):
    """An observed variable's family, and its parameters as tensors of the model."""

    family: Family
    location: Variable
    scale: Variable | float = 1.0
    shape: Variable | float = 1.0
    correlation: tuple[Variable, ...] = ()  # whatever describes that of the errors


SUPPORTED = "Normal, MvNormal, LogNormal, StudentT, Huber, Poisson, NegativeBinomial, Binomial and Bernoulli"
_TINY = 1e-300  # a rate or a probability of zero has no logarithm


def _log_odds(p: Variable) -> Variable:
    return pt.log(p + _TINY) - pt.log(1 - p + _TINY)


def likelihood_of(rv: Variable) -> Likelihood | None:
    """Return None if it is of no family here."""
    op = rv.owner.op
    given = list(op.dist_params(rv.owner)) if hasattr(op, "dist_params") else []
    if isinstance(op, CorrelatedRV):
        return Likelihood(Normal(), given[0], given[1], correlation=tuple(given[2:]))
    if isinstance(op, pm.MvNormal):
        return Likelihood(Normal(), given[0], correlation=(given[1],))
    if isinstance(op, pm.Normal):
        return Likelihood(Normal(), given[0], given[1])
    if isinstance(op, pm.LogNormal):
        return Likelihood(LogNormal(), given[0], given[1])
    if isinstance(op, pm.StudentT):
        return Likelihood(StudentT(), given[1], given[2], given[0])
    if isinstance(op, HuberRV):
        return Likelihood(Huber(), given[0], given[1], given[2])
    if isinstance(op, pm.Poisson):
        return Likelihood(Poisson(), pt.log(given[0] + _TINY))
    if isinstance(op, pm.NegativeBinomial):
        return Likelihood(NegativeBinomial(), pt.log(given[0]) - _log_odds(given[1]), shape=given[0])
    if isinstance(op, pm.Binomial):
        return Likelihood(Binomial(), _log_odds(given[1]), shape=given[0])
    return Likelihood(Binomial(), _log_odds(given[0])) if isinstance(op, pm.Bernoulli) else None
