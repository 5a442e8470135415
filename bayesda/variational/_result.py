"""What every minimiser takes and returns."""

from dataclasses import dataclass, field

import numpy as np

from bayesda.variational._gaussian import Curvature, Hierarchical

# Distances to the minimum, in posterior standard deviations.
_AIM, _ENOUGH, _ENOUGH_IF_STALLED = 1e-7, 1e-3, 3e-2
_LARGE = 2000
EARLY_ITERATION = 10


@dataclass(frozen=True)
class Limits:
    iterations: int
    inner_iterations: int = 300
    tolerance: float | None = None

    def aim(self, size: int) -> float:
        return self.tolerance or (_AIM if size <= _LARGE else _ENOUGH)

    def accepts(self, distance: float, stalled: bool) -> bool:
        """A search that rounding or an adaptive solver's noise has stalled is judged more leniently."""
        return distance <= max(self.tolerance or _ENOUGH, _ENOUGH_IF_STALLED if stalled else 0)


@dataclass
class Minimum:
    x: np.ndarray
    cost: float  # up to a constant that is the same for all starts
    converged: bool
    history: list[np.ndarray]  # for each iteration: the cost by term (L-BFGS), or Jb, Jo and Jc
    inner_history: list[tuple[float, ...]] = field(default_factory=list)
    curvature: Curvature | None = None
    stalled: bool = False
    early: np.ndarray | None = None  # an iterate from before the search could sink into a narrow spike
    starts: int = 1
    abandoned: bool = False  # on its way, as it could not have come near the best
    hierarchical: Hierarchical | None = None  # of a marginal mode; it is kept even where a direction is flat
