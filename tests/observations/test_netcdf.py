import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

import bayesda as bd


@pytest.mark.parametrize(
    ("lon", "expected"),
    [
        ([350, 355, 360, 365], [-10, -5, 0, 5]),
        ([170, 175, -180, -175], [170, 175, 180, 185]),
        ([0, 90, 180, 270], [-180, -90, 0, 90]),
    ],
)
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_packed_grid_with_descending_latitudes_and_its_own_calendar(tmp_path, lon, expected, kind):
    with netCDF4.Dataset(tmp_path / "grid.nc", "w", format=kind) as file:
        for name, values in {"t": [59], "Latitude": [20, 10], "Longitude": lon}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", name)[:] = values
        file["t"].setncatts({"units": "days since 2001-01-01", "calendar": "360_day"})
        sla = file.createVariable("sla", "i2", ("t", "Latitude", "Longitude"), fill_value=-99)
        sla[:] = [[[-99, 2000, 0, 0], np.mod(lon, 360)]]
        sla.setncatts({"scale_factor": 0.5, "add_offset": 1.0, "valid_range": np.array([0, 1000], "i2")})
    obs = bd.read_observations(tmp_path / "grid.nc")
    assert obs["lon"].values.tolist() == expected and obs["lat"].values.tolist() == [10, 20]
    assert str(obs["time"].item()).startswith("2001-02-30") and obs["sla"].isnull().sum() == 2
    np.testing.assert_array_equal(obs["sla"][0, 0], 1 + 0.5 * np.mod(expected, 360))
    (tmp_path / "cut.nc").write_bytes((tmp_path / "grid.nc").read_bytes()[:-9])
    with pytest.raises(bd.InputError, match="cut short"):
        bd.read_observations(tmp_path / "cut.nc")


def test_real_grids_and_tracks(data):
    path = data / "altimetry" / "dt_med_allsat_msla_h_20140221_20140829.nc"
    with netCDF4.Dataset(path) as raw:
        np.testing.assert_allclose(bd.read_observations(path)["sla"], raw["sla"][:].filled(np.nan))
    tracks = bd.read_observations(next((data / "altimetry").glob("dt_global*")))
    assert (
        tracks.sizes == {"time": 44533}
        and tracks["adt_unfiltered"].isnull().sum() == 200
        and abs(tracks["lon"]).max() <= 180
    )


def test_argo_takes_adjusted_values_and_honours_flags(data, tmp_path):
    shutil.copyfile(data / "argo" / "2900313_prof.nc", path := tmp_path / "argo.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["DATA_MODE"][0], file["POSITION_QC"][7], file["TEMP_ADJUSTED_QC"][1, 3] = b"R", b"4", b"4"
        file["PSAL"][:2] = 30.0
        adjusted = file["PSAL_ADJUSTED"][1]
    obs = bd.read_observations(path)
    first, second = (obs.isel(obs=obs["profile"] == number) for number in (0, 1))
    assert (first["salinity"].dropna("obs") == 30).all() and obs["profile"].max() == 6
    np.testing.assert_array_equal(second["salinity"], adjusted)
    assert np.flatnonzero(second["temperature"].isnull()).tolist() == [3]
    assert 0.985 < (obs["depth"] / obs["pressure"]).min() < 0.995


def test_roms_observations_read_write_and_read_back(data, tmp_path):
    obs = bd.read_observations(source := data / "roms" / "wc13_obs.nc")
    assert obs.sizes["obs"] == 6815 and set(obs["type"].values) == {"zeta", "temperature", "salinity"}
    assert obs["sd"][0] == pytest.approx(0.4) and obs["level"][0] == 30 and obs["depth"].isnull().all()
    bd.write_roms_observations(obs, tmp_path / "again.nc")
    xr.testing.assert_equal(bd.read_observations(tmp_path / "again.nc"), obs)
    with netCDF4.Dataset(source) as first, netCDF4.Dataset(tmp_path / "again.nc") as second:
        for name in first.variables:
            np.testing.assert_allclose(second[name][:], first[name][:], rtol=1e-15)


def test_a_negative_roms_depth_is_metres(tmp_path):
    columns = {"value": 9.0, "sd": 0.1, "type": "salinity", "lon": 1.0, "lat": 2.0, "x": 3.0, "y": 4.0, "depth": 80.0}
    obs = xr.Dataset(
        {name: ("obs", [value]) for name, value in (columns | {"time": np.datetime64("2004-01-03T06")}).items()}
    )
    bd.write_roms_observations(obs, tmp_path / "one.nc")
    with netCDF4.Dataset(tmp_path / "one.nc") as file:
        assert (file["obs_depth"][0], file["obs_type"][0], file["obs_time"][0]) == (-80, 7, 13008.25)
    assert bd.read_observations(tmp_path / "one.nc")["depth"].item() == 80
