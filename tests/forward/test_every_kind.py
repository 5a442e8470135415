"""One suite that every kind of forward model passes."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import assert_derivatives, lowered

import bayesda as bd
from bayesda.kernels import _graphs as graphs

TIMES = [0.5, 0.5, 0.83, 1.2, 1.2, 2.0]  # at t0, repeated, and off the step grid
U = np.array([1.0, 0.6, 0.8, 0.3, 0.2, -0.1])
MIXING = np.array([[2.0, 0.3], [0.1, 1.5]])


def rhs(t, x, p):
    return [p["a"] * x[0] - x[0] * x[1] + pm.math.sin(t), x[0] * x[1] - p["b"] * x[1]]


def plain(system, times=TIMES):
    return lambda u: system(u[:2], times, {"a": u[2], "b": u[3]}, t0=0.5, model_error=u[4:])


def forced(kind):
    def build(u):
        params = {"a": bd.Forcing([0, 0.91, 2], u[2:5], kind), "b": 0.4}
        error = bd.Forcing([0.5, 1.37, 3], pt.stack([u[4:], u[:2], u[2:4]]), kind)
        return bd.ODE(rhs, dt=0.1)(u[:2], TIMES, params, t0=0.5, model_error=error)

    return build


def external(u):
    return bd.External(
        lambda x: np.sin(x) * x[0],
        shape=6,
        tangent=lambda x, dx: np.cos(x) * x[0] * dx + np.sin(x) * dx[0],
        adjoint=lambda x, bar: np.cos(x) * x[0] * bar + np.eye(6)[0] * (np.sin(x) @ bar),
    )(u)


def shallow_water(u):
    water, rng = np.ones((8, 9), bool), np.random.default_rng(0)
    water[3:5, 4] = False
    options = {"coriolis": np.linspace(0.1, 0.3, 8), "viscosity": 0.01, "drag": 0.01, "open_sides": ["west"]}
    system = bd.dynamics.ShallowWater(water, (1.0, np.linspace(1, 1.2, 8)), depth=2.0, gravity=1.0, dt=0.2, **options)
    state, edge = (0.05 * pt.tensordot(u, rng.normal(size=(6, 3, 8, 9)), 1) for _ in range(2))
    return system(state, [1.0], {"wind": u[:2, None, None], "boundary": edge}, t0=0)


def interrupted(events, function=rhs, **options):
    system = bd.ODE(function, **(options or {"rtol": 1e-11}))
    return lambda u: system(u[:2], TIMES, {"a": u[2], "b": u[3]}, t0=0.5, events=events(u))


def doses(u):
    return [bd.Event([1.2, 0.5, 0.97], pt.stack([u[4:], u[:2], u[2:4]])), bd.Event([1.2], lambda t, x, p: x * p["a"])]


def late_harvest(u):
    return [bd.Event(u[0] / 2 + u[4:] + [0.9, 0.6], lambda t, x, p: [x[0] * p["a"] * t, x[1] + x[0] ** 2])]


def cull(u):
    """It fires once, well between two outputs: an output's value jumps when an event passes it."""
    return [bd.Event(lambda t, x, p: t + x[0] * p["b"] / 3 - 1.75, lambda t, x, p: [x[0] / p["a"], x[1] + 0.1 * t])]


def switched(t, x, p):
    return [
        pm.math.switch(t < 0.7 + p["b"], p["a"], -x[1]) * x[0],
        (t % (p["a"] + 0.6)) * x[0] - pt.floor(2.2 * t) * x[1],
    ]


def population(events=lambda u: [], **options):
    """More members than there are vector lanes, the last of which has no output."""
    system, rng = bd.ODE(rhs, **options), np.random.default_rng(0)
    spread, times, member = rng.uniform(0.7, 1.3, (11, 4)), rng.uniform(0.5, 1.3, 30), rng.integers(0, 10, 30)

    times[::3] = 2

    def build(u):
        own = {"a": u[2] * spread[:, 2] + u[5] * spread[:, 3]}
        return system.each(u[:2] * spread[:, :2], times, {"b": u[3]}, t0=0.5, member=member, own=own, events=events(u))

    return build


def own_doses(u):
    return [bd.Event([0.7, 1.1, 0.5, 0.9], u[4] * np.arange(8.0).reshape(4, 2), member=[3, 3, 9, 0])]


def rod(u, p):
    """Heat flow with conductivities p[:3] and a source p[3]."""
    flux = pt.repeat(p[:3], 4) * pt.diff(pt.concatenate([[0.0], u, [0.0]]))
    return pt.diff(flux) + p[3]


def with_a_solve(t, x, p):
    return bd.solve(lambda v, q: v + q["a"] * v**3 - q["x"], x, {"a": p["a"], "x": x})[::-1] - p["b"] * x


def binding(t, x, p):
    rate = p[0] * x[0] * x[1] - p[1] * x[2]
    return [-rate, -rate, rate]


