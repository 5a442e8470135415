"""The search spends little on an easy cost, and more on a rugged one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.optimize import rosen, rosen_der

import bayesda as bd
from bayesda.density._density import Density
from bayesda.variational._lbfgs import descend


def test_the_compiled_descent_follows_rosenbrocks_valley():
    with pm.Model() as model:
        x = pm.Flat("x", shape=10)
        pm.Potential("cost", -(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())
    found = descend(Density.of(model, jacobian=False), np.zeros(10), np.ones(10), 500)
    assert found.cost == pytest.approx(rosen(found.x), abs=1e-12) and np.abs(rosen_der(found.x)).max() < 1e-3
    assert np.abs(found.x - 1).max() < 1e-4 and (np.diff(np.sum(found.history, axis=1)) <= 0).all()


def frequency(cycles):
    times = np.linspace(0, cycles, 300)
    with pm.Model() as model:
        wave = pt.cos(2 * np.pi * pm.Uniform("f", 0.2, 2) * times)
        pm.Normal("y", wave, 0.3, observed=np.cos(2 * np.pi * 1.37 * times))
    return model


@pytest.mark.parametrize("seed", range(5))
def test_starts_are_added_until_the_best_minimum_recurs(seed):
    easy, rugged = (bd.find_map(frequency(cycles), random_seed=seed) for cycles in (0.3, 25))
    assert rugged.point["f"] == pytest.approx(1.37) and rugged.minima["starts"][0] >= 3
    assert easy.starts < rugged.starts and f"of {rugged.starts} starts" in repr(rugged)


def test_a_search_that_runs_out_says_so_and_gets_no_clean_verdict():
    with pm.Model() as model:
        x = pm.Normal("x", shape=8)
        pm.Potential("ripples", 30 * pt.cos(25 * x + np.arange(8)).sum())
    with pytest.warns(bd.BayesdaWarning, match="ran out after"):
        analysis = bd.find_map(model, random_seed=0)
    comparison = bd.compare(analysis, analysis.sample(2000, random_seed=0))
    assert not comparison.gaussian_is_enough and "ran out" in comparison.verdict


@pytest.mark.parametrize("size", [150, 600])
def test_above_a_hundred_unknowns_each_mode_is_found_and_counted_once(size):
    with pm.Model():
        field = pm.Normal("field", shape=size)
        pm.Normal(
            "y", pt.concatenate([field[:1] ** 2, field[1:].cumsum()[::10]]), 0.1, observed=np.ones(1 + size // 10)
        )
        analysis = bd.find_map(starts=None if size < 400 else 12, random_seed=0)
    assert sorted(np.sign(point["field"][0]) for point in analysis.minima["point"] if abs(point["field"][0]) > 0.5) == [
        -1,
        1,
    ]
    assert analysis.minima["starts"].sum() == analysis.starts > 1


def test_a_linear_problem_needs_one_start():
    with pm.Model():
        pm.Normal("y", pm.Normal("field", shape=150).cumsum()[::10], 0.1, observed=np.ones(15))
        assert bd.find_map().starts == 1


def test_effects_that_are_not_gaussian_can_be_integrated_out():
    """Laplace's method in the logarithm of a gamma variable is Stirling's formula."""
    counts = np.random.default_rng(0).negative_binomial(8, 0.1, 40)
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rates", 8, pm.HalfFlat("beta"), shape=40), observed=counts)
        analysis = bd.find_map(integrate="rates", random_seed=0)
    beta = 8 / counts.mean()
    assert analysis.converged and analysis.point["beta"] == pytest.approx(beta, rel=1e-3)
    np.testing.assert_allclose(analysis.point["rates"], (8 + counts) / (1 + beta), rtol=1e-3)


@pytest.mark.parametrize(
    ("names", "message"), [(["nothing"], "free variables are"), (["a", "b"], "leaves no variable")]
)
def test_bad_names_to_integrate(names, message):
    with pm.Model(), pytest.raises(bd.InputError, match=message):
        pm.Normal("b", pm.Normal("a"))
        bd.find_map(integrate=names)


def _effort(tendency=lambda t, x, p: -p * x, seen=lambda path: path, **options):
    with pm.Model() as model:
        path = bd.ODE(tendency, **options)([1.0, 0.0], np.arange(1.0, 11), pm.Normal("rate", 1), t0=0)
        pm.Potential("fit", -(seen(path) ** 2).sum())
    return Density.of(model, jacobian=False).effort


def test_work_counts_the_tendency_the_likelihood_and_the_steps_taken():
    many, plain = np.linspace(0, 1, 50_000), _effort(dt=0.1)
    assert _effort(lambda t, x, p: -p * x + pt.sin(many * x[0]).mean(), dt=0.1) > 1000 * plain
    assert _effort(seen=lambda path: pt.exp(path[..., None] * many), dt=0.1) > 300 * plain
    assert _effort(lambda t, x, p: [1000 * p * x[1], -1000 * x[0]]) > 100 * _effort()


def test_the_time_of_external_code_sets_the_budget():
    def starts(seconds):
        with pm.Model():
            twice = bd.External(lambda x: 2 * x, shape=1, adjoint=lambda x, bar: 2 * bar, seconds=seconds)
            pm.Normal("y", twice(pm.Normal("x", shape=1)), 1, observed=[1.0])
            return bd.find_map(random_seed=0).starts

    assert (starts(10.0), starts(1e-5)) == (8, 48)


def test_decisions_name_what_was_chosen_and_what_a_size_rules_out():
    with pm.Model():
        pm.Poisson("y", pt.exp(pm.Normal("x", shape=500)), observed=np.ones(500))
        said = " ".join(bd.find_map(starts=1).decisions)
    assert "not the incremental method, as 'y' has a Poisson" in said and "1 start, as that was asked" in said
    assert "eigenpairs" in said and "only when ill_posed is read" in said
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.HalfNormal("spread"), shape=6)
        pm.Normal("y", effects, 0.3, observed=np.arange(6.0) / 3)
        said = bd.sample(random_seed=0).posterior.attrs["decisions"]
    assert "['effects'] are the lower level" in said and "6 independent members" in said and "about 1 mode" in said
