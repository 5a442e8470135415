"""`cycle`: windows in sequence."""

import contextlib
import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesda._checks import (
    finite,
    require_choice,
    require_count,
    require_feasible,
    require_positive,
    require_repeats,
    seed_of,
)
from bayesda._grids import aligned
from bayesda._progress import progress
from bayesda._workers import workers
from bayesda.cov._base import as_covariance
from bayesda.cov._explicit import covariance_for
from bayesda.cycling._checkpoint import Checkpoint
from bayesda.cycling._ensemble import EnsembleSmoother
from bayesda.cycling._estimate import Estimate, Row
from bayesda.cycling._method import Method
from bayesda.cycling._models import FunctionModel, Learnt, Model, Pool, SystemModel
from bayesda.cycling._record import Record, Timetable
from bayesda.cycling._results import RESERVED, as_dataset, shapes_of
from bayesda.cycling._variational import Variational
from bayesda.density._digests import Digests
from bayesda.errors import InputError
from bayesda.forward._arguments import as_numbers
from bayesda.forward._schedule import check_times
from bayesda.forward._systems import System
from bayesda.variational._result import Limits

_METHODS: dict[str, type[Method]] = {"4dvar": Variational, "ensemble": EnsembleSmoother}
_USUAL_MEMBERS = 40
_LEAST_FOR_THREADS = 2000  # numbers of a state
_LEAST_WINDOW = 1e-4  # seconds
_ROW_IN_MEMORY, _ROW_STORED = 100, 10  # numbers' worth of a window's results, beside its fields


def _require_windows(timetable: Timetable, end: float, kept: int) -> None:
    """Refuse too many windows. `kept` is the size of a state, or 0 if a checkpoint takes the fields."""
    count = max((end - timetable.t0 - timetable.window) / timetable.shift, 0) + 1
    row = _ROW_IN_MEMORY + 6 * kept if kept else _ROW_STORED  # three fields, each once more as they are joined
    require_feasible(
        f"{count:.3g} windows, {timetable.shift:g} apart from t0 = {timetable.t0:g} to {end:g},",
        "Check that t0, window and shift are in the unit of times. A checkpoint keeps large results on disk.",
        floats=count * row,
        seconds=count * _LEAST_WINDOW,
    )


def _require_members(members: int, size: int, localization: Any, method: str) -> None:
    """Refuse too large an ensemble. The square-root filter holds two matrices of members by members at each place."""
    places = int(getattr(localization, "shape", (1,))[0])
    matrices = 2 * places + 3 if method == "ensemble" else 0
    floats = 3 * members * size + matrices * members**2
    require_feasible(f"An ensemble of {members:,} members", "Use fewer.", floats=floats)
    if members and method == "4dvar":
        require_repeats("members", members)


def _model(system: Any, method: str, first: np.ndarray, params: Any, learnt: Learnt, shift: float) -> Model:
    if isinstance(system, System):
        return SystemModel(system, first, params, learnt, shift)
    if not callable(system) or hasattr(system, "free_RVs"):
        raise InputError("cycle takes an ODE, a Discrete system or a function first, and not a PyMC model.")
    if method != "ensemble":
        raise InputError('A plain function has no adjoint. Use method="ensemble", or make it an ODE or a Discrete.')
    return FunctionModel(system, first.shape, params, learnt)


def _fixed_state(method: Method) -> np.ndarray:
    root = method.cov.sqrt
    return method.background.ravel() + root.matvec(0.1 * np.cos(np.arange(root.shape[1])))


def _trial_run(method: Method, timetable: Timetable, start: float, state: np.ndarray) -> np.ndarray | None:
    """What the model makes of a state in the window from `start`."""
    later = [start + (timetable.window or timetable.shift)]
    try:
        return np.nan_to_num(method.model.run_one(start, later, state.copy(), method.learnt.guess), posinf=0, neginf=0)
    except InputError:  # a forcing need not reach back to t0 when a cycle goes on
        return None


