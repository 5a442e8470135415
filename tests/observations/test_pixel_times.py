"""NetCDF's packed origins, offsets from a reference time, and encodings of text."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import bayesda as bd


@pytest.mark.parametrize(
    ("origin", "expected"),
    [
        ("since 20000615", "2000-06-15"),
        ("since 200006", "2000-06-01"),
        ("since 2000", "2000-01-01"),
        ("since 20000615T1230", "2000-06-15T12:30"),
        ("since 20000615T123045Z", "2000-06-15T12:30:45"),
        ("since 20000615 123045.5", "2000-06-15T12:30:45.5"),
        ("since 20000615123045", "2000-06-15T12:30:45"),
        ("since 20000615 12:30 -0600", "2000-06-15T18:30"),
        ("since 2000-06-15T1230+01", "2000-06-15T11:30"),
        ("since 2000/6/15 12:30", "2000-06-15T12:30"),
        ("after 2000-06-15", "2000-06-15"),
        ("@ 20000615", "2000-06-15"),
    ],
)
def test_origins(tmp_path, origin, expected):
    xr.Dataset({"v": ("time", [1.0])}, {"time": ("time", [1.0], {"units": f"days {origin}"})}).to_netcdf(tmp_path / "a")
    assert bd.read_observations(tmp_path / "a")["time"].values[0] == np.datetime64(expected) + np.timedelta64(1, "D")


@pytest.mark.parametrize(("name", "units", "hour"), [("sst_dtime", "seconds", 3600), ("dtime", "minutes", 60)])
@pytest.mark.parametrize("opened", [bd.read_observations, lambda path: xr.load_dataset(path, decode_timedelta=True)])
def test_each_pixel_of_a_swath_has_its_own_time(tmp_path, name, units, hour, opened):
    dims, start = ("time", "nj", "ni"), np.datetime64("2021-03-01T00", "ns")
    variables = {
        "sst": (dims, [[[1.0, 2.0], [3.0, 4.0]]]),
        "wind": (dims, [[[1.0, 2.0], [3.0, 4.0]]]),
        name: (dims, hour * np.array([[[-1, 2], [np.nan, 0.5]]]), {"units": units}),
        "wind_dtime_from_sst": (dims, np.full((1, 2, 2), 3.0), {"units": "hours"}),
    }
    places = {"lat": (dims[1:], [[0.0, 0], [1, 1]]), "lon": (dims[1:], [[0.0, 1], [0, 1]]), "time": [start]}
    xr.Dataset(variables, places).to_netcdf(tmp_path / "a.nc")
    water = xr.DataArray(np.ones((2, 2), bool), {"lat": [0.0, 1], "lon": [0.0, 1]})
    for variable, later in {"sst": 0, "wind": 3}.items():
        prepared = bd.prepare_observations(opened(tmp_path / "a.nc"), variable, water, sd=1)
        assert list((prepared["time"].values - start) / np.timedelta64(1, "h") - later) == [-1, 0.5, 2]
        assert list(prepared["value"]) == [1, 4, 2] and prepared["dropped"].sel(reason="missing") == 1


@pytest.mark.parametrize(
    ("stated", "actual"), [("utf-8", "utf-8"), ("ISO-8859-1", "latin-1"), ("ascii", "utf-8"), ("unknown", "utf-8")]
)
def test_names_are_decoded_once(tmp_path, stated, actual):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("station", 1)
        file.createDimension("length", 8)
        characters = file.createVariable("characters", "S1", ("station", "length"))
        characters[:] = np.array(["Tromsø".encode(actual)], "S8").view("S1")[None]
        characters._Encoding = stated
        strings = file.createVariable("strings", str, "station")
        strings._Encoding = "utf-8"
        strings[0] = "Tromsø"
    found = bd.read_observations(tmp_path / "a.nc")
    assert found["characters"].item() == found["strings"].item() == "Tromsø"
