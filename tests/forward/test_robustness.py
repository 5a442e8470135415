"""Units, edges of a function's domain, brief inputs and random numbers."""

import cProfile
import math
import random

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special
from scipy.integrate import solve_ivp
from support import value_and_jacobian

import bayesda as bd

TIMES = np.array([0.5, 3, 20, 100])
both_kinds = pytest.mark.parametrize("scheme", [None, "stiff"])


@both_kinds
@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1, 1e20])
def test_each_element_is_solved_to_its_own_size(scheme, unit):
    def dimerising(t, x, p):
        rate = x[0] ** 2 / unit
        return [-rate, rate, -1e-4 * x[2]]

    found = bd.ODE(dimerising, scheme=scheme).simulate([unit, 0, 55], TIMES, t0=0)
    np.testing.assert_allclose(
        found[:, :2], unit * np.column_stack([1 + 0 * TIMES, TIMES]) / (1 + TIMES[:, None]), 1e-5
    )


@both_kinds
def test_a_trace_that_starts_at_zero_beside_a_solvent(scheme):
    system = bd.ODE(lambda t, x, p: [0 * x[0], 1e-15 * x[0] * pt.cos(t)], scheme=scheme)
    np.testing.assert_allclose(system.simulate([55, 0], TIMES, t0=0)[:, 1], 55e-15 * np.sin(TIMES), rtol=1e-4)


def test_a_given_atol_keeps_its_meaning_for_each_element():
    def errors(atol):
        found = bd.ODE(lambda t, x, p: [0 * x[0], 1e-9 * pt.cos(t)], atol=atol).simulate([1, 0], [100], t0=0)
        return abs(found[0, 1] / 1e-9 - np.sin(100))

    assert errors([1e-3, 1e-16]) < 1e-4 < errors([1e-16, 1e-3])
    with pytest.raises(bd.InputError, match="atol has shape"):
        errors([1, 1, 1])


@pytest.mark.parametrize("options", [{}, {"scheme": "stiff"}, {"scheme": "sdirk4"}, {"scheme": "stiff", "dt": 0.002}])
@pytest.mark.parametrize("power", [0.5, 0.3])
def test_an_infinite_jacobian_at_the_start(options, power):
    exact = solve_ivp(lambda t, x: 1 - abs(x) ** power, (0, 3), [0], t_eval=[1, 3], rtol=1e-11, atol=1e-13).y[0]
    found = bd.ODE(lambda t, x, p: 1 - x**power, **options).simulate(0.0, [1, 3], t0=0)
    np.testing.assert_allclose(found, exact, rtol=1e-4)


@both_kinds
@pytest.mark.parametrize(
    "root", [lambda x: pt.sqrt(pt.maximum(x, 0)), lambda x: pt.clip(x, 0, 9) ** 0.5, lambda x: pt.sqrt(x * (x > 0))]
)
def test_the_gradient_of_a_tank_that_runs_dry(scheme, root):
    system = bd.ODE(lambda t, x, p: -p * root(x), scheme=scheme, rtol=1e-8)
    value, jacobian = value_and_jacobian(lambda u: system(4.0, [2, 6], u[0], t0=0), [1.0])
    np.testing.assert_allclose([value, jacobian[:, 0]], [[1, 0], [-2, 0]], atol=1e-5)


