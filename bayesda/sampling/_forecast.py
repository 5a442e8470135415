"""`forecast`: draws carried beyond the window, as an ensemble."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Apply
from pytensor.graph.traversal import ancestors

from bayesda._checks import require_choice, require_count, require_feasible
from bayesda._compat import axis_and_operands, groups_of
from bayesda.density._datasets import data_groups, same_numbers
from bayesda.density._density import Density
from bayesda.density._draws import pooled_draws
from bayesda.density._prediction import Draws, read_from_draws
from bayesda.density._structure import given_or_enclosing
from bayesda.errors import InputError, NumericalError, warn
from bayesda.forward._arguments import as_numbers
from bayesda.sampling._continuation import carried_on, direct_runs, is_population, run_to, runs_and_populations
from bayesda.sampling._model_errors import Renewed, renewed
from bayesda.sampling._trajectory_forecast import trajectory_at, trajectory_of
from bayesda.terms._background import backgrounds_of
from bayesda.terms._dates import Calendar, as_dates, times_of
from bayesda.terms._labels import Labels, holder_of, labels_of
from bayesda.variational._analysis import Analysis, solution_of


def _all_runs(model: pm.Model) -> list[Apply]:
    return runs_and_populations([*model.basic_RVs, *model.deterministics, *model.potentials])


def _only_run(model: pm.Model) -> Apply:
    runs = _all_runs(model)
    if len(runs) != 1:
        raise InputError(
            f"forecast carries on one run of an ODE or a Discrete system, but found {len(runs)}. Name what you want "
            'carried on with pm.Deterministic("path", ...), and pass path="path".'
        )
    return runs[0]


def _present(model: pm.Model | None) -> Density:
    """The model with its data as they are now. `pm.do` may have left it no unknown, and a density needs one."""
    model = given_or_enclosing(model)
    if not model.free_RVs:
        with model.copy() as model:
            pm.Normal("unused by the forecast")
    return Density.of(model, jacobian=True)


def _present_for(fitted: Density) -> Density:
    """An analysis's own model with its data as they are now, but for t0, which is the time of the fitted state."""
    model, enclosing = fitted.graph.model, pm.Model.get_context(error_if_none=False)
    if enclosing is not None and enclosing.root.named_vars is not model.root.named_vars:
        warn("The forecast runs the analysis's own model, not that of this `with` block. Pass model= to choose.")
    joined = [run.inputs[1].owner for run in _all_runs(model) if run.inputs[1].owner is not None]
    behind_t0 = set(ancestors([axis_and_operands(node, 0)[1][0] for node in joined]))
    return _present(model).with_data({v: value for v, value in fitted.data.items() if v in behind_t0})


def _require_fresh(density: Density, outputs: list[Any], draws: Draws, posterior: Any) -> None:
    """A stored deterministic that stands in for its unknowns knows nothing of data that have changed since."""
    if isinstance(posterior, xr.Dataset):
        return
    model, then = density.graph.model, groups_of(posterior).get("constant_data", {})
    now = data_groups(density).get("constant_data", {})
    changed = [name for name in now if name not in then or not same_numbers(now[name], then[name])]
    for field in backgrounds_of(model).intersection(ancestors(outputs)):
        if field.name not in draws and (stale := [name for name in changed if model[name] in ancestors([field])]):
            raise InputError(
                f"The draws of the control of {field.name!r} were made before {stale} changed, and no longer give "
                f"that field. Have {field.name!r} among var_names."
            )
    for variable in read_from_draws(density, outputs, draws):
        is_unknown = variable in model.free_RVs or variable in backgrounds_of(model)
        behind = set() if is_unknown else set(ancestors([variable], blockers=model.free_RVs))
        if stale := [name for name in changed if model[name] in behind]:
            raise InputError(
                f"The draws of {variable.name!r} were made before {stale} changed, and the unknowns from which to "
                "compute it again were not stored. Sample without var_names."
            )


def _runs_of(model: pm.Model, path: str | None) -> list[Apply]:
    if path is not None and path not in model.named_vars:
        raise InputError(f"The model has no variable {path!r}. Name the path with pm.Deterministic.")
    runs = [_only_run(model)] if path is None else direct_runs(model[path])
    if not runs:
        raise InputError(f"{path!r} holds no run of an ODE or a Discrete system, so there is nothing to carry on.")
    return runs


def _calendar(density: Density, runs: list[Apply], carried: Any, labels: Labels) -> Calendar | None:
    """Give the dates of a run or a trajectory, by any dated axis of what is carried on."""
    times = density.fixed_value(runs[0].inputs[1])[1:] if runs else carried.owner.op.process.times
    calendars = (Calendar.of(times, labels.axis(axis)) for axis in range(len(labels.dims)))
    return None if any(map(is_population, runs)) else next(filter(None, calendars), None)


def _ensemble(
    density: Density,
    runs: list[Apply],
    path: str | None,
    times: np.ndarray,
    posterior: Any,
    members: int,
    model_error: str,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int]:
    """By member, time and individual; and which axis of the path was that of time."""
    model = density.graph.model
    inputs = [run.inputs[0] for run in runs]
    is_random = not set(model.free_RVs).isdisjoint(ancestors(inputs if path is None else [model[path]]))
    draws = (
        pooled_draws(posterior, list(density.graph.named), members)
        if is_random
        else {"": np.broadcast_to(0.0, members)}
    )
    count, state_size = len(next(iter(draws.values()))), runs[0].op.solver.trace.size
    require_feasible(f"{count:,} members at {times.size:,} times", "Use fewer.", floats=count * times.size * state_size)
    _require_fresh(density, inputs if path is None else [*inputs, *model[path].owner.inputs], draws, posterior)
    seed = rng.integers(2**62)  # runs that share a model error then get the same new values

    def renew(run: Apply) -> Renewed | None:
        return renewed(density, run, times.max(), draws, model_error, np.random.default_rng(seed))

    if path is None:
        return run_to(density, runs, times, draws, renew)[0], 0
    return carried_on(density, model[path], times, draws, renew)


