"""Records with model error at every step, against published values and simulated truths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import bayesda as bd
from bayesda.models import cholera


def test_the_nile_has_the_kalman_filters_maximum(data):
    years, flow = pd.read_csv(data / "series" / "nile.csv").to_numpy(float).T
    with pm.Model():
        q, r, first = pm.HalfFlat("q", initval=50), pm.HalfFlat("r", initval=100), pm.Flat("first", initval=1000)
        later = bd.Trajectory("later", bd.Discrete(lambda t, x, p: x), first, years[1:], t0=years[0], sd=q)
        pm.Normal("flow", pt.concatenate([first[None], later]), r, observed=flow)
        point = bd.find_map(integrate=["first", "later"], random_seed=0).point
    np.testing.assert_allclose([point["q"] ** 2, point["r"] ** 2, point["later"][-1]], [1469.2, 15098.5, 798.37], 1e-3)


def test_the_pounds_volatility_is_near_the_exact_filters_maximum(data):
    returns = pd.read_csv(data / "series" / "pound_dollar.csv")["percent"].to_numpy()
    with pm.Model():
        beta, sigma, phi = pm.Uniform("beta", 0, 2), pm.Uniform("sigma", 0, 1), pm.Uniform("phi", 0, 1)
        first = pm.Normal("first", 0, sigma / pt.sqrt(1 - phi**2))
        later = bd.Trajectory(
            "later", bd.Discrete(lambda t, x, p: p * x), first, np.arange(1, 945), phi, t0=0, sd=sigma
        )
        pm.Normal("y", 0, beta * pt.exp(pt.concatenate([first[None], later]) / 2), observed=returns - returns.mean())
        analysis = bd.find_map(integrate=["first", "later"], random_seed=0, starts=2)
    for name, exact in {"beta": 0.6315, "phi": 0.9741, "sigma": 0.1715}.items():
        assert abs(analysis.point[name] - exact) < 0.1 * analysis.sd(name)


@pytest.mark.slow
@pytest.mark.parametrize("seen", [[0, 1, 2], [0]])
def test_noisy_lorenz_63_is_recovered_from_no_starting_path(seen):
    def lorenz(t, x, p):
        return [p[0] * (x[1] - x[0]), x[0] * (p[1] - x[2]) - x[1], x[0] * x[1] - p[2] * x[2]]

    system, truth, rng, path = (
        bd.ODE(lorenz, dt=0.01),
        np.array([10, 28, 8 / 3]),
        np.random.default_rng(0),
        [[1, 1, 25]],
    )
    for kick in rng.normal(0, 0.05**0.5, (1000, 3)):
        path.append(system.simulate(path[-1], [0.05], truth, t0=0)[0] + kick)
    with pm.Model():
        p, x0 = pm.LogNormal("p", np.log([7, 20, 2]), 0.5), pm.Normal("x0", [0, 0, 25], 10)
        x = bd.Trajectory("x", system, x0, np.arange(1, 1001) / 20, p, t0=0, sd=pm.HalfNormal("q", 3))
        pm.Normal("y", x[::2, seen], pm.HalfNormal("r", 3), observed=rng.normal(np.array(path)[1::2, seen]))
        analysis = bd.find_map(integrate="x", random_seed=0)
    assert (np.abs(analysis.point["p"] - truth) < 4 * analysis.sd("p")).all() and (analysis.sd("p") < truth / 20).all()


def test_choleras_first_years_have_the_likelihood_of_pomps_filter(data):
    check = bd.find_map(cholera.model_of(data / "cholera", learnt=False, months=48), starts=1).check_laplace(200)
    assert abs(check.log_evidence - pd.read_csv(data / "cholera" / "pomp_loglik.csv")["loglik"][:48].sum()) < 0.6


@pytest.mark.slow
def test_cholera_in_dhaka(data):
    scores, table = cholera.experiment(data / "cholera")
    assert abs(scores["log-likelihood at the published estimate"] + 3748.2) < 1.5
    assert (abs(table["mean"] - table["published"]) < 3 * table["sd"]).all()
