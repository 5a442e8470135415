"""Many draws at once from priors that do not depend on each other. One at a time they take milliseconds each."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from bayesda.density._graph import ModelGraph
from bayesda.density._terms import Term
from bayesda.kernels._graphs import interpreted, is_random

Sampler = Callable[[int, np.random.Generator], np.ndarray]


def _is_simple(term: Term) -> bool:
    op = term.variable.owner.op
    is_univariate = isinstance(op, RandomVariable) and op.ndim_supp == 0 and not isinstance(op, pm.Flat | pm.HalfFlat)
    return is_univariate and not any(map(is_random, op.dist_params(term.variable.owner)))


def _coordinates(graph: ModelGraph, term: Term, count: Variable) -> Variable:
    rv, transform = term.variable, graph.model.rvs_to_transforms[term.variable]
    draws = change_dist_size(rv, (count,), expand=True)
    values = transform.forward(draws, *rv.owner.inputs) if transform else draws
    return (values - term.centre) / term.scale if term.standard else values


def independent_sampler(graph: ModelGraph) -> Sampler | None:
    """A function of a count and a generator, which gives a row of coordinates for each draw; if the priors allow it."""
    others, count = [term for term in graph.priors if not (term.standard and term.gaussian)], pt.lscalar()
    if not all(map(_is_simple, others)):
        return None
    outputs = [_coordinates(graph, term, count) for term in others]
    generators = {v: v.type() for v in ancestors(outputs) if v.owner is None and isinstance(v.type, RandomType)}
    function = interpreted([count, *generators.values()], clone_replace(outputs, generators)) if others else None

    def sampler(number: int, rng: np.random.Generator) -> np.ndarray:
        rows = rng.normal(size=(number, graph.size))
        for term, values in zip(others, function(number, *rng.spawn(len(generators))) if function else (), strict=True):
            rows[:, graph.slices[term.name]] = values.reshape(number, -1)
        return rows

    try:
        sampler(1, np.random.default_rng(0))
    except NotImplementedError:  # a density with no way to draw from it
        return None
    return sampler
