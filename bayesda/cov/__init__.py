"""Covariances as operators on flattened fields, each with a square root `.sqrt`. They compose freely."""

from bayesda.cov._balance import Balance, Balanced
from bayesda.cov._base import Covariance
from bayesda.cov._composite import Blocks, Scaled, Separable, monthly_sd
from bayesda.cov._diffusion import Diffusion
from bayesda.cov._ensemble import Ensemble, Hybrid
from bayesda.cov._explicit import Dense, Diagonal
from bayesda.cov._geostrophy import atmospheric_balance, geostrophic_balance
from bayesda.cov._profiles import Vertical
from bayesda.cov._single_observation import single_observation
from bayesda.cov._spectral import Spectral, Spherical
from bayesda.cov._temporal import Temporal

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
