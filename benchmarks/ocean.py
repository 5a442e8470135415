"""The stratified model: its gradient beside the same equations in JAX, its threads, and a large grid."""

import functools
from typing import Any

import numpy as np
import pytensor

import bayesda as bd
from bayesda.forward._systems import bind_numbers
from bayesda.kernels._ops import Forward
from bayesda.kernels._threads import HELPERS
from bayesda.kernels._tridiagonal import Pivots, Sweeps
from benchmarks.measure import alone, best, report, seconds, timed

WIND = {"wind": np.array([1e-4, 0])[:, None, None]}


def _sea(levels: int, rows: int, columns: int, cell: float, dt: float, memory: float) -> tuple[Any, np.ndarray]:
    """A warm eddy beside a seamount and a round coast."""
    (y, x), s, z = np.indices((rows, columns)) * cell / 1e5, np.linspace(-1, 0, levels + 1), np.linspace(-4000, 0, 80)
    water, depth = (
        np.hypot(y - y.mean(), x - x.max()) > x.max() / 5,
        3000 - 2000 * np.exp(-((y - 7) ** 2 + (x - 7) ** 2) / 4),
    )
    edges, profile = bd.ocean.terrain_levels(depth, s, -(s**2), 50), (z, 2 + 20 * np.exp(z / 500), 35 + 0 * z)
    options: dict[str, Any] = {"dt": dt, "coriolis": 1e-4, "open_sides": ["west", "south"], "memory": memory}
    sea = bd.dynamics.PrimitiveEquations(water, cell, edges, profile, **options)
    return sea, sea.rest + sea.join(np.exp(sea.heights / 500 - (y - 4) ** 2 - (x - 4) ** 2), 0)


def _runs(sea: Any, start: np.ndarray, end: float) -> tuple[Any, Any, Any]:
    """The forward run, the gradient of half the squared change, and the tangent. The first two come compiled."""
    integrator, u = bind_numbers(sea, start, WIND, None)
    plan = integrator.plan(np.array([0, end]), taped=True)
    path, tape, u_bar = np.empty(plan.shape), np.empty(plan.tape_size), np.empty(u.size)
    advance, adjoint = plan.forward(), plan.adjoint()

    def forward() -> None:
        advance(u, path, tape)

    def gradient() -> np.ndarray:
        forward()
        adjoint(u, tape, path - start, u_bar)
        return u_bar[: start.size]

    return forward, gradient, lambda: plan.tangent()(u, tape, u, path)


