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
from bayesda.density._prediction import Draws
from bayesda.errors import InputError, NumericalError, warn
from bayesda.forward._arguments import as_numbers
from bayesda.forward._integrator import runs_behind
from bayesda.sampling._continuation import carried_on, run_to
from bayesda.variational._analysis import Analysis, solution_of


def _only_run(model: pm.Model) -> Apply:
    runs = runs_behind([*model.basic_RVs, *model.deterministics, *model.potentials])
    if len(runs) != 1:
        raise InputError(
            f"forecast carries on one run of an ODE or a Discrete system, but found {len(runs)}. Name what you want "
            'carried on with pm.Deterministic("path", ...), and pass path="path".'
        )
    return runs[0]


def _name_of(model: pm.Model, run: Apply) -> str | None:
    """That of the deterministic that holds the run's path, if there is one."""
    path = run.outputs[0]
    return next((v.name for v in model.deterministics if path in [v, *v.owner.inputs] and v.ndim == path.ndim), None)


def _ensemble(density: Density, path: str | None, times: np.ndarray, draws: Draws) -> tuple[np.ndarray, list[str]]:
    """By member and time, with the names of its other dimensions."""
    model = density.graph.model
    if path is None:
        run = _only_run(model)
        (ensemble,), time_axis, path = run_to(density, [run], times, draws), 0, _name_of(model, run)
    elif path not in model.named_vars:
        raise InputError(f"The model has no variable {path!r}. Name the path with pm.Deterministic.")
    elif not runs_behind([model[path]]):
        raise InputError(f"{path!r} holds no run of an ODE or a Discrete system, so there is nothing to carry on.")
    else:
        ensemble, time_axis = carried_on(density, model[path], times, draws)
    declared = list(model.named_vars_to_dims.get(path, [None] * (ensemble.ndim - 1)))
    del declared[time_axis]
    return ensemble, [dim or f"state_dim_{axis}" for axis, dim in enumerate(declared)]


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
        The name of a deterministic to carry on in place of the state: any function of one or more runs that treats
        each output time alike. It is needed if the model has several runs.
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
    times = np.atleast_1d(as_numbers(times, "times"))
    ensemble, dims = _ensemble(density, path, times, pooled_draws(posterior, list(graph.named), members))

    finite = np.isfinite(ensemble).reshape(len(ensemble), -1).all(axis=1)
    if not finite.any():
        raise NumericalError("Every member overflowed or failed. Shorten the forecast, or try a smaller dt.")
    if not finite.all():
        warn(f"{(~finite).sum()} of {finite.size} members overflowed and are left out, so the bands are too narrow.")
    coords = {dim: list(labels) for dim in dims if (labels := graph.model.coords.get(dim)) is not None}
    array = xr.DataArray(ensemble[finite], coords | {"time": times}, ("member", "time", *dims))
    summaries = {
        "mean": array.mean("member"),
        "sd": array.std("member"),
        "bands": array.quantile(sorted(quantiles), "member"),
    }
    return xr.Dataset({"ensemble": array, **summaries})
