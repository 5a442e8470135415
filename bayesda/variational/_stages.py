"""A window that is lengthened in stages, so that each stage starts near its minimum."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs

from bayesda._checks import finite, require_repeats
from bayesda.density._density import Density
from bayesda.errors import InputError
from bayesda.forward._integrator import Integrator, runs_behind


def shortened(density: Density, end: float, x: np.ndarray) -> Density:
    """The model with its runs stopped at `end`. Later states keep their values at `x`, so they pull on nothing."""
    slices, shapes = density.graph.slices, density.graph.shapes
    values = {name: x[part].reshape(shape) for (name, part), shape in zip(slices.items(), shapes, strict=True)}

    def edit(node: Apply) -> Variable | None:
        if not isinstance(node.op.solver, Integrator):
            return None
        (u, setting), path = node.inputs, node.outputs[0]
        free = [v for v in graph_inputs([u]) if v.owner is None and v.name in values and type(v) is pt.TensorVariable]
        held = node.op.solver.apply(clone_replace(u, {v: pt.constant(values[v.name]) for v in free}), setting)
        early = setting <= pt.maximum(end, setting[0])
        short = node.op.solver.apply(u, pt.switch(early, setting, pt.switch(early, setting, setting[0]).max()))
        return pt.switch(pt.shape_padright(early[1:], path.ndim - 1), short, pt.switch(pt.isinf(held), 1.0, held))

    return density.edited(edit)


def stage_ends(density: Density, stages: Any) -> list[float]:
    """The times at which the shortened windows end."""
    if np.ndim(stages) == 0:
        require_repeats("stages", stages)
        if stages == 1:
            return []
    settings = [density.fixed_value(run.inputs[1]) for run in runs_behind([t.variable for t in density.graph.terms])]
    if not settings:
        raise InputError("stages lengthen the window of an ODE or a Discrete system, but the model has neither.")
    first, last = min(s[0] for s in settings), max(s[-1] for s in settings)
    if np.ndim(stages) == 0:
        return list(np.linspace(first, last, stages + 1)[1:-1] + 1e-9 * (last - first))
    return sorted(end for end in finite(stages, "stages") if first <= end < last)
