"""Covariances as operators on flattened fields. None forms its matrix, except `Dense`, which is given one."""

from bayesda.cov.base import Covariance
from bayesda.cov.explicit import Dense, Diagonal

__all__ = ["Covariance", "Dense", "Diagonal"]
