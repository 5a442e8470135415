"""Corrections of Laplace's method along a record, against filters on a grid and dense algebra."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import bayesda as bd

DECAY, STATES = bd.Discrete(lambda t, x, p: 0.8 * x), np.linspace(-14, 14, 701)


def simulated(steps, q, seed=0):
    rng, path = np.random.default_rng(seed), [0.0]
    for kick in rng.normal(0, q, steps):
        path.append(0.8 * path[-1] + kick)
    return np.array(path[1:]), rng


def on_a_grid(likelihoods, q):
    kernel, belief, total = (
        stats.norm.pdf(STATES[:, None], 0.8 * STATES, q) * 0.04,
        stats.norm.pdf(STATES, 0, q) * 0.04,
        0,
    )
    for likelihood in likelihoods:
        belief = belief * likelihood
        total, belief = total + np.log(belief.sum()), kernel @ belief / belief.sum()
    return total


def forced(steps, q):
    errors = bd.Forcing(np.arange(steps * 1.0), pm.Normal("x", 0, q, shape=steps), "step")
    return DECAY(0.0, np.arange(1.0, steps + 1), t0=0, model_error=errors)


def test_a_path_with_many_modes_has_its_evidence_and_posterior():
    path, rng = simulated(20, 1.0, seed=1)
    y, sizes = (path + 1) ** 2 + 0.5 * rng.normal(size=20), np.linspace(0.25, 3, 56)
    with pm.Model():
        pm.Normal("y", (forced(20, pm.LogNormal("q", 0, 0.3)) + 1) ** 2, 0.5, observed=y)
        check = bd.find_map(integrate="x", random_seed=0).check_laplace()
    likelihoods = stats.norm.pdf(y[:, None], (STATES + 1) ** 2, 0.5)
    heights = np.array([on_a_grid(likelihoods, q) for q in sizes]) + stats.lognorm.logpdf(sizes, 0.3)
    assert abs(check.log_evidence - special.logsumexp(heights) - np.log(0.05)) < 4 * check.error < 0.4
    assert abs(check.mean["q"] - special.softmax(heights) @ sizes) < 4 * check.sd["q"] / check.effective_draws**0.5


@pytest.mark.parametrize("form", ["forcing", "state"])
def test_a_long_record_of_yes_and_no_has_its_likelihood(form):
    path, rng = simulated(500, 1.5)
    y = rng.random(500) < special.expit(path)
    with pm.Model():
        x = forced(500, 1.5) if form == "forcing" else bd.Trajectory("x", DECAY, 0.0, np.arange(1.0, 501), t0=0, sd=1.5)
        pm.Bernoulli("y", logit_p=x, observed=y)
        check = bd.find_map(random_seed=0).check_laplace(300)
    exact = on_a_grid(special.expit(np.outer(2 * y - 1, STATES)), 1.5)
    assert abs(check.log_evidence - exact) < 4 * check.error < min(1.5, abs(check.correction))


def test_a_size_whose_mode_is_zero_still_gives_a_spread():
    y, lags = 0.45 * np.random.default_rng(0).normal(size=40), np.subtract.outer(np.arange(40), np.arange(40))
    with pm.Model():
        path = bd.Trajectory("x", DECAY, 0.0, np.arange(1.0, 41), t0=0, sd=pm.HalfNormal("q"))
        pm.Normal("y", path, 0.5, observed=y)
        analysis = bd.find_map(integrate="x", random_seed=0)
    sizes, root = np.linspace(0.001, 1, 300), np.tril(0.8 ** np.abs(lags))
    heights = [stats.multivariate_normal.logpdf(y, cov=q**2 * root @ root.T + np.eye(40) / 4) - q**2 / 2 for q in sizes]
    weights = special.softmax(heights)
    assert analysis.sd("q") == pytest.approx(np.sqrt(weights @ sizes**2 - (weights @ sizes) ** 2), rel=0.25)
    assert np.median(analysis.sample(400, random_seed=0).posterior["q"]) == pytest.approx(weights @ sizes, rel=0.5)


def test_an_icar_with_an_unknown_sigma_is_warned_of():
    with pm.Model(), pytest.warns(bd.BayesdaWarning, match="multiply it by the unknown"):
        field = pm.ICAR("x", W=np.eye(9, k=1, dtype=int) + np.eye(9, k=-1, dtype=int), sigma=pm.LogNormal("q"))
        pm.Normal("y", field, 0.4, observed=np.arange(9) - 4.0)
        bd.find_map(integrate="x", random_seed=0)
