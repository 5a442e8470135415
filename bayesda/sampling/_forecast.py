"""`forecast`: draws carried beyond the window, as an ensemble."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Apply

from bayesda._checks import require_count
from bayesda.density._density import Density
from bayesda.density._draws import pooled_draws
from bayesda.density._prediction import evaluate_on_draws
from bayesda.errors import InputError, NumericalError, warn
from bayesda.forward._arguments import as_numbers
from bayesda.forward._integrator import runs_behind
from bayesda.variational._analysis import Analysis, solution_of


def _run_of(model: pm.Model, path: str | None) -> Apply:
    if path is not None and path not in model.named_vars:
        raise InputError(f"The model has no variable {path!r}. Name the path with pm.Deterministic.")
    outputs = [*model.basic_RVs, *model.deterministics, *model.potentials] if path is None else [model[path]]
    runs = runs_behind(outputs)
    if not runs or (path is None and len(runs) > 1):
        raise InputError(
            f"forecast carries on one run of an ODE or a Discrete system, but found {len(runs)}. Name the one "
            'that you mean with pm.Deterministic("path", ...), and pass path="path".'
        )
    return runs[0]


def _state_dims(model: pm.Model, run: Apply) -> list[str]:
    """Those of the deterministic that names the run's path, if there is one."""
    path = run.outputs[0]
    name = next((v.name for v in model.deterministics if path in [v, *v.owner.inputs] and v.ndim == path.ndim), None)
    declared = list(model.named_vars_to_dims.get(name, [None] * path.ndim))[1:]
    return [dim or f"state_dim_{axis}" for axis, dim in enumerate(declared)]


def forecast(
    posterior: Any,
    times: Any,
    model: pm.Model | None = None,
    *,
    members: int = 500,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    path: str | None = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """Run the model's system to new times for each draw, with that draw's state, parameters and model error.

    No new model error is drawn. A `Forcing` must cover the new times, and one of kind "step" keeps its last
    value; to have its uncertainty in the forecast, give it knots beyond the window.

    Parameters
    ----------
    posterior : what `sample` returns, or an Analysis
        An analysis gives Laplace draws.
    times : array_like
        Inside the window or beyond it.
    model : pymc.Model, optional
        By default that of the analysis, or of the enclosing ``with`` block.
    members : int
        The most draws to use; they are evenly spaced.
    quantiles : sequence of float
    path : str, optional
        If the model runs a system more than once: the name of the deterministic that holds the run to carry on.
    random_seed : int or numpy.random.Generator, optional
        For Laplace draws.

    Returns
    -------
    xarray.Dataset
        `ensemble` by member and time, its `mean` and `sd`, and `bands` by quantile.
    """
    require_count("members", members)
    density = solution_of(posterior).density if isinstance(posterior, Analysis) else Density.of(model, jacobian=True)
    graph = density.graph
    if isinstance(posterior, Analysis):
        posterior = posterior.sample(members, random_seed=random_seed, var_names=list(graph.slices))
    run, times = _run_of(graph.model, path), np.atleast_1d(as_numbers(times, "times"))
    longer = run.op.solver.apply(run.inputs[0], np.append(density.fixed_value(run.inputs[1])[0], times))
    (ensemble,) = evaluate_on_draws(density, [longer], pooled_draws(posterior, list(graph.named), members))

    finite = np.isfinite(ensemble).reshape(len(ensemble), -1).all(axis=1)
    if not finite.any():
        raise NumericalError("Every member overflowed or failed. Shorten the forecast, or try a smaller dt.")
    if not finite.all():
        warn(f"{(~finite).sum()} of {finite.size} members overflowed and are left out, so the bands are too narrow.")
    dims = _state_dims(graph.model, run)
    coords = {dim: list(labels) for dim in dims if (labels := graph.model.coords.get(dim)) is not None}
    array = xr.DataArray(ensemble[finite], coords | {"time": times}, ("member", "time", *dims))
    summaries = {
        "mean": array.mean("member"),
        "sd": array.std("member"),
        "bands": array.quantile(sorted(quantiles), "member"),
    }
    return xr.Dataset({"ensemble": array, **summaries})
