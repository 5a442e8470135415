"""Every rise of an event's condition is found, whatever its shape, and wherever the steps would have fallen."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.optimize import brentq
from support import value_and_jacobian

import bayesda as bd

SCHEMES = [{}, {"rtol": 1e-9}, {"scheme": "stiff"}, {"dt": 7.0}]
every_scheme = pytest.mark.parametrize("options", SCHEMES, ids=str)


def ticking(t, x, p):
    """A clock, a count of the firings, and the sum of their times."""
    return [1.0, 0.0, 0.0]


def tally(t, x, p):
    return [x[0], x[1] + 1, x[2] + t]


def firings(condition, end, params=None, t0=0.0, function=ticking, start=None, **options):
    x0 = [t0 if start is None else start, 0, 0]
    return bd.ODE(function, **options).simulate(x0, [end], params, t0=t0, events=[bd.Event(condition, tally)])[0, 1:]


def rises(function, end):
    times = np.linspace(0, end, 400_001)
    values = function(times)
    return [brentq(function, times[i], times[i + 1]) for i in np.flatnonzero((values[:-1] < 0) & (values[1:] >= 0))]


def wavy(time, p, math):
    waves = sum(p[k] * math.sin(p[3 + k] * time + p[6 + k]) for k in range(3))
    return waves + p[9] * math.exp(-(((time - p[10]) / p[11]) ** 2)) + p[12] + p[13] * (time - 50) ** 2


def wavy_parameters(rng):
    waves = [rng.uniform(0, 1, 3) ** 3, 10 ** rng.uniform(-2, 1, 3), rng.uniform(0, 7, 3)]
    bell = [rng.uniform(0, 5), rng.uniform(0, 100), 10 ** rng.uniform(-2, 1)]
    return np.concatenate([*waves, bell, [rng.uniform(-1.5, 0.3), rng.normal(0, 1e-4)]])


@every_scheme
@pytest.mark.parametrize("reads", ["time", "clock"])
def test_random_smooth_conditions_against_dense_root_finding(options, reads):
    rng, system = np.random.default_rng(0), bd.ODE(ticking, **options)
    event = bd.Event(lambda t, x, p: wavy(t if reads == "time" else x[0], p, pt), tally)
    for _ in range(25):
        p = wavy_parameters(rng)
        roots = rises(lambda time, p=p: wavy(time, p, np), 100)
        found = system.simulate([0, 0, 0], [100], p, t0=0, events=[event])[0, 1:]
        np.testing.assert_allclose(found, [len(roots), sum(roots)], rtol=1e-9)


@every_scheme
def test_random_polynomials_that_the_state_follows(options):
    rng, event = np.random.default_rng(1), bd.Event(lambda t, x, p: x[0], tally)
    system = bd.ODE(lambda t, x, p: [sum(p[k] * (t - 50) ** k for k in range(4)), 0.0, 0.0], **options)
    for _ in range(25):
        roots = np.sort(rng.uniform(-40, 40) + rng.uniform(-3, 3, 4))
        level = np.polynomial.Polynomial.fromroots(roots)
        found = system.simulate([level(-50), 0, 0], [100], level.deriv().coef, t0=0, events=[event])[0, 1:]
        np.testing.assert_allclose(found, [2, 100 + roots[1] + roots[3]], rtol=1e-6)


@every_scheme
@pytest.mark.parametrize(
    ("condition", "times"),
    [
        (lambda c: c > 3, [3]),
        (lambda c: -c <= -3, [3]),
        (lambda c: pt.sign(c - 3), [3]),
        (lambda c: 2 * pt.sign(c - 3), [3]),
        (lambda c: pt.switch(c > 3, 1.0, -1.0), [3]),
        (lambda c: (c > 3) & (c < 3.001), [3]),
        (lambda c: ~((c < 3) | (c > 3.001)), [3]),
        (lambda c: 1.0 * (pt.sin(c) > 0.5), np.pi / 6 + 2 * np.pi * np.arange(4)),
        (lambda c: c % 6 - 2, [2, 8, 14, 20]),
        (lambda c: pt.floor(c / 5) - 2, [10]),
        (lambda c: pt.maximum(c - 3, 0), [3]),
        (lambda c: pt.minimum(c - 3, 0), [3]),
        (lambda c: pt.maximum(1 - pt.abs(c - 11) / 1e-3, 0) - 0.5, [11 - 5e-4]),
        (lambda c: 1 / (1 + ((c - 11) / 1e-6) ** 2) - 0.5, [11 - 1e-6]),
        (lambda c: 1e-12 - (c - 11) ** 2, [11 - 1e-6]),
        (lambda c: -1e-12 - (c - 11) ** 2, []),
        (lambda c: (c - 11) ** 3, [11]),
    ],
)
@pytest.mark.parametrize("reads", ["time", "clock"])
def test_comparisons_kinks_and_grazes(options, reads, condition, times):
    found = firings(lambda t, x, p: condition(t if reads == "time" else x[0]), 23, **options)
    np.testing.assert_allclose(found, [len(times), sum(times)], rtol=1e-9)


@pytest.mark.parametrize(
    "condition",
    [
        lambda t, x, p: x > p[1],
        lambda t, x, p: pt.sign(x - p[1]),
        lambda t, x, p: (x >= p[1]) & (t > 0.1),
        lambda t, x, p: (1e9 * x > 1e9 * p[1]) | (1e-9 * t > 1),
        lambda t, x, p: pt.floor(x / p[1]) - 0.5,
    ],
)
def test_the_gradient_holds_the_shift_of_a_comparison(condition):
    system, halve = bd.ODE(lambda t, x, p: p[0] + 0 * x), bd.Event(condition, lambda t, x, p: x / 2)
    value, jacobian = value_and_jacobian(lambda u: system(0.0, [1.3], u, t0=0, events=[halve]), [1.0, 1.0])
    np.testing.assert_allclose([*value, *jacobian[0]], [0.8, 1.3, -0.5], rtol=1e-9)


@pytest.mark.parametrize("t0", [0.0, 48.0])
@pytest.mark.parametrize(
    ("condition", "count"),
    [
        (lambda t, x, p: t - p, 1),
        (lambda t, x, p: t >= p, 1),
        (lambda t, x, p: (t >= p) & (x[1] < 5), 1),
        (lambda t, x, p: x[0] - p, 1),
        (lambda t, x, p: pt.sin(np.pi * t / 12), 1),
        (lambda t, x, p: p - t, 0),
        (lambda t, x, p: t - p + 1e-9, 0),
        (lambda t, x, p: 0 * t, 0),
    ],
)
def test_a_condition_that_is_zero_and_rising_at_t0_fires_before_the_output_there(t0, condition, count):
    path = bd.ODE(ticking).simulate([t0, 0, 0], [t0, t0 + 5], t0, t0=t0, events=[bd.Event(condition, tally)])
    np.testing.assert_array_equal(path[:, 1], count)


def test_one_that_leaves_zero_slowly_fires_as_it_does():
    np.testing.assert_allclose(firings(lambda t, x, p: x[0] ** 2, 5), [1, 0], atol=1e-9)


def test_one_that_only_creeps_up_to_zero_never_fires():
    for options in ({}, {"scheme": "stiff"}):
        found = firings(lambda t, x, p: x[0] - 1, 200, function=lambda t, x, p: [1 - x[0], 0.0, 0.0], **options)
        assert found[0] == 0


def test_a_map_takes_comparisons_and_a_zero_at_the_start():
    counting = bd.Discrete(lambda t, x, p: x + np.array([1, 0, 0]))
    for condition, expected in [
        (lambda t, x, p: x[0] > 3, [1, 4]),
        (lambda t, x, p: x[0] >= 3, [1, 3]),
        (lambda t, x, p: pt.eq(t % 4, 0), [3, 12]),
        (lambda t, x, p: t, [1, 0]),
        (lambda t, x, p: x[0], [1, 0]),
    ]:
        found = counting.simulate([0, 0, 0], [9], t0=0, events=[bd.Event(condition, tally)])
        np.testing.assert_array_equal(found[0, 1:], expected)


def test_an_equality_in_continuous_time_is_refused():
    with pytest.raises(bd.InputError, match="equality"):
        firings(lambda t, x, p: pt.eq(x[0], 3), 5)


@pytest.mark.parametrize(
    "condition", [lambda t: t % 24, lambda t: t % 24 <= 0, lambda t: t % 24 > 0, lambda t: -(t % 24)]
)
def test_a_remainder_that_only_touches_zero_is_refused(condition):
    event = bd.Event(lambda t, x, p: condition(t), lambda t, x, p: x + 1)
    with pytest.raises(bd.InputError, match="remainder against zero"):
        bd.ODE(lambda t, x, p: 0 * x).simulate(0.0, [100], t0=1, events=[event])
