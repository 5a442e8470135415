"""Tensors of a model, evaluated on draws of its own variables."""

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda.density._compiled import compile_groups
from bayesda.density._density import Density
from bayesda.errors import InputError


def evaluate_on_draws(
    density: Density, outputs: Sequence[Variable], draws: Mapping[str, np.ndarray]
) -> list[np.ndarray]:
    """Each output for each draw. `draws` holds variables by name, with the draw as the first axis."""
    model, named = density.graph.model, density.graph.named
    free = [variable for variable in model.free_RVs if variable.name in draws]
    # Deterministics stand in only for free variables that were not stored; recomputing them is safer.
    given = free if len(free) == len(model.free_RVs) else [named[name] for name in draws]
    reached = set(ancestors(outputs, blockers=given))
    if absent := [rv.name for rv in model.basic_RVs if rv in reached and rv not in given]:
        raise InputError(f"The draws do not hold {absent}, which this needs. Store them with var_names.")
    given = [variable for variable in given if variable in reached]
    count = len(next(iter(draws.values())))
    rows = np.concatenate([np.zeros((count, 0)), *(draws[v.name].reshape(count, -1) for v in given)], axis=1)
    inputs = [{variable: draws[variable.name].shape[1:] for variable in given}, density.data_group]
    function = compile_groups(inputs, [outputs], density.data)
    return function.split(0, density.each(function, rows)[0])
