"""What a daily system needs: the check against the background, skill, bounds, inflation and warnings."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.special import expit, logit

import bayesda as bd

METHODS = pytest.mark.parametrize("how", [{}, {"method": "ensemble", "members": 8}], ids=["4dvar", "ensemble"])
DRIFT = bd.Discrete(lambda t, x, p: x + 1)


def drifting(x0, obs, start):
    end = DRIFT(x0, start + [1.0], t0=start)[0]
    bd.observe("y", end[obs["cell"]], obs["y"], 0.6)
    return end


def run(y, time=1.0, cell=0, **options):
    obs = pd.DataFrame({"time": time, "cell": cell, "y": y})
    usual = {"background": np.zeros(2), "cov": bd.cov.Diagonal(0.8), "t0": 0, "window": 1, "random_seed": 0}
    return bd.assimilate(drifting, obs, **usual | {"tolerance": 1e-8} | options)


@METHODS
@pytest.mark.parametrize(("outliers", "weight"), [("reject", 0), ("downweight", 0.36 / (4 - 0.64))])
def test_the_check_counts_the_errors_of_both_the_background_and_the_value(how, outliers, weight):
    """An innovation's sd is 1, so the first value passes and the second does not."""
    result = run([1 + 2.9, 1 - 6.0, np.nan], cell=[0, 1, 1], max_departure=3, outliers=outliers, **how).isel(time=0)
    np.testing.assert_allclose(result["y_weight"], [1, weight, 0])
    np.testing.assert_allclose(result["y_background_departure"], [2.9, -6, np.nan])
    np.testing.assert_allclose(result["analysis"], [1 + 0.64 * 2.9, 1 - 6 * 0.64 / 4 * (weight > 0)])
    assert [result["rejected"], result["downweighted"]] == [weight == 0, weight > 0]


@METHODS
def test_persistence_is_the_last_analysis_held_still(how):
    result = run(y := np.array([1.2, 1.9, 3.3]), time=[1, 2, 3], **how)
    np.testing.assert_allclose(result["persistence_rms"], np.abs(y - [0, *result["analysis"].values[:-1, 0]]) / 0.6)


def test_persistence_is_unknown_where_the_dynamics_cannot_be_switched_off():
    def build(x0, obs, start):
        bd.observe("y", x0[obs["cell"]] / 2, obs["y"], 1.0)
        return x0 / 2

    obs = pd.DataFrame({"time": [1], "cell": 0, "y": 1.0})
    result = bd.assimilate(build, obs, background=np.zeros(2), cov=bd.cov.Diagonal(1.0), t0=0, window=1)
    assert np.isnan(result["persistence_rms"]).all()


@METHODS
def test_a_bounded_field_is_analysed_as_its_logarithm_or_its_logit(how):
    def build(x0, obs, start):
        held = pm.math.stack([pm.math.log(x0[0] - 1), pm.math.logit(x0[1] / 2), -pm.math.log(5 - x0[2]), x0[3]])
        bd.observe("y", held[obs["cell"]], obs["y"], 1.0)
        return x0

    obs = pd.DataFrame({"time": 1, "cell": range(4), "y": [-3.0, 3, 3, -3]})
    options = {"background": [2.0, 0.5, 4, 0], "bounds": ([1, 0, -np.inf, -np.inf], [np.inf, 2, 5, np.inf])} | how
    result = bd.assimilate(build, obs, cov=bd.cov.Diagonal(1.0), t0=0, window=1, tolerance=1e-8, **options)
    x = result["ensemble"].values.T if how else result["analysis"].values.T
    held = np.mean([np.log(x[0] - 1), logit(x[1] / 2), -np.log(5 - x[2]), x[3]], axis=1)
    np.testing.assert_allclose(held, [-1.5, (3 + logit(0.25)) / 2, 1.5, -1.5], atol=1e-6)
    assert how or result["analysis"][0, 1] == pytest.approx(2 * expit(held[1]))


