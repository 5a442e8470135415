"""What the two ways of cycling are given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.cov._base import Covariance
from bayesda.cycling._estimate import Estimate, Row
from bayesda.cycling._models import Learnt, Model, Pool
from bayesda.cycling._record import Span
from bayesda.variational._result import Limits


@dataclass
class Method(ABC):
    model: Model
    background: np.ndarray
    cov: Covariance
    learnt: Learnt
    error_cov: Covariance | None
    members: int
    inflation: float
    localization: Any
    balance: Any
    ensemble_weight: float
    limits: Limits
    pool: Pool | None

    @abstractmethod
    def first(self, t0: float, rng: np.random.Generator) -> Estimate: ...

    @abstractmethod
    def analyse(self, background: Estimate, span: Span, rng: np.random.Generator) -> tuple[Estimate, Row]:
        """The analysis at the window's start, and its results."""

    @abstractmethod
    def ensemble(self, analysis: Estimate, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The members' states at the window's end, and their learnt parameters."""
