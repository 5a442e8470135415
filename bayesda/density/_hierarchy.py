"""Which variables of a model are the lower level of a hierarchy."""

import math

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, EulerMaruyamaRV, RandomWalkRV
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

from bayesda._heuristics import FEWEST_EFFECTS, FEWEST_TO_FIT_THE_NOISE, MOST_UPPER_UNKNOWNS
from bayesda.density._graph import ModelGraph
from bayesda.density._terms import Term, floating_term
from bayesda.kernels._graphs import is_random, operation_name
from bayesda.kernels._ops import Forward
from bayesda.kernels._roles import value_inputs
from bayesda.terms._trajectory import TrajectoryRV

_MARKOV = (TrajectoryRV, RandomWalkRV, AutoRegressiveRV, EulerMaruyamaRV, pm.ICAR, pm.CAR)
_PRODUCTS = ("Mul", "Dot", "TrueDiv")


def _is_scaled(effects: Variable, graph: ModelGraph) -> bool:
    """Whether they meet another unknown in a product, before any solver has mixed the two."""
    of_effects, outputs = {effects}, [term.variable for term in graph.terms]
    for node in toposort(outputs, blockers=graph.model.free_RVs):
        inputs = value_inputs(node)
        if not of_effects.isdisjoint(inputs):
            others = [v for v in inputs if v not in of_effects and isinstance(v.type, pt.TensorType)]
            if operation_name(node.op) in _PRODUCTS and any(map(is_random, others)):
                return True
            if not isinstance(node.op, Forward) or node.op.solver.linear:
                of_effects.update(node.outputs)
    return False


def _is_markov(term: Term) -> bool:
    """Whether each element depends only on its neighbours, in time or on a map."""
    return isinstance(term.variable.owner.op, _MARKOV)


def _is_centred(term: Term, graph: ModelGraph) -> bool:
    floating = floating_term(graph.model, term.variable)
    return floating is not None and (is_random(floating.centre) or is_random(floating.scale))


def lower_level(graph: ModelGraph, from_the_prior: bool = False) -> tuple[tuple[str, ...], list[str]]:
    """Name the effects or fields whose size, or whose data's noise, is itself unknown; and say why, or why not."""
    sizes = {term.name: math.prod(shape) for term, shape in zip(graph.priors, graph.shapes, strict=True)}
    centred = [term for term in graph.priors if _is_centred(term, graph) or _is_markov(term)]
    plain = [term for term in graph.priors if term.standard and term.gaussian and sizes[term.name] >= FEWEST_EFFECTS]
    lower = centred + [term for term in plain if _is_scaled(term.variable, graph) and not _scales_others(term, graph)]
    large = [term for term in plain if sizes[term.name] >= FEWEST_TO_FIT_THE_NOISE]
    if lower or any(term.kind == "Jo" and term.unknown_scale for term in graph.terms):
        lower += large
    names = tuple(name for name in sizes if name in {term.name for term in lower})
    upper_size = graph.size - sum(sizes[name] for name in names)
    if not names or not (upper_size or any(map(_is_markov, centred))):
        return (), []
    if upper_size > MOST_UPPER_UNKNOWNS:
        return (), [f"{list(names)} are not taken as a lower level, as over {MOST_UPPER_UNKNOWNS} unknowns are left."]
    return names, [
        f"{list(names)} are the lower level of a hierarchy, as they are a series, or their size or noise is unknown."
    ]


def _scales_others(term: Term, graph: ModelGraph) -> bool:
    """In a product of two variables, the smaller is the scale or the typical value."""
    sizes = [math.prod(shape) for shape in graph.shapes]
    own = sizes[graph.priors.index(term)]
    return term.family == "lognormal" or own < max(sizes) / 4
