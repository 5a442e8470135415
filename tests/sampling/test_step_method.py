import numpy as np
import pymc as pm
import pytest
from support import assert_moments, correlated_gaussian

import bayesda as bd

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}


def walk(step, count, point):
    history = []
    for _ in range(count):
        point, _ = step.step(point)
        history.append(point["x"])
    return np.array(history)


def test_the_proposal_is_the_published_one_and_freezes_after_tuning():
    model, start = correlated_gaussian((1, 1, 1))[0], {"x": np.zeros(3)}
    step = bd.AdaptiveMetropolis(model=model, robust=False, initial_cov=0.04, rng=0)
    early = walk(step, 99, start)
    np.testing.assert_allclose(step.proposal_cov, 0.04 * np.eye(3))
    history = np.vstack([early, walk(step, 400, {"x": early[-1]})])
    expected = 2.4**2 / 3 * (np.cov(history.T) + 1e-6 * np.eye(3))
    np.testing.assert_allclose(step.proposal_cov, expected, rtol=1e-10)
    step.stop_tuning()
    walk(step, 100, start)
    np.testing.assert_allclose(step.proposal_cov, expected, rtol=1e-10)


def test_adaptation_goes_on_if_asked():
    step = bd.AdaptiveMetropolis(model=correlated_gaussian((1, 1, 1))[0], keep_adapting=True, rng=0)
    step.stop_tuning()
    before = step.proposal_cov
    walk(step, 200, {"x": np.zeros(3)})
    assert not np.allclose(step.proposal_cov, before)


@pytest.mark.parametrize("options", [{"cores": 1}, {"cores": 2, "mp_ctx": "spawn"}])
def test_under_pm_sample(options):
    model, mean, sd = correlated_gaussian()
    with model:
        step = bd.AdaptiveMetropolis(delayed_rejection=options["cores"] == 2)
        result = pm.sample(6000, tune=3000, chains=2, step=step, **QUIET, **options)
    assert_moments(result.posterior["x"], mean, sd)
    assert 0.15 < result.sample_stats["acceptance_rate"].mean() < 0.45
    assert not np.array_equal(*result.posterior["x"].values)


def test_beside_another_step():
    with pm.Model():
        switch = pm.Bernoulli("switch", 0.3)
        x = pm.Normal("x", switch, 1)
        result = pm.sample(
            6000, chains=2, cores=1, step=[bd.AdaptiveMetropolis([x]), pm.BinaryGibbsMetropolis([switch])], **QUIET
        )
        with pytest.raises(bd.InputError, match="discrete"):
            bd.AdaptiveMetropolis()
    assert_moments(result.posterior["x"], 0.3, 1.21**0.5)
