import math
import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp
from support import assert_derivatives, lowered, value_and_jacobian

import bayesda as bd
from benchmarks.boehm import Boehm


def pendulum(t, x, p):
    return [x[1], -pm.math.sin(x[0]) + pm.math.cos(t)]


def reference(times, t0=1.0):
    def rhs(t, x):
        return [x[1], -np.sin(x[0]) + np.cos(t)]

    return solve_ivp(rhs, (t0, times[-1]), [1, 0], "DOP853", times, rtol=1e-13, atol=1e-13).y.T


@pytest.mark.parametrize("scheme", [None, "stiff"])
def test_fixed_steps_converge_at_fourth_order(scheme):
    runs = [bd.ODE(pendulum, dt=dt, scheme=scheme).simulate([1, 0], [3.0], t0=1) for dt in (0.05, 0.025)]
    errors = [np.abs(run - reference([3.0])).max() for run in runs]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize("scheme", [None, "stiff"])
@pytest.mark.parametrize("rtol", [1e-5, 1e-9])
def test_adaptive_steps_follow_the_tolerance(scheme, rtol):
    times = [1.0, 1.001, 2.7, 6.0]
    found = bd.ODE(pendulum, scheme=scheme, rtol=rtol, atol=rtol).simulate([1, 0], times, t0=1)
    np.testing.assert_allclose(found, reference(times), atol=20 * rtol, rtol=0)


@pytest.mark.parametrize("options", [{"dt": 0.07}, {}, {"scheme": "stiff"}, {"scheme": "stiff", "dt": 0.07}])
def test_rhs_is_never_called_outside_the_window(options):
    calls = []
    spy = bd.External(lambda t: calls.append(float(t)) or 1.0, shape=())
    bd.ODE(lambda t, x, p: -x + spy(t), **options).simulate([2.0], [0.1, 0.43, 0.7], t0=0.1)
    assert min(calls) >= 0.1 and max(calls) == 0.7


def test_robertson():
    def reactions(t, y, p):
        slow, medium, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [medium - slow, slow - medium - fast, fast]

    path = bd.ODE(reactions, scheme="stiff").simulate([1, 0, 0], [40, 1e5], t0=0)
    np.testing.assert_allclose(path[0], [0.7158271, 9.18553e-6, 0.2841637], rtol=1e-5)
    radau = solve_ivp(lambda t, y: reactions(t, y, None), (0, 1e5), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(path[1], radau.y[:, -1], rtol=1e-4)
    np.testing.assert_allclose(
        bd.ODE(reactions, scheme="stiff", dt=0.5).simulate([1, 0, 0], [40], t0=0)[0], path[0], rtol=1e-3
    )
    with pytest.raises(bd.NumericalError, match='scheme="stiff"'):
        bd.ODE(reactions).simulate([1, 0, 0], [1e5], t0=0)


def test_the_stiff_scheme_is_l_stable():
    assert abs(bd.ODE(lambda t, x, p: -1e9 * x, scheme="stiff", dt=1).simulate(1.0, [1], t0=0)[0]) < 1e-7


def test_boehm(data):
    problem, x = Boehm(data), pt.tensor(shape=(9,))
    assert lowered([x], [problem.cost(x)])(problem.best)[0] == pytest.approx(138.222, abs=5e-4)
    assert_derivatives(problem.cost, problem.best + 0.1, dot=1e-10, steps=(2e-4, 1e-4))


@pytest.mark.parametrize("options", [{"dt": 0.1}, {}, {"scheme": "stiff", "dt": 0.1}])
def test_steps_land_on_the_knots_of_a_forcing(options):
    system = bd.ODE(lambda t, x, p: p["rate"], **options)
    jump = system.simulate(0.0, [0.2, 1.0], {"rate": bd.Forcing([0, 0.37], [1.0, 3.0], "step")}, t0=0)
    np.testing.assert_allclose(jump, [0.2, 0.37 + 3 * 0.63], rtol=1e-14)
    kink = system.simulate(0.0, [1.0], {"rate": bd.Forcing([-1, 0, 0.37, 1], [9, 0, 2, 0])}, t0=0)
    np.testing.assert_allclose(kink, [1.0], rtol=1e-14)


def test_discrete_sees_the_time_and_forcing_of_the_step_it_leaves():
    system = bd.Discrete(lambda t, x, p: 2 * x + t * p, dt=0.1)
    error = bd.Forcing([1, 1.15, 1.3], [10, 20, 30], "step")
    expected = [1.0]
    for t, kick in zip([1, 1.1, 1.2, 1.3], [10, 10, 20, 30], strict=True):
        expected.append(2 * expected[-1] + t * (t - 1) + kick)
    found = system.simulate(1, [1, 1.1, 1.2, 1.3, 1.4], bd.Forcing([1, 1.3], [0, 0.3]), t0=1, model_error=error)
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_a_changed_global_is_not_served_from_a_cache():
    rate = np.array([1.0, 2.0])
    system = bd.ODE(lambda t, x, p: -rate * x, dt=0.01)
    for _ in range(2):
        np.testing.assert_allclose(system.simulate([1, 1], [1], t0=0)[0], np.exp(-rate), rtol=1e-6)
        rate += 1


@pytest.mark.parametrize("options", [{"dt": 0.01}, {}, {"scheme": "stiff"}, {"scheme": "stiff", "dt": 0.01}])
def test_overflow_rejects_the_point(options):
    system = bd.ODE(lambda t, x, p: x**2, **options)
    with pm.Model() as model:
        pm.Normal("y", system(pm.Normal("x0"), [0.1, 1.0], t0=0), 1, observed=[0, 0])
    assert model.compile_logp(mode="FAST_COMPILE")({"x0": 50.0}) == -np.inf
    with pytest.raises(bd.NumericalError, match="t = "):
        system.simulate(50.0, [1.0], t0=0)


def assigning(t, x, p):
    out = np.zeros(2)
    out[0] = x[1]
    return out


@pytest.mark.parametrize(
    ("rhs", "advice"),
    [
        (lambda t, x, p: [x[0]], r"returns shape \(1,\).*state has shape \(2,\)"),
        (lambda t, x, p: x.sum(), "returns shape"),
        (lambda t, x, p: None, "Return a list"),
        (lambda t, x, p: x if x[0] > 0 else -x, "pm.math.switch"),
        (lambda t, x, p: x if t else -x, "pm.math.switch"),
        (lambda t, x, p: x if t == 0 else -x, "pm.math.eq"),
        (lambda t, x, p: [max(x[0], 0), x[1]], "pm.math.maximum"),
        (lambda t, x, p: np.roll(x, 1), "pytensor.tensor.roll"),
        (lambda t, x, p: np.where(x > 0, x, 0), "pm.math.where"),
        (lambda t, x, p: x * np.interp(t, [0, 1], [0, 1]), "NumPy's interp"),
        (lambda t, x, p: [math.exp(x[0]), x[1]], "pm.math.exp"),
        (lambda t, x, p: np.maximum(x, 0), "pm.math.maximum"),
        (lambda t, x, p: x / len(x), r"x.type.shape\[0\]"),
        (lambda t, x, p: x * np.ones(3), "shapes inside rhs"),
        (assigning, "return a list"),
        (lambda t, x, p: p["b"] * x, "Add it to params"),
        (lambda t, x, p: x + pt.random.normal(size=2) * x, "model_error"),
    ],
)
def test_a_mistake_in_rhs_says_what_to_write(rhs, advice):
    with pytest.raises(bd.InputError, match=advice):
        bd.ODE(rhs, dt=0.1)([1.0, 2.0], [1.0], {"a": 1.0}, t0=0)
    assert pt.dscalar() != 0  # the guards are gone again


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ({"times": [-1, 1]}, "before t0"),
        ({"times": [2, 1]}, "argsort"),
        ({"times": [1, np.nan]}, "finite"),
        ({"times": []}, "empty"),
        ({"times": np.array(["2020-01-01"], "M8[D]")}, "timedelta64"),
        ({"times": [1e12]}, "same unit"),
        ({"model_error": [1, 2, 3]}, "Forcing"),
        ({"model_error": bd.Forcing([0, 0.5], [1, 2])}, "covers 0 to 0.5"),
        ({"model_error": bd.Forcing([0.5], [1], "step")}, "from 0.5 on"),
    ],
)
def test_a_bad_argument_says_what_to_write(arguments, advice):
    with pytest.raises(bd.InputError, match=advice):
        bd.ODE(pendulum, dt=0.1)([1.0, 2.0], **{"times": [1.0], "t0": 0} | arguments)


