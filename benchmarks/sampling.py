"""Effective draws a second, and the overheads of sampling. ESS is the least bulk ESS of any element."""

import functools
import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import nutpie

import bayesda as bd
from bayesda.density._density import Density
from bayesda.diagnostics._mixing import rhat_and_ess
from bayesda.models import lynx_hare, predator_prey, shallow_water
from bayesda.sampling._chain import Chain
from bayesda.sampling._samplers import _am as metropolis
from bayesda.variational._gaussian import Gaussian
from benchmarks.measure import DATA, best, report, seconds, timed

NAMES = [*lynx_hare.RATE_PRIORS, "x0", "sigma"]


def _rate(duration: float, draws: Any, names: list[str], stride: int = 1) -> tuple[float, float]:
    """Effective draws a second, and the largest R-hat."""
    flat = np.concatenate([np.reshape(np.asarray(draws[name]), (*draws[name].shape[:2], -1)) for name in names], axis=2)
    rhat, ess = rhat_and_ess(flat[:, :, ::stride])
    return ess.min() / duration, rhat.max()


def _converged(runs: list[tuple[float, float]]) -> tuple[float, str]:
    rates = [rate for rate, rhat in runs if rhat < 1.01]
    return float(np.median(rates or np.nan)), f"{len(rates)} of {len(runs)} converged"


def _numpyro(obs: Any) -> list[tuple[float, float]]:
    """Started at the mode, as its default starts seldom converge; compiling is left out."""
    import diffrax
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as dist

    from benchmarks.in_jax import adaptive

    counts, years = np.column_stack([obs["Hare"], obs["Lynx"]]), obs["time"].values - 1900

    def model() -> None:
        rates = {
            name: numpyro.sample(name, dist.TruncatedNormal(*prior, low=0))
            for name, prior in lynx_hare.RATE_PRIORS.items()
        }
        x0, sigma = (
            numpyro.sample(name, dist.LogNormal(jnp.full(2, mean), 1))
            for name, mean in (("x0", np.log(10)), ("sigma", -1.0))
        )
        path = adaptive(
            lambda t, x, p: jnp.array(lynx_hare.predation(t, x, p)), x0, years, rates, diffrax.Tsit5(), 1e-5, 1e-5
        )
        numpyro.sample("pelts", dist.LogNormal(jnp.log(path), sigma), obs=counts)

    start = numpyro.infer.init_to_value(values=bd.find_map(lynx_hare.build(obs), random_seed=0).minima["point"][0])

    def chain(key: Any) -> Any:
        mcmc = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model, init_strategy=start), num_warmup=400, num_samples=1000, progress_bar=False
        )
        mcmc.run(key)
        return mcmc.get_samples()

    keys = jax.random.split(jax.random.key(0), 4)
    compiled = jax.jit(chain).lower(keys[0]).compile()
    duration, chains = timed(lambda: jax.block_until_ready([compiled(key) for key in keys]))
    # Its chains ran one after another, so it is credited with perfect use of the cores that ours had.
    return [
        _rate(
            duration / min(4, multiprocessing.cpu_count()),
            {name: np.stack([c[name] for c in chains]) for name in NAMES},
            NAMES,
        )
    ]


def lynx_and_hare() -> None:
    if not DATA.is_dir():
        print(f"  Lynx and hare is skipped: its file is not in {DATA}")
        return
    obs = bd.read_observations(DATA / "ode" / "hudson-bay-lynx-hare.csv")
    model = lynx_hare.build(obs)
    bd.sample(model)
    compiled = nutpie.compile_pymc_model(model, var_names=NAMES)
    samplers = (
        lambda seed: bd.sample(model, random_seed=seed),
        lambda seed: nutpie.sample(compiled, chains=4, seed=seed, progress_bar=False),
    )
    runs = [[timed(functools.partial(sampler, seed)) for seed in range(20)] for sampler in samplers]
    (ours, count), (plain, plain_count) = (
        _converged([_rate(t, result.posterior, NAMES) for t, result in own]) for own in runs
    )
    report("lynx and hare: effective draws a second", ours, count)
    report(
        "over nutpie's converged runs from default starts",
        ours / plain,
        f"{plain:.0f} a second; {plain_count}",
        least=5,
    )
    ((peer, rhat),) = _numpyro(obs)
    report("over NumPyro with diffrax", ours / peer, f"{peer:.0f} a second; R-hat {rhat:.3f}", least=30)


def metropolis_step() -> None:
    model = predator_prey.build(predator_prey.simulate())
    density, rng = Density.of(model, jacobian=True), np.random.default_rng(0)
    frame = bd.find_map(model, random_seed=0)._solution.gaussian
    assert isinstance(frame, Gaussian)
    points = frame.colour(rng.normal(size=(2000, 4)))
    step, evaluation = best(
        lambda: metropolis.advance(Chain(density, frame), {"z": np.zeros(4)}, 2000, True, rng),
        lambda: density.logp(points),
    )
    report(
        "an adapting Metropolis step over one log density",
        step / evaluation,
        f"{seconds(step / 2000)} against {seconds(evaluation / 2000)}",
        most=1.5,
    )


def overheads() -> None:
    model = predator_prey.build(predator_prey.simulate())
    run = functools.partial(bd.sample, model, draws=2000, thin=20, random_seed=0)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as one,
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as two,
    ):
        alone, together = best(lambda: run(executor=one), lambda: run(executor=two), rounds=2)
    report(
        "speed-up of two worker processes over one",
        alone / together,
        f"{seconds(together)} against {seconds(alone)}",
        least=1.7,
    )

    def with_checkpoint() -> None:
        with tempfile.TemporaryDirectory() as folder:
            run(checkpoint=Path(folder) / "run")

    stored, plain = best(with_checkpoint, run, rounds=4)
    report("time with a checkpoint over none", stored / plain, f"{seconds(stored)} against {seconds(plain)}", most=1.05)


def field() -> None:
    """Both count their compiling and tuning. Every tenth element of the control is judged."""
    options: dict[str, Any] = {"draws": 500, "chains": 2, "var_names": ["state_control"]}
    duration, result = timed(lambda: bd.sample(shallow_water.build(), random_seed=0, **options))
    ours, _ = _rate(duration, result.posterior, ["state_control"], 10)
    names = options.pop("var_names")
    peer_duration, result = timed(
        lambda: nutpie.sample(
            nutpie.compile_pymc_model(shallow_water.build(), var_names=names), seed=0, progress_bar=False, **options
        )
    )
    peer, _ = _rate(peer_duration, result.posterior, names, 10)
    detail = f"{ours:.1f} a second in {seconds(duration)}, against {peer:.2f} in {seconds(peer_duration)}"
    report("shallow water, 3,072 unknowns: effective draws over nutpie's", ours / peer, detail, least=5)


def main() -> None:
    warnings.simplefilter("ignore")  # the peers' chains often fail, and that is counted
    metropolis_step()
    overheads()
    lynx_and_hare()
    field()