KINDS = {
    "order 5": plain(bd.ODE(rhs, scheme="dopri5", rtol=1e-10)),
    "interpolated": plain(bd.ODE(rhs, rtol=1e-11), np.linspace(0.5, 2, 250)),
    "stiff interpolated": plain(bd.ODE(rhs, scheme="stiff", rtol=1e-11), np.linspace(0.5, 2, 250)),
    "known events": interrupted(doses, dt=0.1),
    "unknown event times": interrupted(late_harvest),
    "condition": interrupted(cull),
    "stiff condition": interrupted(cull, scheme="stiff", rtol=1e-11),
    "switches": interrupted(lambda u: [], switched),
    "a switch on the state": interrupted(lambda u: [], lambda t, x, p: [p["a"] + (x[0] > 1.9) * x[1], -p["b"] * x[1]]),
    "each": population(own_doses, rtol=1e-11),
    "each, fixed steps": population(own_doses, dt=0.1),
    "each, own doses one by one": population(own_doses, scheme="stiff", rtol=1e-11),
    "each, one by one": population(cull, rtol=1e-11),
    "linear solve": lambda u: bd.solve(rod, np.zeros(11), u[:4]),
    "solve": lambda u: bd.solve(lambda v, p: rod(v, p) - p[4] * pt.exp(v), np.zeros(11), u),
    "solve in a system": interrupted(lambda u: [], with_a_solve, dt=0.1),
    "steady state": lambda u: bd.ODE(binding, rtol=1e-11).steady_state(u[:3], u[3:5]),
    "rk4": plain(bd.ODE(rhs, dt=0.1)),
    "adaptive": plain(bd.ODE(rhs, rtol=1e-10, atol=1e-12)),
    "stiff": plain(bd.ODE(rhs, scheme="stiff", dt=0.1)),
    "stiff adaptive": plain(bd.ODE(rhs, scheme="stiff", rtol=1e-10, atol=1e-12)),
    "checkpointed": plain(bd.ODE(rhs, dt=0.01, memory=3000)),
    "discrete": plain(bd.Discrete(lambda t, x, p: x + 0.1 * pt.stack(rhs(t, x, p)), dt=0.1), [0.5, 0.8, 0.8, 1.4]),
    "linear forcing": forced("linear"),
    "step forcing": forced("step"),
    "members": lambda u: bd.ODE(rhs, dt=0.1)(u[:4].reshape((2, 2)), TIMES, {"a": u[4:], "b": u[2:4]}, t0=0.5),
    "scalar state": lambda u: bd.ODE(lambda t, x, p: -p[1] * x**2 + p[2], dt=0.1)(u[0], TIMES, u, t0=0.5),
    "closure": lambda u: bd.ODE(lambda t, x, p: -pt.exp(u[2]) * x + u[3:5], dt=0.1)(u[:2], TIMES, t0=0.5),
    "matrix": lambda u: bd.ODE(lambda t, x, p: -pt.linalg.solve(MIXING + p, x), dt=0.1)(u[:2], TIMES, u[2], t0=0.5),
    "fall-back": lambda u: bd.ODE(lambda t, x, p: -pt.linalg.pinv(MIXING + p) @ x, dt=0.1)(u[:2], TIMES, u[2], t0=0.5),
    "field": lambda u: bd.dynamics.lorenz96()(pt.tile(u, 20), [0.3], {"F": 8 * u[0]}, t0=0),
    "column": lambda u: bd.dynamics.sea_temperature([1, 2, 1], dt=0.5)(
        u[3:], [1, 2], {"K": u[:2], "light": u[2]}, t0=0
    ),
    "shallow water": shallow_water,
    "external": external,
}


@pytest.mark.parametrize("kind", KINDS)
def test_dot_product_and_taylor(kind):
    assert_derivatives(KINDS[kind], U)


@pytest.mark.parametrize("kind", KINDS)
def test_check_adjoint_find_map_and_sample(kind):
    x = pt.tensor(shape=(6,))
    observed = lowered([x], [KINDS[kind](x)])(U)[0]
    with pm.Model():
        pm.Normal("y", KINDS[kind](pm.Normal("u", U, 0.02)), 0.05, observed=observed)
        assert bd.check_adjoint().passed
        for method in ("lbfgs", "incremental"):
            analysis = bd.find_map(method=method, starts=1, initvals={"u": U + 0.01})
            np.testing.assert_allclose(analysis.point["u"], U, atol=1e-6)
        assert bd.compare(analysis, bd.sample(chains=2, starts=2, random_seed=0)).gaussian_is_enough


@pytest.mark.parametrize("kind", ["rk4", "step forcing", "column", "external", "condition", "each", "solve"])
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_pytensor_backends_and_pickling(kind, mode):
    x = pt.tensor(shape=(6,))
    cost = (KINDS[kind](x) ** 2).sum()
    expected = lowered([x], [cost, pytensor.grad(cost, x)])(U)
    x, cost = pickle.loads(cloudpickle.dumps((x, cost)))
    for found, exact in zip(
        pytensor.function([x], [cost, pytensor.grad(cost, x)], mode=mode)(U), expected, strict=True
    ):
        np.testing.assert_allclose(found, exact, rtol=1e-12)


@pytest.mark.parametrize("options", [{"dt": 0.01}, {}, {"scheme": "stiff"}])
@pytest.mark.parametrize("memory", [1, 4000, 9000])
def test_checkpointing_gives_the_same_derivatives(options, memory):
    x, results, tapes = pt.tensor(shape=(6,)), [], []
    for budget in (1e9, memory):
        path = plain(bd.ODE(rhs, memory=budget, max_steps=400, **options))(x)
        results.append(lowered([x], [pytensor.grad((path**2).sum(), x), *graphs.pushforward([path], [x], [x + 1])])(U))
        tapes.append(path.owner.op.solver.plan(np.array([0.5, *TIMES]), True).tape_size)
    assert tapes[1] < tapes[0]
    for whole, recomputed in zip(*results, strict=True):
        np.testing.assert_array_equal(whole, recomputed)


def test_the_gradient_does_not_integrate_again_and_a_value_keeps_no_tape():
    x = pt.tensor(shape=(6,))
    cost = KINDS["rk4"](x).sum()
    for outputs, expected in (([cost], [False]), ([cost, pytensor.grad(cost, x)], [True])):
        function = pytensor.function([x], outputs, mode=pytensor.compile.mode.Mode("py", "fast_run"))
        assert [node.op.taped for node in function.maker.fgraph.toposort() if "Forward" in str(node.op)] == expected
