"""Carrying a `Trajectory` on from its last state, with new errors."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayesda.density._density import Density
from bayesda.density._prediction import Draws, evaluate_on_draws
from bayesda.errors import InputError
from bayesda.kernels._graphs import substituted
from bayesda.kernels._ops import forward_nodes
from bayesda.terms._trajectory import TrajectoryRV

_SAME_TIME = 1e-6  # as a share of the shortest interval


def trajectory_of(model: pm.Model, path: str | None) -> Variable | None:
    """Return the one that is to be carried on, if any is."""
    found = [rv for rv in model.free_RVs if isinstance(rv.owner.op, TrajectoryRV)]
    if path is None and len(found) + len(forward_nodes(model.basic_RVs)) * bool(found) > 1:
        raise InputError(f"The model has more than one path. Choose one, such as path={found[0].name!r}.")
    if path is None or path not in model.named_vars:
        return found[0] if found and path is None else None
    if model[path] not in found and (read := [rv.name for rv in ancestors([model[path]]) if rv in found]):
        raise InputError(f"{path!r} reads a Trajectory. Forecast path={read[0]!r}, and compute it from that ensemble.")
    return model[path] if model[path] in found else None


def _in_this_model(model: pm.Model, tensors: list[Variable]) -> list[Variable]:
    """A model that `pm.do` has copied has its own variable for each name."""
    named = [own for own in ancestors(tensors) if own.name in model.named_vars and own is not model[own.name]]
    return substituted(tensors, {own: own.type.filter_variable(model[own.name].astype(own.dtype)) for own in named})


def trajectory_at(
    density: Density, rv: Variable, times: np.ndarray, draws: Draws, rng: np.random.Generator
) -> np.ndarray:
    """Return its states by draw and time."""
    op, process = rv.owner.op, rv.owner.op.process
    known = np.append(process.t0, process.times)
    end, step, slack = known[-1], known[-1] - known[-2], _SAME_TIME * np.diff(known).min()
    later = np.union1d(np.arange(end + step, times.max(), step), times[times > end + slack])
    later = later[np.diff(later, prepend=end) > slack]
    first, states = evaluate_on_draws(density, [op.dist_params(rv.owner)[0], rv], draws)
    parts = [first[:, None], states]
    if later.size:
        law, tensors = process.law(op.law.parameters[0].type(), np.append(end, later[:-1]), later)
        values = evaluate_on_draws(density, _in_this_model(density.graph.model, tensors), draws) if tensors else []
        parts.append(np.array([law.draw(rng, own) for own in zip(states[:, -1], *values, strict=True)]))
    known = np.append(known, later)
    rows = known.searchsorted(times - slack).clip(max=known.size - 1)
    if (between := times[~(np.abs(known[rows] - times) <= 2 * slack)]).size:
        raise InputError(
            f"{rv.name!r} has no state at {between[0]:g}. Within its record, ask only for t0 and its own times; or "
            "add that time to them, and fit again."
        )
    return np.concatenate(parts, axis=1)[:, rows]