def _in_jax(sea: Any, start: np.ndarray, steps: int) -> list[Any]:
    """PyTensor turns the step's graph into JAX. The two implicit parts get the usual direct solvers, by `lax.scan`."""
    import jax
    import jax.numpy as jnp
    from pytensor.graph import FunctionGraph
    from pytensor.link.jax.dispatch import jax_funcify

    jax.config.update("jax_enable_x64", True)

    def running(function: Any, first: Any, *rows: Any) -> Any:
        later = jax.lax.scan(lambda before, row: (function(before, *row),) * 2, first, rows)[1]
        return jnp.concatenate([first[None], later])

    def pivots(weights: Any, c: Any) -> Any:
        own = running(lambda before, w, between: w + between * before / (before + between), weights[0], weights[1:], c)
        return jax.lax.stop_gradient(1 / own.at[:-1].add(c))

    def sweeps(right_side: Any, c: Any, scale: Any) -> Any:
        def solve(_: Any, r: Any) -> Any:
            x = running(
                lambda before, own, between, s: (own + between * before) * s, r[0] * scale[0], r[1:], c, scale[1:]
            )
            return running(lambda after, own, ratio: own + ratio * after, x[-1], x[-2::-1], (c * scale[:-1])[::-1])[
                ::-1
            ]

        def product(y: Any) -> Any:
            """The matrix times y, with its diagonal taken from the pivots and held."""
            held, flux = jax.lax.stop_gradient(c), c * (y[1:] - y[:-1])
            weights = (1 / scale).at[1:].add(held * (held * scale[:-1] - 1)).at[:-1].add(-held)
            return (weights * y).at[:-1].add(-flux).at[1:].add(flux)

        return jax.lax.custom_linear_solve(product, right_side, solve, symmetric=True)

    def surface(op: Forward, **_: Any) -> Any:
        """The matrix is constant and block tridiagonal, by rows of the grid."""
        trace: Any = op.solver.trace  # type: ignore[attr-defined]
        residual = pytensor.function([trace.state, trace.parameters[0].symbol], trace.result, mode="FAST_COMPILE")
        (rows, n), zero = trace.shape, np.zeros(trace.shape)
        blocks = np.zeros((3, rows, n, n))  # on the diagonal, and to the next row, for every third row at once
        for first, column in np.ndindex(3, n):
            probe = zero.copy()
            probe[first::3, column] = 1
            blocks[first, :, :, column] = residual(probe, zero)
        links = np.array([np.diag(blocks[(j + 1) % 3, j]) for j in range(rows - 1)])
        inverses = [np.linalg.inv(blocks[0, 0])]
        for j, link in enumerate(links, 1):
            inverses.append(np.linalg.inv(blocks[j % 3, j] - link[:, None] * inverses[-1] * link))
        inverse = np.array(inverses)

        def solve(u: Any, _setting: Any) -> Any:
            r = u[trace.size :].reshape(rows, n)
            x = running(
                lambda before, own, link, m: m @ (own - link * before), inverse[0] @ r[0], r[1:], links, inverse[1:]
            )
            back = x[-2::-1], links[::-1], inverse[-2::-1]
            return running(lambda after, own, link, m: own - m @ (link * after), x[-1], *back)[::-1], jnp.zeros(0)

        return solve

    for kind, function in {Pivots: pivots, Sweeps: sweeps}.items():
        jax_funcify.register(kind)(lambda op, function=function, **_: function)
    jax_funcify.register(Forward)(surface)
    trace = bind_numbers(sea, start, WIND, None)[0].trace
    graph = FunctionGraph([trace.state, trace.parameters[0].symbol], [trace.result])
    pytensor.compile.mode.JAX.optimizer.rewrite(graph)
    step = functools.partial(lambda function, x, _: (function(x, WIND["wind"])[0], None), jax_funcify(graph))

    def gradient(own_step: Any) -> Any:
        compiled = jax.jit(jax.grad(lambda x: ((jax.lax.scan(own_step, x, length=steps)[0] - start) ** 2).sum() / 2))
        return lambda: np.asarray(compiled(start)).ravel()

    return [gradient(step), gradient(jax.checkpoint(step))]


def beside_jax(steps: int = 12) -> None:
    sea, start = _sea(30, 55, 56, 25e3, 3600, 1e9)
    (forward, gradient, _), peers = _runs(sea, start, steps * 3600), _in_jax(sea, start, steps)
    np.testing.assert_allclose(gradient(), peers[0](), atol=1e-7 * np.abs(gradient()).max())
    run, ours, *others = best(forward, gradient, *peers, rounds=3)
    report(
        "55×56×30: a gradient, over JAX's",
        min(others) / ours,
        f"{seconds(ours)} against {seconds(min(others))}",
        least=5,
    )
    report("  over a forward run", ours / run, f"{seconds(run / steps)} a forward step", most=4)


def _on_threads(runs: tuple[Any, ...], names: tuple[str, ...]) -> None:
    def with_helpers(count: int, run: Any) -> Any:
        HELPERS[0] = count
        return run()

    for name, run in zip(names, runs, strict=True):
        one, two = best(*(functools.partial(with_helpers, count, run) for count in (0, 1)), rounds=3)
        report(f"  {name}: two threads over one", one / two, f"{seconds(two)} against {seconds(one)}", least=1.7)


def threads() -> None:
    print("  160×160×16, and shallow water on 512×512")
    _on_threads(_runs(*_sea(16, 160, 160, 1e4, 1200, 1e9), 4800), ("value", "gradient", "tangent"))
    water = bd.dynamics.ShallowWater(np.ones((512, 512)), 1e4, depth=100, dt=100, coriolis=1e-4)
    _on_threads(_runs(water, 0.01 * np.random.default_rng(0).normal(size=(3, 512, 512)), 1000)[1:2], ("shallow water",))


def _large() -> float:
    sea, start = _sea(32, 276, 264, 9e3, 1440, 1e9)
    return timed(_runs(sea, start, 86400)[1])[0]


def large() -> None:
    duration, peak = alone(_large)
    report("276×264×32: peak memory of a day's gradient, in GB", peak, f"{seconds(duration)} on one thread", most=8)


def main() -> None:
    beside_jax()
    threads()
    large()
