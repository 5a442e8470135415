"""Every scheme that declares itself is held to its order, its interpolant and its tolerance."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp
from support import assert_derivatives

import bayesda as bd
from bayesda.forward._schemes import schemes
from bayesda.forward._systems import bind_numbers

ADAPTIVE = [name for name, scheme in schemes().items() if scheme.error_order]


def bernoulli(t, x, p):
    return [-pt.cos(t) * x[0] ** 2, x[0] * pt.cos(t) * x[1]]


def exact(t):
    return np.stack([1 / (2 + np.sin(t)), 2 + np.sin(t)], axis=-1)


def local_errors(step, length):
    """At the end, at 0.4 of the way, and as estimated; from many starts, since at any one a leading term may vanish."""
    slot, end, estimate, curve = np.zeros(step.slot_size), np.zeros(2), np.zeros(2), np.zeros((step.degree, 2))
    errors = []
    for start in np.linspace(0, 6, 40):
        slot[:2] = exact(start)
        assert not step.advance(np.array([start, start + length]), np.zeros(0), np.zeros(0), slot, end, estimate, curve)
        inside = exact(start) + 0.4 ** np.arange(1, step.degree + 1) @ curve
        errors.append([end - exact(start + length), inside - exact(start + 0.4 * length), estimate.copy()])
    return np.linalg.norm(errors, axis=(0, 2))


@pytest.mark.parametrize("name", ADAPTIVE)
def test_the_local_errors_fall_at_the_declared_orders(name):
    step = bind_numbers(bd.ODE(bernoulli, scheme=name), exact(0), None, None)[0].step(interpolates=True)[0]
    length = 0.2 if step.error_order > 5 else 0.04  # short, but with errors well above rounding
    end, inside, estimate = np.log2(local_errors(step, length) / local_errors(step, length / 2))
    assert end > step.error_order + 0.5 and inside > step.degree + 0.5
    assert estimate > step.error_order - 1.1  # an interpolant's last term may be part of it


@pytest.mark.parametrize("name", ADAPTIVE)
@pytest.mark.parametrize("outputs", [5, 5000])
@pytest.mark.parametrize("rtol", [1e-5, 1e-9])
def test_the_error_follows_the_tolerance_with_few_outputs_or_many(name, outputs, rtol):
    times = np.linspace(0, 10, outputs)
    found = bd.ODE(bernoulli, scheme=name, rtol=rtol).simulate(exact(0), times, t0=0)
    np.testing.assert_allclose(found, exact(times), rtol=30 * rtol)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_the_tangent_and_the_adjoint(name):
    system = bd.ODE(lambda t, x, p: p * pt.stack(bernoulli(t, x, p)), scheme=name, rtol=1e-9)
    assert_derivatives(lambda u: system(u[:2], [0.5, 1], u[2], t0=0), [0.5, 2, 1.1], dot=1e-10)


def test_many_outputs_take_no_more_steps():
    times = np.linspace(0, 10, 5000)
    np.testing.assert_allclose(bd.ODE(bernoulli, max_steps=200).simulate(exact(0), times, t0=0), exact(times), 1e-4)


def robertson(t, x, p):
    return [1e4 * x[1] * x[2] - 0.04 * x[0], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]


@pytest.mark.parametrize("name", [name for name in ADAPTIVE if schemes()[name].stiff])
@pytest.mark.parametrize("outputs", [12, 400])
def test_robertson_over_eleven_decades(name, outputs):
    times = np.logspace(-3, 8, outputs)
    peer = solve_ivp(robertson, (0, 1e8), [1, 0, 0], "Radau", times, args=(None,), rtol=1e-10, atol=1e-20)
    np.testing.assert_allclose(bd.ODE(robertson, scheme=name).simulate([1, 0, 0], times, t0=0), peer.y.T, rtol=1e-4)


@pytest.mark.parametrize("order", [np.arange(6000), np.random.default_rng(0).permutation(6000)], ids=["plain", "mixed"])
def test_a_large_stiff_system_in_any_layout(order):
    n, place = order.size, np.argsort(order)

    def heat(t, x, p):
        return (n + 1) ** 2 * pt.diff(pt.concatenate([[0.0], x[place], [0.0]]), 2)[order]

    mode = np.sin(np.pi * (order + 1) / (n + 1))
    rate = 4 * (n + 1) ** 2 * np.sin(np.pi / (2 * n + 2)) ** 2
    found = bd.ODE(heat, scheme="stiff").simulate(mode, [0.2], t0=0)[0]
    np.testing.assert_allclose(found, mode * np.exp(-0.2 * rate), rtol=1e-5)


@pytest.mark.parametrize("name", ADAPTIVE)
def test_no_run_of_a_smooth_system_fails(name):
    """At a tight tolerance, some steps pass by less than the absolute part of it."""
    integrator, _ = bind_numbers(bd.ODE(bernoulli, scheme=name, rtol=1e-11), exact(0), None, None)
    plan = integrator.plan(np.array([0, 5.0]), taped=False)
    assert not any(plan.run(u)[0] for u in np.random.default_rng(0).uniform(0.3, 0.6, (500, 2)))
