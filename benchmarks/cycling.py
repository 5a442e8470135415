"""1,000 cycles of Lorenz-96 beside DAPPER, with its statistics and plots off; and a local filter on a large state."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import bayesda as bd
from bayesda._workers import one_blas_thread
from bayesda.models import lorenz_cycling
from benchmarks.measure import alone, report, seconds

CYCLES = 1000


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """In CPU seconds."""
    start, result = time.process_time(), function()
    return time.process_time() - start, result


def assimilated(system: bd.ODE, times: np.ndarray, values: np.ndarray, sd: float, **options: Any) -> xr.Dataset:
    """State the problem of `cycle` as a window's model, for times that are whole shifts."""
    window, shift = options["window"], options["shift"]

    def build(x0: Any, obs: Any, start: Any) -> tuple[Any, Any]:
        if not window:
            bd.observe("y", x0[None], obs["y"], sd)
            return x0, system(x0, start + [shift], t0=start)[0]
        path = system(x0, start + np.arange(0, window + shift / 2, shift), t0=start)
        bd.observe("y", path[((obs["time"] - start) / shift).round().astype(int)], obs["y"], sd)
        return path[-1], system(x0, start + [shift], t0=start)[0]

    return bd.assimilate(build, xr.Dataset({"y": (("time", "cell"), values)}, {"time": times}), **options)


def _local_filter(size: int) -> tuple[float, float]:
    """Give the CPU seconds of one window with all its set-up, and the analysis's error over the background's."""
    rng, system = np.random.default_rng(0), bd.dynamics.lorenz96(dt=0.05)
    truth = system.simulate(rng.normal(size=size), [2.0], t0=0)
    cov, taper = (bd.cov.Diffusion(np.ones(size, bool), 1.0, length) for length in (2.0, 4.0))
    options = {"background": truth[0] + cov.sqrt @ rng.normal(size=size), "cov": cov, "t0": 0, "window": 0, "shift": 1}
    options |= {"method": "ensemble", "members": 20, "localization": taper, "random_seed": 0}
    duration, result = timed(lambda: assimilated(system, np.zeros(1), truth + rng.normal(size=size), 1.0, **options))
    return duration, float((result["analysis"] - truth).std() / (result["background"] - truth).std())


def _dapper(recipe: lorenz_cycling.Recipe, truth: np.ndarray, arguments: dict[str, Any]) -> tuple[float, float]:
    """The time and the score."""
    import dapper
    import dapper.mods as modelling
    from dapper.da_methods import EnKF, iEnKS
    from dapper.mods import Lorenz96
    from dapper.tools import progressbar

    progressbar.disable_progbar, dapper.rc.comps["error_only"] = True, True
    dapper.set_seed(1)
    steps, operator = round(recipe.interval / 0.05), modelling.partial_Id_Obs(40, np.arange(40)) | {"noise": 1}
    clock = modelling.Chronology(0.05, dko=steps, Ko=len(truth) - 2, BurnIn=1)
    start = modelling.GaussRV(mu=arguments["background"], C=recipe.multiple)
    problem = modelling.HiddenMarkovModel({"M": 40, "model": Lorenz96.step, "noise": 0}, operator, clock, start)
    members, inflation = recipe.options["members"], recipe.options["inflation"]
    # The smoother's settings are those with which DAPPER records its score.
    peer = iEnKS("Sqrt", N=members, Lag=4, xN=2) if recipe.intervals else EnKF("Sqrt", N=members, infl=inflation)
    every_step = truth.repeat(steps, axis=0)[: clock.tt.size]  # it is scored only at the observations' times
    duration, _ = timed(lambda: peer.assimilate(problem, every_step, arguments["values"][1:], liveplots=False))
    return duration, float(np.mean(peer.stats.err.rms.a[-900:]))


def main() -> None:
    for name in ("filter, 40 members", "smoother over 4, 20 members"):
        recipe = lorenz_cycling.RECIPES[name]
        truth, arguments = lorenz_cycling.twin(recipe, 0, CYCLES - lorenz_cycling.BURN_IN)
        arguments["random_seed"] = 0
        runs = [timed(functools.partial(assimilated, **arguments)) for _ in range(5)]
        with one_blas_thread():
            peer, peer_score = min(_dapper(recipe, truth, arguments) for _ in range(2))
        ours, score = min(duration for duration, _ in runs), lorenz_cycling.error(runs[0][1], truth, 900)
        detail = f"{seconds(ours)} against {seconds(peer)}; scores {score:.3f} and {peer_score:.3f}"
        report(f"{name}: speed over DAPPER's", peer / ours, detail, least=5)
    (duration, error), peak = alone(_local_filter, 100_000)
    report("local filter, 100,000 variables: CPU seconds", duration, f"{error:.2f} of the error is left", most=15)
    report("local filter, 100,000 variables: peak memory in GB", peak, most=2)
