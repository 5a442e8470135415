import sys

import numpy as np
import pytest
import xarray as xr

import bayesda as bd


def messages(*keys):
    """GRIB 2 on a grid of two rows from the north, whose values count on from each message's number."""
    eccodes, content = pytest.importorskip("eccodes"), b""
    grid = {"Ni": 3, "Nj": 2, "iDirectionIncrementInDegrees": 10, "jDirectionIncrementInDegrees": 10}
    for end, (lat, lon) in {"First": (50, 340), "Last": (40, 360)}.items():
        grid |= {f"latitudeOf{end}GridPointInDegrees": lat, f"longitudeOf{end}GridPointInDegrees": lon}
    for number, own in enumerate(keys):
        message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        for key, value in (grid | {"dataDate": 20240229, "dataTime": 0, "bitmapPresent": 1} | own).items():
            eccodes.codes_set(message, key, value)
        eccodes.codes_set_values(message, np.append(number + np.arange(5.0), 9999))
        content += eccodes.codes_get_message(message)
        eccodes.codes_release(message)
    return content


def test_era5_equals_its_netcdf(data):
    pytest.importorskip("cfgrib")
    grib, netcdf = (bd.read_observations(data / "era5" / f"z500.{kind}")["z"] for kind in ("grib", "nc"))
    xr.testing.assert_allclose(grib.reset_coords(drop=True), netcdf, rtol=1e-7)
    assert grib.attrs["standard_name"] == "geopotential"


def test_a_forecast_has_its_valid_times_and_every_kind_of_level(read, tmp_path):
    keys = [{"shortName": name, "step": step} for name in ("2t", "10u") for step in (6, 30)]
    obs = read(b"HTXA50 ECMF 290000\r\r\n" + messages(*keys), "forecast")
    assert list(obs["time"]) == [np.datetime64("2024-02-29T06"), np.datetime64("2024-03-01T06")]
    assert list(obs["lon"]) == [-20, -10, 0] and list(obs["lat"]) == [40, 50]
    np.testing.assert_array_equal(obs["t2m"][1], [[4, 5, np.nan], [1, 2, 3]])
    assert obs["u10"][0, 1, 0] == 2 and [file.name for file in tmp_path.iterdir()] == ["forecast"]
    runs = read(messages(*({"step": step, "dataTime": time} for time in (0, 1200) for step in (6, 30))))
    assert runs["time"].dims == ("reference_time", "step") and runs["time"][1, 0] == np.datetime64("2024-02-29T18")


def test_no_message_is_lost_in_silence(read):
    with pytest.raises(bd.InputError, match="cut short"):
        read(messages({"step": 0}, {"step": 6})[:-20])
    with pytest.warns(bd.BayesdaWarning, match="1 of its 2 messages"):
        read(messages({}, {}))


def test_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(bd.InputError, match=r"bayesda\[grib\]"):
        read(b"GRIB\0\0\0\x02")
