"""NetCDF files as the CF conventions, Argo's manual and ROMS's templates describe them."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import bayesda as bd

GRID = xr.DataArray(np.ones((11, 11), bool), {"lat": np.arange(11.0), "lon": np.arange(11.0)})
EAST, NORTH, DAYS = {"units": "degrees_east"}, {"units": "degrees_north"}, {"units": "days since 2020-01-01"}


@pytest.fixture
def write(tmp_path):
    """Each variable is (dimensions, stored values, attributes); a name may hold a group's path."""

    def call(variables, **attributes):
        with netCDF4.Dataset(tmp_path / "file.nc", "w") as file:
            file.setncatts(attributes)
            for name, (dims, values, own) in variables.items():
                values, own, dims = np.asarray(values), dict(own), tuple(dims.split())
                for dim, size in zip(dims, values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                variable = file.createVariable(name, values.dtype, dims, fill_value=own.pop("_FillValue", None))
                variable.set_auto_maskandscale(False)
                variable[...] = values
                variable.setncatts(own)
        return tmp_path / "file.nc"

    return call


def track(count):
    places = np.linspace(1, 9, count)
    return {"lon": ("n", places, EAST), "lat": ("n", places, NORTH), "time": ("n", places, DAYS)}


def characters(*words):
    return np.array([list(word) for word in words], "S1")


@pytest.mark.parametrize("kind", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])
def test_masking_and_unpacking_agree_with_netcdf4(write, kind):
    rng, number = np.random.default_rng(0), np.dtype(kind).type
    stored = np.array([0, 1, 7, 50, 99, 120, 127, -1, -100]).astype(kind)
    stored = np.append(stored, number(netCDF4.default_fillvals[kind]))
    choices = {
        "_FillValue": [number(7), number(127)],
        "missing_value": [number(99), np.array([1, 50], kind)],
        "valid_min": [number(1)],
        "valid_max": [number(99)],
        "valid_range": [np.array([1, 120], kind)],
        "scale_factor": [np.float32(0.5), 0.01],
        "add_offset": [np.float32(10), 273.15],
        **({"_Unsigned": ["true"]} if kind[0] == "i" else {}),
    }
    cases = [{k: v[rng.integers(len(v))] for k, v in choices.items() if rng.random() < 0.35} for _ in range(40)]
    cases = [case for case in cases if "_Unsigned" not in case or "_FillValue" in case]  # netCDF4 fails on the rest
    path = write(track(10) | {f"v{i}": ("n", stored, case) for i, case in enumerate(cases)})
    found = bd.read_observations(path)
    with netCDF4.Dataset(path) as oracle:
        for i, case in enumerate(cases):
            expected = oracle[f"v{i}"][:].astype(float).filled(np.nan)
            np.testing.assert_allclose(found[f"v{i}"], expected, rtol=1e-6, err_msg=str(case))


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int8([1, 100, -106, -1]), {"valid_range": np.int16([0, 250])}, [1, 100, 150, np.nan]),
        (np.int8([1, 100, -106, -1]), {"_Unsigned": "true"}, [1, 100, 150, 255]),
        (np.float32([1, 2, 3, 40]), {"valid_range": "0, 10"}, [1, 2, 3, np.nan]),
        ([1.0, 2, 3, 4], {"units": "mm since last reading"}, [1, 2, 3, 4]),
    ],
)
def test_attributes_that_bend_the_rules(write, stored, attributes, expected):
    np.testing.assert_equal(
        bd.read_observations(write(track(4) | {"v": ("n", stored, attributes)}))["v"].values, expected
    )


def test_a_missing_longitude_is_not_wrapped_into_a_place(write):
    found = bd.read_observations(write(track(2) | {"lon": ("n", [5.0, -999], EAST | {"valid_min": -180.0})}))
    np.testing.assert_equal(found["lon"].values, [5, np.nan])


