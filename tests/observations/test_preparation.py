import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesda as bd

GRID = xr.DataArray(np.arange(20).reshape(4, 5) != 19, {"lat": np.arange(10.0, 14), "lon": np.arange(178.0, 183)})


def test_each_step_counts_what_it_drops():
    rows = [
        (5, 11.2, -179.1, 1.0, 0.1, 1),
        (5, 10.9, -178.8, 2.0, 0.2, 1),  # in the same cell as the first
        (2, 10.0, 178.5, 0.5, 0.1, 1),
        (2, 11, 180, np.nan, 0.1, 1),
        (99, 11, 180, 1, 0.1, 1),
        (2, 11, 170, 1, 0.1, 1),
        (2, 12.9, -178.1, 1, 0.1, 1),
        (2, 11, 180, 1, 0.1, 4),
        (2, 11, 180, 1, 0.0, 1),
        (2, 11, 180, 50, 0.1, 1),
        (2, 11, 180, -4, 0.1, 1),
    ]
    obs = pd.DataFrame(rows, columns=["time", "lat", "lon", "sla", "err", "qc"]).to_xarray()
    options = {
        "window": (0, 10),
        "flags": {"qc": [1]},
        "valid_range": (-5, 5),
        "background": 1.0 * GRID,
        "max_departure": 3,
    }
    prepared = bd.prepare_observations(obs, "sla", GRID, sd="err", **options)
    assert prepared["dropped"].values.tolist() == [1] * 9 and prepared["reason"][3] == "on land"
    expected = {
        "time": [2, 5],
        "value": [0.5, 1.2],
        "y": [0, 1.14],
        "x": [0.5, 2.96],
        "sd": [0.1, (2 / 125) ** 0.5],
        "count": [1, 2],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(prepared[name], values)
    with pytest.raises(bd.InputError, match="'outside the window': 10"):
        bd.prepare_observations(obs, "sla", GRID, sd=0.1, window=(200, 300))


def test_positions_on_a_curvilinear_grid_equal_those_of_roms(data):
    obs, grid = bd.read_observations(data / "roms" / "wc13_obs.nc"), xr.load_dataset(data / "roms" / "wc13_grd.nc")
    water = xr.ones_like(grid["mask_rho"]).assign_coords(lon=grid["lon_rho"], lat=grid["lat_rho"])
    prepared = bd.prepare_observations(obs, "value", water, sd="sd", average=False)
    np.testing.assert_allclose([prepared["x"], prepared["y"]], [obs["x"], obs["y"]], atol=2e-3)


def test_real_tracks_are_averaged_along_each_pass(data):
    tracks = bd.read_observations(next((data / "altimetry").glob("dt_global*")))
    world = xr.DataArray(np.ones((81, 360), bool), {"lat": np.arange(-40.0, 41), "lon": np.arange(360.0)})
    prepared = bd.prepare_observations(tracks, "sla_unfiltered", world, sd=0.03, average=np.timedelta64(1, "h"))
    assert prepared["count"].sum() == (abs(tracks["lat"]) <= 40).sum() and prepared["count"].mean() > 8
    assert prepared.sizes["obs"] + prepared["dropped"].sum() == 44533 and prepared.indexes.keys() == {"reason"}
    assert (prepared["time"].diff("obs") >= np.timedelta64(0, "s")).all()
