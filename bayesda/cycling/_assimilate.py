"""`assimilate`: a PyMC model of one window, fitted to window after window."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import names_or
from bayesda.cycling._loop import Cycle, run_windows
from bayesda.cycling._options import Options
from bayesda.cycling._state import State
from bayesda.cycling._statement import Statement, Symbols
from bayesda.cycling._table import Columns, Table
from bayesda.density._digests import Digests
from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor
from bayesda.forward._integrator import Integrator
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import is_fixed, shape_of
from bayesda.kernels._ops import forward_nodes


def _states(returned: Any, shape: Shape, is_pair: bool) -> tuple[Variable, Variable]:
    """Give the state at the window's end, and that at the next start."""
    wanted = (
        "the states at start + window and at start + shift, as a pair" if is_pair else "the state at start + window"
    )
    if returned is None or hasattr(returned, "free_RVs"):
        raise InputError(f"build must return {wanted}. It is called inside a model, so it needs none of its own.")
    given: Sequence[Any] = [returned]
    if isinstance(returned, tuple | list) and len(returned) == 2:
        given = returned if all(shape_of(as_tensor(own, "What build returns")) == shape for own in returned) else given
    states = [as_tensor(own, "What build returns").astype("float64") for own in given]
    if (shapes := [shape_of(own) for own in states]) not in ([shape] * 2, [shape] * (1 + is_pair)):
        raise InputError(f"build must return {wanted}, of the background's shape {shape}, but returned {shapes}.")
    return pt.specify_shape(states[0], shape), pt.specify_shape(states[-1], shape)


def _describe(digests: Digests, statement: Statement) -> None:
    """Add the systems and the fixed priors. The rest depends on the number of rows, so it is left to the probes."""
    solvers = [getattr(node.op.solver, "inner", node.op.solver) for node in forward_nodes(statement.outputs)]
    for number, solver in enumerate(own for own in solvers if isinstance(own, Integrator)):
        digests.add_function_of(f"system {number + 1} of build", solver.trace, solver.method)
    for own in statement.unknowns:
        fixed = [part for part in own.prior.owner.inputs if is_fixed(part)]
        digests.add_graph(f"the prior of {own.name!r}", [type(own.prior.owner.op).__name__, fixed])


def assimilate(
    build: Callable[[Variable, Mapping[str, Variable], Variable], Any],
    obs: Any,
    *,
    background: Any,
    cov: Any,
    t0: Any,
    window: Any,
    shift: Any = None,
    carry: str | Sequence[str] = (),
    method: str = "4dvar",
    members: int = 0,
    ensemble_weight: float = 0.8,
    localization: Any = None,
    balance: Any = None,
    inflation: float | str = 1.0,
    model_error_cov: Any = None,
    bounds: tuple[Any, Any] | None = None,
    max_departure: float | None = None,
    outliers: str = "reject",
    max_iterations: int = 30,
    inner_iterations: int = 100,
    tolerance: float = 0.03,
    random_seed: Any = None,
    executor: Any = None,
    progressbar: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Fit a PyMC model of one window to window after window, each analysis giving the next background.

    Window k covers ``t0 + k shift`` to ``t0 + k shift + window``, and fits the observations in it that no earlier
    window has used, so each counts once. The model is compiled once for all of them.

    Parameters
    ----------
    build : callable
        ``build(x0, obs, start)`` is called once, on tensors, inside a PyMC model. `x0` is the state at `start`, and
        `obs` maps each column's name to the window's rows, in order of time: dates as days since `t0`, and text as
        codes in sorted order. It declares their likelihood, and returns the state at ``start + window``; or, if `shift`
        differs from `window`, that and the state at ``start + shift``. It must treat each row by itself.
    obs : xarray.Dataset or pandas.DataFrame
        A row an observation, in any order, with a `time`. NaN is a missing value. A Dataset's rows may be arrays.
    background : array_like or xarray.DataArray
        The state at `t0`. It may be NaN on land.
    cov : cov.Covariance
        Of the background: at every window's start in 4D-Var, and at `t0` for the first ensemble.
    t0 : float or date
    window : float or duration
        With dates, a number of days or a duration such as "6h". A window of 0 is 3D-Var, or the ensemble filter.
    shift : float or duration, optional
        From one window's start to the next. By default, `window`.
    carry : sequence of str
        The unknowns of `build` that keep what they have learnt. The others start from their priors in each window.
    members : int
        The ensemble's size; 40 by default with ``method="ensemble"``. In 4D-Var the members assimilate perturbed
        observations, and make the covariance a `cov.Hybrid`.
    ensemble_weight, localization, balance
        As for `cov.Hybrid` and `cov.Ensemble`. The ensemble method takes only `localization`: each place then has its
        own analysis, in which that correlation weighs the observations.
    inflation : float or "adaptive"
        A number multiplies the members' departures, and the carried unknowns' spread, after each analysis. "adaptive"
        gives back a share of the spread that each element has lost, and learns that share from the innovations.
    max_iterations, inner_iterations, tolerance
        As for `find_map`, for each window.
    random_seed : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the members run.
    progressbar : bool, optional
    method : {"4dvar", "ensemble"}
        4D-Var, incremental if the model's terms allow it; or the square-root filter and the iterative ensemble
        smoother, which need no derivative.
    model_error_cov : cov.Covariance, optional
        Of the error that the state gains in a unit of time. That of one shift is added at each start but the first.
    bounds : (lower, upper), optional
        Each is None, a number, or an array that is infinite where there is no bound. A bounded element is analysed as
        the logarithm of its distance from its bound, or as its logit between two; both covariances are then of that.
    max_departure : float, optional
        A value is an outlier if it is further from the background than so many sd, counting the errors of both.
    outliers : {"reject", "downweight"}
        Leave an outlier out, or widen its sd until it just passes.
    checkpoint : path, optional
        A file that takes the results as they come. The same call resumes from it, and goes on if later observations
        have been added. Large results are read from it when they are used, so keep it.

    Returns
    -------
    xarray.Dataset
        That of `cycle`, with each unknown of `build` as a parameter. For each window, also the numbers `rejected` and
        `downweighted`, and `persistence_rms`: what `innovation_rms` would be if the last analysis stood still. Along
        `observation`, the rows as they were given, each observed variable has its name with ``_background_departure``,
        ``_analysis_departure`` and ``_weight`` added.

    Warns
    -----
    BayesdaWarning
        If windows did not converge, the innovations show that the cycle has diverged or that the errors are misstated,
        or an option has no effect.
    """
    if not callable(build) or hasattr(build, "free_RVs") or hasattr(build, "simulate"):
        raise InputError("assimilate takes a function build(x0, obs, start) first. For a bare system, use cycle.")
    state = State(background, cov, bounds)
    table = Table(obs, t0, window, shift, state.size if checkpoint is None else 0)

    def build_window(own: Symbols) -> tuple[Variable, Variable]:
        returned = build(own.x0, Columns(table, own.columns, own.example), own.start)
        return _states(returned, state.shape, is_pair=not table.timetable.adjoins)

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
        max_departure,
        outliers,
    )
    cycle = Cycle(build_window, table, state, names_or(carry, ()), _describe)
    return run_windows(cycle, options, random_seed, executor, progressbar, checkpoint)
