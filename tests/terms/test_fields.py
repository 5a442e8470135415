"""Names, coordinates, units, dates and land go from a Background to observe, results and figures."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import dense

import bayesda as bd
from bayesda.report._page import Results, _field_figure

LAT, LON = np.arange(10.0, 16), np.arange(100.0, 106)
WATER = xr.DataArray(np.arange(36).reshape(6, 6) != 10, {"lat": LAT, "lon": LON})
ATTRS = {"units": "degC", "standard_name": "sea_surface_temperature"}
MEAN = (WATER["lat"] + WATER["lon"] / 100).where(WATER).assign_attrs(ATTRS)
B = bd.cov.Diffusion(WATER, 1.0, 1.0)
DATES = pd.date_range("2024-02-27", periods=3, freq="2D").to_numpy()
DAYS = xr.DataArray([0.0, 2, 4], {"time": DATES})
COOLING = bd.Discrete(lambda t, x, p: 0.9 * x)


def seen(field, **options):
    """The prediction, by the background."""
    name = f"y{len(pm.modelcontext(None).observed_RVs)}"
    return pm.draw(bd.observe(name, field, [0.0], 1e-12, **options), mode="FAST_COMPILE")[0]


def test_observe_pairs_names_and_knows_the_land():
    with pm.Model():
        sst = bd.Background("sst", MEAN, 1e-24 * B)
        path, dry = COOLING(sst, DAYS, t0=0), WATER & (WATER["lon"] != 102)
        cases = [
            (sst, {"lon": 103.5, "lat": 11}, {}),
            (sst, {"x": 3.5, "y": 1}, {}),
            (sst.T, {"lat": 11, "lon": 103.5}, {"grid": {"lat": LAT, "lon": LON}}),
            (sst[::-1, 2:], {"lon": 103.5, "lat": 11}, {}),
            (path / 0.81, {"lon": 103.5, "time": DATES[1], "lat": 11}, {}),
            (pm.math.stack([sst, 2 * sst]), {"lon": 103.5, "lat": 11, "variable": 0}, {}),
            (sst.ravel().reshape((6, 6)), {"row": 1, "column": 3.5}, {}),
            (sst, {"lon": 102.6, "lat": 11}, {"mask": dry.T[::-1]}),
            (sst, {"lon": 102.6, "lat": 11}, {"mask": dry.isel(lat=0)}),
        ]
        for field, at, options in cases:
            assert seen(field, at=at, **options) == pytest.approx(12.03)
        with pytest.warns(bd.BayesdaWarning, match="read as fractional indices"):
            assert seen(sst, at={"lon": 103.5, "lat": 1}) == pytest.approx(12.03)
        with pytest.raises(bd.InputError, match="on land"):
            seen(path[1], at={"lon": 104, "lat": 11})
        with pytest.raises(bd.InputError, match="different grids"):
            seen(sst, at={"lon": 101, "lat": 11}, mask=WATER.assign_coords(lon=LON + 0.5))
        with pytest.raises(bd.InputError, match="another order"):
            seen(sst, at={"lon": 101, "lat": 11}, grid={"lat": LAT[::-1]})


def test_a_map_of_values_is_paired_by_name():
    values = (MEAN + 1).where(WATER["lon"] > 101)
    with pm.Model() as model:
        bd.observe("y", bd.Background("sst", MEAN, B), values.T[::-1], 0.5)
    analysis, known, matrix = bd.find_map(model), values.notnull().values.ravel(), dense(B)
    gain = matrix[:, known] @ np.linalg.inv(matrix[np.ix_(known, known)] + 0.25 * np.eye(known.sum()))
    increment = analysis.to_dataset(increment=True)["sst_increment"]
    np.testing.assert_allclose(increment, (gain.sum(axis=1).reshape(6, 6) * WATER).where(WATER), atol=1e-6)
    impacts = bd.observation_impact(analysis, model["sst"][0, 3])["y"]  # in the order in which the values were given
    np.testing.assert_allclose(impacts[::-1].T.ravel()[known], gain[3], atol=1e-8)
    assert bd.plot.fit(analysis).axes


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        path = pm.Deterministic("path", COOLING(bd.Background("sst", MEAN, B), DAYS, t0=0))
        pm.Deterministic("north", path[1:, 1:])
        bd.observe("y", path, [11.0], 0.5, at={"time": DATES[1:2], "lat": [13.0], "lon": [101.0]})
    return model


def test_results_are_cf_maps(model, tmp_path):
    later = DATES[-1] + np.timedelta64(1, "D")
    analysis, column = bd.find_map(model.copy()), xr.DataArray(dense(B)[19].reshape(6, 6), WATER.coords).where(WATER)
    analysis.to_dataset(increment=True, sd=True, trajectory=[later]).to_netcdf(tmp_path / "maps.nc")
    maps, total = xr.load_dataset(tmp_path / "maps.nc"), 0.81**2 + 0.25
    increment = 0.81 * column * (11 - 0.81 * 14.01) / total
    xr.testing.assert_allclose(maps["sst_increment"], increment, atol=1e-6)
    xr.testing.assert_allclose(maps["sst_sd"], np.sqrt(1 - (0.81 * column) ** 2 / total))
    np.testing.assert_allclose(maps["path"].sel(time="2024-02-29"), 0.81 * (MEAN + increment))
    np.testing.assert_allclose(maps["trajectory"].sel(trajectory_time=later), 0.9**5 * (MEAN + increment))
    assert maps["path"].attrs == ATTRS and maps["sst_sd"].attrs["standard_name"].endswith("e standard_error")
    assert maps["north"].isnull().sum() == 2 and maps["north"].dims == ("north_time", "north_lat", "lon")
    assert analysis.to_dataset(trajectory=True)["trajectory"].equals(maps["path"])

    ahead = bd.forecast(analysis, [DATES[-1], later], members=20, random_seed=0)
    assert ahead["mean"].dims == ("time", "lat", "lon") and ahead["mean"].attrs == ATTRS
    assert (ahead["bands"].notnull() == WATER).all() and ahead["time"][1] == later
    xr.testing.assert_allclose(ahead["sd"][1].drop_vars("time"), 0.9 * ahead["sd"][0].drop_vars("time"))
    assert bd.forecast(analysis, [5], members=2)["date"] == later
    assert sum(bool(axis.get_title()) for axis in bd.plot.forecast(ahead, np.zeros((2, 6, 6))).axes) == 6


def test_draws_are_nan_on_land_and_still_serve(model):
    analysis, posterior = bd.find_map(model), bd.sample(model, random_seed=0, var_names=["sst"])
    assert (posterior.posterior["sst"].notnull() == WATER).all()
    assert bd.compare(analysis, posterior).gaussian_is_enough
    assert (bd.forecast(posterior, [6], model)["mean"].notnull() == WATER).all()
    for draws in (posterior, None):
        figure = _field_figure(Results("", "", {}, model, analysis, draws, pd.DataFrame(), "", []), "sst")
        assert figure.axes[1].get_title() == "sst: increment"
        np.testing.assert_allclose(figure.axes[2].lines[0].get_xydata(), [[101, 13]])


@pytest.mark.parametrize("method", ["lbfgs", "incremental"])
def test_history_begins_at_the_background(method):
    with pm.Model():  # the background itself leads to the worse of two minima
        x = pm.Normal("x", 0.3, 2)
        pm.Normal("y", pm.math.stack([x**2, x]), [0.2, 1], observed=[4, -2])
        analysis = bd.find_map(method=method, starts=24, random_seed=0)
    assert analysis.point["x"] < 0 and analysis.history["J"].iloc[-1] == pytest.approx(analysis.cost)
    np.testing.assert_allclose(analysis.history[["Jb", "Jo"]].iloc[0], [0, (19.55**2 + 2.3**2) / 2], atol=1e-9)
