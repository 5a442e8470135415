"""The stratified ocean against closed forms. Temperature alone sets the density, unless a test says otherwise."""

import numpy as np
import pytest
from support import assert_derivatives

import bayesda as bd
from bayesda import ocean

G, ALPHA, DEPTH, DAY = 9.81, 2e-4, 1000.0, 86400.0
IDEAL = {"alpha": ALPHA, "beta": 0.0, "smoothing_time": None, "wave_damping": 0, "drag": 0, "mixed_layer": 0}
STILL = {"mixing": 0.0}


def linear(n):
    return [-2 * DEPTH, 0], [20 - 2 * DEPTH * n**2 / (G * ALPHA), 20], [35, 35]


def seamount(levels, side=16):
    y, x = np.indices((side, side)) - side / 2
    return np.linspace(-1, 0, levels + 1)[:, None, None] * DEPTH * (1 - 0.6 * np.exp(-(x**2 + y**2) / 12))


@pytest.fixture(scope="module")
def rough():
    """A closed sea with an island and a seamount, stirred at random."""
    water, rng = np.ones((8, 8), bool), np.random.default_rng(0)
    water[2, 2:4] = False
    spacing = 2e4, np.linspace(2e4, 1.6e4, 8)[:, None]
    sea = bd.dynamics.PrimitiveEquations(water, spacing, seamount(4, 8), linear(3e-3), dt=1800, coriolis=1e-4)
    return (
        sea,
        np.diff(seamount(4, 8), axis=0) * spacing[0] * spacing[1] * water,
        sea.rest + 0.05 * rng.normal(size=sea.mask.shape),
    )


def test_volume_and_salt_are_kept_and_heat_follows_its_flux(rough):
    sea, volumes, start = rough
    wind = np.array([1e-4, -1e-4])[:, None, None]
    path = sea.split(sea.simulate(start, [0, 5 * DAY], {"wind": wind, "heat_flux": 100.0}, t0=0))
    volumes = volumes * (1 + path["sea_level"][:, None] / -seamount(4, 8)[0])
    water, salt, heat = ((volumes * own).sum(axis=(1, 2, 3)) for own in (1, path["salinity"], path["temperature"]))
    area = (rough[1].sum(axis=0) / -seamount(4, 8)[0]).sum()
    np.testing.assert_allclose([water[1], salt[1]], [water[0], salt[0]], rtol=1e-13)
    assert heat[1] - heat[0] == pytest.approx(100 * 5 * DAY * area / (1025 * 3992), rel=1e-9)


def test_land_is_neither_read_nor_changed(rough):
    sea, _, start = rough
    ends = [sea.simulate(np.where(sea.mask, start, land), [3600], t0=0)[0] for land in (0, 1e6)]
    np.testing.assert_array_equal(ends[1], np.where(sea.mask, ends[0], 1e6))


def test_the_tangent_and_the_adjoint(rough):
    sea, _, start = rough
    assert "fused" in sea.explain(start)

    def run(x):
        params = {"wind": 1e-3 * x[-2:], "heat_flux": x[0], "mixing": 1e-4 * x[:3] ** 2}
        return sea(x, [3600], params, t0=0) - x

    assert_derivatives(run, start, dot=1e-10, steps=(1e-4, 5e-5))


def test_rest_over_a_seamount():
    """The water's profile differs from the stated one. The false currents are slow, and of second order."""
    speeds = []
    for levels in (8, 16):
        sea = bd.dynamics.PrimitiveEquations(
            np.ones((16, 16)), 2e4, seamount(levels), linear(1e-3), dt=1800, coriolis=1e-4, **IDEAL
        )
        for profile in (20 + 0.01 * sea.heights, 10 + 10 * np.exp(sea.heights / 500)):
            speeds.append(np.abs(sea.split(sea.simulate(sea.join(profile, 35), [5 * DAY], STILL, t0=0))["u"]).max())
    assert max(speeds) < 0.01 and speeds[2] < speeds[0] / 3


@pytest.mark.parametrize(("mode", "f"), [(1, 0.0), (2, 0.0), (1, 1e-4)])
def test_internal_waves_have_their_frequency(mode, f):
    n, cell, dt, edges = 5e-3, 4e3, 150.0, np.linspace(-DEPTH, 0, 33)
    sea = bd.dynamics.PrimitiveEquations(
        np.ones((3, 40)), cell, edges, linear(n), dt=dt, coriolis=f, periodic=["x", "y"], **IDEAL
    )
    k = 2 * np.pi / (40 * cell)
    shape = np.cos(mode * np.pi * sea.heights / DEPTH) * np.cos(k * cell * np.arange(40))
    exact, times = np.hypot(f, n * DEPTH / (mode * np.pi) * k), np.arange(0, 400, 20) * dt
    path = sea.simulate(sea.rest + sea.join(0, 0, u=1e-4 * shape), times, STILL, t0=0)
    size = (sea.split(path)["u"] * shape).sum(axis=(1, 2, 3))
    twice_the_cosine = np.linalg.lstsq(size[1:-1, None], size[2:] + size[:-2])[0][0]
    assert np.arccos(twice_the_cosine / 2) / times[1] == pytest.approx(exact, rel=0.005)


