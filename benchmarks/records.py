"""Model error at every step, beside TMB, nutpie and pypomp. TMB is used if `Rscript` has it, as conda-forge's r-tmb."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayesda as bd
from bayesda.diagnostics._chains import health_of
from bayesda.models import cholera, phenobarbital
from bayesda.variational._analysis import solution_of
from bayesda.variational._filtering import ParticleFilter
from bayesda.variational._newton import Newton
from benchmarks.measure import DATA, report, seconds
from benchmarks.population import Population

VOLATILITY_IN_TMB = """
#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y); PARAMETER(log_beta); PARAMETER(log_sigma); PARAMETER(logit_phi); PARAMETER_VECTOR(h);
  Type sigma = exp(log_sigma), phi = invlogit(logit_phi);
  Type cost = -dnorm(h(0), Type(0), sigma / sqrt(1 - phi * phi), true);
  for (int t = 1; t < h.size(); t++) cost -= dnorm(h(t), phi * h(t - 1), sigma, true);
  for (int t = 0; t < h.size(); t++) cost -= dnorm(y(t), Type(0), exp(log_beta + h(t) / 2), true);
  return cost;
}
"""
FIT_IN_R = """
library(TMB); y <- scan("y.txt", quiet=TRUE)
building <- system.time(compile("volatility.cpp"))[["elapsed"]]; dyn.load(dynlib("volatility"))
fit <- function() {
  start <- list(log_beta=0, log_sigma=log(0.5), logit_phi=0, h=0 * y)
  model <- MakeADFun(list(y=y), start, random="h", DLL="volatility", silent=TRUE)
  best <- nlminb(model$par, model$fn, model$gr); sdreport(model); best$par
}
times <- replicate(5, system.time(best <<- fit())[["user.self"]])
cat("\\n", building, min(times), exp(best[1:2]), plogis(best[3]))
"""


def cpu(function: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.process_time(), function()
    return time.process_time() - start, result


def _least_ess(posterior: Any, names: Any = None) -> float:
    return health_of({name: posterior[name].values for name in names or posterior}).least_ess


def _doubts(result: Any) -> str:
    return f"{len(result.posterior.attrs['warnings'].splitlines())} warnings"


def walk(steps: int, form: str) -> pm.Model:
    rng, times, level = np.random.default_rng(0), np.arange(1.0, steps + 1), bd.Discrete(lambda t, x, p: x)
    with pm.Model() as model:
        q = pm.HalfNormal("q")
        if form == "Trajectory":
            path = bd.Trajectory("x", level, 0.0, times, t0=0, sd=q)
        elif form == "Forcing":
            path = level(0.0, times, t0=0, model_error=bd.Forcing(times - 1, pm.Normal("x", 0, q, shape=steps), "step"))
        else:
            path = pm.GaussianRandomWalk("x", sigma=q, init_dist=pm.Normal.dist(0, q), steps=steps - 1)
        pm.Normal("y", path, pm.HalfNormal("r"), observed=rng.normal(rng.normal(0, 0.5, steps).cumsum()))
    return model


def ricker() -> pm.Model:
    rng, logarithm, counts = np.random.default_rng(0), 0.5, []
    for _ in range(100):
        logarithm += 2.8 - np.exp(logarithm) + rng.normal(0, 0.3)
        counts.append(rng.poisson(10 * np.exp(logarithm)))
    with pm.Model() as model:
        growth, times = bd.Discrete(lambda t, x, p: x + p - pt.exp(x)), np.arange(1.0, 101)
        path = bd.Trajectory("x", growth, 0.5, times, pm.Normal("rate", 2, 1), t0=0, sd=pm.HalfNormal("q"))
        pm.Poisson("y", pm.LogNormal("effort", 2, 1) * pt.exp(path), observed=counts)
    return model


FORMS = ("Trajectory", "Forcing", "GaussianRandomWalk")


def growth() -> None:
    """One start each, from the built model, with compiling."""
    models: dict[str, Any] = {form: lambda n, form=form: (walk(n, form), "x") for form in FORMS}
    models["members"] = lambda n: (Population(n // 100).model(centred=True), "log_own")
    for name, build in models.items():
        times = []
        for model, lower in map(build, (10_000, 100_000)):
            times.append(cpu(lambda m=model, own=lower: bd.find_map(m, integrate=own, starts=1))[0])  # type: ignore[misc]
        sizes = "100 to 1,000" if name == "members" else "10,000 to 100,000 steps"
        report(f"{name}, {sizes}: times the time", times[1] / times[0], " and ".join(map(seconds, times)), most=12)


def convergence() -> None:
    for name, model in {
        **{f"1,000-step walk as {form}": walk(1000, form) for form in FORMS},
        "Ricker": ricker(),
    }.items():
        taken, result = cpu(lambda model=model: bd.sample(model, random_seed=0))  # type: ignore[misc]
        report(f"{name}: CPU seconds", taken, f"ESS {_least_ess(result.posterior):.0f}; {_doubts(result)}", most=10)
    model = phenobarbital.build(bd.read_observations(DATA / "ode" / "pheno.dta"))
    mode = cpu(lambda: bd.find_map(model, integrate="departure", random_seed=0))[0]
    taken, result = cpu(lambda: bd.sample(model, random_seed=0))
    detail = f"the mode in {seconds(mode)}; ESS {_least_ess(result.posterior):.0f}; {_doubts(result)}"
    report("phenobarbital, mode and posterior: CPU seconds", mode + taken, detail, most=10)


def volatility(returns: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        beta, sigma, phi = pm.Uniform("beta", 0, 2), pm.Uniform("sigma", 0, 1), pm.Uniform("phi", 0, 1)
        first = pm.Normal.dist(0, sigma / pt.sqrt(1 - phi**2))
        h = pm.AR("h", phi[None], sigma=sigma, init_dist=first, ar_order=1, shape=returns.size)
        pm.Normal("y", 0, beta * pt.exp(h / 2), observed=returns)
    return model


def pound_dollar() -> None:
    import nutpie

    returns = pd.read_csv(DATA / "series" / "pound_dollar.csv")["percent"].to_numpy()
    model, names = volatility(returns := returns - returns.mean()), ["beta", "sigma", "phi"]
    first, analysis = cpu(lambda: bd.find_map(model, integrate="h", starts=1))
    again = min(cpu(lambda: bd.find_map(model, integrate="h", starts=1))[0] for _ in range(5))
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder) / "y.txt", returns)
            (Path(folder) / "volatility.cpp").write_text(VOLATILITY_IN_TMB)
            printed = subprocess.run(["Rscript", "-e", FIT_IN_R], cwd=folder, capture_output=True, check=True).stdout
        building, fitting, *mode = map(float, printed.split()[-5:])
        np.testing.assert_allclose([analysis.point[name] for name in names], mode, rtol=1e-3)
        detail = f"{seconds(again)} against {seconds(fitting)}"
        report("pound/dollar, mode and sd from one start: speed-up over TMB", fitting / again, detail, least=2)
        report(
            "  with compiling", (building + fitting) / first, f"{seconds(first)} against {seconds(building + fitting)}"
        )
    taken, result = cpu(lambda: bd.sample(model, random_seed=0))
    compiled = nutpie.compile_pymc_model(model)
    other, trace = cpu(lambda: nutpie.sample(compiled, chains=4, seed=0, progress_bar=False))
    own, peer = _least_ess(result.posterior, names) / taken, _least_ess(trace.posterior, names) / other
    report("  effective draws a CPU second, over nutpie's", own / peer, f"{own:.0f} against {peer:.1f}", least=10)


def dhaka(runs: int = 20, particles: int = 2000) -> None:
    """Each filter's time is scaled to an sd of 0.8, since the variance falls in proportion to the particles."""
    import jax
    import pypomp

    def figure(estimate: Callable[[int], float]) -> float:
        taken, values = zip(*(cpu(lambda seed=seed: estimate(seed)) for seed in range(runs + 1)), strict=True)  # type: ignore[misc]
        return float(np.median(taken) * np.var(values, ddof=1) / 0.8**2)

    peer = pypomp.models.dhaka()

    def by_pypomp(seed: int) -> float:
        peer.pfilter(2 * particles, key=jax.random.key(seed))
        return float(peer.results()["logLik"].iloc[0])

    mode, analysis = cpu(lambda: bd.find_map(cholera.model_of(DATA / "cholera", learnt=False), starts=1))
    solution = solution_of(analysis)
    newton = Newton.of(solution.density, solution.scale, solution.minimum.x)
    ours = newton and ParticleFilter.of(solution.density, newton.new_hessian(), solution.minimum.x)
    assert ours
    ours.size = particles
    with np.errstate(all="ignore"):
        own, other = (
            figure(lambda seed: ours.log_mass(solution.minimum.x, np.random.default_rng(seed))),
            figure(by_pypomp),
        )
    detail = f"{seconds(own)} against {seconds(other)}; the mode and compiling take {seconds(mode)} more"
    report("cholera's likelihood to an sd of 0.8: speed-up over pypomp", other / own, detail, least=5)


def main() -> None:
    for part in (convergence, growth, pound_dollar, dhaka):
        part()
