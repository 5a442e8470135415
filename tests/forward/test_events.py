"""Events and located switches, against closed forms."""

import textwrap

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from support import lowered, value_and_jacobian

import bayesda as bd

SCHEMES = [{"dt": 0.01}, {"rtol": 1e-10}, {"rtol": 1e-10, "scheme": "dopri5"}, {"rtol": 1e-10, "scheme": "stiff"}]
every_scheme = pytest.mark.parametrize("options", SCHEMES, ids=str)
TIMES = np.array([0, 0.4, 1, 1.7, 3])


def decay(t, x, p):
    return -p * x


def assert_same(found, exact, u, rtol=1e-7):
    """Two maps agree, and so do their Jacobians."""
    for ours, theirs in zip(value_and_jacobian(found, u), value_and_jacobian(exact, u), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=rtol * np.abs(theirs).max())


def superposed(rate, at, amounts, times=TIMES):
    since = times[:, None] - at
    return (amounts * pt.exp(-rate * since) * (since >= 0)).sum(axis=1)


@every_scheme
def test_doses_at_t0_and_at_an_output_come_before_the_output_and_those_outside_the_run_never(options):
    at, system = np.array([1.0, 0, 2.2, 2.2, 7, -1]), bd.ODE(decay, **options)
    assert_same(
        lambda u: system(0.0, TIMES, u[0], t0=0, events=[bd.Event(at, u[1:])]),
        lambda u: superposed(u[0], at[:5], u[1:6]),
        [0.7, 1, 2, 3, 4, 5, 6],
    )


@every_scheme
def test_the_gradient_holds_the_shift_of_an_unknown_time(options):
    system = bd.ODE(decay, **options)
    assert_same(
        lambda u: system(0.0, TIMES, u[0], t0=0, events=[bd.Event(u[1:3], u[3:])]),
        lambda u: superposed(u[0], u[1:3], u[3:]),
        [0.7, 1.234, 0.111, 2, 3],
    )


def test_coinciding_events_fire_in_the_order_given():
    add, double, still = bd.Event([1.0], [1.0]), bd.Event([1.0], lambda t, x, p: 2 * x), bd.ODE(decay)
    assert still.simulate(1.0, [1], 0.0, t0=0, events=[add, double]) == 4
    assert still.simulate(1.0, [1], 0.0, t0=0, events=[double, add]) == 3


def test_a_dose_and_an_output_that_differ_by_rounding_coincide():
    assert bd.ODE(decay).simulate(0.0, [0.3], 0.0, t0=0, events=[bd.Event([0.1 + 0.2], [1.0])]) == 1


def test_event_times_follow_their_data():
    with pm.Model():
        at = pm.Data("at", [0.5, 1.5])
        path = bd.ODE(decay, rtol=1e-9)(0.0, TIMES, 0.7, t0=0, events=[bd.Event(at, [1.0, 2.0])])
        pm.set_data({"at": [0.2, 2.5]})
    np.testing.assert_allclose(path.eval(), superposed(0.7, np.array([0.2, 2.5]), np.array([1, 2])).eval(), rtol=1e-7)


@every_scheme
def test_an_integrate_and_fire_neuron(options):
    system, spike = (
        bd.ODE(lambda t, x, p: p[0] - x, **options),
        bd.Event(lambda t, x, p: x - p[1], lambda t, x, p: 0 * x),
    )

    def exact(u):
        period = -pt.log(1 - u[1] / u[0])
        return u[0] * (1 - pt.exp(-(TIMES - period * pt.floor(TIMES / period))))

    assert_same(lambda u: system(0.0, TIMES, u, t0=0, events=[spike]), exact, [3.0, 1.1], rtol=1e-6)


def falling(t, x, p):
    return [x[1], -p[0]]


BOUNCE = bd.Event(lambda t, x, p: -x[0], lambda t, x, p: [x[0], -p[1] * x[1]])


@every_scheme
def test_a_bouncing_ball(options):
    def exact(u):
        first = pt.sqrt(2 * u[2] / u[0])
        since = 1.5 - first - 2 * u[1] * first
        return (u[1] ** 2 * u[0] * first * since - u[0] * since**2 / 2)[None]

    system = bd.ODE(falling, **options)
    assert_same(lambda u: system([u[2], 0], [1.5], u[:2], t0=0, events=[BOUNCE])[:, 0], exact, [9.8, 0.8, 1.0])


