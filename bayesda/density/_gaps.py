"""Missing observations. PyMC makes unknowns of them; here they drop out, and are drawn afterwards.

Leaving them out does not change the posterior, but keeping them would bias the MAP of their noise.
"""

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda._compat import model_view


def gaps_of(model: pm.Model) -> list[Variable]:
    """The variables for missing observations on which nothing else depends."""
    names = {f"{rv.name.removesuffix('_observed')}_unobserved" for rv in model.observed_RVs}
    gaps = [rv for rv in model.free_RVs if rv.name in names]
    others = [rv for rv in [*model.basic_RVs, *model.potentials] if rv not in gaps]
    needed = {output for variable in ancestors(others) if variable.owner for output in variable.owner.outputs}
    return [rv for rv in gaps if rv not in needed]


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
