import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_adjoint

import bayesda as bd
from bayesda.dynamics import ShallowWater


def test_predator_prey_conserves_its_invariant_without_crowding():
    prey, predator = bd.dynamics.predator_prey(dt=0.002).simulate([8, 1], np.linspace(0, 4, 9), {"e": 0}, t0=0).T
    assert np.ptp(prey - 3 * np.log(prey) + 2 * predator - 4 * np.log(predator)) < 1e-7


def test_lorenz63():
    system, centre = bd.dynamics.lorenz63(dt=0.001), [72**0.5, 72**0.5, 27]
    np.testing.assert_allclose(system.simulate(centre, [1], t0=0)[0], centre, rtol=1e-12)
    ends = system.simulate(np.array([[1.0], [2], [20]]) + 1e-6 * np.eye(3, 4, 1), [0.2], t0=0)[0]
    volume = np.linalg.det((ends[:, 1:] - ends[:, :1]) / 1e-6)
    assert volume == pytest.approx(np.exp(-0.2 * (10 + 1 + 8 / 3)), rel=1e-4)


def test_lorenz96():
    x0, system = np.random.default_rng(0).normal(size=(2, 40)), bd.dynamics.lorenz96(dt=0.002)
    energy = (system.simulate(x0, [1], {"F": 0}, t0=0)[0] ** 2).sum(axis=1)
    np.testing.assert_allclose(energy, np.exp(-2) * (x0**2).sum(axis=1), rtol=1e-9)
    i = np.arange(40)
    exact = solve_ivp(
        lambda t, x: (x[(i + 1) % 40] - x[i - 2]) * x[i - 1] - x + 8, (0, 0.5), x0[0], rtol=1e-11, atol=1e-11
    )
    np.testing.assert_allclose(system.simulate(x0[0], [0.5], t0=0)[0], exact.y[:, -1], atol=1e-7)


def test_heat_converges_to_the_exact_solution_at_second_order():
    errors = []
    for n in (19, 39):
        x = np.arange(1, n + 1) / (n + 1)
        found = bd.dynamics.heat(rtol=1e-9).simulate(
            np.sin(2 * np.pi * x) + x, [0.1], {"diffusivity": 0.5, "right": 1.0}, t0=0
        )
        errors.append(np.abs(found[0] - np.exp(-0.2 * np.pi**2) * np.sin(2 * np.pi * x) - x).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)


def test_the_column_decays_a_cosine_and_closes_its_heat_budget():
    z, layers = (np.arange(100) + 0.5) / 100, np.full(100, 0.01)
    column = bd.dynamics.sea_temperature(layers, dt=1e-4)
    np.testing.assert_allclose(
        column.simulate(np.cos(np.pi * z), [0.1], t0=0)[0], np.exp(-0.1 * np.pi**2) * np.cos(np.pi * z), atol=3e-4
    )
    params = {"K": 1 + z[1:], "surface_flux": -2.0, "light": 5.0, "absorption": np.exp(-z) / np.exp(-z).sum()}
    assert column.simulate(0 * z, [0.1], params, t0=0)[0] @ layers == pytest.approx(0.3, rel=1e-12)


def at_rest(h):
    return np.stack([h, 0 * h, 0 * h])


def test_shallow_water_conserves_mass_and_energy_and_ignores_land():
    water, (y, x) = np.ones((24, 30), bool), np.indices((24, 30))
    water[8:14, 10:13] = False
    dx = np.linspace(1, 1.3, 24)
    system = ShallowWater(water, (1.0, dx), depth=1, gravity=1, coriolis=np.linspace(0.1, 0.4, 24), dt=0.02)
    start = at_rest(np.where(water, 0.2 * np.exp(-((x - 18) ** 2 + (y - 12) ** 2) / 12), 99))
    path = system.simulate(start, [0, 20], t0=0)
    assert (path[1][:, ~water] == start[:, ~water]).all()
    h, u, v = np.moveaxis(path * system.mask, 1, 0)
    assert np.ptp((h * dx[:, None]).sum(axis=(1, 2))) < 1e-12
    kinetic = (u**2 + np.roll(u, 1, 2) ** 2 + v**2 + np.roll(v, 1, 1) ** 2) / 4
    energy = ((h**2 / 2 + (1 + h) * kinetic) * dx[:, None]).sum(axis=(1, 2))
    assert energy[1] == pytest.approx(energy[0], rel=1e-4)


@pytest.mark.parametrize("turned", [False, True])
def test_waves_travel_at_the_reduced_gravity_speed_and_leave_by_an_open_side(turned):
    pulse = np.tile(1e-3 * np.exp(-((np.arange(200) - 100.0) ** 2) / 72), (3, 1))
    pulse, sides = (pulse.T, ["south", "north"]) if turned else (pulse, ["west", "east"])
    system = ShallowWater(np.ones(pulse.shape), 1000.0, depth=200, gravity=0.02, dt=200, open_sides=sides)
    h = system.simulate(at_rest(pulse), [25_000, 100_000], t0=0)[:, 0]
    line = h[0, 100:, 1] if turned else h[0, 1, 100:]
    assert line @ np.arange(100) / line.sum() == pytest.approx(50, rel=0.05)
    assert line.argmax() == 50
    assert np.abs(h[1]).max() < 0.05 * 1e-3


