"""Minima on a prior's bound, which lie so far out in PyMC's unconstrained space that they have lost their slope."""

from typing import NamedTuple

import numpy as np

from bayesda.assessment._descent import Cost
from bayesda.density._density import Density

_REACHES = np.arange(6.0, 36, 2)  # from the initial point, on a log or a logit axis; by the last, rounding has set in
_LONGEST_STEP = (
    2.0  # on such an axis; a longer one may leap the minimum, and land on a bound with no slope to return by
)
_NO_RISE = 1e-4


class Bounded(NamedTuple):
    """The `places` of a vector whose priors have bounds, and the model's initial point there."""

    places: np.ndarray
    origins: np.ndarray

    @classmethod
    def of(cls, density: Density, free: np.ndarray) -> "Bounded":
        """Take the vector of these coordinates. A marginal mode is left as it is."""
        transforms, is_joint = density.graph.model.rvs_to_transforms, not density.structure.integrated
        has_bound = density.graph.mask(lambda term: not term.standard and transforms[term.variable] is not None)
        places = np.flatnonzero(has_bound[free] & is_joint)
        return cls(places, density.structure.first_point[free][places] if places.size else np.zeros(0))

    def drawn_in(self, cost: Cost, x: np.ndarray) -> np.ndarray:
        """Return a point of the same cost, a little way off any bound; or x itself, if it is on none."""
        for place, origin in zip(self.places, self.origins, strict=True):
            for reach in _REACHES[np.abs(x[place] - origin) > _REACHES]:
                nearer = x.copy()
                nearer[place] = origin + np.copysign(reach, x[place] - origin)
                if cost(nearer)[0] < cost(x)[0] + _NO_RISE:
                    x = nearer
                    break
        return x

    def safe_share(self, step: np.ndarray) -> float:
        """Return how much of a step may be taken."""
        return _LONGEST_STEP / np.abs(step[self.places]).max(initial=_LONGEST_STEP)

    def curvatures(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A cost that falls towards a bound does so exponentially, with a curvature that Gauss-Newton's leaves out."""
        found = np.zeros(x.size)
        found[self.places] = (-gradient[self.places] * np.sign(x[self.places] - self.origins)).clip(0)
        return found
