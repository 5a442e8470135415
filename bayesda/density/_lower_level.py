"""The lower level of a hierarchy as a least-squares problem, with the upper level held."""

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda.density._density import Density
from bayesda.density._jacobian import Jacobian
from bayesda.density._linearisation import Linearisation
from bayesda.density._terms import KINDS, Term, given_the_upper_level


def _data_terms(density: Density) -> list[Term]:
    """Return the terms that the lower level enters, beyond its own priors. There are none unless all is Gaussian."""
    graph, names = density.graph, density.structure.integrated
    lower = [term for term in graph.priors if term.name in names]
    variables = {term.variable for term in lower}

    def is_moved(tensor: Variable) -> bool:
        return not variables.isdisjoint(ancestors([tensor]))

    others = [term for term in graph.terms if term.name not in names and is_moved(term.variable)]
    others = [given_the_upper_level(graph.model, term, is_moved) for term in others]
    has_unit_priors = all(term.standard and term.gaussian for term in lower)
    has_derivatives = all(solver.has_tangent and solver.has_adjoint for solver in graph.solvers)
    is_gaussian = all(term.gaussian and term.kind != "Jb" for term in others)
    return others if has_unit_priors and has_derivatives and is_gaussian else []


def is_least_squares(density: Density) -> bool:
    return bool(_data_terms(density))


class LowerLevel:
    """J = ½ ‖v‖² + ½ ‖residual(v)‖² plus a function of the upper level, where v is the flat vector's lower level."""

    def __init__(self, density: Density) -> None:
        graph, names, terms = density.graph, density.structure.integrated, _data_terms(density)
        self.is_lower = graph.mask(lambda term: term.name in names)
        self._jacobian = Jacobian(
            density, "lower level", lambda: [[residual for residual, _, _ in graph.residuals(terms)]], by=names
        )
        self.shape = self._jacobian.forward.size(1), int(self.is_lower.sum())  # residuals and unknowns

    def at(self, x: np.ndarray, lower: np.ndarray | None = None) -> Linearisation | None:
        """Linearise about a flat vector, with `lower` in place of its lower level. None if the cost is not finite."""
        x = x.copy()
        x[self.is_lower] = lower = x[self.is_lower] if lower is None else lower
        if (linear := self._jacobian.at(x)) is None:
            return None
        (residual,), tangent, adjoint = linear
        with np.errstate(over="ignore"):
            costs = np.array([lower @ lower, residual @ residual, 0.0]) / 2
        if not np.isfinite(costs).all():
            return None
        kinds = np.full(residual.size, KINDS.index("Jo"))
        return Linearisation(costs, lower, np.ones(lower.size), residual, kinds, tangent, adjoint)
