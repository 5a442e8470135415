"""Missing observations. PyMC makes unknowns of them; here they drop out, and are drawn afterwards.

Leaving them out does not change the posterior, but keeping them would bias the MAP of their noise.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from bayesda._compat import model_view
from bayesda.kernels._graphs import shape_of, value_of
from bayesda.terms._observe import known_values


def gaps_of(model: pm.Model) -> list[Variable]:
    """The variables for missing observations on which nothing else depends."""
    names = {f"{rv.name.removesuffix('_observed')}_unobserved" for rv in model.observed_RVs}
    gaps = [rv for rv in model.free_RVs if rv.name in names]
    others = [rv for rv in [*model.basic_RVs, *model.potentials] if rv not in gaps]
    needed = {output for variable in ancestors(others) if variable.owner for output in variable.owner.outputs}
    return [rv for rv in gaps if rv not in needed]


def places_as_given(model: pm.Model, rv: Variable) -> tuple[str, np.ndarray] | None:
    """Return the user's name for observations that had gaps, and each given value's index in `rv`, or -1.

    Both PyMC and `observe` keep the values that are not missing, flat and in order. None if there were no gaps.
    """
    name = rv.name.removesuffix("_observed")
    if name != rv.name and {name, f"{name}_unobserved"} <= set(model.named_vars):
        marks = {rv: 1, model[f"{name}_unobserved"]: 0}
        stand_ins = {v: pt.constant(np.full(shape_of(v), mark, v.dtype)) for v, mark in marks.items()}
        known = value_of(graph_replace(model[name], stand_ins)) == 1
    elif (known := known_values(model, rv.name)) is None:
        return None
    else:
        name = rv.name
    return name, np.where(known, known.cumsum().reshape(known.shape) - 1, -1)


def as_given(model: pm.Model, rv: Variable, values: np.ndarray, fill: float) -> tuple[str, np.ndarray]:
    """Give values, whose last axes are those of `rv`, the name and the shape of the user's observations."""
    if (given := places_as_given(model, rv)) is None:
        return rv.name, values
    name, places = given
    return name, np.where(places < 0, fill, values[..., places])


def readers_of(model: pm.Model, gaps: list[Variable]) -> list[Variable]:
    return [variable for variable in model.deterministics if not set(gaps).isdisjoint(ancestors([variable]))]


def without(model: pm.Model, gaps: list[Variable]) -> pm.Model:
    """A view of the model without `gaps`, and without the repeats that PyMC 5's posterior predictive leaves."""
    observed = list(dict.fromkeys(model.observed_RVs))
    if not gaps and observed == model.observed_RVs:
        return model
    dropped = readers_of(model, gaps)
    free, kept = [rv for rv in model.free_RVs if rv not in gaps], [v for v in model.deterministics if v not in dropped]
    return model_view(model, observed_RVs=observed, free_RVs=free, deterministics=kept)
