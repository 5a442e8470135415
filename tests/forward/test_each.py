"""Independent members: against a closed form, and against each member run by itself."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from support import assert_derivatives, lowered, value_and_jacobian

import bayesda as bd

RNG = np.random.default_rng(0)
COUNT = 19
MEMBER, TIMES = RNG.integers(0, COUNT - 1, 80), RNG.uniform(0, 6, 80).round(1)
DOSED, DOSE_TIMES, AMOUNTS = RNG.integers(0, COUNT, 50), RNG.uniform(0, 7, 50).round(1), RNG.uniform(1, 2, 50)
RATES = RNG.uniform(0.2, 2, COUNT)


def decay(t, x, p):
    return -p["scale"] * p["k"] * x


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"rtol": 1e-10}, {"rtol": 1e-10, "scheme": "stiff"}], ids=str)
def test_own_times_rates_and_doses_in_any_order(options):
    system = bd.ODE(decay, **options)

    def found(u):
        doses = bd.Event(DOSE_TIMES, u[1] * AMOUNTS, member=DOSED)
        return system.each(u[2:], TIMES, {"scale": u[0]}, t0=0, member=MEMBER, own={"k": u[2:]}, events=[doses])

    def exact(u):
        rate, since = u[0] * u[2:][MEMBER], TIMES[:, None] - DOSE_TIMES
        given = (since >= 0) & (MEMBER[:, None] == DOSED)
        return u[2:][MEMBER] * pt.exp(-rate * TIMES) + (u[1] * AMOUNTS * given * pt.exp(-rate[:, None] * since)).sum(1)

    u = np.concatenate([[0.9, 1.1], RATES])
    for ours, theirs in zip(value_and_jacobian(found, u), value_and_jacobian(exact, u), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def infused(t, x, p):
    return [pm.math.switch(t < p["k"], 1.0, 0.0) - x[0], x[0] - p["k"] * x[1] ** 2]


def smooth(t, x, p):
    return [pm.math.sin(t) - x[0], x[0] ** 2 - p["k"] * x[1] ** 2]


@pytest.mark.parametrize(
    ("function", "events"),
    [
        (infused, []),
        (smooth, [bd.Event([1.0, 2.5], [[1, 0], [0, 1]])]),
        (smooth, [bd.Event(lambda t, x, p: x[0] - 0.5, lambda t, x, p: x / 2)]),
    ],
    ids=["own switch", "shared doses", "condition"],
)
def test_members_are_as_if_run_alone(function, events):
    system, x0, t0 = bd.ODE(function, rtol=1e-9), np.outer(RATES, [0.1, 1]), -RATES
    found = system.each(x0, TIMES, t0=t0, member=MEMBER, own={"k": RATES}, events=events).eval()
    for member in np.unique(MEMBER):
        rows = np.flatnonzero(member == MEMBER)[np.argsort(TIMES[member == MEMBER])]
        alone = system.simulate(x0[member], TIMES[rows], {"k": RATES[member]}, t0=t0[member], events=events)
        np.testing.assert_allclose(found[rows], alone, rtol=1e-6, atol=1e-9)


def test_members_of_very_different_sizes_and_speeds_are_each_solved_well():
    x0, rates = 10.0 ** np.arange(-12, 12, 2), 10.0 ** np.linspace(-2, 3, 12)
    system = bd.ODE(lambda t, x, p: [-p["k"] * x[0], p["k"] * x[0]])
    found = system.each(np.outer(x0, [1, 0]), np.ones(12), t0=0, member=range(12), own={"k": rates}).eval()
    np.testing.assert_allclose(found[:, 1], -x0 * np.expm1(-rates), rtol=1e-5)


def test_an_own_forcing_and_a_discrete_system():
    forcing = bd.Forcing([0, 2], [[1.0, 2, 3], [10, 20, 30]], "step")
    found = bd.Discrete(lambda t, x, p: x + p["f"]).each(
        np.zeros(3), [3, 1, 4], t0=0, member=[2, 0, 1], own={"f": forcing}
    )
    np.testing.assert_array_equal(found.eval(), [36, 1, 44])
    doubling = bd.Discrete(lambda t, x, p: 2 * x, dt=0.1)
    found = doubling.each(np.ones(2), [0.3, 0.7], t0=0, member=[1, 0], events=[bd.Event([0.2], [1.0], member=[1])])
    np.testing.assert_array_equal(found.eval(), [10, 128])


def test_times_and_members_may_be_data():
    with pm.Model():
        times, member = pm.Data("times", [1.0, 2]), pm.Data("member", [0, 1])
        found = bd.ODE(decay).each(np.ones(COUNT), times, {"scale": 1.0}, t0=0, member=member, own={"k": RATES})
        pm.set_data({"times": TIMES, "member": MEMBER})
    np.testing.assert_allclose(found.eval(), np.exp(-RATES[MEMBER] * TIMES), rtol=1e-5)


def test_a_member_that_fails_is_named_or_rejects_the_point():
    system, x0 = bd.ODE(lambda t, x, p: x**2), np.where(np.arange(12) == 9, 2.0, 0.1)
    with pytest.raises(bd.NumericalError, match="Member 9"):
        system.each(x0, np.ones(12), t0=0, member=range(12))
    x = pt.tensor(shape=(12,))
    assert np.isinf(lowered([x], [system.each(x, np.ones(12), t0=0, member=range(12))])(x0)[0]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"member": [1, 2]}, "Count them from 0"),
        ({"member": ["a", "b"]}, "factorize"),
        ({"member": [0]}, "one length"),
        ({"own": {"k": [1.0, 2, 3]}}, "a row for each member"),
        ({"own": {"k": [1.0, 2], "scale": [1.0, 2]}}, "both params and own"),
        ({"t0": 1.5}, "before t0"),
        ({"events": [bd.Event([1], [1.0], member=[2])]}, "Count them from 0"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"t0": 0, "member": [0, 1], "own": {"k": [1.0, 2]}} | change
    with pytest.raises(bd.InputError, match=message):
        bd.ODE(decay).each(np.ones(2), [1, 2], {"scale": 1.0}, **arguments)


@pytest.mark.parametrize("options", [{}, {"scheme": "stiff"}], ids=str)
def test_one_long_member_adds_only_its_own_work(options):
    """It has a thousand more doses and outputs, which the input must hold once, and not once for each member."""
    long, count = np.linspace(0.005, 5, 1000), 50
    times, member = np.append(np.full(count, 6.0), long), np.append(np.arange(count), np.full(1000, 7))
    doses, rate = bd.Event(np.append(np.zeros(count), long), np.ones(count + 1000), member=member), pt.dscalar()
    found = bd.ODE(lambda t, x, p: -p * x, **options).each(
        np.zeros(count), times, rate, t0=0, member=member, events=[doses]
    )
    assert found.owner.inputs[0].type.shape[0] < 3 * (count + 1000)
    since = times[:, None] - np.append(np.zeros(count), long)
    exact = (np.exp(-0.5 * since.clip(0)) * (since >= 0) * (member[:, None] == member)).sum(axis=1)
    np.testing.assert_allclose(lowered([rate], [found])(0.5)[0], exact, rtol=1e-5)


@pytest.mark.parametrize("kept", [0, 3_000, 20_000, 2e6])
def test_derivatives_are_the_same_however_many_steps_are_kept(kept, monkeypatch):
    monkeypatch.setattr("bayesda.forward._members._in_lanes._MOST_KEPT", kept)
    rates = np.random.default_rng(0).uniform(0.1, 3, 43)

    def build(k):
        system = bd.ODE(lambda t, x, p: -p["k"] * x**2, rtol=1e-9)
        return system.each(np.ones(k.type.shape), np.full(43, 2.0), t0=0, member=np.arange(43), own={"k": k})

    value, jacobian = value_and_jacobian(build, rates)
    np.testing.assert_allclose(value, 1 / (1 + 2 * rates), rtol=1e-7)
    np.testing.assert_allclose(jacobian, np.diag(-2 / (1 + 2 * rates) ** 2), rtol=1e-6)
    assert_derivatives(build, rates)


@pytest.mark.parametrize("kind", ["lanes", "one by one"])
def test_members_that_are_run_in_parts(kind, monkeypatch):
    monkeypatch.setattr("bayesda.forward._members._population._SECONDS_A_PART", 1e-9)
    monkeypatch.setattr("bayesda.forward._members._population._SECONDS_AN_INPUT", 0)
    count, system = 70, bd.ODE(lambda t, x, p: p["push"] - p["rate"] * x, dt=0.05)

    def ends(u):
        push = bd.Forcing([0.0, 9.0], u[:2], "step") if kind == "one by one" else u[0]
        own, members = {"rate": u[2:]}, np.arange(count)[::-1]
        return system.each(np.ones(count), np.ones(count), {"push": push}, t0=0, member=members, own=own)

    u = np.linspace(0.5, 2, count + 2)
    rest = u[0] / u[2:]
    np.testing.assert_allclose(ends(pt.constant(u)).eval()[::-1], rest + (1 - rest) * np.exp(-u[2:]), rtol=1e-5)
    assert_derivatives(ends, u)
    with pytest.raises(bd.NumericalError, match="Member 50 failed"):
        ends(pt.constant(np.where(np.isin(np.arange(count + 2), [52, 69]), -1e40, u)))
