"""Which variables of a model are the lower level of a hierarchy."""

import math

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, EulerMaruyamaRV, RandomWalkRV
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from bayesda._heuristics import (
    DENSE_LIMIT,
    FEWEST_EFFECTS,
    FEWEST_TO_FIT_THE_NOISE,
    LEAST_FOR_RICCATI,
    MOST_BESIDE_A_RECORD,
    MOST_UPPER_UNKNOWNS,
)
from bayesda.density._graph import ModelGraph
from bayesda.density._terms import WALKS_BY_STEPS, Term, floating_term
from bayesda.forward._integrator import Integrator
from bayesda.forward._members._population import Population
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


def _step_errors(graph: ModelGraph) -> set[str]:
    """Name the variables that have an element for each step of a long forcing, in a system of few states."""
    names = set()
    for run in graph.runs:
        trace = run.op.solver.trace if type(run.op.solver) is Integrator else None
        if trace is not None and trace.size <= MOST_BESIDE_A_RECORD:
            counts = {len(knots.times) - less for knots in trace.forcings for less in (0, 1)}
            inputs = set(ancestors(run.inputs, graph.model.free_RVs))
            names |= {
                term.name
                for term, shape in zip(graph.priors, graph.shapes, strict=True)
                if term.variable in inputs and any(n >= LEAST_FOR_RICCATI / 2 for n in counts.intersection(shape))
            }
    return names


def records_and_members(graph: ModelGraph) -> set[str]:
    """Name the variables that are likely to have a sparse Hessian: series, model errors and members' own values."""
    counts = {solver.member_count for solver in graph.solvers if isinstance(solver, Population)}
    pairs = zip(graph.priors, graph.shapes, strict=True)
    return _step_errors(graph) | {term.name for term, shape in pairs if _is_markov(term) or counts.intersection(shape)}


def lower_level(graph: ModelGraph, from_the_prior: bool = False) -> tuple[tuple[str, ...], list[str]]:
    """Name the effects or fields whose size, or whose data's noise, is itself unknown; and say why, or why not."""
    sizes = {term.name: math.prod(shape) for term, shape in zip(graph.priors, graph.shapes, strict=True)}
    errors = _step_errors(graph) if graph.size > DENSE_LIMIT else set()
    series = [t for t in graph.priors if _is_markov(t) or (t.name in errors and t.family != "laplace")]
    centred = series + [term for term in graph.priors if _is_centred(term, graph)]
    plain = [term for term in graph.priors if term.standard and term.gaussian and sizes[term.name] >= FEWEST_EFFECTS]
    lower = centred + [term for term in plain if _is_scaled(term.variable, graph) and not _scales_others(term, graph)]
    large = [term for term in plain if sizes[term.name] >= FEWEST_TO_FIT_THE_NOISE]
    if lower or any(term.kind == "Jo" and term.unknown_scale for term in graph.terms):
        lower += large
    names = tuple(name for name in sizes if name in {term.name for term in lower})
    upper_size = graph.size - sum(sizes[name] for name in names)
    if not names or not (upper_size or series):
        return (), []
    if upper_size > MOST_UPPER_UNKNOWNS:
        return (), [f"{list(names)} are not taken as a lower level, as over {MOST_UPPER_UNKNOWNS} unknowns are left."]
    reason = (
        f"{list(names)} are the lower level of a hierarchy, as they are a series, or their size or noise is unknown."
    )
    has_walks = any(isinstance(term.variable.owner.op, RandomWalkRV) for term in centred)
    return names + (WALKS_BY_STEPS,) * (from_the_prior and has_walks), [reason]


def _scales_others(term: Term, graph: ModelGraph) -> bool:
    """In a product of two variables, the smaller is the scale or the typical value."""
    sizes = [math.prod(shape) for shape in graph.shapes]
    own = sizes[graph.priors.index(term)]
    return term.family == "lognormal" or own < max(sizes) / 4
