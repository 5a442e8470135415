"""Random units for the time, the states and the equations, over 18 orders of magnitude, change no answer."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp
from support import lowered

import bayesda as bd
from bayesda.kernels import _graphs as graphs

TRIALS = 30


def assert_free_of_units(answer, size, rtol):
    """`answer(units, u)` is in the original units. Its value and its gradient are compared, and the value returned."""
    units, u, rng = pt.tensor(shape=(size,)), pt.tensor(shape=(2,)), np.random.default_rng(0)
    value = answer(units, u)
    function = lowered([units, u], [value, *graphs.pullback([value.sum()], [u], [pt.ones(())])])
    expected = function(np.ones(size), [1.0, 1.0])
    for _ in range(TRIALS):
        for found, exact in zip(function(10 ** rng.uniform(-9, 9, size), [1.0, 1.0]), expected, strict=True):
            np.testing.assert_allclose(found, exact, rtol=rtol, atol=rtol * 1e-3)
    return expected[0]


def enzyme(x, u):
    binding, release = 3 * u[0] * x[0] * x[1] - x[2], 0.7 * x[2]
    return [0.2 * u[1] - binding, release - binding, binding - release, release - x[3] / (0.5 + x[3])]


def in_units(function):
    """The last unit is that of time."""
    return lambda t, x, p: pt.stack(function(x / p["units"][:-1], p["u"])) * p["units"][:-1] / p["units"][-1]


@pytest.mark.parametrize("options", [{}, {"scheme": "stiff"}, {"rtol": 1e-9}], ids=str)
def test_a_run(options):
    x0, times, rng = np.array([2.0, 1, 0, 0]), np.array([0.5, 3, 20]), np.random.default_rng(0)
    exact = solve_ivp(lambda t, x: enzyme(x, [1, 1]), (0, 20), x0, t_eval=times, rtol=1e-11, atol=1e-13).y.T
    system = bd.ODE(in_units(enzyme), **options)
    for units in 10 ** rng.uniform(-9, 9, (TRIALS, 5)):
        found = system.simulate(x0 * units[:4], times * units[4], {"units": units, "u": [1.0, 1.0]}, t0=0)
        np.testing.assert_allclose(found / units[:4], exact, rtol=2e-5)


def test_a_run_with_a_condition_and_a_switch():
    def falling(x, u):
        return [x[1], pt.switch(x[0] > 0.5, -9.0, -4.0)]

    bounce = bd.Event(lambda t, x, p: -x[0] * p["level"], lambda t, x, p: [x[0], -x[1]])
    system, rng = bd.ODE(in_units(falling)), np.random.default_rng(0)
    period = 2 * (1 / 3 + (np.sqrt(13) - 3) / 4)
    for units in 10 ** rng.uniform(-9, 9, (TRIALS, 4)):
        params = {"units": units[:3], "u": 0.0, "level": units[3]}
        found = system.simulate([units[0], 0], [(5 * period + 0.1) * units[2]], params, t0=0, events=[bounce])
        np.testing.assert_allclose(found[0] / units[:2], [1 - 4.5 * 0.1**2, -0.9], rtol=1e-8)


def epidemic(x, u):
    return [1e-3 * (1 - x[0]) - 0.5 * u[0] * x[0] * x[1], (0.5 * u[0] * x[0] - 0.1 * u[1]) * x[1]]


@pytest.mark.parametrize(
    ("function", "x0", "exact"),
    [(enzyme, [2.0, 1, 0, 0], [0.68 / 3, 5 / 7, 2 / 7, 0.125]), (epidemic, [1, 1e-6], [0.2, 0.008])],
)
def test_a_steady_state(function, x0, exact):
    def answer(units, u):
        return bd.ODE(in_units(function)).steady_state(x0 * units[:-1], {"units": units, "u": u}) / units[:-1]

    np.testing.assert_allclose(assert_free_of_units(answer, len(x0) + 1, 1e-6), exact, rtol=1e-7)


def chemistry(x, u):
    return [x[0] * x[1] - 0.3 * u[0] * (2 - x[1]), pt.tanh(x[0] - x[1] - x[2]), x[2] / (1 + x[2]) - 0.25 * u[1]]


def small_pivot(x, u):
    return [1e-13 * u[0] * x[0] + x[1] - u[1], u[0] * x[0] + x[1] + x[2] - 3, x[2] - x[1]]


@pytest.mark.parametrize("function", [chemistry, small_pivot])
def test_a_root(function):
    def answer(units, u):
        def residual(x, p):
            return pt.stack(function(x / p["units"][:3], p["u"])) * p["units"][3:]

        return bd.solve(residual, np.array([1.5, 0.4, 0.6]) * units[:3], {"units": units, "u": u}) / units[:3]

    root = assert_free_of_units(answer, 6, 1e-10)
    np.testing.assert_allclose(pt.stack(function(root, np.ones(2))).eval(), 0, atol=1e-14)


@pytest.mark.parametrize("curvature", [0, 1], ids=["linear", "curved"])
def test_a_singular_system(curvature):
    def rod(x, p):
        flux = p["k"] * pt.diff(x / p["units"][0])
        flux = flux + flux**3 if curvature else flux
        return (pt.diff(pt.concatenate([[0.0], flux, [0.0]])) + np.array([1.0, 0, 0, 0, 0, -1])) * p["units"][1]

    rng = np.random.default_rng(0)
    for units in [np.ones((2, 6)), *10 ** rng.uniform(-9, 9, (10, 2, 6))]:
        with pytest.raises(bd.NumericalError, match="singular"):
            bd.solve(rod, units[0], {"k": rng.uniform(1, 2, 5), "units": units})