def _probe(
    method: Method, record: Record, fixed: np.ndarray, start: float, analysis: np.ndarray
) -> list[np.ndarray | None]:
    """The model at one `fixed` state; and the model and the operator where the cycle has really been."""
    runs = [_trial_run(method, record.timetable, start, state) for state in (fixed, analysis.ravel())]
    return [*runs, record.predicted(analysis)]


def _fingerprint(method: Method, timetable: Timetable, fixed: np.ndarray) -> dict[str, np.ndarray]:
    """What the model and the covariances do to one vector. Unlike a hash, it outlasts an upgrade."""
    state = method.background.ravel()
    found = {"background": state, "params": method.learnt.guess, "params_sd": method.learnt.sd}
    for name, own in {
        "cov": method.cov,
        "model_error_cov": method.error_cov,
        "localization": method.localization,
        "balance": method.balance,
    }.items():
        found[name] = np.zeros(0) if own is None else np.asarray(own @ np.cos(np.arange(own.shape[1])))
    first = _trial_run(method, timetable, timetable.t0, fixed)
    return found if first is None else found | {"model": first}


def _run(method: Method, record: Record, seed: int, store: Checkpoint | None, bar: bool | None) -> tuple[Any, Estimate]:
    """All windows' results by name, and the last analysis. A window's random numbers go by its number alone."""
    done, analysis = store.resume(record, method.background) if store else (0, None)
    estimate = analysis or method.first(record.timetable.t0, np.random.default_rng([seed, 0]))
    rows, rng = list[Row](), np.random.default_rng(0)
    is_random = method.error_cov is not None or isinstance(method, Variational)
    with progress("cycle", max(record.count - done, 0), bar) as advance:
        for number in range(done, record.count):
            span, rng = record.span(number), np.random.default_rng([seed, 1, number]) if is_random else rng
            background = estimate.moved_to(span.start, method.model, method.pool) if number else estimate
            estimate, row = method.analyse(background, span, rng)
            if store:
                store.add(number, span, span.digest(method.background), row, estimate)
            else:
                rows.append(row)
            advance(1)
    if store:
        return store.results(shapes_of(method)), estimate
    shapes = shapes_of(method)
    return {n: np.reshape([row[n] for row in rows], (len(rows), *shapes.get(n, ()))) for n in rows[0]}, estimate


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
    inflation: float = 1.0,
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
    window has used, so each counts once. The model is compiled once for all of them.

    Parameters
    ----------
    system : ODE, Discrete or callable
        With ``method="ensemble"`` it may be any function ``(state, start, end)`` that returns the state at `end`. If
        `params` is given, that is its fourth argument.
    times : array_like
        The times of the observations, in order.
    values : array_like with time first, or a list of arrays
        NaN is a missing value. With a list of operators, the arrays may differ in length, or be empty.
    sd : float, array_like or list
        One for all, one for each element of a time's values, or an entry for each time.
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
    members : int
        The ensemble's size; 40 by default with ``method="ensemble"``. In 4D-Var the members assimilate perturbed
        observations, and make the covariance a `cov.Hybrid`.
    ensemble_weight, localization, balance
        As for `cov.Hybrid` and `cov.Ensemble`. The ensemble method takes only `localization`: each place then has its
        own analysis, in which that correlation weighs the observations.
    inflation : float
        Multiplies the members' departures, and the learnt parameters' spread, after each analysis.
    max_iterations, inner_iterations, tolerance
        As for `find_map`, for each window.
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the members run.
    progressbar : bool, optional
    method : {"4dvar", "ensemble"}
        Incremental 4D-Var; or the square-root filter and the iterative ensemble smoother, which need no derivative.
    params_sd : dict, optional
        The parameters to learn, each with the standard deviation of its value in `params`.
    model_error_cov : cov.Covariance, optional
        The weak constraint: the covariance of the error that the state gains in a unit of time. What has built up is
        added at each of `times`, and at each window's end.
    checkpoint : path, optional
        A file that takes the results as they come. The same call resumes from it, and goes on if later observations
        have been added. Large results are read from it when they are used, so keep it.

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
    require_choice("method", method, _METHODS)
    if shift is None and window == 0:
        raise InputError("With a window of 0, shift must be given: the time from one analysis to the next.")
    shift = window if shift is None else shift
    for name, number in {"shift": shift, "window": window or 1, "inflation": inflation, "tolerance": tolerance}.items():
        require_positive(name, number)
    for name, count in {"max_iterations": max_iterations, "inner_iterations": inner_iterations}.items():
        require_count(name, count)
    members = members or (_USUAL_MEMBERS if method == "ensemble" else 0)
    if members:
        require_count("members", members, 2)
    if method == "ensemble" and balance is not None:
        raise InputError('balance is for the hybrid covariance of 4D-Var. Leave it out with method="ensemble".')
    cov, learnt = as_covariance(cov), Learnt(params, params_sd)
    if taken := RESERVED.intersection(learnt.shapes):
        raise InputError(f"The result has its own {sorted(taken)}. Give the learnt parameter another name.")
    background = aligned(background, cov.like, "The background and its covariance")
    first, times = finite(background, "The background"), as_numbers(times, "times")
    check_times(t0, times)
    timetable = Timetable(float(t0), float(window), float(shift))
    _require_windows(timetable, float(times[-1]), first.size if checkpoint is None else 0)
    _require_members(int(members), first.size, localization, method)
    model, static = (
        _model(system, method, first, params, learnt, shift),
        covariance_for(cov, first.shape, "The background"),
    )
    if model_error_cov is not None:
        model_error_cov = covariance_for(as_covariance(model_error_cov, "model_error_cov"), first.shape, "The state")
    like = background if isinstance(background, xr.DataArray) else static.like
    values = aligned(values, like, "values and the background") if operator is None else values
    sd = aligned(aligned(sd, like if operator is None else None, "sd and the background"), values, "sd and values")
    limits = Limits(max_iterations, inner_iterations, tolerance)
    record = Record(timetable, times, values, sd, operator, first, needs_derivatives=method == "4dvar")
    threads = first.size > _LEAST_FOR_THREADS and isinstance(system, System)

    with workers(executor, threads) as executor_in_use, contextlib.ExitStack() as cleanup:
        pool = Pool(executor_in_use, executor is not None) if executor is not None or threads else None
        chosen = _METHODS[method](
            model=model,
            background=first,
            cov=static,
            learnt=learnt,
            error_cov=model_error_cov,
            members=int(members),
            inflation=float(inflation),
            localization=localization,
            balance=balance,
            ensemble_weight=ensemble_weight,
            limits=limits,
            pool=pool,
        )
        store = None
        if checkpoint is not None:
            fixed = _fixed_state(chosen)
            probe = functools.partial(_probe, chosen, record, fixed)
            store = cleanup.enter_context(contextlib.closing(Checkpoint(checkpoint, probe)))
        seed = store.settings["seed"] if store and store.settings and random_seed is None else seed_of(random_seed)
        if store:
            numbers = {"members": members, "inflation": inflation, "ensemble_weight": ensemble_weight}
            numbers |= vars(timetable) | {"tolerance": tolerance}
            numbers |= {"max_iterations": max_iterations, "inner_iterations": inner_iterations}
            settings = {name: float(value) for name, value in numbers.items()} | {"method": method, "seed": seed}
            settings["learnt"] = list(learnt.shapes)
            model.describe(digests := Digests())
            record.describe(digests)
            store.agree(settings, _fingerprint(chosen, timetable, fixed), digests.makeup(), cycle.__kwdefaults__ or {})
        results, last = _run(chosen, record, seed, store, progressbar)
        return as_dataset(results, chosen, last, timetable, like)
