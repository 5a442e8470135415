"""`validate` against dense algebra and true refits."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import integrate, stats

import bayesda as bd


def conditional(mean, covariance, y, withheld):
    """The mean and the sd of some values of a Gaussian vector, given the others that are not missing."""
    kept = ~withheld & ~np.isnan(y)
    gain = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[np.ix_(kept, withheld)]).T
    spread = covariance[np.ix_(withheld, withheld)] - gain @ covariance[np.ix_(kept, withheld)]
    return mean[withheld] + gain @ (y - mean)[kept], np.sqrt(np.diag(spread))


def assert_dense(result, mean, covariance, y, groups, names=("y",), tolerance=1e-6):
    found = [np.concatenate([result.predictions[n + end].values.ravel() for n in names]) for end in ("", "_sd")]
    expected = np.full((2, y.size), np.nan)
    for label in pd.Series(groups).dropna().unique():
        withheld = (groups == label) & ~np.isnan(y)
        expected[:, withheld] = conditional(mean, covariance, y, withheld)
    np.testing.assert_allclose(found[1], expected[1], rtol=tolerance)
    np.testing.assert_allclose(found[0] / expected[1], expected[0] / expected[1], atol=tolerance)


def gauges(size, rng, count=60):
    design, gauge = rng.normal(size=(count, size)) / np.sqrt(size), rng.integers(4, size=count)
    times = rng.uniform(0, 30, count)
    y = design @ rng.normal(size=size) + 0.3 * rng.normal(size=count)
    y[[3, 17]] = np.nan
    return design, gauge, times, y


@pytest.mark.parametrize("size", [5, 450])
@pytest.mark.parametrize("errors", ["independent", "markov", "dense"])
def test_a_linear_model_with_gaps_offsets_and_correlated_errors_is_exact(size, errors):
    rng = np.random.default_rng(0)
    design, gauge, times, y = gauges(size, rng)
    matrix = np.exp(-np.abs(times - times[:, None]) / 2) * (gauge == gauge[:, None])
    matrix = np.eye(y.size) if errors == "independent" else matrix
    correlation = {"markov": bd.cov.Temporal(times, 2.0, groups=gauge), "dense": matrix}.get(errors)
    sd = rng.uniform(0.2, 0.4, y.size)
    with pm.Model():
        x, bias = pm.Normal("x", 0.5, 2, shape=size), pm.Normal("bias", 0, 0.7, shape=4)
        bd.observe("y", design @ x, y, sd, offset=bias[gauge] + 1, correlation=correlation)
        analysis = bd.find_map()
    covariance = 4 * design @ design.T + 0.49 * (gauge == gauge[:, None]) + matrix * sd * sd[:, None]
    mean = 1 + 0.5 * design.sum(axis=1)
    for groups in (gauge, np.arange(y.size), np.arange(y.size) % 2, np.where((gauge > 1) & (times > 9), "far", None)):
        result = bd.validate(analysis, {"y": groups})
        assert_dense(result, mean, covariance, y, groups)
        assert not result.refitted and not result.learnt

    found, table = result.predictions, result.table.loc["y", "all"]
    assert table["count"] == found["y"].count() == ((groups == "far") & ~np.isnan(y)).sum()
    assert table["rmse"] == pytest.approx(np.sqrt(((found["y"] - y) ** 2).mean()))
    assert table["rmse_prior"] == pytest.approx(np.sqrt(np.nanmean((mean - y)[groups == "far"] ** 2)))
    assert table["log_score"] == pytest.approx(np.nanmean(stats.norm.logpdf(y, found["y"], found["y_sd"])))
    assert table["cover"] == pytest.approx((abs(found["y"] - y) < 1.96 * found["y_sd"]).sum() / table["count"])

    forecast = bd.validate(analysis, {"y": times}, after=[10, 20]).predictions
    for origin in (10, 20):
        later = (times > origin) & ~np.isnan(y)
        scored = times[later] <= origin + 10
        expected = np.array(conditional(mean, covariance, y, later))[:, scored]
        np.testing.assert_allclose([forecast[n].values[later][scored] for n in ("y", "y_sd")], expected, atol=1e-6)


def test_several_variables_of_plain_pymc_with_a_penalty_and_data_that_change_later():
    rng = np.random.default_rng(1)
    design, y = rng.normal(size=(40, 6)), rng.normal(size=40)
    errors, groups = np.array([[1.0, 0.6], [0.6, 0.8]]), rng.integers(3, size=40)
    y[2] = np.nan
    with pm.Model() as model:
        x, rows = pm.Flat("x", shape=6), pm.Data("rows", design[30:])
        bd.Penalty("small", x, 0.25)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("a", design[:10] @ x, 0.5, observed=y[:10])
        pm.MvNormal("b", (design[10:30] @ x).reshape((10, 2)), errors, observed=y[10:30].reshape(10, 2))
        pm.Normal("c", rows @ x, 0.7, observed=pm.Data("values", y[30:]))
        analysis = bd.find_map()
    pm.set_data({"rows": np.ones((3, 6)), "values": np.zeros(3)}, model)
    covariance = 4 * design @ design.T + np.diag(np.repeat([0.25, 0, 0.49], [10, 20, 10]))
    covariance[10:30, 10:30] += np.kron(np.eye(10), errors)
    result = bd.validate(analysis, {"a": groups[:10], "b": groups[10:30].reshape(10, 2), "c": groups[30:]})
    assert_dense(result, np.zeros(40), covariance, y, groups, "abc")
    only_c = np.where(np.arange(40) >= 30, groups, np.nan)
    result = bd.validate(analysis, {"c": groups[30:], "a": [None] * 10})
    expected = conditional(np.zeros(40), covariance, y, only_c == 0)[0]
    np.testing.assert_allclose(result.predictions["c"][groups[30:] == 0], expected, atol=1e-6)


def test_sizes_stay_as_learnt_and_a_withheld_gauge_loses_its_bias():
    design, gauge, times, y = gauges(200, np.random.default_rng(2))
    y = y + np.array([2.0, -1, 0, 1])[gauge]
    with pm.Model():
        x = pm.Normal("x", 0, pm.LogNormal("size"), shape=200)
        errors = bd.cov.Temporal(times, pm.LogNormal("tau"), groups=gauge)
        bias = pm.Normal("bias", 0, 3, shape=4)
        bd.observe("y", design @ x + bias[gauge], y, pm.LogNormal("noise", -1, 0.5), correlation=errors)
        analysis = bd.find_map(integrate=["x"], starts=1)
    result, point = bd.validate(analysis, {"y": gauge}), analysis.point
    within = 9 + point["noise"] ** 2 * np.exp(-np.abs(times - times[:, None]) / point["tau"])
    assert_dense(result, 0 * y, point["size"] ** 2 * design @ design.T + within * (gauge == gauge[:, None]), y, gauge)
    assert result.learnt == ["size", "tau", "noise"] and "size, tau, noise" in result.verdict


def test_precise_data_keep_their_digits():
    design, gauge, _, y = gauges(80, np.random.default_rng(3))
    with pm.Model():
        bd.observe("y", design @ pm.Normal("x", shape=80), y, 1e-4)
        analysis = bd.find_map(method="dual", tolerance=1e-2)
    covariance = design @ design.T + 1e-8 * np.eye(y.size)
    assert_dense(bd.validate(analysis, {"y": gauge}), 0 * y, covariance, y, gauge, tolerance=1e-4)


PREY = bd.ODE(lambda t, x, p: [p["a"] * x[0] - x[0] * x[1], x[0] * x[1] - p["b"] * x[1]])
TIMES = np.linspace(0.5, 12, 24)


def prey(kind, y, kept):
    """Return the analysis of the kept values, and the tensor that predicts them all."""
    with pm.Model():
        rates = {"a": pm.LogNormal("a", 0, 0.3), "b": pm.Gamma("b", 10, 10)}
        mean = 40 * PREY(pm.LogNormal("x0", 0, 0.5, shape=2), TIMES, rates, t0=0)[:, 0]
        seen, values = mean[kept], y[kept]
        {
            "normal": lambda: pm.Normal("y", seen, pm.HalfNormal("sd", 10), observed=values),
            "proportional": lambda: pm.Normal("y", seen, pm.HalfNormal("sd", 1) * seen, observed=values),
            "lognormal": lambda: pm.LogNormal("y", pt.log(seen), 0.15, observed=values),
            "huber": lambda: bd.observe("y", seen, values, 5.0, huber=1.3),
            "student": lambda: pm.StudentT("y", nu=4, mu=seen, sigma=5.0, observed=values),
            "poisson": lambda: pm.Poisson("y", seen, observed=values),
            "negative": lambda: pm.NegativeBinomial("y", mu=seen, alpha=pm.LogNormal("sd", 4, 0.3), observed=values),
            "binomial": lambda: pm.Binomial("y", 300, seen / (300 + seen), observed=values),
        }[kind]()
        analysis = bd.find_map(starts=1, initvals={"x0": [1.6, 0.7]})
        return analysis, pm.Deterministic("mean", 300 * mean / (300 + mean) if kind == "binomial" else mean)


OTHER_KINDS = ["proportional", "lognormal", "huber", "student", "negative", "binomial"]


@pytest.mark.parametrize("kind", ["normal", "poisson", *(pytest.param(k, marks=pytest.mark.slow) for k in OTHER_KINDS)])
def test_a_curved_model_agrees_with_true_refits(kind):
    truth = 40 * PREY(np.array([1.6, 0.7]), TIMES, {"a": 1.1, "b": 0.9}, t0=0)[:, 0]
    y = np.random.default_rng(4).poisson(np.asarray(truth if isinstance(truth, np.ndarray) else truth.eval()))
    analysis = prey(kind, y, np.arange(24))[0]
    singly = bd.validate(analysis, {"y": np.arange(24)})
    with ThreadPoolExecutor(1) as pool:
        forecast = bd.validate(analysis, {"y": TIMES}, after=6, executor=pool)
    assert len(singly.refitted) < 24 and bool(forecast.refitted) == ("refitted" in forecast.verdict)
    assert forecast.refitted == [6] or kind != "normal"
    for result, withheld in ((singly, np.arange(24) == 10), (forecast, TIMES > 6)):
        refit, mean = prey(kind, y, np.flatnonzero(~withheld))
        expected = refit._density.variables(refit._solution.minimum.x[None], [mean])[mean][0]
        found = result.predictions.isel(y_dim_0=withheld)
        assert (abs(found["y"] - expected[withheld]) < found["y_sd"] / 5).all()
        if kind in ("normal", "poisson"):
            noise = expected if kind == "poisson" else refit.point["sd"] ** 2
            np.testing.assert_allclose(found["y_sd"], np.sqrt(noise + refit.sd(mean) ** 2)[withheld], rtol=0.2)


@pytest.mark.parametrize("prior_sd", [0.01, 1.0])
def test_scores_of_other_likelihoods_are_those_of_quadrature(prior_sd):
    """With every value withheld, the location has its prior."""
    y, laws = np.array([1, 3, 9]), {}
    with pm.Model():
        x = pm.Normal("x", 1, prior_sd)
        for name, make in {
            "poisson": lambda at: pm.Poisson.dist(pt.exp(at)),
            "negative": lambda at: pm.NegativeBinomial.dist(mu=pt.exp(at), alpha=3),
            "binomial": lambda at: pm.Binomial.dist(12, logit_p=at),
            "huber": lambda at: bd.Huber.dist(at, 0.4, 1.2),
            "student": lambda at: pm.StudentT.dist(5, mu=at, sigma=0.1),
            "lognormal": lambda at: pm.LogNormal.dist(at, 0.3),
        }.items():
            laws[name] = make
            pm.modelcontext(None).register_rv(make(x * np.ones(3)), name, observed=y)
        analysis = bd.find_map(starts=1)
    result = bd.validate(analysis, dict.fromkeys(laws, "every"))
    grid = 1 + prior_sd * np.linspace(-9, 9, 4001)
    prior = stats.norm.pdf(grid, 1, prior_sd)
    for name, make in laws.items():
        densities = np.exp(pm.logp(make(grid), y[:, None]).eval(mode="FAST_COMPILE"))
        expected = np.log(integrate.trapezoid(densities * prior, grid)).mean()
        assert result.table.loc[(name, "all"), "log_score"] == pytest.approx(expected, abs=0.01), name
        draws = pm.draw(make(np.random.default_rng(0).normal(1, prior_sd, 200_000)), random_seed=0, mode="FAST_COMPILE")
        assert result.predictions[name][0] == pytest.approx(draws.mean(), rel=0.02), name
        assert result.predictions[f"{name}_sd"][0] == pytest.approx(draws.std(), rel=0.05), name


def test_labels_pair_the_groups_with_the_values():
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"y": rng.normal(size=12), "site": list("abc") * 4}, index=rng.permutation(12) + 100)
    field = xr.DataArray(rng.normal(size=(4, 3)), {"day": [1, 2, 3, 4], "site": list("abc")})
    field[1, 1] = np.nan
    with pm.Model():
        x = pm.Normal("x", shape=3)
        bd.observe("y", x[np.arange(12) % 3], table["y"], 0.5)
        bd.observe("z", x * np.ones((4, 1)), field, 0.5)
        analysis = bd.find_map()
    plain = bd.validate(analysis, {"y": list("abc") * 4, "z": np.array(list("abc"))})
    labelled = bd.validate(analysis, {"y": table["site"].sort_index(), "z": field["site"][::-1]})
    xr.testing.assert_allclose(plain.predictions, labelled.predictions)
    assert labelled.predictions["z"].dims == ("day", "site") and list(labelled.predictions["index"]) == list(
        table.index
    )
    np.testing.assert_allclose(labelled.predictions["y"], 0, atol=1e-9)
    dates = pd.Series(pd.date_range("2020-01-01", periods=12), table.index)
    forecast = bd.validate(analysis, {"y": dates}, after="2020-01-09")
    assert forecast.table.loc[("y", "all"), "count"] == 3 and "No value of z was withheld" in forecast.verdict
    np.testing.assert_allclose(forecast.predictions["y_last_value"][9:], table["y"].iloc[8])


def test_no_baseline_sees_the_withheld_values():
    rng = np.random.default_rng(6)
    where, groups = rng.uniform(0, 19, (2, 150)), rng.integers(5, size=150)
    y, found = np.sin(where[0] / 3) * np.cos(where[1] / 4) + 0.05 * rng.normal(size=150), []
    for values in (y, y + 5 * rng.normal(size=150) * (groups == 0)):
        with pm.Model():
            field = bd.Background("field", np.zeros((20, 20)), bd.cov.Spectral((20, 20), 1.0, 0.7))
            bd.observe("y", field, values, 0.05, at={"row": where[0], "column": where[1]})
            own = {"median": lambda given: np.nanmedian(given), "zero": np.zeros(150)}
            found.append(bd.validate(bd.find_map(), {"y": groups}, baselines=own))
    first, second = (result.predictions.drop_vars("y_observed").isel(y_dim_0=groups == 0) for result in found)
    xr.testing.assert_allclose(first, second, atol=1e-6)
    assert set(first) == {"y", "y_sd", "y_prior", "y_mean", "y_kriging", "y_median", "y_zero"}
    np.testing.assert_allclose(first["y_median"], np.median(y[groups > 0]))
    assert found[0].table.loc[("y", "all"), "rmse_kriging"] < 0.1 and not found[0].has_skill
    assert "no better than the best baseline, kriging" in found[0].verdict


def trials(simulate, count, sd=1.0):
    times, results = np.arange(96.0), []
    design = np.column_stack([np.ones(96), *(f(times * k / 15) for k in (1, 2) for f in (np.sin, np.cos))])
    with pm.Model():
        pm.Normal("y", design @ pm.Normal("x", shape=5), sd, observed=pm.Data("values", times))
        for seed in range(count):
            pm.set_data({"values": simulate(np.random.default_rng(seed), design)})
            analysis = bd.find_map(starts=1)
            blocks, folds = bd.validate(analysis, {"y": times // 12}), bd.validate(analysis, {"y": times % 8})
            results.append([blocks, folds, bd.validate(analysis, {"y": times}, after=60)])
    return np.array([[[own.has_skill, own.is_honest] for own in row] for row in results]).mean(axis=0).T


@pytest.mark.parametrize("count", [20, pytest.param(200, marks=pytest.mark.slow)])
def test_the_verdict_claims_no_skill_where_there_are_no_dynamics(count):
    assert (trials(lambda rng, design: 1 + rng.normal(size=96), count)[0] <= 0.05).all()
    assert (trials(lambda rng, design: rng.normal(size=96).cumsum(), count)[0][:2] <= 0.05).all()


def test_the_verdict_finds_skill_and_dishonest_intervals():
    def simulate(rng, design):
        return design @ [0, 1, -1, 1, 1] + 0.3 * rng.normal(size=96)

    skill, honesty = trials(simulate, 10, sd=0.3)
    assert skill[0] >= 0.9 and (honesty >= 0.8).all()
    assert not trials(simulate, 3, sd=0.1)[1].any()
    assert not trials(simulate, 3, sd=1.0)[1][:2].any()  # a forecast's width is mostly the prior's, which is honest


def test_what_cannot_be_predicted_is_refused_by_name():
    gauge = np.arange(12) % 3
    with pm.Model():
        level = pm.Flat("bias", shape=3)
        pm.Normal("y", level[gauge], 1, observed=np.arange(12.0))
        pm.Gamma("rain", 2, pm.LogNormal("rate"), observed=np.ones(3))
        analysis = bd.find_map(starts=1)
    for groups, options, message in [
        ({"y": gauge}, {}, r"nothing determines \['bias'\]"),
        ({"rain": [0, 1, 2]}, {}, "'rain', which has a Gamma"),
        ({"z": gauge}, {}, "observed variables"),
        (gauge, {}, "must be a dict"),
        ({"y": gauge[1:]}, {}, "one for each value"),
        ({"y": [np.nan] * 12}, {}, "nothing to withhold"),
        ({"y": gauge}, {"after": 5}, "No value follows"),
        ({"y": list("abc") * 4}, {"after": 5}, "must be times"),
        ({"y": np.arange(12)}, {"baselines": {"own": np.full(12, np.nan)}}, "must be finite"),
    ]:
        with pytest.raises(bd.InputError, match=message):
            bd.validate(analysis, groups, **options)


def test_refits_travel_to_another_process():
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, *args):
            return super().submit(cloudpickle.loads(cloudpickle.dumps(function)), *args)

    times = np.arange(8.0)
    with pm.Model():
        pm.Normal("y", pt.exp(pm.Normal("rate") * times / 4), 0.3, observed=np.exp(times**2 / 28))
        analysis = bd.find_map(starts=1)
    with Pickling(1) as pool:
        there, here = (bd.validate(analysis, {"y": times}, after=3, executor=own) for own in (pool, None))
    assert there.refitted == [3]
    xr.testing.assert_allclose(there.predictions, here.predictions)


def test_an_external_model_needs_no_tangent():
    design, gauge, _, y = gauges(3, np.random.default_rng(7), 20)
    code = bd.External(lambda u: design @ u, shape=(20,), adjoint=lambda u, weights: design.T @ weights)
    with pm.Model():
        bd.observe("y", code(pm.Normal("x", shape=3)), y, 0.3)
        result = bd.validate(bd.find_map(starts=1), {"y": gauge})
    assert_dense(result, 0 * y, design @ design.T + 0.09 * np.eye(20), y, gauge)


def test_baselines_take_positions_as_the_analysis_had_them_and_follow_a_maps_cells_in_time():
    rng = np.random.default_rng(8)
    where, movie = rng.uniform(0, 19, 80), rng.normal(size=(6, 4, 5))
    with pm.Model():
        line = bd.Background("line", np.zeros(20), bd.cov.Spectral(20, 1.0, 2.0))
        bd.observe("y", line, np.sin(where / 2), 0.05, at={"x": pm.Data("x", where[::-1])})
        still = bd.Background("still", np.zeros((4, 5)), bd.cov.Spectral((4, 5), 1.0, 0.5))
        bd.observe("z", bd.ODE(lambda t, x, p: -x, dt=0.5)(still, np.arange(1.0, 7), t0=0), movie, 1.0)
        pm.set_data({"x": where})
        analysis = bd.find_map(starts=1)
        pm.set_data({"x": np.sort(where)})
    assert bd.validate(analysis, {"y": np.arange(80) % 4}).table.loc[("y", "all"), "rmse_kriging"] < 0.05
    found = bd.validate(analysis, {"z": np.arange(6)}, after=3).predictions
    np.testing.assert_allclose(found["z_last_value"][4:], [movie[3], movie[3]])
    np.testing.assert_allclose(found["z_series_mean"][5], movie[:4].mean(axis=0))


@pytest.mark.parametrize("y", [[0.6, 0.7, 3.0], [0.2, 0.3, 3.0], [1.2, 1.3, 0.1], [0.6, 0.7, 30.0]])
def test_a_refit_may_leave_a_bound_or_reach_one(y):
    with pm.Model():
        pm.Normal("y", pm.Uniform("share", 0, 1), 0.2, observed=y)
        with warnings.catch_warnings(action="ignore", category=bd.BayesdaWarning):
            analysis = bd.find_map(starts=1, random_seed=0)
    found = bd.validate(analysis, {"y": [0, 1, 2]}).predictions
    np.testing.assert_allclose(found["y"], ((sum(y) - np.array(y)) / 2).clip(0, 1), atol=0.01)
