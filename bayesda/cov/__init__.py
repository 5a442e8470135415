"""Covariances as operators on flattened fields, each with a square root `.sqrt`. They compose freely."""

from bayesda.cov.balance import Balance, Balanced
from bayesda.cov.base import Covariance
from bayesda.cov.composite import Blocks, Scaled, Separable, monthly_sd
from bayesda.cov.diffusion import Diffusion
from bayesda.cov.ensemble import Ensemble, Hybrid
from bayesda.cov.explicit import Dense, Diagonal
from bayesda.cov.geostrophy import atmospheric_balance, geostrophic_balance
from bayesda.cov.profiles import Temporal, Vertical
from bayesda.cov.single_observation import single_observation
from bayesda.cov.spectral import Spectral, Spherical

__all__ = [
    "Balance",
    "Balanced",
    "Blocks",
    "Covariance",
    "Dense",
    "Diagonal",
    "Diffusion",
    "Ensemble",
    "Hybrid",
    "Scaled",
    "Separable",
    "Spectral",
    "Spherical",
    "Temporal",
    "Vertical",
    "atmospheric_balance",
    "geostrophic_balance",
    "monthly_sd",
    "single_observation",
]
