"""A value and its gradient beside the fastest solvers, each at the loosest tolerance that gives the same error."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

import bayesda as bd
from bayesda.models import membrane
from benchmarks import brusselator, peers
from benchmarks.boehm import Boehm, stat5
from benchmarks.measure import DATA, alone, best, report, seconds, value_and_gradient
from benchmarks.peers import Fit, Gradient
from benchmarks.population import Population

Contender = Callable[[float], Gradient]
_TOLERANCES = 10.0 ** np.arange(-2, -13, -0.5)


def _loosest(contender: Contender, exact: np.ndarray, error: float) -> Gradient | None:
    """The next tolerance must meet the error too, so that no chance cancellation counts."""

    def meets(gradient: Gradient) -> bool:
        try:
            return bool(np.linalg.norm(gradient()[1] - exact) <= error * np.linalg.norm(exact))
        except RuntimeError:
            return False

    trials = ((gradient, meets(gradient)) for gradient in map(contender, _TOLERANCES))
    return next((first for (first, good), (_, also) in itertools.pairwise(trials) if good and also), None)


def race(what: str, ours: dict[str, Contender], others: dict[str, Contender], error: float, least: float) -> None:
    """The reference is our tightest run; a peer counts only once it agrees with that."""
    exact = next(iter(ours.values()))(1e-12)()[1]
    ready = {name: found for name, each in (ours | others).items() if (found := _loosest(each, exact, error))}
    times = dict(zip(ready, best(*ready.values(), rounds=5), strict=True))
    rivals = ", ".join(f"{name} {seconds(times[name]) if name in times else 'fails'}" for name in others)
    for name in ours:
        ratio = min(times[other] for other in others if other in times) / times[name]
        report(f"{what}{name}, error {error:g}: speed-up", ratio, f"{seconds(times[name])}; {rivals}", least)


def _ours(fit: Fit, rtol: float, **options: Any) -> Gradient:
    system = bd.ODE(lambda t, x, p: fit.rhs(t, x, p, pt), rtol=rtol, **options)
    return value_and_gradient(lambda p: fit.misfit(system(fit.x0, fit.times, p, t0=0)), fit.p)


def lotka_volterra() -> None:
    def rhs(t: Any, x: Any, p: Any, library: Any) -> list[Any]:
        return [(p[0] - p[1] * x[1]) * x[0], (p[3] * x[0] - p[2]) * x[1]]

    times, observed = np.arange(1.0, 21), np.random.default_rng(0).lognormal(3, 0.5, (20, 2))
    fit = Fit(
        rhs,
        np.array([34.0, 6]),
        np.array([0.55, 0.028, 0.8, 0.024]),
        times,
        lambda path: 0.5 * ((path - observed) ** 2).sum(),
    )
    others: dict[str, Contender] = {
        "heyoka": functools.partial(peers.with_heyoka, fit),
        "diffsol": functools.partial(peers.with_diffsol, fit, method="tsit45"),
        "CasADi": functools.partial(peers.with_casadi, fit),
    }
    for error in (1e-4, 1e-7):
        race("Lotka-Volterra", {"": functools.partial(_ours, fit)}, others, error, least=2)


def boehm() -> None:
    if not DATA.is_dir():
        print(f"  Boehm is skipped: its files are not in {DATA}")
        return
    problem = Boehm(DATA)

    def rhs(t: Any, x: Any, p: Any, library: Any) -> list[Any]:
        return stat5(t, x, [p[i] * size for i, size in enumerate(np.exp(problem.best[:6]).tolist())], library)

    fit = Fit(rhs, problem.x0, np.full(6, 1.1), problem.times, lambda path: problem.misfit(path, problem.best[6:], pt))
    others: dict[str, Contender] = {"diffsol": functools.partial(peers.with_diffsol, fit)}
    for error in (1e-4, 1e-7):
        race("Boehm", {"": functools.partial(_ours, fit, scheme="stiff")}, others, error, least=3)


def reaction_and_diffusion() -> None:
    for states in (200, 1000):
        problem = brusselator.Brusselator(states)
        fit = Fit(problem.on_scalars, problem.x0.T.ravel(), brusselator.P, brusselator.TIMES, problem.misfit_by_cell)
        by_species = dataclasses.replace(fit, misfit=problem.misfit)
        ours: dict[str, Contender] = {
            " by species": problem.gradient,
            " by cell": functools.partial(problem.gradient, axis=1),
        }
        others: dict[str, Contender] = {
            "CasADi": functools.partial(peers.with_casadi, fit),
            "diffsol": functools.partial(peers.with_diffsol, by_species, sparse_code=problem.diffsl),
        }
        race(f"Brusselator, {states} states", ours, others, 1e-4, least=2)


def population() -> None:
    problem = Population(1000)
    ours: dict[str, Contender] = {
        "": problem.gradient,
        ", dop853": functools.partial(problem.gradient, scheme="dop853"),
    }
    for error in (1e-4, 1e-7):
        race("population of 1,000", ours, {"heyoka": problem.with_heyoka}, error, least=2)


def elliptic() -> None:
    """The stiffness changes from call to call, so that no factors are kept."""
    obs, n, rng = membrane.simulate(), membrane.CELLS - 1, np.random.default_rng(0)
    x, y, z = (obs[name].values for name in "xyz")
    log_theta = rng.normal(size=64)
    gradient = value_and_gradient(lambda v: ((membrane.deflection(pt.exp(v), x, y) - z) ** 2).sum(), log_theta)
    band, load = np.zeros((n + 2, n * n), order="F"), np.ones(n * n)
    band[0], band[[1, n - 1, n, n + 1]] = 8, -1

    def ours() -> Any:
        log_theta[0] += 1e-9
        return gradient()

    def factorise_and_solve() -> Any:
        factor = linalg.cholesky_banded(band, lower=True, check_finite=False)
        return [linalg.cho_solve_banded((factor, True), load, check_finite=False) for _ in range(2)]

    own, other = best(ours, factorise_and_solve)
    detail = f"{seconds(own)} against {seconds(other)}"
    report("membrane: time over SciPy's banded Cholesky and two solves", own / other, detail, most=1)


def _gradient_of(kind: str, size: int) -> Gradient:
    return (Population if kind == "members" else brusselator.Brusselator)(size).gradient(1e-6)


def _run_once(kind: str, size: int) -> None:
    _gradient_of(kind, size)()


def growth() -> None:
    for kind in ("members", "states"):
        short, long = best(_gradient_of(kind, 1000), _gradient_of(kind, 10_000), rounds=3)
        report(f"time for 10,000 {kind} over 1,000", long / short, f"{seconds(long)} against {seconds(short)}", most=13)
        least, most = (alone(_run_once, kind, size)[1] for size in (1000, 10_000))
        report("its peak memory, likewise", most / least, f"{most:.2f} GB against {least:.2f} GB", most=13)


def main() -> None:
    for benchmark in (lotka_volterra, boehm, reaction_and_diffusion, population, elliptic, growth):
        benchmark()
