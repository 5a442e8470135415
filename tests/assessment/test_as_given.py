"""The three questions, on times, data and priors as people give them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesda as bd

DAYS = pd.date_range("2020-01-01", periods=60)
LEVELS = np.random.default_rng(0).normal(size=60).cumsum()


def constant_level(order):
    with pm.Model(coords={"when": DAYS[order]}):
        pm.Normal("y", pm.Normal("level", 0, 10), 1.0, observed=LEVELS[order], dims="when")
        return bd.find_map(random_seed=0)


def test_the_last_value_goes_by_the_dates_and_not_the_rows():
    analysis = constant_level(np.random.default_rng(0).permutation(60))
    found = bd.validate(analysis, {"y": pd.Series(np.arange(60) // 5, DAYS)}).predictions["y_last_value"]
    np.testing.assert_allclose(found.sortby("when")[5:], LEVELS[4:-1:5].repeat(5))


def test_times_as_text_are_dates_or_are_refused():
    analysis = constant_level(np.arange(60))
    table = bd.validate(analysis, {"y": list(DAYS.strftime("%Y-%m-%d"))}, after="2020-02-20").table
    assert table["count"].iloc[-1] == 9
    for times, after in ((DAYS.strftime("%d/%m/%Y"), "20/02/2020"), (np.arange(1990, 2050).astype(str), "2020")):
        with pytest.raises(bd.InputError, match="numbers or dates"):
            bd.validate(analysis, {"y": list(times)}, after=after)


def test_data_that_have_been_set_since_the_fit_are_warned_of():
    with pm.Model():
        places, slope = pm.Data("places", [3.0, 2, 1]), pm.Normal("slope", 0, 10)
        pm.Normal("y", slope * places, 1, observed=[3.0, 2, 1])
        analysis = bd.find_map(random_seed=0)
        pm.set_data({"places": [10.0, 20, 30]})
    with pytest.warns(bd.BayesdaWarning, match="changed after"):
        bd.choose_observations(analysis, slope * places, 1, 1)
    with pytest.warns(bd.BayesdaWarning, match="changed after"):
        bd.profile(analysis, slope * places[2])
    assert bd.choose_observations(analysis, slope * np.array([10.0, 20, 30]), 1, 1).chosen == [2]


def test_a_ratio_has_both_branches_of_fiellers_set():
    with pm.Model():
        means = pm.Flat("means", shape=2)
        pm.Normal("y", means, 1, observed=[5.0, 0.5])
        found = bd.profile(bd.find_map(random_seed=0), means[0] / means[1])
    low, high = np.sort(np.roots([0.25 - 3.8415, -5, 25 - 3.8415]))
    assert (
        found.attrs["lower_open"]
        and f"{low:.3g}" in found.attrs["verdict"]
        and f"to {high:.3g}"[:6] in found.attrs["verdict"]
    )
    np.testing.assert_allclose(found["cost"], (5 - found["value"] / 2) ** 2 / (1 + found["value"] ** 2) / 2, atol=0.05)


def test_a_design_has_a_bounded_priors_own_sd():
    with pm.Model() as model:
        u = pm.Uniform("u", 0, 10)
    assert bd.choose_observations(model, pt.stack([u]), 1, 1, target=u).target_sd == pytest.approx(10 / 12**0.5, 0.03)


@pytest.mark.parametrize(
    ("seen", "words"), [(lambda a, b: a / b, "keeps a / b"), (lambda a, b: a + 1e8 * b, "b -1e-08")]
)
def test_only_what_is_truly_free_is_named(seen, words):
    with pm.Model(), pytest.warns(bd.BayesdaWarning, match=f"free move is: .*{words}"):
        pm.Normal("y", seen(pm.Flat("a", initval=1.0), pm.Flat("b", initval=2.0)), 0.1, observed=[3.0, 3.1])
        bd.find_map(random_seed=0)


@pytest.mark.parametrize("layout", ["members", "one after another", "by turns"])
def test_each_series_of_a_long_table_has_its_own_last_value(layout):
    rng, (member, time) = np.random.default_rng(0), np.indices((6, 12)).reshape(2, -1)
    walks = 10 * np.arange(6)[:, None] + rng.normal(size=(6, 12)).cumsum(axis=1)
    order = {"members": rng.permutation(72), "by turns": np.argsort(time, kind="stable")}.get(layout, np.arange(72))
    member, time = member[order], time[order]
    with pm.Model():
        levels, still = pm.Normal("levels", 30, 100, shape=6), bd.ODE(lambda t, x, p: 0 * x)
        rows = still.each(levels, time, t0=0, member=member) if layout == "members" else levels[member]
        pm.Normal("y", rows, 2, observed=walks[member, time])
        found = bd.validate(bd.find_map(random_seed=0), {"y": time}, after=8).predictions["y_last_value"].values
    np.testing.assert_allclose(found[time > 8], walks[member[time > 8], 8])


def test_values_that_another_variable_reads_are_not_withheld():
    with pm.Model(), pytest.raises(bd.InputError, match="reads the observed values of 'u'"):
        u = pm.Normal("u", pm.Normal("m"), 1, observed=LEVELS)
        pm.Normal("w", u + pm.Normal("c"), 0.1, observed=LEVELS)
        bd.validate(bd.find_map(random_seed=0), {"u": np.arange(60) // 6, "w": np.arange(60) // 6})


@pytest.mark.parametrize("after", ["2020-02-20 01:00", "2020-02-20T00:00Z", "2020-02-20 02:00+02:00"])
def test_times_in_a_zone(after):
    times = (DAYS + pd.Timedelta("30min")).tz_localize("UTC").tz_convert("Europe/Berlin")
    assert bd.validate(constant_level(np.arange(60)), {"y": times}, after=after).table["count"].iloc[-1] == 10


def test_profiles_of_a_maximum_and_over_many_decades():
    with pm.Model():
        a = pm.Flat("a", shape=2)
        pm.Normal("y", a, [0.1, 2], observed=[1, 0])
        analysis = bd.find_map(random_seed=0)
    np.testing.assert_allclose(bd.profile(analysis, a.max()).attrs["interval"], [0.804, 3.92], rtol=2e-3)
    np.testing.assert_allclose(np.log(bd.profile(analysis, pt.exp(5 * a[1])).attrs["interval"]), [-19.6, 19.6], 2e-3)
    assert bd.profile(analysis, pt.maximum(a[1] + 0.5, 0)).attrs["upper"] == pytest.approx(4.42, abs=0.01)


def test_a_design_does_not_depend_on_the_centring():
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, pm.LogNormal("s", 0, 0.5), shape=20), pm.Normal("b", 0, 0.3)
    choice = bd.choose_observations(model, pt.stack([a[0], b]), 0.05, 1, target=a[0] + b)
    assert choice.chosen == [0] and choice.target_sd == pytest.approx(np.hypot(1, 0.3))


@pytest.mark.parametrize("layout", ["time last", "absent rows", "unknown"])
def test_series_along_any_axis_and_with_absent_rows(layout):
    rng, (site, time) = np.random.default_rng(0), np.indices((4, 20))
    walks = 10 * np.arange(4)[:, None] + rng.normal(size=(4, 20)).cumsum(axis=1)
    if layout != "time last":
        site, time = (np.delete(own.T.ravel(), [5, 30, 77]) for own in (site, time))
    with pm.Model():
        levels = pm.Normal("levels", 15, 100, shape=4)
        pm.Normal("y", np.eye(4)[site] @ levels if layout == "unknown" else levels[site], 2, observed=walks[site, time])
        analysis = bd.find_map(random_seed=0)
    if layout == "unknown":
        with pytest.warns(bd.BayesdaWarning, match="too weak a baseline"):
            bd.validate(analysis, {"y": time}, after=15)
        with pytest.raises(bd.InputError, match="Rename that baseline"):
            bd.validate(analysis, {"y": site}, baselines={"sd": 0 * time})
        return
    found = bd.validate(analysis, {"y": time}, after=15).predictions["y_last_value"].values
    np.testing.assert_allclose(found[time > 15], walks[site[time > 15], 15])
