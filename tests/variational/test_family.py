"""L-BFGS, incremental and dual 4D-Var against dense algebra and each other."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.linalg
from support import assert_moments

import bayesda as bd

METHODS = ("lbfgs", "incremental", "dual")
RNG = np.random.default_rng(0)
N, STEPS, SD = 4, 5, 0.3
DYNAMICS, H = np.eye(N) + 0.3 * RNG.normal(size=(N, N)), RNG.normal(size=(2, N))
B, MEAN, Y = 0.7 ** np.abs(np.subtract.outer(range(N), range(N))), RNG.normal(size=N), RNG.normal(size=(STEPS + 1, 2))
SYSTEM = bd.Discrete(lambda t, x, p: pt.dot(DYNAMICS, x))


def linear_model(q=0.0, observed=Y, likelihood=pm.Normal):
    with pm.Model() as model:
        x0 = bd.Background("x0", MEAN, bd.cov.Dense(B))
        error = bd.Forcing(range(STEPS), pm.Normal("w", 0, q, shape=(STEPS, N)), "step") if q else None
        path = pm.Deterministic("path", SYSTEM(x0, range(STEPS + 1), t0=0, model_error=error))
        likelihood("y", path @ H.T, SD, observed=observed)
    return model


def kalman_smoother(q):
    x, p, steps = MEAN, B, []
    for y in Y:
        gain = p @ H.T @ np.linalg.inv(H @ p @ H.T + SD**2 * np.eye(2))
        x, p = x + gain @ (y - H @ x), p - gain @ H @ p
        steps.append((x, p))
        x, p = DYNAMICS @ x, DYNAMICS @ p @ DYNAMICS.T + q**2 * np.eye(N)
    for k in range(STEPS - 1, -1, -1):
        (x, p), (later, later_p) = steps[k : k + 2]
        ahead = DYNAMICS @ p @ DYNAMICS.T + q**2 * np.eye(N)
        gain = p @ DYNAMICS.T @ np.linalg.inv(ahead)
        steps[k] = x + gain @ (later - DYNAMICS @ x), p + gain @ (later_p - ahead) @ gain.T
    return np.array([x for x, _ in steps]), np.sqrt([np.diag(p) for _, p in steps])


@pytest.mark.parametrize("q", [0.0, 0.2], ids=["strong", "weak"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rank", [None, 20])
def test_every_method_is_the_kalman_smoother(q, method, rank):
    analysis = bd.find_map(linear_model(q), method=method, rank=rank, random_seed=0)
    np.testing.assert_allclose([analysis.point["path"], analysis.sd("path")], kalman_smoother(q), atol=1e-6)
    assert analysis.history["J"].iloc[-1] == pytest.approx(analysis.cost)
    assert analysis.history["Jb"].iloc[-1] == pytest.approx(analysis.cost - analysis.cost_by_term["y"])


def test_weak_tends_to_strong():
    gaps = [
        np.abs(bd.find_map(linear_model(q), method="dual").point["path"] - kalman_smoother(0)[0]).max()
        for q in (1e-2, 1e-3)
    ]
    assert gaps[1] < 1e-4 and gaps[0] / gaps[1] == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize(
    "likelihood", [bd.Huber, lambda name, mu, sd, observed: pm.StudentT(name, 4, mu=mu, sigma=sd, observed=observed)]
)
def test_one_outlier_wrecks_the_gaussian_analysis_and_not_a_robust_one(likelihood):
    clean = SYSTEM.simulate(MEAN, range(STEPS + 1), t0=0) @ H.T
    spoilt = clean + 100 * np.eye(1, clean.size, 6).reshape(clean.shape)
    assert np.abs(bd.find_map(linear_model(0, spoilt), method="dual").point["x0"] - MEAN).max() > 5
    points = [bd.find_map(linear_model(0, spoilt, likelihood), method=m, starts=1).point["x0"] for m in METHODS]
    assert np.abs(points[0] - MEAN).max() < 0.2
    np.testing.assert_allclose(points[1:], [points[0]] * 2, atol=1e-6)


def test_every_kind_of_term_and_control_at_once():
    cov = np.array([[1.0, 0.6], [0.6, 2.0]])
    with pm.Model():
        x0 = pm.MvNormal("x0", [1.0, 0.5], 0.05 * cov)
        params = {
            "rate": pm.LogNormal("rate", 0, 0.4),
            "inflow": bd.Forcing([0, 1, 2], bd.Huber("inflow", 0.5, 0.1, shape=3)),
        }
        system = bd.ODE(lambda t, x, p: [p["inflow"] - p["rate"] * x[0] * x[1], x[0] - x[1]], dt=0.1)
        path = system(x0, [0.5, 1, 2], params, t0=0, model_error=pm.StudentT("w", 5, mu=0, sigma=0.1, shape=2))
        pm.MvNormal("both", path, 0.01 * cov, observed=[[1, 0.7], [0.9, 0.8], [0.9, 0.9]])
        pm.LogNormal("ratio", pt.log(path[:, 0] ** 2 / path[:, 1]), 0.2, observed=[1.2, 1.1, 0.7])
        bd.Penalty("smooth", pt.diff(path[:, 0]), 30.0)
        analyses = [bd.find_map(method=method, starts=1) for method in METHODS]
    for analysis in analyses[1:]:
        for name, value in analyses[0].point.items():
            np.testing.assert_allclose(analysis.point[name], value, atol=1e-6)
        np.testing.assert_allclose(analysis.history.iloc[-1], analyses[0].history.iloc[-1], atol=1e-6)
        assert (np.diff(analysis.history["J"]) < 1e-13).all() and analysis.history["Jc"].iloc[-1] > 0


def test_refusals_name_the_variable_and_auto_finds_a_way():
    with pm.Model():
        x = pm.Normal("x", shape=150)
        pm.Normal("y", x, 1, observed=np.ones(150))
        assert bd.find_map().method == "incremental"
        pm.Normal("level", x[0], 1)
        with pytest.raises(bd.InputError, match="'level' has no prior with a known mean"):
            bd.find_map(method="dual")
        pm.Poisson("count", pt.exp(x[1]), observed=2)
        with pytest.raises(bd.InputError, match="'count' has a Poisson"):
            bd.find_map(method="incremental")
        assert bd.find_map().method == "lbfgs"


def test_an_l1_background_reaches_its_true_minimum():
    rng = np.random.default_rng(1)
    operator = rng.normal(size=(25, 60))
    observed = operator[:, [3, 17, 40]] @ [2.0, -3.0, 1.5] + 0.1 * rng.normal(size=25)
    with pm.Model():
        pm.Normal(
            "y", operator @ bd.Background("x", np.zeros(60), bd.cov.Diagonal(0.5), norm="l1"), 1, observed=observed
        )
        x = bd.find_map(random_seed=0).point["x"]
    pull = 0.5 * operator.T @ (observed - operator @ x)
    assert 3 <= np.count_nonzero(x) < 12 and np.abs(pull[x == 0]).max() <= 1
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-5)


def test_loop_counts_histories_and_one_integration_an_outer_loop():
    calls = []
    external = bd.External(
        lambda x: calls.append(1) or np.exp(x),
        shape=8,
        tangent=lambda x, d: np.exp(x) * d,
        adjoint=lambda x, d: np.exp(x) * d,
    )
    with pm.Model():
        pm.Normal("y", external(pm.Normal("x", 0, np.linspace(0.1, 0.3, 8))), 0.1, observed=np.linspace(0.7, 1.3, 8))
        counts = []
        for outer in (1, 2):
            with pytest.warns(bd.BayesdaWarning, match="did not converge"):
                analysis = bd.find_map(method="incremental", max_iterations=outer, inner_iterations=2, starts=1)
            counts.append(len(calls) - sum(counts))
    assert counts[1] == counts[0] + 1 and list(analysis.inner_history["outer"]) == [1, 1, 2, 2]
    assert list(analysis.history) == ["J", "Jb", "Jo", "Jc"] and len(analysis.history) == 3


@pytest.mark.parametrize("method", ["incremental", "dual"])
def test_one_outer_loop_solves_a_linear_problem_and_the_inner_costs_are_true(method):
    analysis = bd.find_map(linear_model(), method=method, max_iterations=1)
    np.testing.assert_allclose(analysis.inner_history.iloc[-1, :4], analysis.history.iloc[-1], atol=1e-9)


@pytest.mark.parametrize("method", ["lbfgs", "incremental"])
def test_stages_solve_a_long_chaotic_window(method):
    system, times, truth = bd.dynamics.lorenz63(), np.arange(1, 33) / 4, np.array([1.5, -1.5, 25.5])
    observed = system.simulate(truth, times, t0=0) + np.random.default_rng(0).normal(size=(32, 3))
    with pm.Model():
        pm.Normal("y", system(pm.Normal("x0", truth + [1.5, 1.5, -1], 2), times, t0=0), 1, observed=observed)
        staged = bd.find_map(method=method, starts=1, stages=32, check_step=False)  # the truth has the same steps
        with pytest.warns(bd.BayesdaWarning, match="did not converge"):
            direct = bd.find_map(method=method, starts=1, max_iterations=10)
    assert 2 * staged.cost < 96 + 3 * (2 * 96) ** 0.5 and direct.cost > 10 * staged.cost


def large_field(prior):
    n, seen = 3000, np.arange(0, 3000, 100)
    with pm.Model() as model:
        pm.Normal("y", prior(n)[seen], 0.5, observed=np.sin(seen))
    return model, seen


def test_low_rank_laplace_for_a_large_control():
    cov = bd.cov.Spectral(3000, 1.0, 60.0)
    model, seen = large_field(lambda n: bd.Background("x", 0.0, cov))
    columns = scipy.linalg.circulant(cov @ np.eye(1, 3000)[0])[:, seen]
    gain = columns @ np.linalg.inv(columns[seen] + 0.25 * np.eye(30))
    mean, sd = gain @ np.sin(seen), np.sqrt(1 - (gain * columns).sum(axis=1))
    for method in METHODS:
        analysis = bd.find_map(model, method=method, tolerance=1e-7)
        np.testing.assert_allclose(analysis.point["x"], mean, atol=1e-6)
    np.testing.assert_allclose(analysis.sd("x"), sd, atol=1e-6)
    assert np.mean(analysis.sd("x", draws=400) / sd) == pytest.approx(1, abs=0.02)
    assert len(analysis._solution.gaussian.vectors) == 30
    assert_moments(analysis.sample(1000, random_seed=0).posterior["x"][..., ::170], mean[::170], sd[::170])
    with pytest.warns(bd.BayesdaWarning, match="cut at rank"):
        assert (bd.find_map(model, rank=10).sd("x") > sd - 1e-9).all()


def test_a_large_problem_reports_what_is_ill_posed():
    model, _ = large_field(lambda n: pm.Normal("x", shape=n) + pm.Flat("a") + pm.Flat("b"))
    assert bd.find_map(model).ill_posed == ["a", "b"]


def test_diagnostics_and_impacts_against_dense_algebra():
    model = linear_model()
    analysis = bd.find_map(model, method="incremental")
    g = np.vstack([H @ np.linalg.matrix_power(DYNAMICS, k) for k in range(STEPS + 1)])
    d, s = Y.ravel() - g @ MEAN, g @ B @ g.T + SD**2 * np.eye(12)
    gain, checks = B @ g.T @ np.linalg.inv(s), bd.diagnose(analysis)
    assert checks.expected == 12 and checks.two_j == pytest.approx(d @ np.linalg.solve(s, d))
    assert checks.dfs == pytest.approx(np.trace(g @ gain)) and "too small" in repr(checks)
    assert checks.table.loc["y", "desroziers"] == pytest.approx(np.sqrt(np.mean((d - g @ gain @ d) * d)) / SD)
    impact = bd.observation_impact(analysis, SYSTEM(model["x0"], [8], t0=0)[0, 2])["y"]
    np.testing.assert_allclose(impact.ravel(), np.linalg.matrix_power(DYNAMICS, 8)[2] @ gain * d, rtol=1e-6)


def test_the_checks_tell_right_errors_from_wrong_ones():
    rng, cov = np.random.default_rng(0), bd.cov.Spectral(2000, 1.0, 10.0)
    observed = cov.sqrt @ rng.normal(size=2000) + 0.5 * rng.normal(size=2000)
    for stated in (0.5, 0.25):
        with pm.Model():
            pm.Normal("y", bd.Background("x", 0.0, cov), stated, observed=observed)
            checks = bd.diagnose(bd.find_map())
        assert (checks.p_value > 0.01) == (stated == 0.5)
        assert stated * checks.table.loc["y", "desroziers"] == pytest.approx(0.5, rel=0.05)


def test_forecast_carries_the_draws_on():
    model = linear_model()
    mean, sd = kalman_smoother(0)
    analysis = bd.find_map(model, method="dual")
    ahead = analysis.sd(SYSTEM(model["x0"], [7], t0=0)[0])
    for source in (analysis, bd.sample(model, var_names=["x0"], random_seed=0)):
        forecast = bd.forecast(source, [5, 7], model, members=4000, random_seed=0)
        assert_moments(forecast["ensemble"].values[None], [mean[-1], DYNAMICS @ DYNAMICS @ mean[-1]], [sd[-1], ahead])
    assert forecast["bands"].dims[:2] == ("quantile", "time") and (forecast["bands"].diff("quantile") > 0).all()


def test_a_forecast_keeps_to_the_data_of_its_analysis():
    with pm.Model():
        path = bd.ODE(lambda t, x, p: -x, dt=0.05)(pm.Normal("x0", 1, 1, shape=1), [2.0], t0=pm.Data("t0", 0.0))
        pm.Normal("y", path, 1e-5, observed=[[np.exp(-2)]])
        analysis = bd.find_map(random_seed=0)
        pm.set_data({"t0": 1.0})
    assert bd.forecast(analysis, [3.0], random_seed=0)["mean"].item() == pytest.approx(np.exp(-3), rel=1e-4)
