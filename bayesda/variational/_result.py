"""What every minimiser takes and returns."""

import enum
from dataclasses import dataclass, field

import numpy as np

from bayesda.variational._gaussian import Curvature, Hierarchical

# Distances to the minimum, in posterior standard deviations.
_AIM, _ENOUGH, _ENOUGH_IF_STALLED = 1e-7, 1e-3, 3e-2
_LARGE = 2000
EARLY_ITERATION = 10
SAME_COST = 0.02  # by which two rough descents to one minimum may differ


class Status(enum.IntEnum):
    """How a search ended. Checkpoints store the numbers."""

    UNFINISHED = 0  # cut short by a limit, or not yet judged
    STALLED = 1  # it can get no lower, but is not known to be at a minimum
    ABANDONED = 2  # it could not have come near the best
    CONVERGED = 3


@dataclass(frozen=True)
class Limits:
    iterations: int
    inner_iterations: int = 300
    tolerance: float | None = None

    def aim(self, size: int) -> float:
        return self.tolerance or (_AIM if size <= _LARGE else _ENOUGH)

    def judged(self, status: Status, distance: float) -> Status:
        """A search that rounding or an adaptive solver's noise has stalled is judged more leniently."""
        enough = max(self.tolerance or _ENOUGH, _ENOUGH_IF_STALLED if status is Status.STALLED else 0)
        return Status.CONVERGED if distance <= enough else status


@dataclass(frozen=True)
class Probing:
    """The standard errors that a determinant from random probes leaves."""

    count: int
    mode_error: float  # the largest among the upper level's unknowns, in their posterior standard deviations
    evidence_error: float


@dataclass
class Minimum:
    x: np.ndarray
    cost: float  # up to a constant that is the same for all starts
    status: Status
    history: list[np.ndarray]  # for each iteration: the cost by term (L-BFGS), or Jb, Jo and Jc
    inner_history: list[tuple[float, ...]] = field(default_factory=list)
    curvature: Curvature | None = None
    early: np.ndarray | None = None  # an iterate from before the search could sink into a narrow spike
    starts: int = 1
    hierarchical: Hierarchical | None = None  # of a marginal mode; it is kept even where a direction is flat
    probing: Probing | None = None  # likewise

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