@pytest.mark.parametrize(
    ("name", "levels", "attributes"),
    [
        ("z", [0.0, -50, -500], {"positive": "up", "units": "m"}),
        ("k", [5.0, 50, 500], {"units": "dbar"}),
        ("s", [0.1, 0.5, 0.9], {"axis": "Z"}),
        ("wavelength", [440.0, 550, 660], {}),
    ],
)
def test_axes_are_known_by_attributes_and_no_other_is_averaged_over(write, name, levels, attributes):
    axes = {"a": ("a", [3.0], {"units": "degreesN"}), "b": ("b", [4.0], {"standard_name": "longitude"})}
    values = {name: (name, levels, attributes), "v": (f"{name} a b", np.reshape([28.0, 20, 4], (3, 1, 1)), {})}
    prepared = bd.prepare_observations(bd.read_observations(write(axes | values)), "v", GRID, sd=1.0)
    assert dict(zip(prepared[name].values, prepared["value"].values, strict=True)) == dict(
        zip(levels, [28, 20, 4], strict=True)
    )
    assert prepared[name].attrs.get("units") == attributes.get("units") and set(prepared["lon"].values) == {4}


def test_rows_that_only_an_unknown_column_tells_apart_are_asked_about():
    rows = xr.Dataset({"v": ("n", [1.0, 3]), "bottle": ("n", [1, 2])}, {"lat": ("n", [3.0, 3]), "lon": ("n", [4.0, 4])})
    with pytest.warns(bd.BayesdaWarning, match="bottle"):
        assert bd.prepare_observations(rows, "v", GRID, sd=1.0).sizes["obs"] == 2
    assert list(bd.prepare_observations(rows, "v", GRID, sd=1.0, keep=["bottle"])["bottle"]) == [1, 2]
    assert list(bd.prepare_observations(rows, "v", GRID, sd=1.0, keep=[])["value"]) == [2]


@pytest.mark.parametrize("calendar", ["standard", "360"])
def test_months_since(write, calendar):
    time = ("n", [0.5, 13.5], {"units": "months since 1960-01-01", "calendar": calendar})
    found = bd.read_observations(write(track(2) | {"time": time, "v": ("n", [1.0, 2], {})}))["time"].dt
    assert list(found.year) == [1960, 1961] and list(found.month) == [1, 2] and set(found.day.values) <= {15, 16}


def test_a_zone_in_the_units_is_applied(write):
    time = ("n", [0.0], {"units": "hours since 1992-10-8 15:15:42 -6:00"})
    assert bd.read_observations(write(track(1) | {"time": time}))["time"] == np.datetime64("1992-10-08T21:15:42")


def test_variables_in_groups(write):
    variables = {f"data/{name}": v for name, v in track(2).items()} | {"data/ku/ssha": ("n", [0.1, 0.2], {})}
    assert list(bd.prepare_observations(bd.read_observations(write(variables)), "ssha", GRID, sd=1.0)["value"]) == [
        0.1,
        0.2,
    ]


@pytest.mark.parametrize(
    ("link", "lon"),
    [
        (("n", np.int32([3, 2]), {"sample_dimension": "sample"}), [1, 1, 1, 9, 9]),
        (("sample", np.int32([1, 0, 0, 1, 0]), {"instance_dimension": "n"}), [9, 1, 1, 9, 1]),
    ],
)
def test_ragged_profiles(write, link, lon):
    samples = {"z": ("sample", np.arange(5.0), {"positive": "down"}), "v": ("sample", np.arange(5.0), {})}
    found = bd.read_observations(write(track(2) | samples | {"link": link}, featureType="profile"))
    prepared = bd.prepare_observations(found, "v", GRID, sd=1.0).sortby("value")
    assert list(prepared["lon"]) == lon and list(prepared["z"]) == list(range(5))


def argo(modes):
    variables = {
        "JULD": ("N_PROF", [1.0], DAYS),
        "LATITUDE": ("N_PROF", [3.0], NORTH),
        "LONGITUDE": ("N_PROF", [4.0], EAST),
        "STATION_PARAMETERS": ("N_PROF N_PARAM STRING4", characters("DOXY", "PRES", "TEMP")[None], {}),
        "PARAMETER_DATA_MODE": ("N_PROF N_PARAM", characters(modes), {}),
    }
    for name, values in {"PRES": [5.0, 100, 200], "TEMP": [28.0, 20, 40], "DOXY": [200.0, 100, 150]}.items():
        for suffix, shift in (("", 0), ("_ADJUSTED", 1)):
            variables[name + suffix] = "N_PROF N_LEVELS", np.array([values]) + shift, {}
            variables[f"{name}{suffix}_QC"] = "N_PROF N_LEVELS", characters("114" if name == "TEMP" else "128"), {}
    return variables