def test_geostrophic_adjustment_of_a_step():
    x = np.arange(600) - 299.5
    system = ShallowWater(np.ones((3, 600)), 0.2, depth=1, gravity=1, coriolis=1.0, dt=0.05, periodic=["y"])
    times = np.linspace(30, 30 + 8 * np.pi, 200)  # whole inertial periods, to average the waves away
    h, _, v = system.simulate(at_rest(np.tile(-1e-4 * np.sign(x), (3, 1))), times, t0=0).mean(axis=0)[:, 1, 270:330]
    near = 0.2 * x[270:330]
    np.testing.assert_allclose(h, -1e-4 * np.sign(near) * (1 - np.exp(-np.abs(near))), atol=3e-6)
    np.testing.assert_allclose(v, -1e-4 * np.exp(-np.abs(near)), atol=3e-6)


def test_wind_drives_an_inertial_oscillation_and_friction_damps_a_shear():
    system = ShallowWater(np.ones((4, 4)), 1.0, depth=2, gravity=1, coriolis=0.5, dt=0.01, periodic=["x", "y"])
    _, u, v = system.simulate(np.zeros((3, 4, 4)), [3], {"wind": [[[0.1]], [[0.0]]]}, t0=0)[0, :, 0, 0]
    np.testing.assert_allclose([u, v], [0.1 * np.sin(1.5), 0.1 * (np.cos(1.5) - 1)], rtol=1e-8)
    system = ShallowWater(
        np.ones((32, 32)), 1.0, depth=1, gravity=1, viscosity=0.5, drag=0.01, dt=0.1, periodic=["x", "y"]
    )
    wave = np.tile(1e-6 * np.sin(np.arange(32) * np.pi / 16), (32, 1))
    start = np.stack([0 * wave, wave.T, wave])
    rate = 0.01 + 0.5 * (2 * np.sin(np.pi / 32)) ** 2
    np.testing.assert_allclose(system.simulate(start, [10], t0=0)[0], np.exp(-10 * rate) * start, atol=1e-11)


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(bd.InputError, match="'f'"):
        bd.dynamics.lorenz96().simulate(np.ones(8), [1], {"f": 8.0}, t0=0)


def sea_on_the_sphere(**options):
    lat, lon = np.linspace(30, 50, 21), np.linspace(140, 165, 26)
    depth = np.random.default_rng(0).uniform(1000, 5000, (21, 26))
    depth[8:12, 5:8] = 0
    spacing = bd.ocean.cell_sizes(lat, lon)
    return ShallowWater(depth > 0, spacing, depth=depth, coriolis=bd.ocean.coriolis(lat), **options), depth, spacing[1]


def test_over_a_rough_bottom_on_the_sphere_a_lake_rests_and_waves_keep_their_mass_and_energy():
    (system, depth, dx), (y, x) = sea_on_the_sphere(dt=10, linear=True), np.indices((21, 26))
    assert np.ptp(sea_on_the_sphere(dt=100)[0].simulate(at_rest(0 * depth + 2), [0, 2000], t0=0), axis=0).max() < 1e-12
    path = system.simulate(at_rest(np.exp(-((x - 14) ** 2 + (y - 10) ** 2) / 8)), [0, 9000], t0=0) * system.mask
    (h, u, v), dx = np.moveaxis(path, 1, 0), np.reshape(dx, (-1, 1))
    under_u, under_v = ((depth + np.roll(depth, -1, axis)) / 2 for axis in (1, 0))
    energy = (dx * (9.81 * h**2 + under_u * u**2) + (dx + np.roll(dx, -1, 0)) / 2 * under_v * v**2).sum(axis=(1, 2))
    mass = (h * dx).sum(axis=(1, 2))
    assert mass[1] == pytest.approx(mass[0], rel=1e-12) and energy[1] == pytest.approx(energy[0], rel=1e-6)


def test_a_wave_on_a_slope_keeps_the_local_speed_and_grows_by_greens_law():
    x = np.arange(900.0)
    depth = np.tile(np.interp(x, [150, 900], [4000, 250]), (3, 1))
    system = ShallowWater(depth > 0, 1000.0, depth=depth, dt=2, linear=True)
    travel = np.trapezoid(1000 / np.sqrt(9.81 * depth[0, 100:751]))
    times = travel + np.arange(-40.0, 41, 2)
    record = system.simulate(at_rest(np.tile(np.exp(-((x - 100) ** 2) / 800), (3, 1))), times, t0=0)[:, 0, 1, 750]
    assert times[record.argmax()] == pytest.approx(travel, rel=2e-3)
    assert record.max() == pytest.approx(0.5 * (4000 / 1000) ** 0.25, rel=0.03)


def test_the_linear_equations_are_the_limit_of_small_waves_and_both_have_adjoints():
    start = np.random.default_rng(1).normal(size=(3, 21, 26)) * [[[1]], [[0.05]], [[0.05]]]
    options, wind = {"dt": 100, "open_sides": ["east"], "sponge": 4}, np.full((2, 1, 1), 1e-4)
    systems = [sea_on_the_sphere(linear=linear, **options)[0] for linear in (True, False)]
    linear, full = (1e4 * system.simulate(1e-4 * start, [1000], {"wind": 1e-4 * wind}, t0=0) for system in systems)
    np.testing.assert_allclose(full, linear, atol=1e-5)
    for system in systems:
        assert_adjoint(system, start, 500)


@pytest.mark.parametrize(("depth", "message"), [(-np.ones((4, 4)), "not heights"), (np.ones(4), "mask's shape")])
def test_a_wrong_depth_is_refused(depth, message):
    with pytest.raises(bd.InputError, match=message):
        ShallowWater(np.ones((4, 4)), 1.0, depth=depth, dt=1)
