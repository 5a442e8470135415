"""The posterior covariance of an analysis on the flat vector, by the quickest route that leaves nothing out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesda._heuristics import DENSE_LIMIT
from bayesda.assessment._curvatures import Curvatures
from bayesda.assessment._problem import Problem
from bayesda.density._jacobian import Product
from bayesda.errors import InputError
from bayesda.variational._solution import Solution


class Covariance(NamedTuple):
    multiply: Product
    draw: Callable[[np.random.Generator], np.ndarray]  # a departure from the analysis


def _of_laplace(solution: Solution) -> Covariance:
    gaussian = solution.gaussian
    return Covariance(
        lambda vector: gaussian.spread(gaussian.spread_transposed(vector)),
        lambda rng: gaussian.spread(rng.normal(size=solution.density.size)),
    )


def _of_gauss_newton(solution: Solution) -> Covariance | None:
    """Return None if that Hessian is too large to factorise, or would leave an unknown out."""
    try:
        problem = Problem(solution.density, solution.minimum.x, solution.scale)
        if problem.held or (here := problem.at(problem.start)) is None:
            return None
        hessian = Curvatures(problem, here).first
    except InputError:
        return None
    return Covariance(hessian.solve, hessian.draw)


def covariance_of(solution: Solution) -> Covariance:
    """The analysis's own has only some eigenpairs if the unknowns are many, and warns if they are too few."""
    graph = solution.density.graph
    if all(term.standard and term.gaussian for term in graph.terms):
        return Covariance(lambda vector: vector, lambda rng: rng.normal(size=graph.size))
    has_data = any(term.kind == "Jo" for term in graph.terms)
    is_large = graph.size > DENSE_LIMIT and solution.minimum.hierarchical is None
    return (has_data and is_large and _of_gauss_newton(solution)) or _of_laplace(solution)
