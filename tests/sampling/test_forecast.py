"""Forecasts of a changed model, and of a population; and what else must not be remembered from before a change."""

import numpy as np
import pymc as pm
import pytest
from support import assert_moments

import bayesda as bd

TIMES, TANK = np.arange(1.0, 9), bd.ODE(lambda t, x, p: p["inflow"] - p["k"] * x)


def level(t, inflow, k):
    return inflow / k * (1 - np.exp(-k * t))


def tank():
    with pm.Model() as model:
        k, inflow = pm.LogNormal("k", -2, 0.5), pm.Data("inflow", 12.0)
        net = pm.Deterministic("net", inflow * pm.Normal("gain", 1, 1e-6))
        pm.Normal("y", TANK(0.0, TIMES, {"inflow": net, "k": k}, t0=0), 1e-3, observed=level(TIMES, 12, 0.12))
    return model


def at_25(*arguments):
    return bd.forecast(arguments[0], [25.0], *arguments[1:], members=20, random_seed=0)["mean"].item()


@pytest.mark.parametrize("fit", [bd.find_map, bd.sample])
def test_a_forecast_follows_new_data_and_interventions(fit):
    result = fit(model := tank(), random_seed=0)
    for changes, inflow, k in [({"k": 0.5}, 12, 0.5), ({"inflow": 3.0}, 3, 0.12), ({"k": 1.0, "gain": 2.0}, 24, 1)]:
        assert at_25(result, pm.do(model, changes)) == pytest.approx(level(25, inflow, k), rel=1e-3)
    with model:
        pm.set_data({"inflow": 1.0})
        assert at_25(result) == at_25(result, model) == pytest.approx(level(25, 1, 0.12), rel=1e-3)


def test_an_analysis_says_when_it_passes_over_the_enclosing_model():
    analysis = bd.find_map(model := tank(), random_seed=0)
    with pm.do(model, {"k": 0.5}), pytest.warns(bd.BayesdaWarning, match="Pass model="):
        at_25(analysis)


def test_a_stored_deterministic_is_computed_again_or_refused():
    model = tank()
    with model:
        pm.Normal("spare")
    whole, lacking = (bd.sample(model, var_names=["k", "net", *more], random_seed=0) for more in (["gain"], []))
    assert at_25(lacking, model) == pytest.approx(level(25, 12, 0.12), rel=1e-3)
    analysis = bd.find_map(model, random_seed=0)
    pm.set_data({"inflow": 1.0}, model=model)
    assert at_25(whole, model) == pytest.approx(level(25, 1, 0.12), rel=1e-3)
    with pytest.raises(bd.InputError, match="'net' were made before \\['inflow'\\] changed"):
        at_25(lacking, model)
    with pytest.raises(bd.InputError, match="different data for 'inflow'"):
        bd.compare(analysis, bd.sample(pm.do(model, {"inflow": 11.999}), random_seed=0))


def test_a_forecast_of_each_with_own_starts_and_doses():
    subject, times = np.array([2, 0, 1, 0, 2, 1, 2]), np.array([3.0, 6, 2, 1, 5, 4, 8])
    rates, volumes, t0 = np.array([0.1, 0.15, 0.2]), np.array([1.0, 2, 4]), np.array([0, 0.5, 1])

    def amount(t, who):
        return 100 * np.exp(-rates[who] * (t - t0[who])) + 50 * (t > 9) * np.exp(-rates[who] * (t - 9))

    with pm.Model() as model:
        own, dose = {"k": pm.LogNormal("k", -2, 0.5, shape=3)}, bd.Event([9.0], lambda t, x, p: x + 50)
        body = bd.ODE(lambda t, x, p: -p["k"] * x)
        rows = body.each(np.full((3, 1), 100.0), times, t0=t0, member=subject, own=own, events=[dose])
        pm.Deterministic("level", rows[:, 0] / volumes[subject])
        pm.Deterministic("timed", rows[:, 0] * times)
        pm.Normal("y", rows[:, 0], 1e-3, observed=amount(times, subject))
        analysis = bd.find_map(random_seed=0)
    later = np.array([7.0, 10, 11, 12, 15])
    exact = amount(later[:, None], np.arange(3))
    states, levels = (bd.forecast(analysis, later, path=path, random_seed=0)["mean"] for path in (None, "level"))
    assert states.dims == ("time", "individual", "state_dim_0") and levels.dims == ("time", "individual")
    np.testing.assert_allclose(states[..., 0], exact, rtol=1e-4)
    np.testing.assert_allclose(levels, exact / volumes, rtol=1e-4)
    with pytest.raises(bd.InputError, match="cannot be carried on"):
        bd.forecast(analysis, later, model, path="timed")


def test_an_analysis_keeps_its_labels_and_its_data_when_the_model_changes():
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        x = pm.Normal("x", dims="site")
        pm.Normal("y", x, observed=pm.Data("seen", [1.0, 2], dims="site"), dims="site")
        analysis, weights = bd.find_map(random_seed=0), np.ones(2)
        pm.set_data({"seen": [5.0, 6]}, coords={"site": ["c", "d"]})
        pm.Normal("z", x[0] + pm.Data("bias", 1.0), observed=3.0)
    draws = analysis.sample(5, random_seed=0)
    assert list(analysis.to_dataset()["site"]) == list(draws.observed_data["site"]) == ["a", "b"]
    assert list(draws.observed_data.data_vars) == ["y"] and list(draws.observed_data["y"]) == [1, 2]
    total = (weights * model["x"]).sum()
    assert analysis.sd(total) == pytest.approx(1)
    weights *= 2
    assert analysis.sd(total) == pytest.approx(2)


