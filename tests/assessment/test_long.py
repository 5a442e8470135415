"""The three questions on long records and populations, whose Hessians are sparse."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesda as bd
from tests.assessment.test_choose import greedy
from tests.assessment.test_validate import assert_dense


@pytest.mark.parametrize("integrate", [None, ["x"]])
def test_a_linear_trajectory_equals_dense_algebra(integrate):
    rng, steps = np.random.default_rng(0), np.arange(1, 451)
    response = np.tril(0.9 ** (steps[:, None] - steps).clip(0))
    y = response @ rng.normal(0, 0.5, steps.size) + 1 + 0.3 * rng.normal(size=steps.size)
    y[[7, 200]] = np.nan
    with pm.Model():
        decay = bd.ODE(lambda t, x, p: np.log(0.9) * x, dt=0.1)
        x = bd.Trajectory("x", decay, 0.0, steps, t0=0, sd=pm.LogNormal("q") if integrate else 0.5)
        bd.observe("y", x, y, 0.3, offset=pm.Normal("bias", 0, 2), correlation=bd.cov.Temporal(steps, 1.0))
        analysis = bd.find_map(integrate=integrate, starts=1)
    prior = analysis.point.get("q", 0.5) ** 2 * response @ response.T
    covariance = prior + 4 + 0.09 * np.exp(-np.abs(steps - steps[:, None]))
    for groups in (steps // 15, steps % 3):
        result = bd.validate(analysis, {"y": groups})
        assert_dense(result, np.zeros(steps.size), covariance, y, groups, tolerance=1e-5)
        assert result.learnt == (["q"] if integrate else []) and not result.refitted
    known = ~np.isnan(y)
    gain = np.linalg.solve(covariance[np.ix_(known, known)], prior[known]).T
    posterior, mean = prior - gain @ prior[known], gain @ y[known]
    ends = mean[200] + stats.norm.ppf([0.025, 0.975]) * np.sqrt(posterior[200, 200])
    np.testing.assert_allclose(bd.profile(analysis, x[200]).attrs["interval"], ends, atol=1e-3)
    rows = np.eye(steps.size)[190:210]
    chosen, gains, _ = greedy(posterior, rows, np.full(20, 0.2), 2, rows[[10]])
    found = bd.choose_observations(analysis, x[190:210], 0.2, 2, target=x[200])
    assert found.chosen[0] == chosen[0]
    np.testing.assert_allclose(found.table["gain"].sum(), sum(gains), rtol=0.02 if integrate else 1e-4)


RICKER = bd.Discrete(lambda t, x, p: x + p["r"] * (1 - pt.exp(x)), dt=1)
DECAY = bd.ODE(lambda t, x, p: -p["rate"] * x, dt=0.25)


def record(count):
    rng, x = np.random.default_rng(1), [0.0]
    for kick in rng.normal(0, 0.15, count):
        x.append(x[-1] + 1.4 * (1 - np.exp(x[-1])) + kick)
    y = np.exp(x[1:]) + 0.05 * rng.normal(size=count)

    def fit(kept):
        with pm.Model():
            rate, times = pm.LogNormal("r", 0.3, 0.3), np.arange(1, count + 1)
            path = bd.Trajectory("x", RICKER, 0.0, times, {"r": rate}, t0=0, sd=pm.LogNormal("q", -2, 0.5))
            mean = pm.Deterministic("mean", pt.exp(path))
            bd.observe("y", mean, np.where(kept, y, np.nan), 0.05)
            return bd.find_map(integrate=["x"], starts=1)

    return fit, count


def population(members):
    rng, member, times = np.random.default_rng(2), np.arange(members).repeat(4), np.tile([0.5, 1, 2, 4], members)
    y = np.exp(-np.exp(-0.7 + 0.3 * rng.normal(size=members))[member] * times) + 0.05 * rng.normal(size=times.size)

    def fit(kept):
        with pm.Model():
            rates = pm.LogNormal("x", pm.Normal("typical"), pm.LogNormal("q", -1, 0.5), shape=members)
            mean = pm.Deterministic(
                "mean", DECAY.each(np.ones(members), times, t0=0, member=member, own={"rate": rates})
            )
            bd.observe("y", mean, np.where(kept, y, np.nan), 0.05)
            return bd.find_map(integrate=["x"], starts=1)

    return fit, times.size


@pytest.mark.parametrize(("problem", "size"), [(record, 200), (population, 110), (population, 60)])
def test_curved_ones_agree_with_true_refits(problem, size):
    """The smallest has a dense Hessian."""
    fit, count = problem(size)
    analysis, index = fit(np.ones(count, bool)), np.arange(count)
    for withheld in (index % 5 == 0, index // 4 == 7, index >= 0.8 * count):
        result, refit = bd.validate(analysis, {"y": np.where(withheld, 1, np.nan)}), fit(~withheld)
        mean, sd = (result.predictions[name].values[withheld] for name in ("y", "y_sd"))
        assert (abs(mean - refit.point["mean"][withheld]) < sd / 5).all() and result.learnt == ["q"]
        np.testing.assert_allclose(sd, np.hypot(0.05, refit.sd("mean"))[withheld], rtol=0.2)
    assert bd.choose_observations(analysis, "mean", 0.05, 2).table["gain"].min() > 0
    found = bd.profile(analysis, "q")
    assert found.attrs["upper"] - found.attrs["lower"] == pytest.approx(2 * 1.96 * analysis.sd("q"), rel=0.1)
