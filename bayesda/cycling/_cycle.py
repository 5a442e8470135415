"""`cycle`: the window's model for a system that is observed at given times, with Gaussian errors."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import finite
from bayesda._grids import aligned
from bayesda.cov._balance import parts_of
from bayesda.cycling._checkpoint import is_version_1
from bayesda.cycling._loop import Cycle, run_windows
from bayesda.cycling._options import Options
from bayesda.cycling._record import Timetable, precision_of
from bayesda.cycling._series import Operator, Series
from bayesda.cycling._state import State
from bayesda.cycling._statement import Statement, Symbols
from bayesda.density._digests import Digests
from bayesda.errors import InputError
from bayesda.forward._arguments import as_numbers
from bayesda.forward._events import Event
from bayesda.forward._external import External
from bayesda.forward._forcing import Forcing
from bayesda.forward._schedule import check_times
from bayesda.forward._systems import System, bind_numbers
from bayesda.kernels._abi import Shape
from bayesda.terms._observe import observe
from bayesda.terms._rows import data

Priors = dict[str, tuple[np.ndarray, np.ndarray]]  # the guess and the sd of each learnt parameter


def _priors(params: Any, params_sd: Mapping[str, Any] | None) -> Priors:
    if not isinstance(params_sd, Mapping | None):
        raise InputError("params_sd is a dict of standard deviations, by the names in params.")
    found = {}
    for name, given in (params_sd or {}).items():
        if not isinstance(params, Mapping) or name not in params or isinstance(params[name], Forcing):
            raise InputError(f"params_sd names {name!r}, so params must be a dict with its first guess, in numbers.")
        found[name] = guess, sd = finite(params[name], f"params[{name!r}]"), finite(given, f"params_sd[{name!r}]")
        if sd.shape not in ((), guess.shape) or (sd <= 0).any():
            raise InputError(f"params_sd[{name!r}] must be one positive number, or one for each of its elements.")
    return found


def _external_run(function: Callable[..., Any], params: Any, shapes: dict[str, Shape], count: int) -> External:
    """Wrap a plain model. Its input holds the parts that `shapes` names, and it gives the state at `count` times."""
    parts, shape = parts_of(shapes), shapes["the state"]

    def run(u: np.ndarray) -> list[np.ndarray]:
        state, errors, error_times, times, *learnt = (u[part].reshape(shapes[name]) for name, part in parts.items())
        own = {**params, **dict(zip(list(shapes)[4:], learnt, strict=True))} if learnt else params
        found = {(begin := float(times[0])): state}
        for stop in sorted({*times.tolist(), *error_times[error_times <= times[-1]].tolist()} - {begin}):
            state = np.array(function(state.copy(), begin, stop, *[own] * (own is not None)), float)
            if state.shape != shape:
                raise InputError(f"The model must return a state of shape {shape}, but gave {state.shape}.")
            found[begin := stop] = state = state + errors[error_times == stop].sum(axis=0)
        return [found[time] for time in times[1:].tolist()]

    return External(run, shape=(count, *shape))


def _path(system: Any, params: Any, learnt: dict[str, Variable], window: Symbols, times: Variable) -> Variable:
    """Give the state at each of `times`, after any model error that is due then."""
    if isinstance(system, System):
        events = [Event(window.error_times, window.errors)] if window.errors.type.shape[0] else []
        return system(window.x0, times, {**params, **learnt} if learnt else params, t0=window.start, events=events)
    given = {"the state": window.x0, "its errors": window.errors, "their times": window.error_times}
    given |= {"its times": pt.concatenate([window.start[None], times])} | learnt
    run = _external_run(system, params, {name: own.type.shape for name, own in given.items()}, times.type.shape[0])
    return run(pt.concatenate([own.ravel() for own in given.values()]))


def _describe_system(digests: Digests, system: System, state: np.ndarray, params: Any, priors: Priors) -> None:
    """Add its graph and its parameters, but for its forcing."""
    learnt = {name: pytensor.shared(guess, shape=guess.shape) for name, (guess, _) in priors.items()}
    integrator, u = bind_numbers(system, state, {**params, **learnt} if learnt else params, None)
    digests.add_function_of("system", integrator.trace, integrator.method)
    for own in integrator.trace.parameters:
        if own.cursor is None:
            digests.add_graph(own.symbol.name, u[state.size + own.offset :][: math.prod(own.shape)])


def cycle(
    system: Any,
    times: Any,
    values: Any,
    sd: Any,
    *,
    background: Any,
    cov: Any,
    t0: float,
    window: float,
    shift: float | None = None,
    params: Any = None,
    operator: Any = None,
    members: int = 0,
    ensemble_weight: float = 0.8,
    localization: Any = None,
    balance: Any = None,
    inflation: float | str = 1.0,
    max_iterations: int = 30,
    inner_iterations: int = 100,
    tolerance: float = 0.03,
    random_seed: Any = None,
    executor: Any = None,
    progressbar: bool | None = None,
    method: str = "4dvar",
    params_sd: Mapping[str, Any] | None = None,
    model_error_cov: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Assimilate window after window, each analysis giving the next background.

    Window k covers ``t0 + k shift`` to ``t0 + k shift + window``, and fits the observations in it that no earlier
    window has used, so each counts once. This is `assimilate` for a system whose state is observed with Gaussian errors
    at given times.

    Parameters
    ----------
    system : ODE, Discrete or callable
        With ``method="ensemble"`` it may be any function ``(state, start, end)`` that returns the state at `end`. If
        `params` is given, that is its fourth argument.
    times : array_like
        The times of the observations, in order.
    values : array_like with time first, or a list of arrays
        NaN is a missing value. With a list of operators, the arrays may differ in length, or be empty.
    sd : float, array_like, list or cov.Covariance
        One for all, one for each element of a time's values, or an entry for each time; or the covariance of one time's
        errors.
    background : array_like
        The state at `t0`.
    cov : cov.Covariance
        Of the background: at every window's start in 4D-Var, and at `t0` for the first ensemble.
    t0, window : float
        A window of 0 is 3D-Var, or the ensemble filter.
    shift : float, optional
        From one window's start to the next. By default, `window`.
    params : dict, optional
        Numbers and forcings, as for ``system.simulate``.
    operator : callable, matrix, or list of matrices, optional
        ``operator(x)`` in `pm.math` operations; a matrix, sparse or not, on the flat state; or a matrix for each
        time. By default the state itself is observed. With ``method="ensemble"`` it may be any Python function.
    members, ensemble_weight, localization, balance, inflation, max_iterations, inner_iterations, tolerance
        As for `assimilate`; and so are `random_seed`, `executor`, `progressbar`, `method` and `checkpoint`.
    params_sd : dict, optional
        The parameters to learn, each with the standard deviation of its value in `params`.
    model_error_cov : cov.Covariance, optional
        The weak constraint: the covariance of the error that the state gains in a unit of time. What has built up is
        added at each of `times`, and at each window's end.

    Returns
    -------
    xarray.Dataset
        Along `time`, each window's end: the `analysis` and the `background` there, the analysis at its `start`
        (`initial`), its `cost`, its number of `observations` and whether it `converged`. In units of the
        observations' sd: `innovation_mean`, `innovation_rms`, `residual_rms` after the analysis, and `desroziers`, the
        mean product of the two misses, which is near 1 if `sd` is right. Each learnt parameter is there under its name,
        and its spread with ``_sd`` added. With members, also `spread`, and the `ensemble` at the last time, with each
        parameter's values under ``_ensemble``.
    """
    if not isinstance(system, System) and (not callable(system) or hasattr(system, "free_RVs")):
        raise InputError("cycle takes an ODE, a Discrete system or a function first. For a PyMC model, use assimilate.")
    if not isinstance(system, System) and method == "4dvar":
        raise InputError('A plain function has no adjoint. Use method="ensemble", or make it an ODE or a Discrete.')
    precision = 0.0 if is_version_1(checkpoint) else precision_of(times)  # its windows were cut with no such allowance
    timetable, priors = Timetable.of(t0, window, shift, precision), _priors(params, params_sd)
    state, times = State(background, cov, has_land=False), as_numbers(times, "times")
    check_times(t0, times)
    values = aligned(values, state.like, "values and the background") if operator is None else values
    sd = aligned(
        aligned(sd, state.like if operator is None else None, "sd and the background"), values, "sd and values"
    )
    observing = Operator(operator, state.shape, state.size, needs_derivatives=method == "4dvar")
    record = Series(timetable, times, values, sd, observing, state, state.size if checkpoint is None else 0)

    def build(own: Symbols) -> tuple[Variable, Variable]:
        own.columns |= {name: data(rows) for name, rows in record.columns(own.example).items()}
        learnt = {name: pm.Normal(name, guess, sd, shape=guess.shape) for name, (guess, sd) in priors.items()}
        count = own.rows.capacity
        if timetable.window:
            path = _path(
                system, params, learnt, own, pt.concatenate([own.columns["time"], own.start[None] + timetable.window])
            )
        else:
            path = pt.broadcast_to(own.x0, (count + 1, *state.shape))
        which = pt.switch(own.present > 0, own.columns["number"], -1)
        predicted = observing.apply(path[:-1].reshape((count, state.size)), which, record.width)
        observed = pt.switch(pt.isinf(own.columns["sd"]), np.nan, own.columns["values"])
        observe("the values", predicted, observed, own.columns["sd"], correlation=record.correlation)
        return path[-1], _path(system, params, learnt, own, own.following[None])[0]

    def describe(digests: Digests, _: Statement) -> None:
        if isinstance(system, System):
            _describe_system(digests, system, state.first.reshape(state.shape), params, priors)
        if observing.graph is not None:
            digests.add_graph("operator", observing.graph)

    options = Options(
        method,
        members,
        ensemble_weight,
        localization,
        balance,
        inflation,
        max_iterations,
        inner_iterations,
        tolerance,
        model_error_cov,
    )
    return run_windows(
        Cycle(build, record, state, list(priors), describe), options, random_seed, executor, progressbar, checkpoint
    )
