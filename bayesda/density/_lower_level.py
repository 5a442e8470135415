"""The lower level of a hierarchy as a least-squares problem, with the upper level held."""

import numpy as np

from bayesda.density._density import Density
from bayesda.density._linearisation import LeastSquares, Linearisation, moved_terms, refusal


def is_least_squares(density: Density) -> bool:
    """Say whether the lower level has standard Gaussian priors, and enters nothing else but Gaussian data."""
    terms, names = moved_terms(density), density.structure.integrated
    are_plain = all(term.gaussian and (term.kind != "Jb" or term.name in names) for term in terms)
    return are_plain and any(term.kind != "Jb" for term in terms) and not refusal(density, "dual")


class LowerLevel:
    """J = ½ ‖v‖² + ½ ‖residual(v)‖² plus a function of the upper level, where v is the flat vector's lower level."""

    def __init__(self, density: Density) -> None:
        self._problem = LeastSquares(density)
        self.is_lower = density.graph.mask(lambda term: term.name in density.structure.integrated)
        self.shape = self._problem.residual_count, int(self.is_lower.sum())

    def at(self, x: np.ndarray, lower: np.ndarray | None = None) -> Linearisation | None:
        """Linearise about a flat vector, with `lower` in place of its lower level. None if the cost is not finite."""
        if lower is not None:
            x = x.copy()
            x[self.is_lower] = lower
        return self._problem(x)