@every_scheme
def test_chattering_is_an_error_on_numbers_and_a_rejected_point_in_a_model(options):
    system = bd.ODE(falling, **options)
    with pytest.raises(bd.NumericalError, match="chatter"):
        system.simulate([1, 0], [10.0], [9.8, 0.8], t0=0, events=[BOUNCE])
    p = pt.tensor(shape=(2,))
    assert np.isinf(lowered([p], [system([1, 0], [10.0], p, t0=0, events=[BOUNCE])])([9.8, 0.8])[0]).all()


def test_a_discrete_system_takes_events_on_its_steps():
    system, reset = bd.Discrete(lambda t, x, p: 2 * x), bd.Event(lambda t, x, p: x - 10, lambda t, x, p: x - 15)
    found = system.simulate(1.0, range(6), t0=0, events=[bd.Event([1], [2.0]), reset])
    np.testing.assert_array_equal(found, [1, 4, 8, 1, 2, 4])
    with pytest.raises(bd.InputError, match="whole number of steps"):
        system.simulate(1.0, [3], t0=0, events=[bd.Event([1.5], [2.0])])


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: bd.Event([1, 2], [[1, 0]]), "a row for each time"),
        (lambda: bd.Event([1], [[1, 0]], member=[0]), "Use system.each"),
        (lambda: bd.Event([np.nan], [[1, 0]]), "times of an Event"),
        (lambda: bd.Event(lambda t, x, p: x, [1, 0]), "one number"),
        (lambda: bd.Event([1], lambda t, x, p: [1, 2, 3]), "one value for each element"),
    ],
)
def test_bad_events_are_refused(event, message):
    with pytest.raises(bd.InputError, match=message):
        bd.ODE(decay).simulate([1, 1], [3], 1.0, t0=0, events=[event()])


@every_scheme
@pytest.mark.parametrize(
    ("is_on", "time_on"),
    [
        (lambda t, p: (t > p[0]) & (t <= p[0] + p[1]), lambda t, p: pt.clip(t - p[0], 0, p[1])),
        (lambda t, p: t % p[0] < p[1], lambda t, p: pt.floor(t / p[0]) * p[1] + pt.minimum(t % p[0], p[1])),
        (lambda t, p: pt.floor(t / p[0]), lambda t, p: pt.maximum(t[:, None] - p[0] * np.arange(1, 9), 0).sum(1)),
        (lambda t, p: pt.abs(t - p[0]) < p[1], lambda t, p: pt.clip(t - p[0] + p[1], 0, 2 * p[1])),
    ],
    ids=["window", "remainder", "floor", "distance"],
)
def test_a_switch_in_time_is_located_however_brief(options, is_on, time_on):
    system = bd.ODE(lambda t, x, p: pm.math.switch(is_on(t, p) > 0, is_on(t, p), 0.0), **options)
    assert_same(lambda u: system(0.0, TIMES, u, t0=0), lambda u: time_on(pt.constant(TIMES), u), [0.673, 0.002])


@every_scheme
def test_a_jump_with_the_state_is_located(options):
    system = bd.ODE(lambda t, x, p: pm.math.switch(x > p[0], -p[1], -1.0), **options)
    assert_same(
        lambda u: system(u[2], [1.0], u[:2], t0=0), lambda u: (u[0] - 1 + (u[2] - u[0]) / u[1])[None], [1.0, 2.0, 1.7]
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x, p: (x > p[0]) * -p[1] - (x <= p[0]),
        lambda t, x, p: -1 - (p[1] - 1) * (1 + pt.sign(x - p[0])) / 2,
        lambda t, x, p: pm.math.switch(x > p[0], -p[1] + 0 * pt.sqrt(x - p[0]) + 1e-30 * pt.log(x - p[0]), -1.0),
    ],
    ids=["two comparisons", "sign", "a branch that ends at the switch"],
)
def test_however_it_is_written(function):
    system = bd.ODE(function, rtol=1e-10)
    assert_same(
        lambda u: system(u[2], [1.0], u[:2], t0=0), lambda u: (u[0] - 1 + (u[2] - u[0]) / u[1])[None], [1.0, 2.0, 1.7]
    )


def test_a_kink_is_left_alone_and_a_field_of_jumps_is_warned_of():
    x = pt.dscalar()
    kinked = bd.ODE(lambda t, x, p: pm.math.switch(x > 0, -x, 0.0), rtol=1e-9)(x, [1.0], t0=0)
    assert not kinked.owner.op.solver.trace.switches
    assert lowered([x], [pytensor.grad(kinked[0], x)])(2.0)[0] == pytest.approx(np.exp(-1))
    with pytest.warns(bd.BayesdaWarning, match="jumps where"):
        bd.ODE(lambda t, x, p: pm.math.switch(x > 1, -2.0, -1.0))(x * np.ones(1000), [1.0], t0=0)


