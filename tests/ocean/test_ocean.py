import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_transpose

from bayesda import ocean
from bayesda.ocean._eddies import match_eddies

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
        np.ones((81, 81)),
        5e3,
        np.full(81, 30.0),
        EDGES,
        20 + 0.01 * Z,
        35 + 0.001 * Z,
        mixed_layer=100,
        alpha=1.6e-4,
        beta=7.6e-4,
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
    balance = ocean.balance(water, 2e4, np.linspace(-2, 2, 9), edges, 20 + 0.004 * z, np.full(6, 35.0), alpha=1.6e-4)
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


@pytest.mark.parametrize("mean", [-3, 0.04, 1])
def test_eddies_do_not_depend_on_the_mean(mean):
    pair = sea(np.arange(100, 120, 0.25), [(106, 20, 0.2), (113, 20, -0.15)])
    pd.testing.assert_frame_equal(ocean.detect_eddies(pair + mean), ocean.detect_eddies(pair))


@pytest.mark.parametrize("west", [-180, 0])
def test_a_repeated_seam_changes_nothing(west):
    once, twice = (sea(np.arange(west, west + end, 0.5), [(west + 0.1, 20, 0.2)]) for end in (360, 360.1))
    assert len(ocean.detect_eddies(once)) == 1
    pd.testing.assert_frame_equal(ocean.detect_eddies(twice), ocean.detect_eddies(once))


def test_recall_and_precision_pair_eddies_one_to_one():
    lon = np.arange(100, 120, 0.25)
    truth = sea(lon, [(104, 14, 0.2), (114, 14, 0.2), (104, 25, -0.2), (114, 25, -0.2)])
    guess = sea(lon, [(104.5, 14, 0.2), (114, 14, -0.2)])
    table = ocean.eddy_table({"truth": truth, "guess": guess}, reference="truth")
    assert table[["recall", "precision"]].values.tolist() == [[1, 1], [0.25, 0.5]]


@pytest.mark.parametrize(("temperature", "expansion"), [(0, 0.53e-4), (10, 1.67e-4), (25, 2.97e-4)])
def test_the_expansion_is_that_of_the_water(temperature, expansion):
    """Against the tables of UNESCO (1981), for a salinity of 35 at the surface."""
    y, x = np.indices((21, 21)) - 10
    arguments = np.ones(x.shape), 5e3, np.full(21, 30.0), [-2, -1, 0], np.full(2, temperature), np.full(2, 35.0)
    warming = np.stack([np.exp(-(x**2 + y**2) / 8)] * 2)
    own, tabled = (increments(ocean.balance(*arguments, **given), warming) for given in ({}, {"alpha": expansion}))
    assert own["sea_level"][10, 10] == pytest.approx(tabled["sea_level"][10, 10], rel=0.02)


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
    reference = pd.DataFrame(
        {
            "lon": published["longitude"],
            "lat": published["latitude"],
            "polarity": published["polarity"].str.lower(),
            "area": np.pi * (published["effective_radius"] / 1e3) ** 2,
        }
    )
    matched, strong = match_eddies(found, reference)[1], np.flatnonzero(published["amplitude"] >= 0.05)
    assert len(matched) >= 0.65 * max(len(published), len(found))  # recall and precision
    assert np.isin(strong, matched).sum() >= 14 and len(found) <= 1.5 * len(published)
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
