"""The cost as a weighted least-squares problem about a point, seen only through products."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda.density._density import Density
from bayesda.density._jacobian import Jacobian, Product
from bayesda.density._terms import KINDS, Term, given_the_upper_level
from bayesda.errors import InputError


@dataclass
class Linearisation:
    """J(x + δ) ≈ ½ Σ precision (offset + δ)² + ½ ‖residual + G δ‖², up to a constant.

    The first sum is over the standardised priors; `precision` is zero on other coordinates. `residual` and G
    hold every other term, scaled by its errors and by the root of its robust weight.
    """

    costs: np.ndarray  # Jb, Jo and Jc at x
    offset: np.ndarray
    precision: np.ndarray
    residual: np.ndarray
    kinds: np.ndarray  # for each residual, its index in `costs`
    tangent: Product
    adjoint: Product

    @property
    def cost(self) -> float:
        return float(self.costs.sum())

    @functools.cached_property
    def blocks(self) -> list[tuple[int, slice]]:
        """The runs of residuals of one kind."""
        starts = np.flatnonzero(np.diff(self.kinds, prepend=-1, append=-1))
        return [(self.kinds[start], slice(start, stop)) for start, stop in itertools.pairwise(starts)]

    def gradient(self) -> np.ndarray:
        return self.precision * self.offset + self.adjoint(self.residual)

    def hessian(self, direction: np.ndarray) -> np.ndarray:
        return self.precision * direction + self.adjoint(self.tangent(direction))


def moved_terms(density: Density) -> list[Term]:
    """Return all the terms; or those that integrated variables enter, with the other variables taken as known."""
    graph, names = density.graph, density.structure.integrated
    if not names:
        return graph.terms
    variables = {term.variable for term in graph.priors if term.name in names}

    def is_moved(tensor: Variable) -> bool:
        return not variables.isdisjoint(ancestors([tensor]))

    return [given_the_upper_level(graph.model, term, is_moved) for term in graph.terms if is_moved(term.variable)]


def refusal(density: Density, method: str) -> str | None:
    """Say why the incremental or the dual method cannot take the model, or its lower level, if it cannot."""
    for term in moved_terms(density):
        if term.refusal:
            return f"{term.name!r} {term.refusal}"
        if method == "dual" and term.kind == "Jb" and not term.standard:
            return f"{term.name!r} has no prior with a known mean and covariance, which the dual form inverts"
    lacking = [solver.label for solver in density.graph.solvers if not (solver.has_tangent and solver.has_adjoint)]
    return f"{lacking[0]} lacks a tangent or an adjoint" if lacking else None


class LeastSquares:
    """Linearises a model whose terms all have residuals.

    If some variables are integrated out, it is in those alone, which are the coordinates that are `moved`.
    """

    def __init__(self, density: Density, method: str = "incremental") -> None:
        if reason := refusal(density, method):
            raise InputError(
                f'method="{method}" cannot take this model: {reason}. It takes Normal, MvNormal, LogNormal, '
                'StudentT, Huber, Background and Penalty terms with known scales. Use method="lbfgs" or "auto".'
            )
        graph, terms = density.graph, moved_terms(density)
        self._graph, names = graph, density.structure.integrated or list(graph.slices)
        self.moved = graph.mask(lambda term: term.name in names) if density.structure.integrated else slice(None)
        self.rows: list[Term] = [term for term in terms if term.has_residual and not term.standard]
        self._priors = [term for term in terms if term.standard and term.name in names]

        def groups() -> list[list[Variable]]:
            residuals, costs, weights = map(list, zip(*graph.residuals(self.rows + self._priors), strict=True))
            count = len(self.rows)
            return [residuals[:count], weights[:count], residuals[count:], weights[count:], costs]

        self._jacobian = Jacobian(density, "least squares", groups, by=names)
        kinds = [KINDS.index(term.kind) for term in self.rows + self._priors]
        sizes = [int(np.prod(shape)) for shape in self._jacobian.forward.shapes[1]]
        self._term_kinds, self._row_kinds = kinds, np.repeat(np.array(kinds[: len(sizes)], int), sizes)

    @property
    def residual_count(self) -> int:
        return self._row_kinds.size

    def by_term(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """A vector with an entry for each residual, as an array for each term."""
        return dict(zip((term.name for term in self.rows), self._jacobian.forward.split(1, rows), strict=False))

    def shape_parameters(self, density: Density, family: str) -> np.ndarray:
        """Return Huber's k or Student's ν for each residual and then each coordinate; zero where the law is another."""
        parts = []
        for terms, shapes in ((self.rows, self._jacobian.forward.shapes[1]), (self._graph.priors, self._graph.shapes)):
            for term, shape in zip(terms, shapes, strict=True):
                is_chosen = term.family == family and (terms is self.rows or term.standard)
                value = density.fixed_value(term.shape_parameter) if is_chosen else 0.0
                parts.append(np.broadcast_to(value, shape).ravel())
        on_rows, on_coordinates = np.split(np.concatenate(parts).astype(float), [self._row_kinds.size])
        return np.concatenate([on_rows, on_coordinates[self.moved]])

    def weights(self, x: np.ndarray) -> np.ndarray:
        """Return each residual's robust weight at a point where the cost is finite."""
        linear = self._jacobian.at(x)
        assert linear is not None
        return linear[0][1]

    def _on_coordinates(self, values: np.ndarray) -> np.ndarray:
        if self._graph.all_standard:
            return values
        flat = np.zeros(self._graph.size)
        for term, part in zip(self._priors, self._jacobian.forward.split(3, values), strict=False):
            flat[self._graph.slices[term.name]] = part.ravel()
        return flat[self.moved]

    def __call__(self, x: np.ndarray) -> Linearisation | None:
        """None where the cost is not finite."""
        linear = self._jacobian.at(x)
        if linear is None or not np.isfinite(linear[0][-1]).all():
            return None
        (residual, weight, offset, precision, costs), tangent, adjoint = linear
        root, unweighted = np.sqrt(weight), (weight == 1).all()
        return Linearisation(
            np.bincount(self._term_kinds, costs, len(KINDS)),
            self._on_coordinates(offset),
            self._on_coordinates(precision),
            root * residual,
            self._row_kinds,
            tangent if unweighted else lambda direction: root * tangent(direction),
            adjoint if unweighted else lambda cotangent: adjoint(root * cotangent),
        )


def is_linear(problem: Callable[[np.ndarray], Linearisation | None], x: np.ndarray) -> bool:
    """Whether the tangent at `x` predicts the residuals at distant points."""
    here = problem(x)
    for step in 3 * np.random.default_rng(0).normal(size=(3, x.size)):
        there = problem(x + step)
        if here is None or there is None:
            return False
        change = there.residual - here.residual
        if np.linalg.norm(change - here.tangent(step)) > 1e-8 * np.linalg.norm(change) + 1e-10:
            return False
    return True


def term_costs(density: Density, x: np.ndarray) -> np.ndarray:
    """Each term's cost at `x`: as 4D-Var counts it if its scale is known, else its negative log density."""
    terms = density.graph.terms
    costs = -density.run(density.value_kernel, x)[0][1:]
    costs[[term.family == "uniform" for term in terms]] = 0.0
    if known := [term for term in terms if term.has_residual]:
        function = density.compiled(
            "costs", lambda: density.compile_now([[cost for _, cost, _ in density.graph.residuals(known)]])
        )
        costs[[term.has_residual for term in terms]] = density.run(function, x)[0]
    return costs