def test_discrete_refuses_times_between_its_steps():
    with pytest.raises(bd.InputError, match="whole number of steps"):
        bd.Discrete(lambda t, x, p: x).simulate(1.0, [1.5], t0=0)


def test_explain_names_the_route():
    assert bd.dynamics.lorenz96().explain(np.zeros(40)).startswith("fused")
    route = bd.ODE(lambda t, x, p: pt.sort(x), dt=0.1).explain(np.zeros(3))
    assert route.startswith("fall-back") and "Sort" in route


def test_implicit_diffusion_equals_the_dense_solve():
    rng = np.random.default_rng(0)
    values, mixing, thickness = rng.normal(size=(2, 5)), rng.uniform(0, 3, (2, 4)), rng.uniform(1, 2, 5)
    x = pt.tensor(shape=(2, 5))
    (found,) = lowered([x], [bd.dynamics.implicit_diffusion(x, mixing, thickness, 0.7)])(values)
    difference = np.diff(np.eye(5), axis=0)
    for column in range(2):
        conductance = 0.7 * mixing[column] / ((thickness[1:] + thickness[:-1]) / 2)
        matrix = np.diag(thickness) + difference.T @ np.diag(conductance) @ difference
        np.testing.assert_allclose(found[column], np.linalg.solve(matrix, thickness * values[column]), rtol=1e-12)
    assert_derivatives(lambda u: bd.dynamics.implicit_diffusion(u, u[:, 1:] ** 2, thickness, 0.7), values)


def test_the_listed_code_runs_and_gives_the_tendency_and_its_adjoint():
    def rhs(t, x, p):
        return p * (pt.roll(x, 1) - x) / (2 - pt.sin(x) * x.sum()) - (x - t) * np.arange(6.0)

    x, bar, scope = np.linspace(0.1, 0.3, 6), np.cos(np.arange(6)), {"sin": np.sin, "cos": np.cos}
    text = bd.ODE(rhs).explain(x, 1.5, code=True).partition("\n")[2]
    scope |= {name: np.zeros(6) for name in re.findall(r"temp\d+", text)}
    for function, arguments in {"value": [], "adjoint": [bar]}.items():
        scope |= {name: np.arange(6.0) for name in re.findall(r"constant\d+", text)}
        exec(text, scope)
        scope[function]([0.5], [], [1.5], x, *arguments, found := np.empty(6), *[[0]] * len(arguments))
        value, jacobian = value_and_jacobian(lambda own: rhs(0.5, own, 1.5), x)
        np.testing.assert_allclose(found, bar @ jacobian if arguments else value, rtol=1e-12)
