"""Large linear Gaussian fields, whose posterior is known."""

import numpy as np
import pymc as pm
import pytest
from support import assert_moments, mcse

import bayesda as bd
from bayesda.diagnostics._chains import health_of


def field(side, sd=0.5):
    """A unit square with 16 observations, and the exact means and standard deviations."""
    cov = bd.cov.Spectral((side, side), 1 / side, 0.1)
    seen = (np.arange(4)[:, None] * side + np.arange(4)).ravel() * (side // 4)
    observed = np.sin(np.arange(16.0))
    with pm.Model() as model:
        pm.Normal("y", bd.Background("x", 0.0, cov).ravel()[seen], sd, observed=observed)
    columns = np.column_stack([cov @ np.eye(1, side**2, i)[0] for i in seen])
    gain = columns @ np.linalg.inv(columns[seen] + sd**2 * np.eye(16))
    return model, gain @ observed, np.sqrt(1 - (gain * columns).sum(axis=1))


@pytest.mark.parametrize("side", [24, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "pcn", "draws": 1500, "tune": 300},
        {"method": "pcn", "whiten": False, "draws": 1500, "thin": 100},
        {"method": "rto", "draws": 500},
    ],
    ids=["nuts", "pcn about Laplace", "pcn about the prior", "rto"],
)
def test_means_and_variances(side, options):
    model, mean, sd = field(side)
    draws = (
        bd.sample(model, chains=2, var_names=["x"], random_seed=0, **{"draws": 1500} | options).posterior["x"].values
    )
    some = slice(None, None, side**2 // 97)
    assert_moments(draws.reshape(*draws.shape[:2], -1)[..., some], mean[some], sd[some])


@pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")
def test_pcn_acceptance_holds_as_the_grid_is_refined():
    """Untuned, so that β is the same on each grid."""
    options = {
        "method": "pcn",
        "whiten": False,
        "tune": 0,
        "draws": 2500,
        "chains": 2,
        "var_names": ["x"],
        "random_seed": 0,
    }
    rates = [bd.sample(field(side, 0.8)[0], **options).sample_stats["acceptance_rate"].values for side in (12, 96)]
    print([rate.mean() for rate in rates])
    assert rates[0].mean() > 0.1 and abs(rates[0].mean() - rates[1].mean()) < 4 * np.hypot(*map(mcse, rates))


@pytest.fixture(scope="module")
def white_noise():
    with pm.Model() as model:
        pm.Normal("x", shape=3000)
    return bd.sample(model, chains=2, draws=500, random_seed=0)


def test_orbits_stay_short_among_thousands_of_white_directions(white_noise):
    statistics = white_noise.sample_stats
    half_a_turn = np.pi / statistics["step_size"]
    assert (statistics["n_steps"] / half_a_turn).mean() < 2  # doubling overshoots by no more


def test_chance_among_many_r_hats_is_no_fault_but_one_stray_element_is(white_noise):
    draws = white_noise.posterior["x"].values.copy()
    assert [health_of({"x": part}).problems for part in np.split(draws, 15, axis=2)].count([]) >= 14
    draws[0, :, 0] += 0.6
    assert "R-hat" in health_of({"x": draws}).problems[0]