@pytest.mark.parametrize("how", [{}, {"method": "ensemble", "members": 30}], ids=["4dvar", "ensemble"])
@pytest.mark.parametrize("prior", [lambda: pm.LogNormal("rate", 0, 1), lambda: pm.Uniform("rate", 0, 2)])
def test_a_carried_unknown_with_a_range_is_learnt(how, prior):
    def build(x0, obs, start):
        bd.observe("y", prior() + 0 * obs["time"], obs["y"], 0.1)
        return x0

    obs = pd.DataFrame({"time": np.arange(1, 26), "y": 0.5 + 0.1 * np.random.default_rng(0).normal(size=25)})
    options = {"background": [0.0], "cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 5, "random_seed": 0} | how
    last = bd.assimilate(build, obs, carry=["rate"], **options).isel(time=-1)
    assert abs(last["rate"] - obs["y"].mean()) < 0.02 / 2 and last["rate_sd"] == pytest.approx(0.02, rel=0.1)


LORENZ, TIMES = bd.dynamics.lorenz96(dt=0.05), 0.05 * np.arange(1, 601)
START = LORENZ.simulate(np.cos(np.arange(40) ** 2), [10], t0=0)[0]
TRUTH = LORENZ.simulate(START, TIMES, t0=0)
VALUES = TRUTH + np.random.default_rng(0).normal(size=TRUTH.shape)


def lorenz(values=VALUES, sd=1.0, huber=None, forcing=8.0, **options):
    def build(x0, obs, start):
        bd.observe("y", x0 + 0 * obs["y"], obs["y"], sd, huber=huber)
        return x0, LORENZ(x0, start + [0.05], {"F": forcing}, t0=start)[0]

    usual = {"background": START, "cov": bd.cov.Diagonal(0.5), "method": "ensemble", "members": 30, "random_seed": 0}
    obs = xr.Dataset({"y": (("time", "cell"), values)}, {"time": TIMES})
    result = bd.assimilate(build, obs, t0=0, window=0, shift=0.05, **usual | options)
    return np.sqrt(((result["analysis"].values[-400:] - TRUTH[-400:]) ** 2).mean())


def test_outliers_do_little_harm_under_huber_or_the_check_and_are_warned_of_otherwise():
    rng, clean = np.random.default_rng(1), lorenz(inflation=1.03)
    spoilt = VALUES + 15 * rng.normal(size=TRUTH.shape) * (rng.random(TRUTH.shape) < 0.05)
    assert lorenz(spoilt, huber=1.5, inflation=1.03) < 1.3 * clean
    assert lorenz(spoilt, max_departure=3.5, inflation=1.03) < 1.3 * clean
    with pytest.warns(bd.BayesdaWarning, match="outliers"):
        assert lorenz(spoilt, inflation=1.03) > 2 * clean


@pytest.mark.parametrize(("forcing", "tried"), [(8.0, (1.02, 1.04)), (7.0, (1.15, 1.25))])
def test_adaptive_inflation_does_nearly_as_well_as_a_tuned_one(forcing, tried):
    assert lorenz(forcing=forcing, inflation="adaptive") < 1.2 * min(
        lorenz(forcing=forcing, inflation=i) for i in tried
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 5}, "diverged"),
        ({"members": 5, "max_departure": 3}, "rejected.*diverged"),
        ({"members": 5, "huber": 1.5}, "downweighted.*diverged"),
    ],
)
def test_the_innovations_tell_of_trouble(options, message):
    with pytest.warns(bd.BayesdaWarning, match=message):
        lorenz(**options)


@pytest.mark.parametrize(("sd", "inflation"), [(0.6, 1.1), (4.0, 1.02)])
def test_a_misstated_sd_is_estimated(sd, inflation):
    with pytest.warns(bd.BayesdaWarning, match="misstated") as caught:
        lorenz(sd=sd, inflation=inflation)
    assert sd * float(str(caught[0].message).split("about ")[1].split()[0]) == pytest.approx(1, rel=0.15)


def test_only_a_fixed_inflation_widens_what_nothing_observes_and_it_says_so():
    given = {"y": np.arange(1.0, 31), "time": np.arange(1, 31), "method": "ensemble", "members": 8}
    np.testing.assert_allclose(run(**given, inflation="adaptive")["spread"][:, 1], 0.8)
    with pytest.warns(bd.BayesdaWarning, match="Inflation widens 1 elements"):
        run(**given, inflation=1.1)


@pytest.mark.parametrize(
    "options",
    [
        {"localization": np.eye(2)},
        {"inflation": "adaptive"},
        {"outliers": "downweight"},
        {"ensemble_weight": 0.5, "method": "ensemble"},
        {"localization": np.eye(2), "members": 3, "ensemble_weight": 0},
    ],
)
def test_an_option_with_no_effect_is_named(options):
    with pytest.warns(bd.BayesdaWarning, match=f"{next(iter(options))} has no effect"):
        run([1.0], **options)
