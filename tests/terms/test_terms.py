import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import LinearOperator
from support import assert_derivatives

import bayesda as bd
from bayesda.terms._digital_filter import filter_weights

FAST = "FAST_COMPILE"


@pytest.mark.parametrize("k", [0.3, 1.345, 4.0])
def test_huber_is_normalised_and_its_draws_follow_its_density(k):
    grid, huber = np.linspace(-200, 200, 400_001), bd.Huber.dist(1.0, 2.0, k)
    density = np.exp(pm.logp(huber, grid).eval(mode=FAST))
    cdf = cumulative_trapezoid(density, grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(np.log(density[201_500] / density[201_000]), -0.5 * 0.25**2)
    draws = pm.draw(bd.Huber.dist(1.0, 2.0, k, size=20_000), random_seed=0, mode=FAST)
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf)).pvalue > 0.001


def test_a_users_own_square_root():
    pylops, observed = pytest.importorskip("pylops"), np.array([1.0, 2, 0, 1])
    lower = np.tril(np.ones((4, 4)))
    exact = lower @ lower.T @ np.linalg.solve(lower @ lower.T + np.eye(4), observed)
    own = LinearOperator((4, 4), np.cumsum, lambda x: np.cumsum(x[::-1])[::-1], dtype=float)
    for root in (own, pylops.CausalIntegration(4), lower):
        with pm.Model():
            pm.Normal("y", bd.Background("x", 0.0, bd.cov.Covariance(root)), 1, observed=observed)
            np.testing.assert_allclose(bd.find_map(method="dual").point["x"], exact, atol=1e-7)
    with pm.Model():
        with pytest.raises(bd.InputError, match="dot-product"):
            bd.Background("x", 0.0, bd.cov.Covariance(LinearOperator((4, 4), np.cumsum, np.cumsum, dtype=float)))
        with pytest.raises(bd.InputError, match="could be B or its root"):
            bd.Background("y", 0.0, lower)


def test_fields_keep_their_coordinates_and_land_may_be_nan():
    mask = xr.DataArray(np.arange(12).reshape(3, 4) != 5, {"lat": [10.0, 11, 12], "lon": [1.0, 2, 3, 4]})
    cov = bd.cov.Scaled(bd.cov.Diffusion(mask, 1.0, 1.0), (mask["lat"] * mask).where(mask).T)
    with pm.Model():
        pm.Normal("y", bd.Background("ssh", (1.0 * mask).where(mask).T, cov)[2, 0], 12, observed=3)
        analysis = bd.find_map()
        assert analysis.to_dataset()["ssh"].sel(lat=12, lon=1) == pytest.approx(2)
        assert bd.sample(random_seed=0).posterior["ssh"].dims == ("chain", "draw", "lat", "lon")
        with pytest.raises(bd.InputError, match="NaN"):
            bd.Background("other", mask * np.nan, cov)


def test_observe_interpolates_in_space_and_time_with_an_exact_adjoint():
    rng = np.random.default_rng(0)
    grid = {"time": np.array([0.0, 1, 4]), "lat": np.array([12.0, 11, 10, 9]), "lon": np.arange(178.0, 183)}
    field, at = (
        rng.normal(size=(3, 4, 5)),
        {name: rng.uniform(axis.min(), axis.max(), 30) for name, axis in grid.items()},
    )
    expected, values = (
        RegularGridInterpolator(tuple(grid.values()), field)(tuple(at.values())),
        np.append(np.nan, np.ones(29)),
    )

    def predicted(x):
        with pm.Model():
            where = at | {"lon": (at["lon"] + 180) % 360 - 180}
            return bd.observe("y", x, values, 0.1, at=where, grid=grid).owner.inputs[-2]

    np.testing.assert_allclose(predicted(field).eval(mode=FAST), expected[1:], atol=1e-9)
    assert_derivatives(predicted, field)


def test_observe_is_mindful_of_land():
    field = np.array([[1.0, 3], [np.nan, 5]])
    with pm.Model():
        seen = bd.observe("y", pt.constant(field), [0.0], 1, at={"y": [0.25], "x": [0.5]}, mask=np.isfinite(field))
        assert seen.owner.inputs[-2].eval(mode=FAST) == pytest.approx((0.375 * 4 + 0.125 * 5) / 0.875)
        for where, problem in (((0.9, 0.1), "on land"), ((0.5, 1.2), "outside the grid along 'x'")):
            with pytest.raises(bd.InputError, match=problem):
                bd.observe("z", field, [0.0], 1, at=dict(zip("yx", where, strict=True)), mask=np.isfinite(field))


@pytest.mark.parametrize("kind", ["dolph", "lanczos"])
def test_the_digital_filter_penalises_fast_motion_only(kind):
    times = np.arange(-18, 19)

    def cost(period):
        with pm.Model():
            return -bd.DigitalFilter(
                "jc", np.cos(2 * np.pi * times / period), 2.0, interval=1, cutoff=20, kind=kind
            ).eval(mode=FAST)

    assert cost(6) == pytest.approx(1, abs=0.03) and cost(400) < 1e-3


def test_dolph_weights_have_the_equiripple_of_their_definition():
    angles = np.linspace(2 * np.pi / 12, np.pi, 500)
    response = np.cos(np.outer(angles, np.arange(-10, 11))) @ filter_weights(21, 1, 12, "dolph")
    assert np.abs(response).max() == pytest.approx(1 / np.cosh(20 * np.arccosh(1 / np.cos(np.pi / 12))), rel=1e-6)