@pytest.mark.parametrize(("modes", "oxygen", "temperature"), [("DRR", 201, 28), ("RRA", 200, 29)])
def test_each_argo_parameter_has_its_own_mode(write, modes, oxygen, temperature):
    found = bd.read_observations(write(argo(modes)))
    np.testing.assert_equal(found["temperature"].values, [temperature, temperature - 8, np.nan])
    assert found["oxygen"][0] == oxygen and list(found["pressure"]) == [5, 100, 200]


def test_a_real_float_keeps_only_the_oxygen_that_its_flags_allow(data):
    """The B file's has been adjusted. That of the synthetic profile is raw, and flagged as probably bad."""
    own, synthetic = (bd.read_observations(data / "argo" / f"{kind}D3902131_001.nc") for kind in "BS")
    assert [own["oxygen"].count(), synthetic["oxygen"].count(), synthetic["salinity"].count()] == [375, 0, 773]


def test_an_argo_trajectory_is_refused_by_name(write):
    with pytest.raises(bd.InputError, match="trajectory"):
        bd.read_observations(write({"JULD": ("N_MEASUREMENT", [1.0], DAYS), "PRES": ("N_MEASUREMENT", [1.0], {})}))


@pytest.mark.parametrize("spherical", [0, 1])
def test_a_roms_file_keeps_everything(write, tmp_path, spherical):
    flags = {"flag_values": "1, 6, 20", "flag_meanings": "zeta temperature radial"}
    columns = {"time": [1.0, 1, 2], "depth": [-5.0, 30, 0], "error": [4.0, 1, 9], "value": [1.0, 2, 3]}
    columns |= {name: [1.5, 2.5, 3.5] for name in ("Xgrid", "Ygrid", "Zgrid", "meta", *["lon", "lat"] * spherical)}
    variables = {f"obs_{name}": ("datum", values, DAYS if name == "time" else {}) for name, values in columns.items()}
    variables |= {
        "obs_type": ("datum", np.int32([6, 20, 31]), flags),
        "spherical": ("", np.int32(spherical), {}),
        "Nobs": ("survey", np.int32([2, 1]), {}),
        "survey_time": ("survey", [1.0, 2], DAYS),
        "cruise": ("survey", np.int32([7, 8]), {"long_name": "cruise"}),
    }
    found = bd.read_observations(write(variables, title="radars"))
    assert list(found["type"][:2]) == ["temperature", "radial"]
    bd.write_roms_observations(found, tmp_path / "back.nc")
    with netCDF4.Dataset(tmp_path / "back.nc") as back:
        assert set(back.variables) == set(variables) and back.title == "radars"
        for name, (_, values, _) in variables.items():
            np.testing.assert_equal(np.asarray(back[name][...]), values, err_msg=name)


@pytest.mark.parametrize(
    ("stored", "attributes", "dates"),
    [
        (
            np.array([0, 30], "i2"),
            {"units": "seconds since 1970-01-01", "scale_factor": np.float32(1), "add_offset": np.float32(1.6e9)},
            ["2020-09-13T12:26:40", "2020-09-13T12:27:10"],
        ),
        (np.array([20000630.5, 20000701.25]), {"units": "day as %Y%m%d.%f"}, ["2000-06-30T12", "2000-07-01T06"]),
    ],
)
def test_packed_times_keep_their_digits(stored, attributes, dates, tmp_path):
    xr.Dataset({"a": ("time", [1.0, 2])}, {"time": ("time", stored, attributes)}).to_netcdf(tmp_path / "packed.nc")
    np.testing.assert_array_equal(bd.read_observations(tmp_path / "packed.nc")["time"], np.array(dates, "M8[s]"))
