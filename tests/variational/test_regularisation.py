import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import assert_moments

import bayesda as bd

X = np.linspace(0, 1, 40)
BLUR, TRUTH, SD = np.exp(-(np.subtract.outer(X, X) ** 2) / 0.005) / 5, np.sin(2 * np.pi * X), 0.02
OBSERVED = BLUR @ TRUTH + SD * np.random.default_rng(0).normal(size=40)
DIFFERENCE = np.diff(np.eye(40), axis=0)


def deblurring(weight, **options):
    with pm.Model() as model:
        u = pm.Flat("u", shape=40)
        pm.Normal("y", BLUR @ u, SD, observed=OBSERVED)
        bd.Penalty("rough", pt.diff(u), weight(), **options)
    return model


def tikhonov(weight):
    hessian = BLUR.T @ BLUR / SD**2 + weight * DIFFERENCE.T @ DIFFERENCE
    return np.linalg.solve(hessian, BLUR.T @ OBSERVED / SD**2), hessian


def test_morozov_fits_as_well_as_the_errors_allow():
    choice = bd.choose_weight("rough", deblurring(lambda: 1.0))
    exact = tikhonov(choice.weight)[0]
    np.testing.assert_allclose(choice.analysis.point["u"], exact, atol=1e-5)
    assert np.sum((BLUR @ exact - OBSERVED) ** 2) / SD**2 == pytest.approx(40, rel=1e-3)


def test_the_l_curve_finds_a_weight_near_the_best():
    choice = bd.choose_weight("rough", deblurring(lambda: 1.0), rule="l-curve", bounds=(1e-3, 1e5))
    errors = {weight: np.linalg.norm(tikhonov(weight)[0] - TRUTH) for weight in choice.curve.index}
    assert errors[choice.weight] < 1.5 * min(errors.values()) < 0.2 * errors[min(errors)]
    with pytest.raises(bd.InputError, match=r"\['rough'\]"):
        bd.choose_weight("smooth", deblurring(lambda: 1.0))


def test_a_random_weight_has_its_exact_marginal_posterior():
    grid = np.linspace(5, 400, 2000)
    logp = stats.gamma(2, scale=50).logpdf(grid) + 39 / 2 * np.log(grid)
    for i, (u, hessian) in enumerate(map(tikhonov, grid)):
        logp[i] += 0.5 * u @ hessian @ u - 0.5 * np.linalg.slogdet(hessian)[1]
    weights = np.exp(logp - logp.max())
    mean = np.average(grid, weights=weights)
    result = bd.sample(deblurring(lambda: pm.Gamma("weight", 2, 0.02), rank=39), random_seed=0)
    assert_moments(result.posterior["weight"], mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))