def test_an_array_that_is_changed_in_place_is_not_mixed_with_an_earlier_analysis():
    operator = np.eye(2) + 0.5
    with pm.Model():
        pm.Normal("y", operator @ pm.Normal("x", shape=2), observed=[1.0, 1])
        analysis = bd.find_map(random_seed=0)
        operator *= 2
        with pytest.raises(bd.InputError, match="changed in place"):
            bd.diagnose(analysis)
        assert bd.diagnose(bd.find_map(random_seed=0)).two_j == pytest.approx(2 / 17)


def test_an_array_of_ones_that_is_changed_in_place_is_read_again():
    gains = np.ones(2)
    with pm.Model():
        pm.Normal("y", gains * pm.Normal("x", shape=2), observed=[5.0, 5])
        np.testing.assert_allclose(bd.find_map(random_seed=0).point["x"], 2.5)
        gains[1] = 2
        np.testing.assert_allclose(bd.find_map(random_seed=0).point["x"], [2.5, 2])


def test_a_new_initial_value_is_used():
    with pm.Model() as model:
        x = pm.Normal("x", 0, 3, shape=1)
        pm.Normal("y", x**2, 0.1, observed=[4.0])
    start = np.array([2.0])
    model.set_initval(x, start)
    assert bd.find_map(model, starts=1).point["x"] > 0
    start *= -1
    assert bd.find_map(model, starts=1).point["x"] < 0


def _walk(prior, steps=12):
    times, y = np.arange(float(steps)), np.sin(np.arange(steps))
    with pm.Model() as model:
        errors = bd.Forcing(times[:-1], prior(steps - 1), kind="step")
        path = bd.Discrete(lambda t, x, p: x)(pm.Normal("x0", 0, 5), times, t0=0, model_error=errors)
        pm.Normal("y", path, 1e-3, observed=y)
    return bd.find_map(model), y


@pytest.mark.parametrize(
    "prior",
    [
        lambda n: pm.Normal("e", 0.2, 0.7, shape=n),
        lambda n: 0.2 + 0.7 * pm.Normal("e", shape=n),
        lambda n: bd.Background("e", np.full(n, 0.2), bd.cov.Diagonal(0.7)),
    ],
)
def test_independent_model_errors_are_drawn_afresh(prior):
    analysis, y = _walk(prior)
    found = bd.forecast(analysis, [11, 12, 41], members=800, random_seed=0)["ensemble"].values
    assert_moments(found[None, :, 1:], y[-1] + 0.2 * np.array([1, 30]), 0.7 * np.sqrt([1, 30]))
    np.testing.assert_allclose(found[:, 0], y[-1], atol=5e-3)
    held = bd.forecast(analysis, [13], members=50, model_error="hold")["mean"]
    assert held.item() == pytest.approx(y[-1] + 2 * (y[-1] - y[-2]), abs=5e-3)


@pytest.mark.parametrize(
    "prior", [lambda n: pm.Normal("e", shape=n).cumsum(), lambda n: pm.Normal("e", 0, np.geomspace(0.3, 3, n))]
)
def test_other_model_errors_are_held_with_a_warning(prior):
    with pytest.warns(bd.BayesdaWarning, match="keeps its last value"):
        bd.forecast(_walk(prior)[0], [20], members=20)


def test_a_constant_bias_stays_constant():
    analysis, _ = _walk(lambda n: pm.Normal("bias") * np.ones(n))
    found = bd.forecast(analysis, [20, 30], members=200, random_seed=0)["mean"]
    assert found.diff("time").item() == pytest.approx(10 * analysis.point["bias"], abs=1e-3)


def test_a_trajectory_goes_on_with_new_errors():
    times, decay = np.arange(1.0, 21), bd.Discrete(lambda t, x, p: p * x)
    with pm.Model() as model:
        memory, doses = pm.Data("memory", 0.8), [bd.Event([20.0, 22.0], [3.0, 1.0])]
        path = bd.Trajectory("x", decay, pm.Normal("x0"), times, memory, t0=0, sd=0.5, events=doses)
        pm.Normal("y", path, 1e-3, observed=np.ones(20))
        analysis = bd.find_map(random_seed=0)
    for own, rate in ((model, 0.8), (pm.do(model, {"memory": 0.5}), 0.5)):
        found = bd.forecast(analysis, [20, 23, 21], own, members=2000, random_seed=0)["ensemble"].values
        sd = 0.5 * np.sqrt([1 + rate**2 + rate**4, 1])
        assert_moments(found[None, :, 1:], np.array([rate**3 + rate, rate]), sd)
        np.testing.assert_allclose(found[:, 0], 1, atol=0.01)
    with pytest.raises(bd.InputError, match=r"no state at 2\.5"):
        bd.forecast(analysis, [2.5])


def test_noise_among_the_parameters_is_warned_of_and_can_be_drawn():
    with pm.Model():
        kicks = bd.Forcing(np.arange(12.0), pm.Normal("kicks", 0, 0.5, shape=12), "step")
        pm.Normal("y", bd.Discrete(lambda t, x, p: x + p)(0.0, [12.0], kicks, t0=0), 1e-3, observed=[1.0])
        analysis = bd.find_map(random_seed=0)
    with pytest.warns(bd.BayesdaWarning, match="If it is noise"):
        bd.forecast(analysis, [16])
    found = bd.forecast(analysis, [16], members=2000, model_error="draw", random_seed=0)["ensemble"].values
    assert_moments(found[None], 1.0, 1.0)
