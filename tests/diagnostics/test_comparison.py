import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import correlated_gaussian, mcse

import bayesda as bd
from bayesda._compat import pareto_k


def test_the_gaussian_is_enough_for_a_linear_model():
    model, mean, sd = correlated_gaussian()
    comparison = bd.compare(bd.find_map(model), bd.sample(model, random_seed=0))
    assert comparison.gaussian_is_enough and comparison.pareto_k < 0.5 and "is enough" in comparison.verdict
    assert list(comparison.table.index) == ["x[0]", "x[1]", "x[2]"]
    np.testing.assert_allclose(comparison.table[["map", "laplace_sd"]].T, [mean, sd], rtol=1e-6)


def test_it_is_not_for_a_skewed_one():
    with pm.Model():
        pm.Gamma("rate", 2, 1)
        posterior = bd.sample(draws=4000, target_accept=0.95, random_seed=0)
        comparison = bd.compare(bd.find_map(), posterior)
    row = comparison.table.loc["rate"]
    assert row["map"] == pytest.approx(1) and row["laplace_sd"] == pytest.approx(1, rel=1e-5)
    assert abs(row["distance"] * row["sd"] - 1) < 4 * mcse(posterior.posterior["rate"])
    assert not comparison.gaussian_is_enough and "not enough" in comparison.verdict and "rate" in comparison.verdict


def test_unconverged_chains_get_no_clean_verdict():
    model = correlated_gaussian()[0]
    with pytest.warns(bd.BayesdaWarning):
        posterior = bd.sample(model, draws=30, random_seed=0)
    comparison = bd.compare(bd.find_map(model), posterior)
    assert not comparison.gaussian_is_enough and "ESS" in comparison.verdict


def test_results_of_different_data_are_refused():
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("seen", [1.0]))
        analysis = bd.find_map()
        pm.set_data({"seen": [2.0]})
        with pytest.raises(bd.InputError, match="different data"):
            bd.compare(analysis, bd.sample(random_seed=0))


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(k):
    weights = stats.genpareto(k).ppf(np.linspace(0, 1, 20_002)[1:-1])
    assert pareto_k(np.log(weights)) == pytest.approx(k, abs=0.05)
