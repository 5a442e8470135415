"""Tensors of a model, and new draws of its variables, given draws of the others."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from bayesda._compat import plain, plain_graphs, with_dimensions_of
from bayesda.density._compiled import compile_groups
from bayesda.density._density import Density
from bayesda.errors import InputError
from bayesda.kernels._graphs import interpreted, shape_of
from bayesda.kernels._stabilising import stabilised
from bayesda.terms._background import backgrounds_of
from bayesda.terms._correlated import CorrelatedRV
from bayesda.terms._labels import labels_of

Draws = Mapping[str, np.ndarray]


def _stand_ins(variables: Sequence[Variable]) -> tuple[list[Variable], dict[Variable, Variable]]:
    """A plain input for each variable, and the replacements that put those in their place."""
    inputs = [plain(variable).type() for variable in variables]
    return inputs, {v: with_dimensions_of(v, own) for v, own in zip(variables, inputs, strict=True)}


def read_from_draws(
    density: Density, outputs: Sequence[Variable], draws: Draws, known: Collection[Variable] = ()
) -> list[Variable]:
    """Return the variables whose draws `outputs` need, apart from the `known` ones.

    A stored deterministic stands in only for unknowns that were not stored. Any other is computed again, since the
    data may have changed. A `Background` counts as an unknown, whose draws a change to its prior leaves alone.
    """
    model = density.graph.model
    stored = {variable for name, variable in density.graph.named.items() if name in draws}
    ends = {*model.basic_RVs, *known}
    lacking, stand_ins = set(model.free_RVs) - stored - set(known), set(model.free_RVs) & stored
    stand_ins |= stored & backgrounds_of(model)
    for node in toposort(outputs, blockers=[*ends, *stand_ins]):
        if not lacking.isdisjoint(node.inputs):
            stand_ins.update(stored.intersection(node.outputs))
            lacking.update(set(node.outputs) - stored)
    reached = list(ancestors(outputs, blockers=[*stand_ins, *ends]))
    if absent := [rv.name for rv in model.free_RVs if rv in lacking and rv in reached]:
        raise InputError(f"The draws do not hold {absent}, which this needs. Store them with var_names.")
    return [variable for variable in reached if variable in stand_ins and variable not in known]


def _with_land(density: Density, variable: Variable, values: np.ndarray) -> np.ndarray:
    """Results are NaN on land, where the model itself holds numbers that no unknown of the sea moves."""
    if not np.isnan(values).any():
        return values
    land = labels_of([variable], density.graph.model, value=density.fixed_value)[0].land
    return values if land is None else np.where(land, density.fixed_value(variable), values)


def evaluate_on_draws(
    density: Density,
    outputs: Sequence[Variable],
    draws: Draws,
    extra: Mapping[Variable, np.ndarray] | None = None,
    chosen: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Each output for each draw, or for each of the `chosen` draws.

    `draws` holds variables by name, with the draw as the first axis. `extra` holds any others, a row for each result.
    """
    chosen = np.arange(len(next(iter(draws.values())))) if chosen is None else chosen
    model, extra = density.graph.model, dict(extra or {})
    given = {variable: draws[variable.name][chosen] for variable in read_from_draws(density, outputs, draws, extra)}
    for variable, values in given.items():
        if values.shape[1:] != (shape := shape_of(plain(variable))):
            raise InputError(
                f"The draws of {variable.name!r} have shape {values.shape[1:]}, but the model now gives it {shape}. "
                "Fit the model again with its present data."
            )
    given = {variable: _with_land(density, variable, values) for variable, values in given.items()} | extra
    reached = set(ancestors(outputs, blockers=[*given, *model.observed_RVs]))
    inputs, replacements = _stand_ins(list(given))
    replacements |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in reached}
    graphs = stabilised(clone_replace([plain(output) for output in outputs], replacements, rebuild_strict=False))
    count = len(chosen)
    rows = np.concatenate([np.zeros((count, 0)), *(values.reshape(count, -1) for values in given.values())], axis=1)
    shapes = {own: values.shape[1:] for own, values in zip(inputs, given.values(), strict=True)}
    function = compile_groups([shapes, density.data_group], [graphs], density.data)
    return function.split(0, density.each(function, rows)[0])


def predictive_draws(density: Density, rv: Variable, draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """A new value of `rv` for each draw. What its distribution reads is compiled, and only its sampler interpreted.

    The sampler takes in the distributions that it wraps, as that of `pm.Censored` does.
    """
    others = [other for other in density.graph.model.basic_RVs if other is not rv and other in ancestors([rv])]
    inputs, replacements = _stand_ins(others)
    (drawn,) = plain_graphs([clone_replace(plain(rv), replacements)])
    generators = [v for v in ancestors([drawn]) if v.owner is None and isinstance(v.type, RandomType)]
    noisy, read = set(generators), dict[Variable, Variable]()
    for node in toposort([drawn]):
        if not noisy.isdisjoint(node.inputs):
            noisy.update(node.outputs)
            numeric = [v for v in node.inputs if isinstance(v.type, pt.TensorType) and not isinstance(v, Constant)]
            read |= {v: v.type() for v in numeric if v not in noisy and v not in read}
    fresh = {generator: generator.type() for generator in generators}
    sampler = interpreted([*read.values(), *fresh.values()], clone_replace(drawn, read | fresh))
    originals = {own: plain(other) for own, other in zip(inputs, others, strict=True)}
    arguments = _restored(list(read), originals)
    values = [v.astype(s.dtype) for v, s in zip(evaluate_on_draws(density, arguments, draws), read, strict=False)]
    count = len(next(iter(draws.values())))
    return np.array([sampler(*(v[i] for v in values), *rng.spawn(len(fresh))) for i in range(count)])


def _restored(outputs: Sequence[Variable], originals: Mapping[Variable, Variable]) -> list[Variable]:
    """`outputs` with the model's own variables put back; `clone_replace` would put copies of them."""
    rebuilt = dict(originals)
    for node in toposort(outputs):
        if any(variable in rebuilt for variable in node.inputs):
            copy = node.clone_with_new_inputs([rebuilt.get(variable, variable) for variable in node.inputs])
            rebuilt |= dict(zip(node.outputs, copy.outputs, strict=True))
    return [rebuilt.get(output, output) for output in outputs]


def log_likelihoods(density: Density, draws: Draws) -> dict[str, np.ndarray]:
    """The log density of each observation, for each draw. One with correlated errors is taken given the others."""
    model = density.graph.model
    if not model.observed_RVs:
        return {}
    unconstrained = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        unconstrained[model.rvs_to_values[rv]] = transform.forward(rv, *rv.owner.inputs) if transform else rv
    pointwise = _restored(density.graph.term_densities(model.observed_RVs), unconstrained)
    for number, rv in enumerate(model.observed_RVs):
        if isinstance(op := rv.owner.op, CorrelatedRV):
            pointwise[number] = op.given_the_others(model.rvs_to_values[rv], *op.dist_params(rv.owner))
    return dict(zip((rv.name for rv in model.observed_RVs), evaluate_on_draws(density, pointwise, draws), strict=True))
