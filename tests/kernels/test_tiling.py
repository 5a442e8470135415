"""Loops that run band by band give what they give in sequence. Tiny bands stand in for large fields."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings, strategies
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.forward import _step as steps
from bayesda.forward._systems import bind_numbers
from bayesda.kernels import _graphs as graphs, _threads as threads, _tiling as tiling

SIDE, RNG = 20, np.random.default_rng(0)
STATE, ROWS = RNG.uniform(0.5, 1, (SIDE, SIDE)), RNG.integers(SIDE, size=SIDE)

# Each is costly enough to be stored when it is read twice, and reads or writes memory in its own way.
OPERATIONS = {
    "periodic rows": lambda x: pt.roll(x, 1, 0) * pt.roll(x, -2, 0),
    "periodic columns": lambda x: pt.roll(x, 1, 1) - x,
    "walls": lambda x: x[1:-1].set(x[2:] - x[:-2]),
    "reversed": lambda x: x[::-1] * x,
    "transposed": lambda x: x.T + x,
    "flattened": lambda x: pt.roll(x.ravel(), 7).reshape((SIDE, SIDE)) * x,
    "strided": lambda x: x[::2].inc(x[1::2]),
    "running sum": lambda x: pt.cumsum(x, 0) / SIDE + pt.cumsum(x, 1) / SIDE,
    "mean": lambda x: x - x.mean(),
    "means by axis": lambda x: x.mean(0) * x.mean(1)[:, None],
    "maximum": lambda x: x / (1 + (x**2).max(0)),
    "gathered": lambda x: x[ROWS] * x,
    "scattered": lambda x: x[ROWS].inc(x),
    "diffused down": lambda x: bd.dynamics.implicit_diffusion(x, x[1:] ** 2, 1.0, 1.0, axis=0),
    "diffused across": lambda x: bd.dynamics.implicit_diffusion(x, 0.5, 1.0, 1.0),
    "solved": lambda x: bd.solve(lambda u, p: 3 * u - pt.roll(u, 1, 0) - p, np.zeros((SIDE, SIDE)), x),
    "product": lambda x: x @ x / SIDE,
}
SCHEMES = {
    "rk4": lambda rhs: bd.ODE(rhs, dt=0.1),
    "adaptive": bd.ODE,
    "discrete": lambda rhs: bd.Discrete(rhs, dt=0.1),
}


def runs(build, u):
    """The path, the tangent and the adjoint."""
    x, dx = pt.tensor(shape=u.shape), pt.tensor(shape=u.shape)
    y = build(x)
    derivatives = graphs.pushforward([y], [x], [dx]) + graphs.pullback([y], [x], [pt.cos(y)])
    return lowered([x, dx], [y, *derivatives])(u, np.cos(u))


def assert_unchanged(build, u, band=200):
    """Returns how often the tiled kernels went back to an earlier loop."""
    expected, orders = runs(build, u), []

    def tiled(procedure):
        orders.append((result := tiling.tiled(procedure)).procedure.order)
        return result

    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "_FITS": 0,
            "_BAND": band,
            "_LEAST_FOR_A_THREAD": 0,
            "_ROWS_A_PART": 5,
            "_LARGEST_SEAM": 0.9,
        }.items():
            patch.setattr(tiling, name, value)
        patch.setattr(steps, "tiled", tiled)
        for found, exact in zip(runs(build, u), expected, strict=True):
            np.testing.assert_allclose(found, exact, rtol=0, atol=1e-13 * np.abs(exact).max())
        by_helpers = []
        for count in (0, 3):
            patch.setattr(threads, "HELPERS", np.array([count]))
            by_helpers.append(runs(build, u))
        np.testing.assert_equal(*by_helpers)
    assert len(orders) == 9
    return [int((np.diff(order[:, 0]) < 0).sum()) for order in orders]


def model(names, scheme):
    def rhs(t, x, p):
        for name in names:
            x = OPERATIONS[name](pt.sin(x))
        return p["rate"] * x + p["source"]

    def build(x):
        params = {"rate": x[0, 0], "source": bd.Forcing([0, 0.3], pt.stack([x, x**2]))}
        return SCHEMES[scheme](rhs)(x, [0.1, 0.3], params, t0=0)

    return build


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_way_of_reaching_memory(name):
    assert_unchanged(model([name, "walls"], "rk4"), STATE)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    strategies.lists(strategies.sampled_from(list(OPERATIONS)), min_size=2, max_size=3),
    strategies.sampled_from(list(SCHEMES)),
    strategies.sampled_from([50, 1000]),
)
def test_random_chains_of_them(names, scheme, band):
    assert_unchanged(model(names, scheme), STATE, band)


def test_a_periodic_sea_is_interleaved():
    water = np.ones((40, 12), bool)
    water[10:14, 3:6] = False

    def build(x):
        sea = bd.dynamics.ShallowWater(water, 1.0, depth=1, gravity=1, coriolis=0.1, dt=0.2, periodic=["x", "y"])
        return sea(x, [0.4], t0=0)

    assert min(assert_unchanged(build, 0.01 * RNG.normal(size=(3, 40, 12)), band=1000)) > 10


def test_a_ring_that_is_tiled_by_default_matches_numpy():
    def slope(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    x, h, system = RNG.normal(size=tiling._FITS // 2), 0.05, bd.dynamics.lorenz96(dt=0.05)
    k1 = slope(x)
    k2 = slope(x + h / 2 * k1)
    k3 = slope(x + h / 2 * k2)
    exact = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))
    np.testing.assert_allclose(system.simulate(x, [h], t0=0)[0], exact, rtol=0, atol=1e-13)
    assert_derivatives(lambda state: system(state, [2 * h], t0=0), x)


def test_most_of_a_step_with_several_stages_can_be_shared_among_threads():
    sea = bd.dynamics.ShallowWater(np.ones((256, 256)), 1e4, depth=100, dt=100, coriolis=1e-4)
    step = bind_numbers(sea, np.zeros((3, 256, 256)), None, None)[0].step()[0]
    stages = tiling.tiled(step.procedure("advance")).stages
    shared, alone = (sum(len(part) for own in stages for part in own if (len(own) > 1) == many) for many in (1, 0))
    assert shared > 3 * alone
