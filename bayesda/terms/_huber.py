"""Huber's distribution: Gaussian in the middle, with exponential tails."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import erf, ndtri


def huber_cost(z: Variable, k: Variable) -> Variable:
    return pt.switch(pt.abs(z) <= k, 0.5 * z**2, k * (pt.abs(z) - 0.5 * k))


class HuberRV(RandomVariable):
    name = "huber"
    signature = "(),(),()->()"
    dtype = "floatX"
    _print_name = ("Huber", "\\operatorname{Huber}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, mu: Any, sigma: Any, k: Any, size: Any) -> np.ndarray:
        """Inverts the distribution function of |z|, and draws the sign apart."""
        shape = np.broadcast(mu, sigma, k).shape if size is None else size
        middle, tail = np.sqrt(np.pi / 2) * erf(k / np.sqrt(2)), np.exp(-0.5 * k**2) / k
        beyond = (1 - rng.random(shape)) * (middle + tail)  # the mass above |z|
        in_middle = ndtri(0.5 + np.clip(middle + tail - beyond, 0, middle) / np.sqrt(2 * np.pi))
        magnitude = np.where(beyond < tail, 0.5 * k - np.log(beyond * k) / k, in_middle)
        return np.asarray(mu + sigma * magnitude * rng.choice([-1.0, 1.0], shape))


class Huber(Continuous):
    """A PyMC distribution that is Normal within `k` standard deviations, and Laplace beyond.

    With z = (x - mu) / sigma, the density is proportional to exp(-z²/2) for |z| ≤ k, and to
    exp(k²/2 - k|z|) outside. It is normalised, so `sigma` and `k` may be random variables.

    Parameters
    ----------
    mu, sigma : array_like or tensor
        The centre, and the scale of the Gaussian part.
    k : array_like or tensor
        Where the tails begin. 1.345 keeps 95% of the efficiency of least squares on Gaussian data.
    """

    rv_op = HuberRV()

    @classmethod
    def dist(cls, mu: Any = 0.0, sigma: Any = 1.0, k: Any = 1.345, **kwargs: Any) -> Variable:
        return super().dist([pt.as_tensor(value).astype("float64") for value in (mu, sigma, k)], **kwargs)

    # PyMC registers these two as plain functions.
    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, k: Any) -> Variable:
        centre = pt.broadcast_arrays(mu, sigma, k)[0]
        return centre if rv_size_is_none(size) else pt.full(size, centre)

    def logp(value: Any, mu: Any, sigma: Any, k: Any) -> Variable:
        mass = np.sqrt(2 * np.pi) * pt.erf(k / np.sqrt(2)) + 2 * pt.exp(-0.5 * k**2) / k
        density = -huber_cost((value - mu) / sigma, k) - pt.log(sigma * mass)
        return check_parameters(density, sigma > 0, k > 0, msg="sigma > 0, k > 0")
