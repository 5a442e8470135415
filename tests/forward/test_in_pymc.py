"""The ops under PyMC's own samplers."""

import numpy as np
import nutpie
import pymc as pm
import pytest
from support import assert_moments

import bayesda as bd

TIMES, OBSERVED = np.array([0.0, 0.5, 1.0]), np.array([2.1, 1.1, 0.8])
DECAY = np.exp(-TIMES)
PRECISION = 1 + DECAY @ DECAY / 0.04
MEAN, SD = DECAY @ OBSERVED / 0.04 / PRECISION, PRECISION**-0.5


def decay(times=lambda: TIMES):
    with pm.Model() as model:
        path = bd.ODE(lambda t, x, p: -x, dt=0.01)(pm.Normal("x0"), times(), t0=0)
        pm.Normal("y", pm.Deterministic("path", path), 0.2, observed=OBSERVED, shape=path.shape)
    return model


def test_pm_sample_in_several_processes():
    with decay():
        options = {"chains": 2, "cores": 2, "mp_ctx": "spawn", "nuts_sampler": "pymc"}
        result = pm.sample(500, tune=300, random_seed=0, progressbar=False, **options)
    assert_moments(result.posterior["x0"], MEAN, SD)


@pytest.mark.filterwarnings("ignore::numba.NumbaWarning")
def test_nutpie():
    result = nutpie.sample(nutpie.compile_pymc_model(decay()), chains=2, seed=0, progress_bar=False)
    assert_moments(result.posterior["x0"], MEAN, SD)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_predictive_sampling_and_new_times():
    with decay(lambda: pm.Data("times", TIMES)):
        prior = pm.sample_prior_predictive(20, random_seed=0).prior
        np.testing.assert_allclose(prior["path"], prior["x0"].values[..., None] * DECAY, rtol=1e-8)
        posterior = bd.sample(random_seed=0)
        pm.set_data({"times": [2.0, 3.0]})
        predicted = pm.sample_posterior_predictive(posterior, random_seed=0, progressbar=False)
    later = np.exp([-2.0, -3.0])
    assert_moments(predicted.posterior_predictive["y"], MEAN * later, np.hypot(SD * later, 0.2))
