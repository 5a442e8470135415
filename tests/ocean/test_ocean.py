import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_transpose

import bayesda as bd
from bayesda import ocean

EDGES = np.linspace(-1000, 0, 21)
Z = (EDGES[1:] + EDGES[:-1]) / 2


def increments(balance, temperature):
    control = np.zeros(balance.shape[1])
    control[: temperature.size] = temperature.ravel()
    return balance.split(balance @ control)


def test_a_warm_eddy_over_a_flat_bottom():
    y, x = np.indices((81, 81)) / 2 - 20
    bump, profile = np.exp(-(x**2 + y**2) / 32), np.exp(Z / 200)
    balance = ocean.balance(
        np.ones((81, 81)), 5e3, np.full(81, 30.0), EDGES, 20 + 0.01 * Z, 35 + 0.001 * Z, mixed_layer=100
    )
    found = increments(balance, profile[:, None, None] * bump)
    np.testing.assert_allclose(found["salinity"][:, 40, 40], np.where(Z < -100, 0.1 * profile, 0), atol=1e-12)
    lightness = 1.6e-4 * profile - 7.6e-4 * found["salinity"][:, 40, 40]
    steric = np.sum(lightness * 50 * (1 + Z / 1000))  # the depth-integrated pressure vanishes
    np.testing.assert_allclose(found["sea_level"], steric * bump, atol=1e-5 * steric)
    top = steric - 25 * lightness[-1]
    speed = 9.81 / ocean.coriolis(30) * top / 1e4 / 16
    np.testing.assert_allclose(found["u"][-1], speed * y * np.exp(-((x + 0.25) ** 2 + y**2) / 32), atol=0.02 * speed)
    np.testing.assert_allclose(found["v"][-1], -speed * x * np.exp(-(x**2 + (y + 0.25) ** 2) / 32), atol=0.02 * speed)


def test_a_level_increment_over_a_slope_drives_nothing_and_the_inverse_is_exact():
    rng, water = np.random.default_rng(0), np.ones((9, 10), bool)
    water[3:5, 4], water[:, -1] = False, False
    s = np.linspace(-1, 0, 7)
    edges = ocean.terrain_levels(rng.uniform(100, 3000, water.shape), s, -(s**2), 50)
    z = (edges[1:] + edges[:-1]) / 2
    balance = ocean.balance(water, 2e4, np.linspace(-2, 2, 9), edges, 20 + 0.004 * z, np.full(6, 35.0))
    found = increments(balance, np.ones(z.shape))
    assert max(np.abs(found[name]).max() for name in ("sea_level", "u", "v")) < 1e-9
    assert_transpose(balance)
    assert_transpose(balance.inverse)
    x = rng.normal(size=balance.shape[1])
    np.testing.assert_allclose(balance.inverse @ (balance @ x), x, atol=1e-9)


def test_at_the_equator_u_takes_the_beta_plane_form():
    lat = np.linspace(-5, 5, 41)
    y, beta = 6.371e6 * np.radians(lat), 2 * 7.2921e-5 / 6.371e6
    balance = ocean.balance(np.ones((41, 5)), y[1] - y[0], lat, EDGES, 20 + 0.01 * Z, np.full(20, 35.0))
    control = np.zeros(balance.shape[1])
    balance.split(control)["sea_level"][:] = -0.5 * beta * 0.3 / 9.81 * y[:, None] ** 2  # balances u = 0.3
    found = balance.split(balance @ control)
    np.testing.assert_allclose(found["u"][:, 1:-1, :-1], 0.3, rtol=2e-3)
    assert not found["v"].any()


def sea(lon, eddies, lat=np.arange(10, 30.1, 0.25)):  # noqa: B008
    grid = xr.DataArray(np.zeros((lat.size, lon.size)), {"lat": lat, "lon": lon})
    return grid + sum(
        a * np.exp(-(((grid["lon"] - x + 180) % 360 - 180) ** 2 + (grid["lat"] - y) ** 2) / 2) for x, y, a in eddies
    )


@pytest.mark.parametrize(
    "lon", [np.arange(-180, 180, 0.25), np.arange(0, 360, 0.25), (np.arange(170, 195, 0.25) + 180) % 360 - 180]
)
def test_eddies_across_the_date_line_and_round_an_island(lon):
    field = sea(lon, [(179.9, 15.1, 0.3), (-172.0, 24, -0.2)])
    field = field.where(np.hypot(field["lon"] % 360 - 188, field["lat"] - 24) > 0.3)
    eddies = ocean.detect_eddies(field[::-1])
    assert list(eddies["polarity"]) == ["anticyclonic", "cyclonic"]
    np.testing.assert_allclose(
        eddies[["lon", "lat", "amplitude"]], [[179.9, 15.1, 0.285], [-172, 24, 0.185]], atol=0.01
    )
    assert eddies["square_degrees"][0] == pytest.approx(2 * np.pi * np.log(30), rel=0.03)
    assert eddies["area"][0] == pytest.approx(
        eddies["square_degrees"][0] * 111.195**2 * np.cos(np.radians(15.1)), rel=0.002
    )


def test_a_region_with_two_extrema_is_split_and_the_table_counts():
    lon = np.arange(100, 120, 0.25)
    pair, noise = sea(lon, [(108, 20, 0.2), (111.5, 20, 0.2)]), sea(lon, [(108, 20, 0.015)])
    table = ocean.eddy_table({"pair": pair, "cm": (100 * pair).assign_attrs(units="cm"), "noise": noise})
    assert list(table["count"]) == [2, 2, 0] and table.loc["pair", "total_area"] == pytest.approx(
        2 * table.loc["cm", "mean_area"]
    )
    with pytest.warns(bd.BayesdaWarning, match="highpass"):
        ocean.detect_eddies(pair + 1)


def test_the_command_finds_the_published_eddies(data, tmp_path):
    command = [
        "eddies",
        data / "altimetry" / "scs_adt_20190223.nc",
        "--var",
        "adt",
        "--highpass",
        "700",
        "--out",
        tmp_path / "e.csv",
    ]
    subprocess.run([sys.executable, "-m", "bayesda", *command], check=True)
    found, published = pd.read_csv(tmp_path / "e.csv"), pd.read_csv(data / "altimetry" / "scs_pet_eddies_20190223.csv")
    matched = 0
    for eddy in published[published["amplitude"] >= 0.05].itertuples():
        distance = 111.2e3 * np.hypot(
            (found["lon"] - eddy.longitude) * np.cos(np.radians(eddy.latitude)), found["lat"] - eddy.latitude
        )
        matched += ((distance < eddy.effective_radius) & (found["polarity"] == eddy.polarity.lower())).any()
    print(matched, len(found))
    assert matched >= 14 and len(found) <= 1.5 * len(published)
    assert (
        "--overwrite"
        in subprocess.run([sys.executable, "-m", "bayesda", *command], capture_output=True, text=True).stderr
    )


def test_smoothing_halves_its_wavelength_and_errors_combine():
    lon = np.arange(0, 360, 0.5)
    wave = xr.DataArray(np.tile(np.sin(np.radians(36 * lon)), (3, 1)), {"lat": [-0.5, 0, 0.5], "lon": lon})
    np.testing.assert_allclose(ocean.smooth(wave, 1111.95), 0.5 * wave, atol=1e-3)
    assert ocean.sea_level(0.1, 1.0, 0.03, 0.04) == pytest.approx((1.1, 0.07))
    assert ocean.sea_level(0.1, 1.0, 0.03, 0.04, errors="rss")[1] == pytest.approx(0.05)