def test_a_state_that_slides_along_a_switch_is_warned_of():
    with pytest.warns(bd.BayesdaWarning, match="slides"):
        level = bd.ODE(lambda t, x, p: 1 - pm.math.switch(x > 1, 3.0, 0.0), dt=1e-3).simulate(0.0, [2], t0=0)
    assert level == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize("options", [{}, {"scheme": "stiff"}, {"rtol": 1e-9}], ids=str)
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda c, y: (c > 50) & (c < 50.01), 0.01),
        (lambda c, y: (y > 2500) & (c < 50.01), 0.01),
        (lambda c, y: pt.eq(pt.floor(100 * c), 7071), 0.01),
        (lambda c, y: pt.exp(-(((c - 50) / 0.001) ** 2)), 0.001 * np.sqrt(np.pi)),
        (lambda c, y: pt.exp(-((y - 2500) ** 2)), 0.01 * np.sqrt(np.pi)),
        (lambda c, y: pt.maximum(0.5 - pt.abs(c - 50), 0), 0.25),
    ],
    ids=["window", "two elements", "floor", "bell", "bell on another element", "triangle"],
)
def test_a_pulse_on_a_clock_is_not_stepped_over(options, pulse, area):
    system = bd.ODE(lambda t, x, p: [1.0, 2 * x[0], pulse(x[0], x[1]) / area], **options)
    assert system.simulate([0, 0, 1], [100], t0=0)[0, 2] == pytest.approx(2, rel=1e-4)


def test_a_delay_is_refused_with_a_remedy_that_works():
    with pytest.raises(bd.InputError, match="delays are not supported") as refusal:
        bd.ODE(lambda t, x, p: -x(t - 1)).simulate(1.0, [2], t0=0)
    scope = {"pytensor": pytensor, "dt": 0.001, "rate": lambda now, then, p: -then}
    exec(textwrap.dedent("\n".join(str(refusal.value).splitlines()[1:-1])), scope)
    found = bd.Discrete(scope["step"], dt=0.001).simulate(np.ones(1001), [2], t0=0)[0, 0]
    assert found == pytest.approx(-0.5, abs=1e-3)  # by the method of steps


@pytest.mark.parametrize(
    "is_past",
    [
        lambda gap: (1 + gap / pt.abs(gap)) / 2,
        lambda gap: pt.switch(pt.maximum(gap, 0), 1.0, 0.0),
        lambda gap: pt.switch(pt.minimum(gap, 0) < 0, 0.0, 1.0),
        lambda gap: (pt.arctan2(gap, -1.0) + pt.arctan(gap)) / (2 * np.pi) + 0.5,
        lambda gap: bd.solve(lambda u, p: u + u**3 - pt.switch(p > 0, 2.0, 0.0), 0.5, gap),
    ],
    ids=["a quotient", "a number as truth", "a kink that is compared", "arctan2", "inside solve"],
)
@pytest.mark.parametrize("reads", ["time", "state"])
def test_a_jump_that_hides_in_another_operation_is_located(is_past, reads):
    def function(t, x, p):
        return [1 + 0 * x[0], is_past((t if reads == "time" else x[0]) - p)]

    system = bd.ODE(function, rtol=1e-9)
    assert_same(lambda u: system([0, 1], [2], u[0], t0=0)[:, 1], lambda u: 3 - u, [0.7])


def test_a_jump_by_argmax_is_warned_of():
    with pytest.warns(bd.BayesdaWarning, match="argmax"):
        bd.ODE(lambda t, x, p: [1.0, 1.0 * pt.argmax(x)])([pt.dscalar(), 0.5], [1], t0=0)


def test_a_narrow_triangle_in_time_and_a_table_of_the_state():
    pulse = bd.ODE(lambda t, x, p: pt.maximum(0, 1 - pt.abs(t - 37.3) / 1e-4))
    assert pulse.simulate(0.0, [100], t0=0) == pytest.approx(1e-4)
    table = bd.ODE(lambda t, x, p: -pt.interp(x, np.arange(3.0), np.arange(3.0)))
    assert table.simulate(1.5, [1], t0=0) == pytest.approx(1.5 / np.e, rel=1e-5)


@pytest.mark.parametrize("at", [lambda t, x, p: t >= 12, lambda t, x, p: t - 12, [12 + 2e-15]])
def test_an_event_comes_before_an_output_at_its_time_however_many_outputs_there_are(at):
    path = bd.ODE(decay).simulate(0.0, np.arange(300.0), 0.1, t0=0, events=[bd.Event(at, 1.0)])
    np.testing.assert_array_equal(path[11:13], [0, 1])
