"""The commands for real data, on small simulated files of the same form."""

import runpy
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesda as bd
from bayesda.models import tanks, tides


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        name = line.split()[0]
        monkeypatch.setattr(sys, "argv", line.split())
        runpy.run_path(getattr(bd.models, name).__file__, run_name="__main__")

    return run


def test_a_tsunami_is_forecast_as_a_direct_run_of_its_source_has_it(command):
    lat, lon = np.linspace(-24, -18, 41), np.linspace(176, 185, 61)
    x, y = np.meshgrid(lon, lat)
    depth = xr.DataArray(np.clip(4000 * (x - 176.6), 0, 5000) * (1 + 0.2 * np.sin(2 * y)), {"lat": lat, "lon": lon})
    depth[::-1].to_dataset(name="depth").to_netcdf("sea.nc")
    sides = {"open_sides": ["west", "east", "south", "north"], "sponge": 15, "linear": True}
    sea = bd.dynamics.ShallowWater(depth > 0, bd.ocean.cell_sizes(lat, lon), depth=depth, dt=20, **sides)
    uplift, seconds = 0.5 * np.exp(-((x - 179.8) ** 2 + (y + 21) ** 2) / 0.25), np.arange(0.0, 1801, 20)
    path = sea.simulate(np.stack([uplift, 0 * x, 0 * x]), seconds, t0=0)[:, 0]
    level = xr.DataArray(path, {"seconds": seconds, "lat": lat, "lon": lon})
    places = [("bottom", 179.7, -21.1), ("gps", 178.8, -20.9), ("cable", 180.2, -20.3), ("cable", 180.4, -21.6)]
    tables = []
    for number, (kind, east, north) in enumerate([*places, ("cable", 179.3, -21.7), ("dart", 182.2, -20.8)]):
        record = level.interp(lon=east, lat=north)
        table = (record - (kind == "bottom") * record.values[0]).to_dataframe("metres").reset_index()
        tables.append(table.assign(gauge=f"0{number}", kind=kind, lon=(east + 180) % 360 - 180))
    rows = pd.concat(tables).sample(frac=1, random_state=0)
    used, later = rows.query("seconds <= 900 and kind != 'dart'"), rows.query("kind == 'dart'")
    used.assign(metres=used["metres"] + np.random.default_rng(0).normal(0, 0.003, len(used))).to_csv("used.csv")
    later.drop(columns="metres").to_csv("points.csv", index=False)
    line = "tsunami sea.nc used.csv --predict points.csv --out out.csv"
    command(f"{line} --region 178.7 181 -22.1 -19.9 --duration 1")
    found, truth = pd.read_csv("out.csv"), later["metres"].to_numpy()
    assert list(found) == ["mean", "sd"] and np.linalg.norm(found["mean"] - truth) < 0.2 * np.linalg.norm(truth)
    assert (abs(found["mean"] - truth) < 3 * found["sd"]).all() and found["sd"].max() < 0.3 * truth.max()
    with pytest.raises(SystemExit, match="--region"):
        command(line)
    for wrong in (depth / 1000, -depth, (depth / 0.3048).assign_attrs(units="ft")):
        wrong.to_dataset(name="depth").to_netcdf("wrong.nc")
        with pytest.raises(SystemExit, match="metres"):
            command(line.replace("sea.nc", "wrong.nc"))
    later.assign(lon=176.1).to_csv("points.csv", index=False)
    with pytest.raises(SystemExit, match="on land"):
        command(f"{line} --region 179.5 180 -21.5 -21")


def channel(latitude):
    """600 km long, 11 km wide and 40 m deep, and open in the west. Half of its triangles run clockwise."""
    east, north = (own.ravel() for own in np.meshgrid(np.linspace(0, 6e5, 61), [-0.05, 0, 0.05]))
    first = np.delete(np.arange(121), 60)
    triangles = np.vstack([first[:, None] + [0, 1, 62], first[:, None] + [0, 61, 62]])
    lon = np.degrees(east / 6.371e6 / np.cos(np.radians(latitude)))
    nodes = {"lon": lon, "lat": latitude + north, "depth": 40 + 0 * east, "open_boundary": 1 * (east == 0)}
    mesh = {name: ("node", values) for name, values in nodes.items()} | {"triangles": (("cell", "corner"), triangles)}
    return xr.Dataset(mesh), east


def standing_tide(east, hours):
    frequency = 2 * np.pi / (3600 * hours)
    wavenumber = np.sqrt(frequency * (frequency - 1j * 1e-3 / 40) / (9.81 * 40))
    return 0.07 * np.exp(-1j) * np.cos(wavenumber * (6e5 - east)) / np.cos(wavenumber * 6e5), wavenumber


def test_a_small_diurnal_tide_in_a_channel_is_that_of_the_closed_form(command):
    mesh, east = channel(0.0)
    mesh.to_netcdf("mesh.nc")
    exact, rng = standing_tide(east, 23.93)[0], np.random.default_rng(0)
    seen, order = exact + rng.normal(0, 1e-3, (east.size, 2)) @ [1, 1j], rng.permutation(east.size)
    table = mesh[["lon", "lat"]].to_dataframe().assign(amplitude=abs(seen), phase=-np.degrees(np.angle(seen)))
    table.iloc[order[:15]].to_csv("used.csv")
    table.iloc[order[15:]][["lon", "lat"]].to_csv("points.csv", index=False)
    command("tides mesh.nc used.csv --period 23.93 --predict points.csv --out out.csv")
    found = pd.read_csv("out.csv")
    assert list(found) == ["amplitude", "phase", "sd"] and found["phase"].between(0, 360).all()
    assert (abs(tides.complex_tide(found) - exact[order[15:]]) < 2 * found["sd"]).all()
    assert found["sd"].between(1e-3, 4e-3).all()
    table.assign(amplitude=table["amplitude"].where(table.index > 0, -999)).to_csv("used.csv")
    with pytest.raises(SystemExit, match="not -999"):
        command("tides mesh.nc used.csv --predict points.csv")