@both_kinds
def test_the_gradient_of_a_hill_term_from_zero(scheme):
    system = bd.ODE(lambda t, x, p: [1 + 0 * t, (x[0] / p[0]) ** p[1]], scheme=scheme, rtol=1e-9)
    found = value_and_jacobian(lambda u: system([0, 0], [3], u, t0=0)[:, 1], [2, 0.6])
    exact = value_and_jacobian(lambda u: (3 * (3 / u[0]) ** u[1] / (u[1] + 1))[None], [2, 0.6])
    for ours, theirs in zip(found, exact, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


@both_kinds
@pytest.mark.parametrize("centre", [13.7, 50, 81.23])
def test_a_pulse_a_five_hundredth_of_the_run_wide_is_not_stepped_over(scheme, centre):
    system = bd.ODE(lambda t, x, p: pt.exp(-0.5 * ((t - centre) / 0.05) ** 2), scheme=scheme, rtol=2e-7)
    assert system.simulate(1.0, [100], t0=0)[0] == pytest.approx(1 + 0.05 * np.sqrt(2 * np.pi), rel=1e-5)


def brief_pulse(**options):
    system = bd.ODE(lambda t, x, p: p * pt.exp(-0.5 * ((t - 47.13) / 0.003) ** 2) / 0.003 - 1e-9 * x, **options)
    with pm.Model() as model:
        pm.Normal("y", system(1.0, [100], pm.Normal("size", 0, 3), t0=0), 0.1, observed=[1 + np.sqrt(2 * np.pi)])
    return model


@pytest.mark.parametrize("fit", [bd.find_map, bd.sample])
def test_a_briefer_pulse_shows_in_the_step_check(fit):
    with pytest.warns(bd.BayesdaWarning, match="max_step"):
        fit(brief_pulse(), random_seed=0)


def test_max_step_finds_it():
    assert bd.find_map(brief_pulse(max_step=0.005), starts=1).point["size"] == pytest.approx(1, abs=1e-3)


def test_find_map_warns_of_a_long_fixed_step():
    with pm.Model():
        path = bd.ODE(lambda t, x, p: -p * x, dt=1)(1.0, [1, 2], pm.LogNormal("k"), t0=0)
        pm.Normal("y", path, 0.001, observed=np.exp([-1.5, -3]))
        with pytest.warns(bd.BayesdaWarning, match="Halve dt"):
            bd.find_map(random_seed=0)
        assert bd.find_map(random_seed=0, check_step=False).converged


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "noise",
    [
        lambda: GENERATOR.normal(),
        lambda: np.random.default_rng().normal(),
        lambda: np.random.normal(),  # noqa: NPY002
        random.random,
        lambda: pm.Normal.dist(),
        lambda: pt.random.normal(),
    ],
)
def test_a_random_number_is_refused(noise):
    with pytest.raises(bd.InputError, match="random"):
        bd.Discrete(lambda t, x, p: x + noise()).simulate(0.0, [3], t0=0)


def test_knots_in_float32_are_met_on_time():
    forcing = bd.Forcing(np.arange(5, dtype="float32") / np.float32(10), 2.0 ** np.arange(5), "step")
    found = bd.Discrete(lambda t, x, p: x + p["u"], dt=0.1).simulate(0.0, np.arange(1, 6) / 10, {"u": forcing}, t0=0)
    np.testing.assert_array_equal(found, special.exp2(np.arange(1, 6)) - 1)


@pytest.mark.parametrize(
    "options", [{"scheme": "stiff"}, {"scheme": "sdirk4"}, {"scheme": "stiff", "dt": 0.3}], ids=str
)
@pytest.mark.parametrize("half", [1e-3, 1e-6, 1e-12])
@pytest.mark.parametrize(
    "saturating",
    [lambda x, k: x / (k + x), lambda x, k: x / (k + pt.abs(x)), lambda x, k: x**2 / (k**2 + x**2)],
    ids=["pole", "kink", "Hill"],
)
def test_a_stiff_step_does_not_leap_over_the_place_where_a_rate_vanishes(options, half, saturating):
    found = bd.ODE(lambda t, x, p: -saturating(x, p), **options).simulate(5.0, [4, 10], half, t0=0)
    np.testing.assert_allclose(found, [1, 0], atol=2 * half + 1e-5)


def test_a_quotient_that_has_a_limit_is_no_pole():
    exact = solve_ivp(lambda t, x: 1 / special.exprel(-x), (0, 12), [-2.0], rtol=1e-11).y[0, -1]
    for options in ({}, {"scheme": "stiff"}, {"scheme": "stiff", "dt": 0.05}):
        found = bd.ODE(lambda t, x, p: x / (1 - pt.exp(-x)), **options).simulate(-2.0, [12], t0=0)
        assert found == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("scheme", [None, "stiff", "sdirk4"])
