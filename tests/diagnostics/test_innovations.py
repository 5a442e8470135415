"""`diagnose` with heavy tails, and results about observations that have gaps."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import bayesda as bd
from bayesda.diagnostics._robust import Laws

pytestmark = pytest.mark.filterwarnings("ignore:Data in y contains missing")


def huber_cost(z, k):
    """Twice the cost."""
    return np.where(np.abs(z) <= k, z**2, 2 * k * np.abs(z) - k**2)


@pytest.mark.parametrize(("k", "nu"), [(0.3, 0), (1.345, 0), (0, 3.0)])
def test_the_moments_of_a_robust_cost_against_quadrature(k, nu):
    def moment(power):
        cost = (lambda z: huber_cost(z, k)) if k else (lambda z: (nu + 1) * np.log1p(z**2 / nu))
        return integrate.quad(lambda z: cost(z) ** power * np.exp(-cost(z) / 2), 0, np.inf)[0]

    mean, square = moment(1) / moment(0), moment(2) / moment(0)
    assert Laws(np.array([k]), np.array([nu])).excess() == pytest.approx((mean - 1, square - mean**2 - 2), rel=1e-6)


@pytest.mark.parametrize("spread", [0.01, 2.0, 100.0])
def test_the_law_of_two_j_whether_or_not_the_fit_follows_the_data(spread):
    """With one unknown for each observation, the least cost is a Huber cost of the innovation, in closed form."""
    count, k, rng = 400, 0.7, np.random.default_rng(0)
    values = pm.draw(bd.Huber.dist(spread * rng.normal(size=(1000, count)), 1.0, k), random_seed=0)
    total = np.sqrt(1 + spread**2)
    two_j = huber_cost(values / total, k * total).sum(axis=1)
    with pm.Model():
        x = pm.Normal("x", 0, spread, shape=count)
        bd.observe("y", x, values[0], 1.0, at={"x": np.arange(count)}, huber=k)
        checks = bd.diagnose(bd.find_map(method="incremental", max_iterations=200, tolerance=1e-3))
    assert checks.two_j == pytest.approx(two_j[0])
    assert abs(checks.expected - two_j.mean()) < 0.45 * two_j.std()  # 4.5 times the simulation's standard error
    assert abs(stats.norm.isf(checks.p_value / 2) - abs(two_j[0] - two_j.mean()) / two_j.std()) < 0.45
    assert checks.table.loc["y", "innovation"] == pytest.approx(np.sqrt(np.mean(values[0] ** 2)))


@pytest.mark.parametrize("law", [lambda **own: bd.Huber("y", k=1.0, **own), lambda **own: pm.StudentT("y", 4, **own)])
def test_robust_terms_tell_right_errors_from_wrong_ones(law):
    with pm.Model():
        values = pm.draw(law(mu=np.zeros(4000), sigma=2.0), random_seed=0)
    found = {}
    for stated in (1.7, 2.0, 2.4):
        with pm.Model():
            law(mu=pm.Normal("x"), sigma=stated, observed=values)
            found[stated] = bd.diagnose(analysis := bd.find_map(random_seed=0))
    assert "too small" in repr(found[1.7]) and "consistent" in repr(found[2.0]) and "too large" in repr(found[2.4])
    assert found[2.0].table.loc["y", "desroziers"] == pytest.approx(1, abs=0.04) and "weighted" in repr(found[2.0])
    assert found[2.4].table.loc["y", "residual"] == pytest.approx(np.std(values - analysis.point["x"]) / 2.4, rel=1e-3)


VALUES = np.array([np.nan, 2, 4, np.nan, 6, np.nan])
GAPPY = {
    "observe": lambda x: bd.observe("y", x, VALUES, 1, at={"x": [9, 1, 2, np.nan, 4, 5]}),
    "masked": lambda x: bd.observe(
        "y", x, np.ma.masked_equal(np.nan_to_num(VALUES), 0), 1, at={"x": range(6)}, huber=9
    ),
    "pymc": lambda x: pm.Normal("y", x.reshape((2, 3)), 1, observed=VALUES.reshape(2, 3)),
}


@pytest.mark.parametrize("kind", GAPPY)
def test_results_say_which_observation_they_are_of(kind):
    with pm.Model() as model:
        GAPPY[kind](pm.Normal("x", shape=6))
    for own in (model, model.copy()) if kind != "pymc" else (model,):
        impacts = bd.observation_impact(bd.find_map(own, random_seed=0), own["x"] @ np.arange(6.0))
        assert list(impacts) == ["y"] and impacts["y"].shape == ((2, 3) if kind == "pymc" else (6,))
        np.testing.assert_allclose(impacts["y"].ravel(), np.nan_to_num(VALUES) / 2 * np.arange(6), atol=1e-6)
    result = bd.sample(model, log_likelihood=True, random_seed=0)
    (pointwise,) = result.log_likelihood.data_vars.values()
    places = pointwise["y_position"].values
    assert list(places) == list(result.observed_data["y_position"]) == [1, 2, 4]
    exact = stats.norm.logpdf(VALUES[places], result.posterior["x"].values[..., places])
    np.testing.assert_allclose(pointwise, exact, atol=1e-9)
    if kind != "pymc":
        predicted = pm.sample_posterior_predictive(result, model=model, progressbar=False).posterior_predictive
        assert list(predicted["y"]["y_dim_0"]) == [1, 2, 4]


def test_correlated_observations_have_their_own_impacts():
    errors, values = np.array([[1, 0.8, 0.2], [0.8, 2, 0.5], [0.2, 0.5, 1]]), np.array([1.0, -2, 3])
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.MvNormal("y", x, errors, observed=values)
        impact = bd.observation_impact(bd.find_map(random_seed=0), x[0])["y"]
    np.testing.assert_allclose(impact, np.linalg.inv(np.eye(3) + errors)[0] * values, atol=1e-6)


@pytest.mark.parametrize(("order", "against"), [([0, 1, 2, 3, 4], "time"), ([3, 1, 4, 0, 2], "observed")])
def test_the_fit_draws_an_observation_at_its_own_time_or_at_none(order, against):
    times = np.arange(1.0, 6)
    values = np.where(times == 2, np.nan, np.exp(-0.3 * times))[order]
    with pm.Model() as model:
        path = bd.ODE(lambda t, x, p: -p * x)(1.0, times, pm.LogNormal("k", -1, 0.5), t0=0)
        bd.observe("y", path, values, 0.02, at={"step": order})
    (axis,) = bd.plot.fit(bd.find_map(model, random_seed=0).sample(100, random_seed=0), model).axes
    assert axis.get_xlabel() == against
    if against == "time":
        np.testing.assert_array_equal(axis.lines[-1].get_xydata(), np.column_stack([times, values]))
