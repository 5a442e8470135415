"""Timing, memory, and the line that reports a figure against its target."""

import multiprocessing
import os
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from bayesda.density._density import Density, Objective

DATA = Path(os.environ.get("BAYESDA_DATA", Path(__file__).parents[2] / "shared" / "data"))


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best(*functions: Callable[[], Any], rounds: int = 7) -> list[float]:
    """Seconds a call, after a first that compiles. They take turns, so that all meet the same machine."""
    counts = [max(1, int(0.03 / min(timed(function)[0] for _ in range(2)))) for function in functions]

    def repeated(function: Callable[[], Any], count: int) -> float:
        start = time.perf_counter()
        for _ in range(count):
            function()
        return (time.perf_counter() - start) / count

    return np.min([list(map(repeated, functions, counts)) for _ in range(rounds)], axis=0).tolist()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, status = function(*arguments), Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def alone(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a call in a fresh process, and that process's peak memory in GB, imports included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def function_and_gradient(cost: Callable[[Any], Any], shape: tuple[int, ...]) -> Objective:
    """A cost and its gradient, of a flat vector, by the route that `find_map` and `sample` take."""
    with pm.Model() as model:
        pm.Potential("cost", -cost(pm.Flat("x", shape=shape)))
    return Objective(Density.of(model, jacobian=False))


def value_and_gradient(cost: Callable[[Any], Any], x: np.ndarray) -> Callable[[], tuple[float, np.ndarray]]:
    """A call of them at `x`."""
    objective, flat = function_and_gradient(cost, x.shape), x.ravel()
    return lambda: objective(flat)


def seconds(value: float) -> str:
    unit, name = next(pair for pair in ((1, "s"), (1e-3, "ms"), (0, "µs")) if value >= pair[0])
    return f"{value / (unit or 1e-6):.3g} {name}"


def report(what: str, figure: float, detail: str = "", least: float | None = None, most: float | None = None) -> None:
    target = f"at least {least:g}" if least is not None else f"at most {most:g}" if most is not None else ""
    missed = (least is not None and figure < least) or (most is not None and figure > most)
    print(f"  {what:<68}{figure:>8.3g}  {target:<14}{'MISSED' if missed else '':<8}{detail}", flush=True)


def compare(what: str, ours: Callable[[], Any], peer: Callable[[], Any], rtol: float = 1e-7, **target: float) -> None:
    """Check that both give one gradient. Report the speed-up against a least, or the slow-down against a most."""
    found, expected = (np.ravel(function()[1]) for function in (ours, peer))
    np.testing.assert_allclose(found, expected, atol=rtol * np.abs(expected).max(), rtol=0, equal_nan=False)
    own, other = best(ours, peer)
    ratio = own / other if "most" in target else other / own
    report(what, ratio, f"{seconds(own)} against {seconds(other)}", target.get("least"), target.get("most"))
