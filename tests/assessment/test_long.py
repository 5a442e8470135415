"""The three questions on populations."""

import numpy as np
import pymc as pm
import pytest

import bayesda as bd

DECAY = bd.ODE(lambda t, x, p: -p["rate"] * x, dt=0.25)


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


@pytest.mark.parametrize(("problem", "size"), [(population, 60)])
def test_curved_ones_agree_with_true_refits(problem, size):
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
