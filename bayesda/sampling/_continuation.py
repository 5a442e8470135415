"""Carrying an expression of a model's runs on to new times.

The expression keeps the shapes that it was written with. It is fed the new states as many at a time as its window had,
which is right only if it treats each time alike and alone. That is tested, by feeding it its own states out of turn.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Reshape

from bayesda._compat import plain
from bayesda.density._density import Density
from bayesda.density._prediction import Draws, evaluate_on_draws
from bayesda.errors import InputError
from bayesda.forward._integrator import runs_behind
from bayesda.kernels._graphs import shape_of
from bayesda.kernels._ops import Forward
from bayesda.kernels._roles import value_inputs

_TRIAL_DRAWS = 5


def _with_stand_ins(expression: Variable, stand_ins: Mapping[Variable, Variable], count: int) -> Variable:
    """What has no axis of `count` times, such as a first value, a mean or a later run's start, keeps its window."""
    rebuilt = dict(stand_ins)
    for node in toposort([expression], blockers=list(stand_ins)):
        if not any(variable in rebuilt for variable in value_inputs(node)):
            continue
        shapes = [shape_of(plain(output)) for output in node.outputs if hasattr(output.type, "shape")]
        if count == 1 or isinstance(node.op, Reshape | Forward) or any(count in shape for shape in shapes):
            copy = node.clone_with_new_inputs([rebuilt.get(variable, variable) for variable in node.inputs])
            rebuilt |= dict(zip(node.outputs, copy.outputs, strict=True))
    return rebuilt.get(expression, expression)


def _time_axis(name: str, whole: np.ndarray, out_of_turn: np.ndarray, count: int) -> int:
    for axis in range(1, whole.ndim):
        expected, slack = np.roll(whole, 1, axis), 1e-10 * np.abs(whole[np.isfinite(whole)]).max(initial=0)
        if whole.shape[axis] == count and np.allclose(out_of_turn, expected, 1e-8, slack, equal_nan=True):
            return axis
    raise _refusal(name)


def _refusal(name: str) -> InputError:
    return InputError(
        f"{name!r} cannot be carried on to new times: it is not the same function of the state at each output time. "
        "It may mix or pick times, or use values that are given only in the window. Forecast a deterministic that "
        "holds the runs themselves, and compute this from that ensemble."
    )


def run_to(density: Density, runs: Sequence[Apply], times: np.ndarray, draws: Draws) -> list[np.ndarray]:
    """Each run's states at `times`, for each draw."""
    settings = [np.append(density.fixed_value(run.inputs[1])[0], times) for run in runs]
    longer = [run.op.solver.apply(run.inputs[0], setting) for run, setting in zip(runs, settings, strict=True)]
    return evaluate_on_draws(density, longer, draws)


def carried_on(density: Density, expression: Variable, times: np.ndarray, draws: Draws) -> tuple[np.ndarray, int]:
    """The expression by draw and time, and which of its own axes was that of time."""
    runs = runs_behind([expression])
    direct = set(ancestors([expression], blockers=[run.outputs[0] for run in runs]))
    runs = [run for run in runs if run.outputs[0] in direct]
    count, *other_counts = {density.fixed_value(run.inputs[1]).size - 1 for run in runs}
    if other_counts:
        raise _refusal(expression.name)
    stand_ins = {run.outputs[0]: run.outputs[0].type() for run in runs}
    fed = _with_stand_ins(expression, stand_ins, count)

    def feed(states: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
        return evaluate_on_draws(density, [fed], draws, dict(zip(stand_ins.values(), states, strict=True)), rows)[0]

    trial = {name: values[:_TRIAL_DRAWS] for name, values in draws.items()}
    whole, *own_states = evaluate_on_draws(density, [expression, *stand_ins], trial)
    out_of_turn = feed([np.roll(states, 1, axis=1) for states in own_states], np.arange(len(whole)))
    axis = _time_axis(expression.name, whole, out_of_turn, count)

    members, batches = len(next(iter(draws.values()))), -(-times.size // count)
    padded = np.minimum(np.arange(batches * count), times.size - 1)
    states = [path[:, padded].reshape(-1, count, *path.shape[2:]) for path in run_to(density, runs, times, draws)]
    values = np.moveaxis(feed(states, np.repeat(np.arange(members), batches)), axis, 1)
    return values.reshape(members, -1, *values.shape[2:])[:, : times.size], axis - 1
