"""Compiled code means what NumPy means: in rounding, in indices, in arrays that change, and under Ctrl-C."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special
from support import lowered

import bayesda as bd
from bayesda.density._density import Density
from bayesda.kernels import _graphs as graphs


def one_step(function, x, p=None):
    return bd.Discrete(function).simulate(x, [1], p, t0=0)[0]


@pytest.mark.parametrize("size", [5, 17, 300])
@pytest.mark.parametrize(
    "function",
    [
        lambda m, x, d: m.floor(x / d),
        lambda m, x, d: m.ceil(x / d),
        lambda m, x, d: (x / d).astype("int64"),
        lambda m, x, d: x // d,
        lambda m, x, d: x / d >= m.round(x / d),
        lambda m, x, d: m.sign(m.round(x / d) * d - x),
    ],
)
def test_what_is_rounded_or_compared_is_computed_as_written(function, size):
    for width in (49.0, 0.1, 0.7):
        x = width * np.arange(size)
        np.testing.assert_array_equal(one_step(lambda t, x, p: function(pt, x, p), x, width), function(np, x, width))


@pytest.mark.parametrize("size", [5, 40, 300])
@pytest.mark.parametrize("extreme", ["max", "min"])
def test_the_gradient_of_an_extreme_finds_its_element(extreme, size):
    x, rng = pt.tensor(shape=(size,)), np.random.default_rng(0)
    gradient = lowered([x], graphs.pullback([getattr(1.1 * x + x[::-1] / 0.3, extreme)()], [x], [pt.ones(())]))
    for u in rng.normal(size=(20, size)):
        chosen = np.eye(size)[getattr(1.1 * u + u[::-1] / 0.3, f"arg{extreme}")()]
        np.testing.assert_allclose(gradient(u)[0], 1.1 * chosen + chosen[::-1] / 0.3)


INDEXED = {
    "read": lambda x, i: x[i],
    "read one": lambda x, i: x + x[i[2]],
    "set": lambda x, i: x[i].set(x**2),
    "add": lambda x, i: x[i].inc(1.0),
    "read a matrix": lambda x, i: pt.outer(x, x)[i, i[::-1]],
}


@pytest.mark.parametrize("name", INDEXED)
def test_an_index_that_varies_is_checked_and_may_be_negative(name):
    def step(t, x, p):
        return INDEXED[name](x, p.astype("int64"))

    x, good = np.array([1.0, 2, 3]), np.array([1, -3, 2])
    np.testing.assert_array_equal(one_step(step, x, good * 1.0), INDEXED[name](pt.constant(x), good).eval())
    for bad in (3, -4, 99_999_999):
        with pytest.raises(IndexError, match=str(bad)):
            one_step(step, x, np.array([0.0, 1, bad]))


def test_an_index_inside_a_scan_is_checked():
    x = pt.tensor(shape=(3,))
    chain = pytensor.scan(
        lambda at, x: x[at.astype("int64")], outputs_info=x[0], non_sequences=x, n_steps=3, return_updates=False
    )
    follow = lowered([x], [chain])
    np.testing.assert_array_equal(follow([1, 2, 0])[0], [2, 0, 1])
    with pytest.raises(IndexError):
        follow([1, 7, 0])


def test_arrays_changed_in_place_are_seen():
    rate, order, observed = np.array([1.0, 2]), np.array([0, 1]), np.array([2.0, 4])
    system = bd.Discrete(lambda t, x, p: rate * x[order])
    np.testing.assert_array_equal(system.simulate([1, 10], [1], t0=0), [[1, 20]])
    rate[0], order[:] = 3, [1, 0]
    np.testing.assert_array_equal(system.simulate([1, 10], [1], t0=0), [[30, 2]])
    with pm.Model():
        pm.Normal("y", pm.Normal("x", shape=2) * rate, 1, observed=observed)
        for rate[0] in (3, 5):
            np.testing.assert_allclose(bd.find_map().point["x"], rate * observed / (1 + rate**2), rtol=1e-6)


def test_a_fall_back_is_safe_on_threads():
    grid, points = np.linspace(-4, 4, 60), np.random.default_rng(0).normal(size=(8, 500, 1))
    with pm.Model() as model:
        pm.Interpolated("a", grid, np.exp(-(grid**2)))
    density = Density.of(model, jacobian=True)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(density.logp, points)), list(map(density.logp, points)))


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: pt.log(pt.sigmoid(-x)), lambda x: special.log_expit(-x)),
        (lambda x: pt.log(1 - pt.sigmoid(x)), lambda x: special.log_expit(-x)),
        (lambda x: pt.log(1 + pt.exp(x)), lambda x: np.logaddexp(0, x)),
        (lambda x: pt.log(pt.special.softmax(x, axis=0)), special.log_softmax),
        (lambda x: x - pt.log(pt.exp(x).sum()), special.log_softmax),
    ],
)
def test_far_tails_stay_finite(function, exact):
    x = np.array([1.0, 40, 900])
    np.testing.assert_allclose(one_step(lambda t, x, p: function(x), x), exact(x), rtol=1e-12)


@pytest.mark.parametrize("kind", ["simulate", "find_map", "sample"])
@pytest.mark.parametrize("size", [2, 3000])
def test_ctrl_c_ends_a_run_that_would_take_hours(kind, size):
    """No time is measured: a run that missed the signal would not end."""
    system = bd.ODE(lambda t, x, p: p * pt.sin(pt.roll(x, 1)) - x, dt=0.01)

    def run(end):
        if kind == "simulate":
            return system.simulate(np.ones(size), [end], 1.0, t0=0)
        with pm.Model():
            pm.Normal("y", system(np.ones(size), [end], pm.Normal("p", 1, 0.1), t0=0)[0, 0], observed=0.5)
            return getattr(bd, kind)(random_seed=0)

    def interrupt():
        time.sleep(3)
        signal.raise_signal(signal.SIGINT)

    system.simulate(np.ones(size), [0.1], 1.0, t0=0)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            while True:
                run(5e4)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert np.isfinite(system.simulate(np.ones(size), [0.1], 1.0, t0=0)).all()
