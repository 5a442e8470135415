"""`cycle`: 4D-Var windows in sequence."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from bayesda._checks import finite, require_count, require_positive
from bayesda._grids import aligned
from bayesda._progress import progress
from bayesda._workers import one_blas_thread, workers
from bayesda.cov._base import as_covariance
from bayesda.cov._ensemble import Ensemble, Hybrid
from bayesda.cov._explicit import covariance_for
from bayesda.errors import InputError, warn
from bayesda.forward._arguments import as_numbers
from bayesda.forward._schedule import check_times
from bayesda.forward._systems import System, bind_numbers
from bayesda.variational._observed import by_window, observations_by_time
from bayesda.variational._result import Limits
from bayesda.variational._window import Dynamics, Window

_MEMBER_TOLERANCE = 0.3  # a member only has to get the spread right


def _solve_member(window: Window | bytes, limits: Limits) -> np.ndarray:
    own = cloudpickle.loads(window) if isinstance(window, bytes) else window
    with one_blas_thread():
        return own.state(own.solve(limits).x)


def _perturbed_analyses(
    window: Window, members: np.ndarray, limits: Limits, rng: np.random.Generator, pool: Executor, remote: bool
) -> np.ndarray:
    """Each member assimilates its own perturbed observations, from its own background."""
    noises = [rng.normal(size=(len(members), item.values.size)) for item in window.observed]
    tasks = [
        replace(
            window,
            background=member,
            observed=[item.perturbed(noise[i]) for item, noise in zip(window.observed, noises, strict=True)],
        )
        for i, member in enumerate(members)
    ]
    rough = replace(limits, tolerance=max(limits.tolerance or 0, _MEMBER_TOLERANCE))
    return np.array(
        list(pool.map(_solve_member, map(cloudpickle.dumps, tasks) if remote else tasks, [rough] * len(tasks)))
    )


def cycle(
    system: System,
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
) -> xr.Dataset:
    """Run incremental 4D-Var window after window, each analysis giving the next background.

    Window k covers ``t0 + k shift`` to ``t0 + k shift + window``, and fits the observations in it that no earlier
    window has used, so each counts once. The model is compiled once for all of them.

    Parameters
    ----------
    system : ODE or Discrete
    times : array_like
        The times of the observations, in order.
    values : array_like with time first, or a list of arrays
        NaN is a missing value. With a list of operators, the arrays may differ in length, or be empty.
    sd : float, array_like or list
        One for all, one for each element of a time's values, or an entry for each time.
    background : array_like
        The state at `t0`.
    cov : cov.Covariance
        The static covariance of the background at each window's start.
    t0, window : float
        A window of 0 is 3D-Var.
    shift : float, optional
        From one window's start to the next. By default, `window`.
    params : dict, optional
        Numbers and forcings, as for ``system.simulate``. To estimate a parameter, make it part of the state.
    operator : callable, matrix, or list of matrices, optional
        ``operator(x)`` in `pm.math` operations; a matrix, sparse or not, on the flat state; or a matrix for each
        time. By default the state itself is observed.
    members : int
        The size of an ensemble of perturbed assimilations, which makes the covariance a `cov.Hybrid`.
    ensemble_weight, localization, balance
        As for `cov.Hybrid` and `cov.Ensemble`.
    inflation : float
        Multiplies the members' departures after each analysis; they are then centred on the analysis.
    max_iterations, inner_iterations, tolerance
        As for `find_map`, for each window.
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the members run.
    progressbar : bool, optional

    Returns
    -------
    xarray.Dataset
        Along `time`, each window's end: the `analysis` and the `background` there, the analysis at its `start`
        (`initial`), its `cost`, its number of `observations` and whether it `converged`; with members, `spread`.
    """
    if not isinstance(system, System):
        raise InputError("cycle takes an ODE or a Discrete system first, and not a PyMC model.")
    shift = window if shift is None else shift
    for name, number in {"shift": shift, "window": window or 1, "inflation": inflation, "tolerance": tolerance}.items():
        require_positive(name, number)
    for name, count in {"max_iterations": max_iterations, "inner_iterations": inner_iterations}.items():
        require_count(name, count)
    if members:
        require_count("members", members, 2)
    cov = as_covariance(cov)
    background = aligned(background, cov.like, "The background and its covariance")
    first, times = finite(background, "The background"), as_numbers(times, "times")
    check_times(t0, times)
    static = covariance_for(cov, first.shape, "The background")
    like = background if isinstance(background, xr.DataArray) else static.like
    limits, rng = Limits(max_iterations, inner_iterations, tolerance), np.random.default_rng(random_seed)
    integrator, u = bind_numbers(system, first, params, None)
    dynamics, state = Dynamics(integrator, u[first.size :]), first.ravel()
    values = aligned(values, like, "values and the background") if operator is None else values
    sd = aligned(aligned(sd, like if operator is None else None, "sd and the background"), values, "sd and values")
    windows = by_window(observations_by_time(times, values, sd, operator, first), t0, times[-1], window, shift)
    ensemble = np.array([state + static.sqrt.matvec(rng.normal(size=static.sqrt.shape[1])) for _ in range(members)])

    rows = []
    with workers(executor, threads=first.size > 2000) as pool, progress("cycle", len(windows), progressbar) as advance:
        for number, (start, observed) in enumerate(windows):
            covariance = static
            if members:
                flow = Ensemble(ensemble.reshape(members, *first.shape), localization, balance=balance)
                covariance = Hybrid(static, flow, ensemble_weight)
            problem = Window(dynamics, start, state, covariance.sqrt, observed)
            minimum = problem.solve(limits)
            initial = problem.state(minimum.x)
            row = {"initial": initial, "cost": minimum.cost, "converged": minimum.converged}
            row["observations"] = sum(np.count_nonzero(item.weights) for item in observed)
            for name, x in {"analysis": initial, "background": state}.items():
                row[name] = dynamics.run(x, start, start + window)
            if members:
                analyses = _perturbed_analyses(problem, ensemble, limits, rng, pool, executor is not None)
                ensemble = initial + inflation * (analyses - analyses.mean(axis=0))
                row["spread"] = np.std([dynamics.run(x, start, start + window) for x in ensemble], axis=0, ddof=1)
            if number + 1 < len(windows):
                state, *moved = (dynamics.run(x, start, windows[number + 1][0]) for x in (initial, *ensemble))
                ensemble = np.array(moved)
            rows.append(row)
            advance(1)
    return _dataset(rows, np.array([start for start, _ in windows]), window, first.shape, like)


def _dataset(
    rows: list[dict[str, Any]], starts: np.ndarray, window: float, shape: tuple[int, ...], like: Any
) -> xr.Dataset:
    labelled = like is not None and like.shape == shape
    dims = like.dims if labelled else tuple(f"state_dim_{axis}" for axis in range(len(shape)))
    result = xr.Dataset(coords={name: c for name, c in like.coords.items() if c.ndim} if labelled else {})
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        result[name] = ("time", values) if values.ndim == 1 else (("time", *dims), values.reshape(-1, *shape))
    if failures := int((~result["converged"]).sum()):
        warn(
            f"{failures} of {len(rows)} windows did not converge; `converged` marks them. Raise max_iterations or "
            "inner_iterations, or shorten the window."
        )
    return result.assign_coords(time=starts + window, start=("time", starts))
