"""Tempering from priors whose draws overflow, or round to the edge of their support."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import assert_moments

import bayesda as bd

A, Y, COUNTS = 0.001, np.random.default_rng(0).normal(0, 2, 20), [5, 7, 8]
NORMAL_EVIDENCE = stats.multivariate_t(np.zeros(Y.size), df=2 * A).logpdf(Y)
PRECISION = stats.gamma(A + Y.size / 2, scale=1 / (A + Y @ Y / 2))
SHARES = np.full(3, 0.01)
CONJUGATE = {  # the model, its log evidence, and the posterior of "v"
    "precision": (lambda: pm.Normal("y", 0, tau=pm.Gamma("v", A, A), observed=Y), NORMAL_EVIDENCE, PRECISION),
    "variance": (
        lambda: pm.Normal("y", 0, tau=pm.Deterministic("v", 1 / pm.InverseGamma("w", A, A)), observed=Y),
        NORMAL_EVIDENCE,
        PRECISION,
    ),
    "no counts": (lambda: pm.Poisson("y", pm.Gamma("v", A, A), observed=0), A * np.log(A / (1 + A)), None),
    "no failures": (
        lambda: pm.Binomial("y", 20, pm.Beta("v", 0.01, 0.01), observed=20),
        stats.betabinom(20, 0.01, 0.01).logpmf(20),
        None,
    ),
    "shares": (
        lambda: pm.Multinomial("y", 20, pm.Dirichlet("v", SHARES), observed=COUNTS),
        stats.dirichlet_multinomial(SHARES, 20).logpmf(COUNTS),
        stats.beta(SHARES + COUNTS, 20.03 - SHARES - COUNTS),
    ),
}


@pytest.mark.parametrize("kind", CONJUGATE)
def test_the_evidence_and_the_posterior_are_the_conjugate_ones(kind):
    build, evidence, law = CONJUGATE[kind]
    with pm.Model():
        build()
        posterior = bd.sample(method="smc", random_seed=0).posterior
    assert abs(posterior.attrs["log_evidence"] - evidence) < 4.5 * posterior.attrs["log_evidence_error"] < 0.4
    if law is not None:
        assert_moments(posterior["v"], law.mean(), law.std())


def test_a_posterior_that_itself_underflows_is_warned_of():
    with pm.Model(), pytest.warns(bd.BayesdaWarning) as caught:
        pm.Poisson("y", pm.LogNormal("rate", 0, 1000), observed=0)
        bd.sample(method="smc", random_seed=0)
    assert any("['rate'] reaches values that overflow" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("width", [1e2, 1e6])
def test_the_evidence_survives_the_funnel_of_two_vague_priors(width):
    y = np.random.default_rng(0).normal(3, 2, 20)
    mu, tau = np.linspace(-3, 9, 201)[:, None], np.linspace(1e-3, 2, 401)
    priors = stats.norm.logpdf(mu, 0, width) + stats.gamma.logpdf(tau, 0.001, scale=1000)
    joint = priors + stats.norm.logpdf(y[:, None, None], mu, tau**-0.5).sum(axis=0)
    exact = np.log(np.trapezoid(np.trapezoid(np.exp(joint), tau), mu[:, 0]))
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", 0, width), tau=pm.Gamma("tau", 0.001, 0.001), observed=y)
        found = bd.sample(method="smc", random_seed=0).posterior.attrs
    assert abs(found["log_evidence"] - exact) < 4 * found["log_evidence_error"] < 1.5