@pytest.mark.parametrize(
    "function", [lambda t, x, p: -1 / x, lambda t, x, p: x**2, lambda t, x, p: 1 + x**2, lambda t, x, p: 1 / (t - 1.7)]
)
def test_a_run_into_a_true_pole_fails(scheme, function, request):
    if scheme is None and function(0.0, 1.0, None) == 1 / -1.7:
        cause = "so loose a tolerance lets an explicit scheme creep to within rounding of a logarithmic pole"
        request.applymarker(pytest.mark.xfail(reason=cause))
    with pytest.raises(bd.NumericalError):
        bd.ODE(function, scheme=scheme, rtol=1e-3).simulate(1.0, [3], t0=0)


def test_members_in_lanes_do_not_leap_either():
    system = bd.ODE(lambda t, x, p: -(x**2) / (p["k"] ** 2 + x**2))

    def ends(halves):
        return system.each(np.full(9, 5.0), np.full(9, 10.0), t0=0, member=range(9), own={"k": halves}).eval()

    np.testing.assert_allclose(ends(np.logspace(-7, -4, 9)), 0, atol=1e-7)
    with pytest.raises(bd.NumericalError, match="stiff"):  # as it is, once the state is below its floor
        ends(np.full(9, 1e-8))


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-9}, {"scheme": "stiff"}, {"scheme": "sdirk4"}], ids=str)
@pytest.mark.parametrize("births", [1e-3, 3e-4, 1e-4])
def test_a_second_epidemic_comes_on_time_however_few_were_left(options, births):
    def epidemic(t, x, p):
        return [p * (1 - x[0]) - 0.5 * x[0] * x[1], (0.5 * x[0] - 0.1) * x[1]]

    def in_logarithms(t, x):
        return [births * (1 - x[0]) - 0.5 * x[0] * np.exp(x[1]), 0.5 * x[0] - 0.1]

    end, system = 0.7 / births, bd.ODE(epidemic, **options)
    exact = solve_ivp(in_logarithms, (0, end), [1, np.log(1e-6)], rtol=1e-11, atol=1e-12, max_step=5).y[0, -1]
    assert system.simulate([1, 1e-6], [end], births, t0=0)[0, 0] == pytest.approx(exact, rel=1e-3)
    in_lanes = system.each([[1, 1e-6]] * 2, [end] * 2, births, t0=0, member=[0, 1]).eval()
    np.testing.assert_allclose(in_lanes[:, 0], exact, rtol=1e-3)


@pytest.mark.parametrize(("half", "options"), [(1e-3, {"dt": 0.3}), (1e-4, {"rtol": 1e-3}), (1e-4, {})])
def test_nor_where_that_place_is_not_at_zero(half, options):
    system = bd.ODE(lambda t, x, p: -((x - 5) ** 2) / (p**2 + (x - 5) ** 2), scheme="stiff", **options)
    assert system.simulate(6.0, [10], half, t0=0) == pytest.approx(5, abs=half)


@pytest.mark.parametrize(
    ("rhs", "lifetime"),
    [(lambda x: x**2, lambda x: 1 / x), (lambda x: x**3, lambda x: 0.5 / x**2), (pt.exp, lambda x: np.exp(-x))],
)
def test_a_fixed_stiff_step_does_not_pass_a_blow_up(rhs, lifetime):
    system = bd.ODE(lambda t, x, p: rhs(x), scheme="stiff", dt=0.5)
    for x0 in np.linspace(0.6, 5, 200):
        with pytest.raises(bd.NumericalError):
            system.simulate(x0, [lifetime(x0) + 1], t0=0)


