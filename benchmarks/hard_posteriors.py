"""A rugged cost, a population and an elliptic problem, with default settings and no starting values."""

import functools
import time
import warnings
from typing import Any

import numpy as np
import pymc as pm

import bayesda as bd
from bayesda.diagnostics._chains import health_of
from bayesda.models import membrane
from benchmarks.boehm import Boehm
from benchmarks.measure import DATA, report, seconds, timed
from benchmarks.population import Population


def _sampled(model: pm.Model, **options: Any) -> tuple[Any, float, str]:
    """The posterior, its effective draws a CPU second, and a description."""
    start = time.process_time()
    wall, result = timed(lambda: bd.sample(model, random_seed=1, **options))
    cpu, posterior = time.process_time() - start, result.posterior
    ess = health_of({name: values.values for name, values in posterior.items()}).least_ess
    doubts = len(posterior.attrs["warnings"].splitlines())
    return posterior, ess / cpu, f"ESS {ess:.0f} in {seconds(wall)}, {seconds(cpu)} of CPU; {doubts} warnings"


def boehm(seeds: int = 20) -> None:
    with pm.Model() as model:
        pm.Potential("fit", -Boehm(DATA).cost(np.log(10) * pm.Uniform("log10", -5, 5, shape=9)))
    runs = [timed(functools.partial(bd.find_map, model, random_seed=seed)) for seed in range(seeds)]
    reached = sum(abs(analysis.cost - 138.222) < 0.005 for _, analysis in runs)
    detail = f"{seconds(np.median([duration for duration, _ in runs]))} each"
    report(f"Boehm from its bounds: seeds of {seeds} that reach 138.222", reached, detail, least=0.95 * seeds)
    report("  its posterior: effective draws a CPU second", *_sampled(model)[1:])


def population() -> None:
    """The first set of data leaves 1 to 2% in a second mode, where absorption and distribution change places."""
    for seed in (0, 1):
        for form in ("centred", "non-centred"):
            rate, detail = _sampled(Population(100, seed).model(form == "centred"))[1:]
            report(f"100 members, data {seed}, {form}: effective draws a CPU second", rate, detail, least=50)


def large_population() -> None:
    report("1,000 members: effective draws a CPU second", *_sampled(Population(1000).model(centred=True))[1:])


def elliptic(draws: int = 12_000) -> None:
    """The draws take under ten minutes on two cores."""
    model = membrane.build(bd.read_observations(DATA / "membrane" / "measurements.csv", time="x"))
    reference = np.loadtxt(DATA / "membrane" / "posterior_means.csv", delimiter=",", skiprows=1)[:, 1]

    def error(posterior: Any) -> float:
        return float(np.linalg.norm(posterior["theta"].mean(("chain", "draw")) / reference - 1))

    duration, (posterior, _, detail) = timed(lambda: _sampled(model, draws=draws))
    report("membrane: error norm of the means", error(posterior), detail, most=1)
    trial = [timed(functools.partial(_sampled, model, method="am", draws=500, thin=n, tune=0))[0] for n in (1, 1, 21)]
    steps = (duration - trial[1]) / (trial[2] - trial[1]) * 10_000  # the first trial compiles
    posterior, _, detail = _sampled(model, method="am", draws=5000, thin=int(0.8 * steps / 5000), tune=int(steps / 5))
    report("  by adaptive Metropolis, in the same time", error(posterior), detail)


def main() -> None:
    warnings.simplefilter("ignore")  # they are counted
    population()
    large_population()
    if DATA.is_dir():
        boehm()
        elliptic()
