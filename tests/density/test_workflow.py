"""Gradients that are finite or explained, checks that can fail, and the rest of the PyMC and ArviZ workflow."""

import arviz as az
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import assert_moments

import bayesda as bd
from bayesda.density._density import Density, Objective

TIMES, DECAY = np.arange(1.0, 13), bd.ODE(lambda t, x, p: -p * x)
LEVELS = 10 * np.exp(-0.3 * TIMES) + np.random.default_rng(0).normal(0, 0.2, 12)


@pytest.mark.parametrize(
    ("likelihood", "slope"),
    [
        (lambda a: pm.Poisson("y", a * np.array([0.0, 1]), observed=[0, 6]), 2),
        (lambda a: pm.NegativeBinomial("y", mu=a * np.array([0.0, 1]), alpha=2, observed=[0, 6]), 1),
        (lambda a: pm.TruncatedNormal("y", a, 0.01, lower=-100, upper=100, observed=2.01), 100),
        (lambda a: pm.Potential("y", pt.switch(a > 3, pt.log(a - 3), 5 * a)), 5),
        (lambda a: pm.Potential("y", pt.sqrt(pt.maximum(a - np.array([1, 7]), 0)).sum()), 0.5),
    ],
)
def test_a_branch_that_is_not_taken_adds_nothing(likelihood, slope):
    with pm.Model() as model:
        likelihood(pm.Flat("a"))
    assert -Objective(Density.of(model, jacobian=True))(np.array([2.0]))[1] == pytest.approx(slope)


@pytest.mark.parametrize("fit", [bd.find_map, bd.sample])
def test_a_gradient_that_is_truly_infinite_is_explained(fit):
    with pm.Model():
        a = pm.Normal("a")
        pm.Normal("gauge", pt.sqrt(pt.stack([a, a]) @ np.array([[1.0, 0], [-1, 0]]))[0] + a, observed=1.0)
        with pytest.raises((bd.NumericalError, bd.BayesdaWarning), match="'gauge'.*'a'.*sqrt") as raised:
            fit(random_seed=0)
    assert "hierarch" not in str(raised.value)


@pytest.mark.parametrize("fit", [bd.find_map, bd.sample])
def test_a_wrong_gradient_is_named_by_variable(fit):
    external = bd.External(lambda x: 3 * x, shape=2, adjoint=lambda x, bar: 2 * bar)
    with pm.Model():
        pm.Normal("y", external(pm.Normal("wrong", shape=2)), observed=[0.0, 0])
        pm.Normal("z", pm.Normal("right"), observed=0.0)
        with pytest.warns(bd.BayesdaWarning) as said:
            fit(random_seed=0)
    assert any("differences of the cost along ['wrong']" in str(warning.message) for warning in said)


def test_check_adjoint_fails_a_remainder_of_first_order():
    with pm.Model():
        system = bd.Discrete(lambda t, x, p: x + pt.floor(1e9 * p) / 1e9)
        pm.Normal("y", system(pm.Normal("x0"), [2], pm.Normal("p"), t0=0), observed=[1.0])
        assert not bd.check_adjoint().passed


def decay_model(observed, rate=lambda: pm.LogNormal("k", -1, 0.7)):
    with pm.Model(coords={"time": TIMES}) as model:
        pm.Normal("y", DECAY(10.0, TIMES, rate(), t0=0), 0.2, observed=observed, dims="time")
    return model


@pytest.mark.filterwarnings("ignore:Data in y contains missing", "ignore:Estimated shape parameter")
@pytest.mark.parametrize("missing", [[], [3, 7]])
def test_log_likelihoods_cross_validation_and_sampling_again(missing):
    observed = LEVELS.copy()
    observed[missing] = np.nan
    model = decay_model(observed)
    result = bd.sample(model, log_likelihood=True, draws=300, random_seed=0)
    curves = 10 * np.exp(-result.posterior["k"].values[..., None] * TIMES)
    exact = np.delete(stats.norm.logpdf(observed, curves, 0.2), missing, axis=-1)
    plain = bd.sample(model, draws=300, random_seed=0)
    pm.compute_log_likelihood(plain, model=model, progressbar=False)
    for found in (result, plain):
        (values,) = found.log_likelihood.data_vars.values()
        np.testing.assert_allclose(values, exact, atol=1e-3)
    wrong = decay_model(observed, lambda: pm.Normal("k", 0.2, 0.002))
    table = az.compare({"wrong": bd.sample(wrong, log_likelihood=True, draws=300, random_seed=0), "right": result})
    assert list(table.index) == ["right", "wrong"] and 0 < az.loo(result).se < 10
    pm.sample_posterior_predictive(result, model=model, progressbar=False)
    np.testing.assert_array_equal(bd.sample(model, draws=300, random_seed=0).posterior["k"], plain.posterior["k"])


@pytest.mark.parametrize("wrapper", [pm.Censored, pm.Truncated])
def test_the_fit_of_a_censored_or_truncated_likelihood_keeps_to_its_bound(wrapper):
    with pm.Model() as model:
        path = DECAY(10.0, TIMES, pm.LogNormal("k", -1, 0.7), t0=0)
        wrapper("y", pm.Normal.dist(path, 0.2), lower=0.5, upper=None, observed=LEVELS.clip(0.5))
    (axes,) = bd.plot.fit(bd.sample(model, draws=300, random_seed=0), model).axes
    heights = np.concatenate([path.vertices[:, 1] for band in axes.collections[:2] for path in band.get_paths()])
    assert heights.min() >= 0.5 and heights.max() > 7


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module")
def test_a_model_with_named_dimensions():
    with pm.Model(coords={"site": ["north", "south"], "visit": range(3)}) as model:
        counts = pmd.Data("counts", np.array([[1.0, 2, 3], [4, 6, 8]]), dims=("site", "visit"))
        rate = pmd.LogNormal("rate", 0, 1, dims="site")
        pmd.Normal("y", pmd.Deterministic("level", pmd.math.log(rate)), 1, observed=counts, dims=("site", "visit"))
        pmd.HalfNormal("spare", 2, dims="visit")
    result = bd.sample(model, log_likelihood=True, random_seed=0)
    assert_moments(result.posterior["level"], [1.5, 4.5], 0.5)
    assert result.log_likelihood["y"].dims == ("chain", "draw", "site", "visit")
    assert list(result.posterior["rate"]["site"]) == ["north", "south"] and bd.plot.fit(result, model).axes


def test_shapes_follow_their_data():
    with pm.Model():
        count = pm.Data("count", np.int64(3))
        slope = pm.Normal("slope", 1, 1, shape=(count,))
        pm.Deterministic("line", slope * pt.arange(count) + pt.ones(count))
        for length in (3, 5):
            pm.set_data({"count": np.int64(length)})
            np.testing.assert_allclose(bd.find_map().point["line"], 1 + np.arange(length), atol=1e-6)


def test_a_forecast_carries_on_the_expression_that_is_named():
    with pm.Model() as model:
        k = pm.LogNormal("k", -1, 0.5)
        total = pm.Deterministic("total", DECAY(4.0, TIMES, k, t0=0) + 3 * DECAY(2.0, TIMES, 2 * k, t0=0))
        pm.Normal("y", total, 1e-3, observed=4 * np.exp(-0.3 * TIMES) + 6 * np.exp(-0.6 * TIMES))
    later = np.array([13.0, 15])
    found = bd.forecast(bd.sample(model, random_seed=0), later, model, path="total")["mean"]
    np.testing.assert_allclose(found, 4 * np.exp(-0.3 * later) + 6 * np.exp(-0.6 * later), rtol=1e-3)