@pytest.mark.parametrize("rhs", [lambda t, x, p: -x[t - 1], lambda t, x, p: -x(t - 1)])
def test_either_spelling_of_a_delay_is_explained(rhs):
    with pytest.raises(bd.InputError, match="delays are not supported"):
        bd.ODE(rhs).simulate([1.0, 2], [1.0], t0=0)


@pytest.mark.parametrize("strength", [1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("pole", [pt.tan, lambda x: pt.sin(x) / pt.cos(x), lambda x: 1 / (1.5 - x)])
def test_a_stiff_step_does_not_creep_across_a_weak_pole(pole, strength):
    with pytest.raises(bd.NumericalError):
        bd.ODE(lambda t, x, p: 1 + p * pole(x), scheme="stiff").simulate(0.0, [2.2], strength, t0=0)


def relu(x):
    return pt.maximum(x, 0)


PATCHES = {  # each has an area of 3, around 60
    "hat": lambda x: relu(1 - abs(x - 60) / 3),
    "parabola": lambda x: 0.75 * relu(1 - ((x - 60) / 3) ** 2),
    "product": lambda x: relu(x - 57) * relu(63 - x) / 12,
    "ramps": lambda x: (relu(x - 57) - 2 * relu(x - 60) + relu(x - 63)) / 3,
    "clips": lambda x: pt.clip(x - 58, 0, 1) - pt.clip(x - 61, 0, 1),
    "table": lambda x: pt.interp(x, [0, 57, 60, 63, 200.0], [0, 0, 1, 0, 0.0]),
}


@pytest.mark.parametrize("scheme", [None, "stiff"])
@pytest.mark.parametrize("patch", PATCHES)
def test_a_patch_made_of_kinks_is_not_passed_over(patch, scheme):
    """The speed falls by the drag times the patch's area."""
    system = bd.ODE(lambda t, x, p: [x[1], -0.1 * PATCHES[patch](x[0]) * x[1]], scheme=scheme)
    starts = np.column_stack([np.linspace(0, 40, 11), np.ones(11)])
    speeds = system.each(starts, np.full(11, 100.0), t0=0, member=np.arange(11)).eval()[:, 1]
    np.testing.assert_allclose(speeds, 0.7, rtol=1e-3)


@pytest.mark.parametrize("scheme", [None, "stiff"])
@pytest.mark.parametrize("threshold", [0, 0.95])
def test_no_day_of_light_is_lost_on_a_clock_inside_an_array(threshold, scheme):
    def rhs(t, x, p):
        return pt.concatenate([pt.ones(1), relu(pt.sin(2 * np.pi * x[:1]) - threshold)])

    daily = (np.sqrt(1 - threshold**2) - threshold * np.arccos(threshold)) / np.pi
    assert bd.ODE(rhs, scheme=scheme).simulate([0, 0], [30], t0=0)[0, 1] == pytest.approx(30 * daily, rel=3e-3)


@pytest.mark.parametrize(
    ("habit", "message"),
    [
        (lambda x: x * (pt.sin(x).sum() == 0), "compares a symbol"),
        (lambda x: np.roll(pt.exp(x), 1), "NumPy's roll"),
        (lambda x: x if pm.math.sum(x) else -x, "tests the state"),
        (lambda x: [part * (part != 1) for part in pt.exp(x)], "compares a symbol"),
    ],
)
def test_habits_are_caught_on_any_tensor_while_pytensors_class_and_the_profiler_stay_as_they_were(habit, message):
    before, seen = dict(vars(pt.TensorVariable)), []

    def tendency(t, x, p):
        seen.append((x, dict(vars(pt.TensorVariable)) == before))
        return habit(x)

    with cProfile.Profile() as profile:
        with pytest.raises(bd.InputError, match=message):
            bd.ODE(tendency).simulate([1.0, 2.0], [1.0], t0=0)
        math.gamma(3)
    assert seen[0][1] and type(seen[0][0]) is pt.TensorVariable
    assert any("math.gamma" in str(entry.code) for entry in profile.getstats())
