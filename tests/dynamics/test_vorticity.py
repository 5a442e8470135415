"""The vorticity equation, on the sphere and in a basin."""

import numpy as np
import pymc as pm
import pytest
from support import assert_adjoint

import bayesda as bd
from bayesda.dynamics import Barotropic, QuasiGeostrophic

RADIUS, ROTATION, DAY = 6.371e6, 7.2921e-5, 86400.0


@pytest.mark.parametrize("length", [np.inf, 1.5e6])
def test_a_rossby_haurwitz_wave_turns_at_its_exact_speed(length):
    system, spin = Barotropic(10, deformation_radius=length, dt=1800), 7.848e-6
    lon, lat = np.meshgrid(np.radians(system.sphere.lon), np.radians(system.sphere.lat))

    def wave(turn):
        return RADIUS**2 * spin * np.sin(lat) * (np.cos(lat) ** 4 * np.cos(4 * (lon - turn)) - 1)

    speed = (28 * spin - 2 * ROTATION) / (30 + (RADIUS / length) ** 2)
    found = system.simulate(system.sphere.analysis(wave(0)), [5 * DAY], t0=0)[0]
    np.testing.assert_allclose(system.sphere.synthesis(found), wave(5 * DAY * speed), atol=1e-6 * RADIUS**2 * spin)


def rough_flow(system):
    return 1e7 * np.random.default_rng(0).normal(size=system.sphere.degree.size) / (1 + system.sphere.degree) ** 1.5


def test_the_sphere_keeps_energy_and_enstrophy_and_has_an_adjoint():
    system = Barotropic(15, dt=600)
    path, laplacian = system.simulate(rough_flow(system), [0, 5 * DAY], t0=0), system.sphere.laplacian
    potential = (laplacian - 1.5e6**-2) * path
    energy = (path * potential).sum(axis=1)
    potential[:, 2] += 2 * ROTATION / np.sqrt(3)
    assert np.linalg.norm(path[1] - path[0]) > 0.5 * np.linalg.norm(path[0])
    for kept in (energy, (potential**2).sum(axis=1)):
        assert kept[1] == pytest.approx(kept[0], rel=1e-8, abs=0)
    assert_adjoint(Barotropic(15), path[0], DAY)


def test_linear_balance_is_that_of_the_transforms_and_inverts_off_the_equator():
    system = Barotropic(21)
    sphere, stream = system.sphere, rough_flow(system)
    f = bd.ocean.coriolis(sphere.lat)[:, None]
    exact = sphere.divergence(*(f * slope for slope in sphere.gradient(stream)))
    np.testing.assert_allclose(sphere.laplacian * system.geopotential(stream), exact, atol=1e-10 * abs(exact).max())
    lon, lat = np.meshgrid(sphere.lon, sphere.lat)
    storm = sphere.analysis(1e7 * np.exp(-(((lat - 50) / 12) ** 2)) * np.cos(np.radians(5 * lon)))
    assert np.linalg.norm(system.streamfunction(system.geopotential(storm)) - storm) < 0.02 * np.linalg.norm(storm)


def test_the_deformation_radius_may_be_learnt():
    system = Barotropic(8)
    start = rough_flow(system)
    seen = Barotropic(8, deformation_radius=2e6).simulate(start, [DAY], t0=0)
    with pm.Model():
        length = pm.LogNormal("length", np.log(1.5e6), 0.5)
        pm.Normal("seen", system(start, [DAY], {"deformation_radius": length}, t0=0), 1e3, observed=seen)
        assert bd.find_map(starts=1).point["length"] == pytest.approx(2e6, rel=1e-4)


def test_a_basin_mode_has_its_exact_frequency_to_second_order():
    wavenumber, errors = np.sqrt(2 * np.pi**2 + 0.3**-2), []
    for n in (17, 33):
        y, x = np.indices((n, n)) / (n - 1)
        system = QuasiGeostrophic(x < 2, 1 / (n - 1), deformation_radius=0.3, coriolis=-2, beta=1, gravity=1, dt=0.5)
        start, end = (
            np.sin(np.pi * x) * np.sin(np.pi * y) * np.cos(wavenumber * x + t / wavenumber / 2) for t in (0, 20)
        )
        errors.append(abs(system.simulate(1e-9 * start, [20], t0=0)[0] / 1e-9 - end).max())
    assert errors[1] < 0.02 and np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("coriolis", [1e-4, -1e-4])
