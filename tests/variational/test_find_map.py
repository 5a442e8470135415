import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from support import assert_moments, correlated_gaussian

import bayesda as bd
from bayesda.models import lynx_hare, predator_prey


def test_there_is_no_jacobian_term():
    with pm.Model():
        pm.Normal("y", pm.Uniform("x", 9, 12), 1, observed=10)
        analysis = bd.find_map(random_seed=0)
    assert analysis.converged and analysis.point["x"] == pytest.approx(10, abs=1e-7)
    assert analysis.sd("x") == pytest.approx(1, rel=1e-5)


def test_predator_prey_equals_least_squares_on_another_integrator():
    obs = predator_prey.simulate()

    def residuals(z):
        def rhs(t, n):
            return [4 * n[0] - 2 * n[0] * n[1] + z[2], -3 * n[1] + n[0] * n[1] - 0.5 * n[1] ** 2 + z[3]]

        run = solve_ivp(rhs, (0, 4), z[:2], "DOP853", obs["time"].values, rtol=1e-12, atol=1e-12)
        return (run.y - [obs["prey"], obs["predator"]]).ravel() / 0.1

    exact = least_squares(residuals, [8, 1, 2, 1], xtol=1e-14, ftol=1e-14)
    model = predator_prey.build(obs)
    for seed in range(5):
        analysis = bd.find_map(model, random_seed=seed)
        np.testing.assert_allclose([*analysis.point["x0"], *analysis.point["w"]], exact.x, atol=1e-5)
    assert analysis.cost == pytest.approx(exact.cost, rel=1e-5) == analysis.cost_by_term["counts"]
    assert analysis.history["J"].is_monotonic_decreasing and analysis.history["J"].iloc[-1] == pytest.approx(
        analysis.cost
    )
    assert analysis.point["path"].shape == (21, 2)


def test_himmelblau(data):
    obs = bd.read_observations(data / "ode" / "himmelblau_9_9.txt")

    def reactions(t, x, k):
        r1, r2, r3 = k * x[0] * x[1:]
        return [-r1 - r2 - r3, -r1, r1 - r2, r2 - r3]

    with pm.Model():
        path = bd.ODE(reactions, dt=0.25)(
            [0.0209, 0.0209 / 3, 0, 0], obs["time"], pm.Uniform("k", 0, 50, shape=3), t0=0
        )
        pm.Normal("A", path[:, 0], 1e-4, observed=obs["[A]"].values)
        analysis = bd.find_map(random_seed=0)
    np.testing.assert_allclose(analysis.point["k"], [14.394, 1.5665, 0.29039], rtol=1e-4)
    assert 2 * analysis.cost * 1e-8 == pytest.approx(4.1553e-7, rel=1e-4)


def test_a_minimisation_cut_short_says_so():
    with pytest.warns(bd.BayesdaWarning, match="did not converge"):
        analysis = bd.find_map(lynx_hare.build(), max_iterations=3, random_seed=0)
    assert not analysis.converged and len(analysis.history) <= 4 and "NOT converged" in repr(analysis)


def test_distinct_minima():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0.2, 2) ** 2, 0.1, observed=4)
        minima = bd.find_map(starts=24, random_seed=0).minima
    np.testing.assert_allclose([point["x"] for point in minima["point"]], [2, -2], atol=0.01)
    assert minima["starts"].sum() == 24 and minima["cost"].diff()[1] == pytest.approx(0.2, abs=0.001)


@pytest.mark.parametrize("scales", [(1.0, 0.01, 30.0), (1e-9, 1.0, 1e9)])
def test_laplace_draws_in_any_units(scales):
    model, mean, sd = correlated_gaussian(scales)
    analysis = bd.find_map(model, random_seed=0)
    np.testing.assert_allclose([analysis.point["x"], analysis.sd("x")], [mean, sd], rtol=1e-7)
    assert_moments(analysis.sample(4000, random_seed=0).posterior["x"] / sd, mean / sd, 1)


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: a * b], ids=["straight", "curved"])
def test_an_unconstrained_direction_is_reported_by_variable(combine):
    with pm.Model():
        pm.Normal("y", pm.math.stack([combine(pm.Flat("a"), pm.Flat("b")), pm.Flat("c")]), 0.1, observed=[2, 1])
        with pytest.warns(bd.BayesdaWarning, match="ill-posed"):
            analysis = bd.find_map(random_seed=0)
    assert analysis.ill_posed == ["a", "b"] and analysis.point["c"] == pytest.approx(1)
    with pytest.raises(bd.NumericalError, match="'a', 'b'"):
        analysis.sample(10)


def test_a_minimum_on_a_bound():
    with pm.Model():
        pm.Normal("y", pm.Uniform("x", 0, 1), 1, observed=3)
        with pytest.warns(bd.BayesdaWarning, match="on a bound"):
            analysis = bd.find_map(random_seed=0)
    assert analysis.converged and analysis.point["x"] == pytest.approx(1, abs=1e-6)


def test_the_file_holds_the_point_and_its_format(tmp_path):
    analysis = bd.find_map(lynx_hare.build(), random_seed=0)
    analysis.to_netcdf(tmp_path / "analysis.nc")
    with xr.open_datatree(tmp_path / "analysis.nc") as tree:
        assert tree.attrs["bayesda_format"] == 1 and tree.attrs["converged"] == 1
        assert tree["x0"].sel(species="lynx") == analysis.point["x0"][1]
        np.testing.assert_array_equal(tree["bayesda/history"]["J"], analysis.history["J"])