def test_rows_from_north_to_south_are_warned_of():
    with pytest.warns(bd.BayesdaWarning, match="south to north"):
        bd.dynamics.ShallowWater(
            np.ones((5, 5)), (1e4, 1e4), depth=50, dt=100, coriolis=bd.ocean.coriolis(np.arange(45, 40, -1))
        )


def test_the_tide_leans_across_a_channel_as_geostrophy_requires():
    file, east = channel(50.0)
    (exact, wavenumber), frequency = standing_tide(east, 12.42), 2 * np.pi / (3600 * 12.42)
    gauge = pd.DataFrame({"node": [71], "amplitude": abs(exact[71]), "phase": -np.degrees(np.angle(exact[71]))})
    sizes = {"ocean": 1.0, "friction": 1e-3, "noise": 1e-4, "slope": 0.0}
    south, middle, north = tides.complex_tide(tides.predict(tides.Mesh(file), 12.42, gauge, [20, 81, 142], sizes))
    current = -9.81 * exact[81] * wavenumber * np.tan(wavenumber * 4e5) / (1j * frequency + 1e-3 / 40)
    assert middle == pytest.approx(exact[81], rel=0.02)
    assert north - south == pytest.approx(-bd.ocean.coriolis(50) * current / 9.81 * 11_119, rel=0.05)


def test_the_weather_is_forecast_from_the_last_time_and_first_member_on_the_files_own_grid(command):
    system = bd.dynamics.Barotropic(14)
    sphere = bd.transforms.SphericalHarmonics(np.linspace(90, -90, 16), np.arange(30) * 12.0, 14)
    lon, lat = np.meshgrid(np.radians(sphere.lon), np.radians(sphere.lat))

    def wave(turn):  # Rossby and Haurwitz's
        stream = sphere.analysis(3e7 * np.cos(lat) ** 4 * np.cos(4 * (lon - turn)) * np.sin(lat))
        return 14_000 + sphere.synthesis(system.geopotential(stream))

    days = np.array(["2020-02-28", "2020-02-29"], "M8[ns]")
    axes = {"number": [0, 1], "time": days, "level": [850], "latitude": sphere.lat, "longitude": sphere.lon}
    maps = np.array([[wave(1), wave(0)], [wave(2), wave(3)]])[:, :, None]
    xr.DataArray(maps, axes, name="z").to_netcdf("maps.nc")
    command("weather maps.nc --forecast 24 --out out.nc")
    found, exact = xr.load_dataset("out.nc")["z"], wave(-2 * 7.2921e-5 * 86400 / (30 + (6.371 / 1.5) ** 2))
    assert found.dims == ("latitude", "longitude") and found["time"] == np.datetime64("2020-03-01")
    assert (found["latitude"] == sphere.lat).all() and (found["longitude"] == sphere.lon).all()
    assert np.linalg.norm(found - exact) < 0.1 * np.linalg.norm(wave(0) - exact)
    with pytest.raises(SystemExit, match="four or more maps"):
        command("weather maps.nc")
    maps = xr.load_dataarray("maps.nc")
    maps.isel(time=0).assign_coords(valid_time=np.datetime64("2020-03-05", "ns")).to_netcdf("forecast.nc")
    maps.isel(time=[0]).convert_calendar("noleap").to_netcdf("climate.nc")
    for name, day in (("forecast", "2020-03-06"), ("climate", "2020-03-01")):
        command(f"weather {name}.nc --forecast 24 --out out.nc")
        assert xr.load_dataset("out.nc")["time"].dt.strftime("%Y-%m-%d") == day
    maps.where(maps["longitude"] > 0, -99_999).to_netcdf("filled.nc")
    with pytest.raises(SystemExit, match="fill value"):
        command("weather filled.nc --forecast 24 --out out.nc")


def test_evidence_finds_that_simulated_tanks_overflow(tmp_path, monkeypatch, capsys):
    def record(phase):
        voltage, (upper, lower), levels = 3 + 2 * np.sin(np.arange(150) / 9 + phase), (0.5, 0.5), []
        for volts in voltage:
            levels.append(lower)
            for _ in range(50):
                spilt, lost = (6 * max(level - 1, 0) ** 1.5 for level in (upper, lower))
                upper, lower = (
                    upper + (0.03 * volts - 0.1 * upper**0.5 - spilt) / 50,
                    lower + (0.1 * upper**0.5 + 0.8 * spilt - 0.11 * lower**0.5 - lost) / 50,
                )
        return voltage, 5 * np.minimum(np.array(levels) + rng.normal(0, 0.004, 150), 1)

    rng = np.random.default_rng(0)
    columns = dict(zip(["u_est", "y_est", "u_test", "y_test"], [*record(0), *record(2)], strict=True))
    pd.DataFrame({"seconds": 10 * np.arange(150), **columns}).sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv")
    monkeypatch.chdir(tmp_path)
    scores = tanks.experiment(tmp_path / "a.csv", ["overflow", "dead_zone"])
    printed = capsys.readouterr().out
    assert "overflow" in printed and "dead_zone" not in printed and (tmp_path / "tanks.png").exists()
    assert scores["rmse"] < min(0.05, scores["rmse_linear"] / 3) and scores["cover"] > 0.85
