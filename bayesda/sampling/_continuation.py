"""Carrying an expression of a model's runs on to new times.

The expression keeps the shapes that it was written with. It is fed the new states as many at a time as its window had,
which is right only if it treats each time alike and alone. That is tested, by feeding it its own states out of turn.
Under `each`, a row is only ever fed states of the individual to which it belongs.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Reshape

from bayesda._compat import plain
from bayesda.density._density import Density
from bayesda.density._prediction import Draws, evaluate_on_draws
from bayesda.errors import InputError
from bayesda.forward._integrator import Integrator
from bayesda.forward._members._population import Population
from bayesda.kernels._graphs import shape_of
from bayesda.kernels._ops import Forward, forward_nodes
from bayesda.kernels._roles import value_inputs
from bayesda.sampling._model_errors import Renewed

_TRIAL_DRAWS = 5

Renew = Callable[[Apply], Renewed | None]


def runs_and_populations(outputs: Sequence[Variable]) -> list[Apply]:
    """Return the calls of a system, and of its `each`, on which `outputs` depend."""
    return [node for node in forward_nodes(outputs) if isinstance(node.op.solver, Integrator | Population)]


def is_population(run: Apply) -> bool:
    return isinstance(run.op.solver, Population)


def _owners(density: Density, run: Apply) -> tuple[np.ndarray, int]:
    """The individual to which each row of a run belongs, and how many there are. A plain run is of one."""
    setting = density.fixed_value(run.inputs[1])
    return run.op.solver.owners(setting) if is_population(run) else (np.zeros(setting.size - 1, int), 1)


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


def _time_axis(name: str, whole: np.ndarray, out_of_turn: np.ndarray, turn: np.ndarray) -> int:
    slack = 1e-10 * np.abs(whole[np.isfinite(whole)]).max(initial=0)
    for axis in range(1, whole.ndim):
        if whole.shape[axis] == turn.size and np.allclose(out_of_turn, whole.take(turn, axis), 1e-8, slack, True):
            return axis
    raise _refusal(name)


def _refusal(name: str) -> InputError:
    return InputError(
        f"{name!r} cannot be carried on to new times: it is not the same function of the state at each output time. "
        "It may mix or pick times, or use values that are given only in the window. Forecast a deterministic that "
        "holds the runs themselves, and compute this from that ensemble."
    )


def run_to(
    density: Density, runs: Sequence[Apply], times: np.ndarray, draws: Draws, renew: Renew | None = None
) -> list[np.ndarray]:
    """Return each run's states by draw, time and individual."""
    longer, extra = [], dict[Variable, np.ndarray]()
    for run in runs:
        solver, setting = run.op.solver, density.fixed_value(run.inputs[1])
        setting = solver.setting_at(setting, times) if is_population(run) else np.append(setting[0], times)
        if renew is not None and (own := renew(run)) is not None:
            longer.append(own.solver.apply(own.u, setting))
            extra |= own.extra
        else:
            longer.append(solver.apply(run.inputs[0], setting))
    paths = evaluate_on_draws(density, longer, draws, extra)
    return [path.reshape(len(path), times.size, -1, *path.shape[2:]) for path in paths]


def direct_runs(expression: Variable) -> list[Apply]:
    """Return the runs that an expression reads itself, and not only through another run."""
    runs = runs_and_populations([expression])
    direct = set(ancestors([expression], blockers=[run.outputs[0] for run in runs]))
    return [run for run in runs if run.outputs[0] in direct]


def _rows_by_individual(density: Density, runs: Sequence[Apply], name: str) -> list[np.ndarray]:
    (owners, count), *others = (_owners(density, run) for run in runs)
    if not all(np.array_equal(owners, own) and count == number for own, number in others):
        raise _refusal(name)
    sizes = np.bincount(owners, minlength=count)
    if not sizes.all():
        raise InputError(
            f"{name!r} has no row for member {sizes.argmin()} of each, so it cannot be carried on for that one. Give "
            "that member a time, or leave path out to forecast the states."
        )
    return np.split(np.argsort(owners, kind="stable"), sizes.cumsum()[:-1])


def carried_on(
    density: Density, expression: Variable, times: np.ndarray, draws: Draws, renew: Renew | None = None
) -> tuple[np.ndarray, int]:
    """Return the expression by draw, time and individual, and which of its own axes was that of time."""
    runs = direct_runs(expression)
    rows_of = _rows_by_individual(density, runs, expression.name)
    count, at_once = sum(map(len, rows_of)), min(map(len, rows_of))
    owner, slot, turn = np.empty((3, count), int)
    for individual, rows in enumerate(rows_of):
        owner[rows], slot[rows], turn[rows] = individual, np.arange(rows.size) % at_once, np.roll(rows, 1)
    stand_ins = {run.outputs[0]: run.outputs[0].type() for run in runs}
    fed = _with_stand_ins(expression, stand_ins, count)

    def feed(states: Sequence[np.ndarray], chosen: np.ndarray) -> np.ndarray:
        return evaluate_on_draws(density, [fed], draws, dict(zip(stand_ins.values(), states, strict=True)), chosen)[0]

    trial = {name: values[:_TRIAL_DRAWS] for name, values in draws.items()}
    whole, *own_states = evaluate_on_draws(density, [expression, *stand_ins], trial)
    out_of_turn = feed([states[:, turn] for states in own_states], np.arange(len(whole)))
    axis = _time_axis(expression.name, whole, out_of_turn, turn)

    members, batches = len(next(iter(draws.values()))), -(-times.size // at_once)
    when = np.minimum(at_once * np.arange(batches)[:, None] + slot, times.size - 1)  # by batch and row
    paths = run_to(density, runs, times, draws, renew)
    states = [path[:, when, owner].reshape(-1, count, *path.shape[3:]) for path in paths]
    values = np.moveaxis(feed(states, np.repeat(np.arange(members), batches)), axis, 1)
    values = values[:, np.column_stack([rows[:at_once] for rows in rows_of])]
    return values.reshape(members, -1, *values.shape[2:])[:, : times.size], axis - 1