def test_a_current_carries_a_small_eddy_downstream_in_either_hemisphere(coriolis):
    y, x = 1e4 * np.indices((41, 61))
    system = QuasiGeostrophic(x >= 0, 1e4, deformation_radius=np.inf, coriolis=coriolis, dt=2e4)
    current, squares = -coriolis * 0.2 / 9.81 * y, ((x - 2e5) ** 2 + (y - 2e5) ** 2) / 5e4**2
    eddy = system.simulate(current + 1e-3 * np.exp(-squares), [1e6], t0=0)[0] - current
    middle = (
        np.array([(own * eddy).sum() for own in (y, x)]) / eddy.sum()
    )  # the crest lags, as short waves do on a grid
    np.testing.assert_allclose(middle, [2e5, 4e5], rtol=1e-3)


def test_a_basin_with_an_island_keeps_energy_and_enstrophy_and_ignores_land():
    water = np.ones((24, 30), bool)
    water[8:14, 10:13] = False
    system = QuasiGeostrophic(water, (1.0, 1.3), deformation_radius=4, coriolis=1, gravity=1, dt=0.05)
    eddies = bd.cov.Diffusion(water, 1.0, 3.0).sqrt @ np.random.default_rng(0).normal(size=water.size)
    start = np.where(water, eddies.reshape(water.shape) * system.mask, 99)
    path = system.simulate(start, [0, 20], t0=0)
    assert (path[1][~system.mask] == start[~system.mask]).all()
    psi = path * water
    curvature = [np.roll(psi, 1, axis) + np.roll(psi, -1, axis) - 2 * psi for axis in (1, 2)]
    potential = (curvature[0] + curvature[1] / 1.3**2 - psi / 16) * system.mask
    assert np.linalg.norm(psi[1] - psi[0]) > 0.3 * np.linalg.norm(psi[0])
    for kept in ((psi * potential).sum(axis=(1, 2)), (potential**2).sum(axis=(1, 2))):
        assert kept[1] == pytest.approx(kept[0], rel=1e-6)
    assert_adjoint(system, psi[0], 1.0, {"deformation_radius": 3.0})


def test_wind_friction_and_relaxation_act_on_a_sine_at_their_exact_rates():
    y, x = np.pi * np.indices((17, 17)) / 16
    mode, square = np.sin(x) * np.sin(y), 2 * (2 * np.sin(np.pi / 32)) ** 2
    physics = {"viscosity": 0.3, "drag": 0.05, "relaxation": 0.02, "coriolis": 2, "gravity": 1}
    system = QuasiGeostrophic(x >= 0, 1.0, deformation_radius=5, dt=0.2, **physics)
    rate = (0.3 * square + 0.05) * square / (square + 1 / 25) + 0.02
    push = -2 * 1e-3 / (square + 1 / 25) + 0.02 * 3
    found = system.simulate(0 * mode, [10], {"wind_curl": 1e-3 * mode, "reference": 3 * mode}, t0=0)[0]
    np.testing.assert_allclose(found, push / rate * (1 - np.exp(-10 * rate)) * mode, atol=1e-8)


def test_bad_input_is_refused_with_its_remedy():
    with pytest.raises(bd.InputError, match="analysis of SphericalHarmonics"):
        Barotropic(8).simulate(np.zeros((9, 9)), [1.0], t0=0)
    with pytest.raises(bd.InputError, match="one number"):
        QuasiGeostrophic(np.ones((5, 5)), 1.0, deformation_radius=1, coriolis=np.ones(5), dt=1)
    with pytest.raises(bd.InputError, match="3 by 3"):
        QuasiGeostrophic(np.eye(5), 1.0, deformation_radius=1, coriolis=1, dt=1)
