"""`profile` against closed forms and SciPy, and the words for what is ill-posed."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import bayesda as bd

Z = stats.norm.ppf(0.975)


@pytest.mark.parametrize("size", [4, 60, 420])
def test_a_linear_model_with_gaps_and_correlated_errors_gives_its_parabola(size):
    rng = np.random.default_rng(0)
    design, weights, y = rng.normal(size=(20, size)), rng.normal(size=size), rng.normal(size=20)
    y[5], times = np.nan, np.arange(20.0)
    with pm.Model():
        x = pm.Normal("x", shape=size)
        bd.observe("y", design @ x, y, 0.3, correlation=bd.cov.Temporal(times, 2.0))
        analysis = bd.find_map()
    found, known = bd.profile(analysis, weights @ x), ~np.isnan(y)
    weighted = np.linalg.solve(0.09 * np.exp(-np.abs(times - times[:, None]) / 2)[np.ix_(known, known)], design[known])
    response = np.linalg.solve(np.eye(size) + design[known].T @ weighted, weights)
    mean, sd = response @ weighted.T @ y[known], np.sqrt(weights @ response)
    np.testing.assert_allclose(found["cost"], analysis.cost + ((found["value"] - mean) / sd) ** 2 / 2, atol=1e-5)
    np.testing.assert_allclose(found.attrs["interval"], [mean - Z * sd, mean + Z * sd], atol=1e-4 * sd)
    assert not found.attrs["lower_open"] and not found.attrs["upper_open"] and found["value"].size > 15


def saturating(y, doses):
    with pm.Model():
        top, half = pm.HalfFlat("top"), pm.HalfFlat("half")
        pm.Normal("y", top * doses / (half + doses), 0.1, observed=y)
        return bd.find_map(starts=1, random_seed=77), top, half


def test_a_curved_valley_and_an_open_end(tmp_path):
    doses, y = np.array([0.5, 1, 1.5, 2]), np.array([0.3, 0.52, 0.68, 0.85])
    analysis, top, half = saturating(y, doses)

    def rise(half):
        shape = doses / (half + doses)
        return ((y - shape * (shape @ y) / (shape @ shape)) ** 2).sum() / 0.02 - analysis.cost

    found = bd.profile(analysis, "half")
    np.testing.assert_allclose(found["cost"] - analysis.cost, [rise(own) for own in found["value"].values], atol=2e-3)
    assert found.attrs["lower"] == pytest.approx(optimize.brentq(lambda own: rise(own) - Z**2 / 2, 0.01, 3), rel=1e-3)
    assert found.attrs["upper"] == np.inf and found.attrs["upper_open"] and "open above" in found.attrs["verdict"]
    assert np.isfinite(bd.profile(analysis, top / half).attrs["interval"]).all()
    found.to_netcdf(tmp_path / "profile.nc")
    assert bd.plot.profile(found).axes[0].get_xlabel() == "half"


@pytest.mark.parametrize("seed", [0, 1])
def test_bounds_wide_priors_and_two_minima(seed):
    with pm.Model():
        pm.Normal("a", pm.Uniform("edge", 0, 1), 0.5, observed=1.5)
        pm.Normal("b", pm.HalfFlat("near"), 1, observed=0.5)
        pm.Normal("c", pm.LogNormal("wide", 0, 3), 1, observed=0.5)
        with pytest.warns(bd.BayesdaWarning, match="edge alone"):
            analysis = bd.find_map(starts=1, random_seed=seed, initvals={"edge": 1 - 1e-15} if seed else None)
    assert bd.profile(analysis, "edge").attrs["interval"] == pytest.approx((1.5 - np.hypot(1, Z) / 2, np.inf), 1e-3)
    assert bd.profile(analysis, "near").attrs["interval"] == pytest.approx((-np.inf, 0.5 + Z), 1e-3)
    lower = bd.profile(analysis, "wide").attrs["lower"]
    assert np.log(lower) == pytest.approx(-9 - 3 * Z, abs=0.02)  # a LogNormal's mode is at exp(-sd²)

    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0.1, 3) ** 2, 0.2, observed=4)
        found = bd.profile(bd.find_map(random_seed=0), "x")
    assert (
        found.attrs["interval"] == pytest.approx((-2.095, 2.095), abs=0.005) and "ruled out" in found.attrs["verdict"]
    )


def test_after_integrate_a_size_has_the_marginal_cost():
    y = np.random.default_rng(0).normal(0, 2, 30)
    with pm.Model():
        x = pm.Normal("x", 0, pm.HalfFlat("spread"), shape=30)
        pm.Normal("y", x, 1, observed=y)
        analysis = bd.find_map(integrate=["x"], starts=1)
    found = bd.profile(analysis, "spread")
    exact = -stats.norm.logpdf(y, 0, np.hypot(1, found["value"].values[:, None])).sum(axis=1)
    np.testing.assert_allclose(found["cost"] - analysis.cost, exact - exact.min(), atol=0.01)
    share, found = 1 / (1 + analysis.point["spread"] ** -2), bd.profile(analysis, x[3])
    np.testing.assert_allclose(found.attrs["interval"], share * y[3] + Z * np.sqrt(share) * np.array([-1, 1]), 1e-3)
    assert "spread stayed as learnt" in found.attrs["verdict"]
    with pytest.raises(bd.InputError, match="one number"):
        bd.profile(analysis, "x")


def test_what_is_ill_posed_is_named_by_element_and_combination():
    with pm.Model(coords={"site": list("abcd")}):
        level, gain, rate = pm.Flat("level", dims="site"), pm.HalfFlat("gain"), pm.HalfFlat("rate", initval=3)
        seen = [level[0], level[1] + level[3], gain * rate]
        pm.Normal("y", pt.stack(seen), 0.1, observed=[1, 2, 5])
        with pytest.warns(bd.BayesdaWarning) as caught:
            analysis = bd.find_map(starts=1)
    message = str(caught[0].message)
    assert "level[b] +1, level[d] -1 (which keeps level[b] + level[d])" in message and "level[c] alone" in message
    assert "gain +1%, rate -1% (which keeps gain * rate)" in message and "level[a]" not in message
    for free in ("gain", level[1], level[2]):
        assert bd.profile(analysis, free).attrs["interval"] == (-np.inf, np.inf)
    assert bd.profile(analysis, gain * rate).attrs["interval"] == pytest.approx((5 - Z / 10, 5 + Z / 10), abs=1e-3)


def test_a_free_combination_above_integrated_variables_is_named():
    with pm.Model():
        x = pm.Normal("x", pm.Flat("a") - pm.Flat("b"), pm.LogNormal("spread"), shape=12)
        pm.Normal("y", x, 1, observed=np.arange(12.0))
        with pytest.warns(bd.BayesdaWarning, match=r"which keeps a - b"):
            bd.find_map(integrate=["x"], starts=1)