def forecast(
    posterior: Any,
    times: Any,
    model: pm.Model | None = None,
    *,
    members: int = 500,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    path: str | None = None,
    random_seed: Any = None,
    model_error: str = "auto",
) -> xr.Dataset:
    """Run the model's system to new times for each draw, with that draw's state, parameters and model error.

    The model's data are taken as they are now, so `pm.set_data`, or a `model` made by `pm.do`, asks what if.

    A `Forcing` must cover the new times, and one of kind "step" keeps its last value. But a model error that was
    independent from step to step gets new draws from its prior, and so does a `Trajectory`.

    Parameters
    ----------
    posterior : what `sample` returns, or an Analysis
        An analysis gives Laplace draws.
    times : array_like
        Inside the window or beyond it. They may be dates, if the model's path has dates.
    model : pymc.Model, optional
        By default that of the analysis, which then keeps the `t0` of its fit; or that of the enclosing ``with`` block.
    members : int
        The most draws to use; they are evenly spaced.
    quantiles : sequence of float
    path : str, optional
        The name of a deterministic to carry on in place of the state: any function of one or more runs that treats
        each output time alike. It is needed if the model has several runs.
    random_seed : int or numpy.random.Generator, optional
        For Laplace draws and new model errors.
    model_error : {"auto", "draw", "hold"}
        What a step `Forcing` as the model error does after its last interval. "auto" draws new values if its prior is
        the same and independent at each step, and otherwise holds the last with a warning. An unknown step
        `Forcing` in `params` gets new values only with "draw".

    Returns
    -------
    xarray.Dataset
        `ensemble` by member and time, its `mean` and `sd`, and `bands` by quantile. The members of a
        system's `each` lie along `individual`. A field keeps its coordinates and units, and is NaN on land.
    """
    require_count("members", members)
    require_choice("model_error", model_error, ("auto", "draw", "hold"))
    rng = np.random.default_rng(random_seed)
    if isinstance(posterior, Analysis):
        fitted = solution_of(posterior).density
        density = _present_for(fitted) if model is None else _present(model)
        fields = sorted(field.name for field in backgrounds_of(fitted.graph.model))
        posterior = posterior.sample(members, random_seed=rng, var_names=[*fitted.graph.slices, *fields])
    else:
        density = _present(model)
    model = density.graph.model
    trajectory = trajectory_of(model, path)
    runs = [] if trajectory is not None else _runs_of(model, path)
    carried = trajectory if not runs else holder_of(model, runs[0].outputs[0]) if path is None else model[path]
    (labels,) = labels_of([carried], model, value=density.fixed_value)
    calendar, dates, has_members = (
        _calendar(density, runs, carried, labels),
        as_dates(times),
        any(map(is_population, runs)),
    )
    times = np.atleast_1d(as_numbers(times, "times")) if dates is None else times_of(dates, calendar)
    if runs:
        ensemble, time_axis = _ensemble(density, runs, path, times, posterior, members, model_error, rng)
    else:
        draws = pooled_draws(posterior, list(density.graph.named), members)
        ensemble, time_axis = trajectory_at(density, carried, times, draws, rng)[:, :, None], 0
    labels = labels.at_times(time_axis, times if dates is None else dates)
    dims = [dim or f"state_dim_{axis}" for axis, dim in enumerate(labels.dims[1:])]
    ensemble, dims = (ensemble, ["individual", *dims]) if has_members else (ensemble[:, :, 0], dims)
    has_land = labels.land is not None and not has_members
    water = xr.DataArray(~labels.land, dims=("time", *dims)) if labels.land is not None and has_land else True
    ensemble = np.where(water, ensemble, 0) if has_land else ensemble

    finite = np.isfinite(ensemble).reshape(len(ensemble), -1).all(axis=1)
    if not finite.any():
        raise NumericalError("Every member overflowed or failed. Shorten the forecast, or try a smaller dt.")
    if not finite.all():
        warn(f"{(~finite).sum()} of {finite.size} members overflowed and are left out, so the bands are too narrow.")
    coords: dict[str, Any] = dict(labels.coords)
    if has_members and model.coords.get("individual") is not None:
        coords["individual"] = list(model.coords["individual"])
    if calendar is not None and dates is None:
        coords["date"] = "time", calendar.dates(times)
    array = xr.DataArray(ensemble[finite], coords, ("member", "time", *dims))
    parts = {
        "ensemble": array,
        "mean": array.mean("member"),
        "sd": array.std("member"),
        "bands": array.quantile(sorted(quantiles), "member").assign_coords(array.coords),
    }
    result = xr.Dataset(
        {k: (part.where(water) if has_land else part).assign_attrs(labels.attrs) for k, part in parts.items()}
    )
    if "standard_name" in labels.attrs:
        result["sd"].attrs["standard_name"] += " standard_error"
    return result