def test_a_steady_wind_drives_ekmans_transport():
    f, edges = 2 * np.pi / DAY, np.linspace(-DEPTH, 0, 33)
    sea = bd.dynamics.PrimitiveEquations(
        np.ones((3, 40)), 4e3, edges, linear(0), dt=3600, coriolis=f, periodic=["x", "y"], **IDEAL
    )
    start = sea.rest + sea.join(0, 0, v=-1e-4 / f / DEPTH)
    path = sea.split(sea.simulate(start, [DAY / 3], {"wind": np.array([1e-4, 0])[:, None, None]}, t0=0))
    np.testing.assert_allclose([DEPTH * path[name].mean() for name in "uv"], [0, -1e-4 / f], atol=1e-12)


def sheared_channel(n, shear, shape, cell, dt):
    f, edges = 1e-4, np.linspace(-DEPTH, 0, 17)
    sea = bd.dynamics.PrimitiveEquations(
        np.ones(shape), cell, edges, linear(n), dt=dt, coriolis=f, periodic=["x"], **IDEAL
    )
    y = cell * (np.arange(shape[0]) - (shape[0] - 1) / 2)[:, None]
    front = sea.join(-f * shear * y / (G * ALPHA), 0, -f * shear * DEPTH / 2 * y / G, shear * (sea.heights + DEPTH / 2))
    return sea, sea.rest + front, y


def test_the_thermal_wind_is_steady_and_eadys_wave_grows_at_its_rate():
    n, shear, cell, (ny, nx) = 4e-3, 1e-4, 6e3, (24, 32)
    sea, state, y = sheared_channel(n, shear, (ny, nx), cell, 900)
    np.testing.assert_allclose(sea.simulate(state, [10 * DAY], STILL, t0=0)[0], state, atol=1e-8)

    k, across, radius = 2 * np.pi / (nx * cell), np.pi / (ny * cell), n * DEPTH / 1e-4
    half = radius * np.hypot(k, across) / 2
    exact = k * shear * DEPTH / (2 * half) * np.sqrt((1 / np.tanh(half) - half) * (half - np.tanh(half)))
    seed = sea.join(1e-7 * np.cos(across * y) * np.cos(k * cell * np.arange(nx)), 0)
    sizes = sea.split(sea.simulate(state + seed, np.array([60, 100]) * DAY, STILL, t0=0))["v"].std(axis=(1, 2, 3))
    assert np.log(sizes[1] / sizes[0]) / (40 * DAY) == pytest.approx(exact, rel=0.05)


def test_a_balanced_eddy_stays_and_waves_leave_by_the_open_sides():
    water, edges, z = np.ones((30, 30)), np.linspace(-DEPTH, 0, 9), np.linspace(-DEPTH, 0, 20)
    profile, sides = (z, 5 + 15 * np.exp(z / 300), 35 + z / 2000), ["west", "east", "south", "north"]
    sea = bd.dynamics.PrimitiveEquations(
        water, 15e3, edges, profile, dt=1800, coriolis=ocean.coriolis(40), open_sides=sides, sponge=2
    )
    rest, (y, x) = sea.split(sea.rest), np.indices(water.shape) - 14.5
    balance = ocean.balance(water, 15e3, np.full(30, 40.0), edges, rest["temperature"], rest["salinity"])
    warm = sea.join(0.2 * np.exp(-(x**2 + y**2) / 32) * np.sin(-np.pi * sea.heights / DEPTH), 0)
    eddy = (balance @ warm.ravel()).reshape(warm.shape)
    later = sea.split(sea.simulate(sea.rest + eddy + sea.join(0, 0, 0.01), [2 * DAY], STILL, t0=0)[0] - sea.rest)
    for name in ("sea_level", "u", "temperature"):
        assert np.abs(later[name] - balance.split(eddy)[name]).max() < 0.1 * np.abs(later[name]).max(), name


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"interfaces": [0, -10, -20]}, "bottom to the surface"),
        ({"stratification": ([0, 9], [1, 2], [3, 4])}, "negative"),
    ],
)
def test_a_sea_that_is_upside_down_is_refused(changes, message):
    with pytest.raises(bd.InputError, match=message):
        bd.dynamics.PrimitiveEquations(
            np.ones((4, 4)), 1e4, dt=60, **{"interfaces": [-20, -10, 0], "stratification": linear(0)} | changes
        )


def test_a_step_that_internal_waves_outrun_is_refused():
    with pytest.raises(bd.InputError, match="dt at most"):
        bd.dynamics.PrimitiveEquations(np.ones((4, 4)), 1e3, np.linspace(-DEPTH, 0, 9), linear(5e-3), dt=600)


def test_a_geostrophic_current_passes_through_the_open_sides():
    sides, edges = ["west", "east", "south", "north"], np.linspace(-DEPTH, 0, 9)
    sea = bd.dynamics.PrimitiveEquations(
        np.ones((30, 30)), 15e3, edges, linear(1e-3), dt=1800, coriolis=1e-4, open_sides=sides, drag=0
    )
    state = sea.rest + sea.join(0, 0, -1e-4 * 0.1 / G * 15e3 * np.arange(30)[:, None], u=0.1) * sea.mask
    later = sea.split(sea.simulate(state, [3 * DAY], {"boundary": state}, t0=0)[0])
    np.testing.assert_allclose(later["u"][:, 3:-3, 3:-3], 0.1, rtol=0.05)
