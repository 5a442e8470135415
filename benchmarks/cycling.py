"""1,000 cycles of Lorenz-96 beside DAPPER, on the same truth and observations, with its statistics and plots off."""

from typing import Any

import numpy as np

import bayesda as bd
from bayesda._workers import one_blas_thread
from bayesda.models import lorenz_cycling
from benchmarks.measure import report, seconds, timed

CYCLES = 1000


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
        runs = [timed(lambda: bd.cycle(**arguments)) for _ in range(3)]  # noqa: B023
        with one_blas_thread():
            peer, peer_score = min(_dapper(recipe, truth, arguments) for _ in range(2))
        ours, score = min(duration for duration, _ in runs), lorenz_cycling.error(runs[0][1], truth, 900)
        detail = f"{seconds(ours)} against {seconds(peer)}; scores {score:.3f} and {peer_score:.3f}"
        report(f"{name}: speed over DAPPER's", peer / ours, detail, least=5)
