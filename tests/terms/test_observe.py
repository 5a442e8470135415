"""Correlated errors, biases, moving positions and sparse operators, against dense algebra and SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import linalg, sparse, stats
from scipy.interpolate import RegularGridInterpolator
from support import assert_derivatives, assert_moments, assert_transpose, lowered

import bayesda as bd
from bayesda.density._density import Density, Objective

RNG, COUNT = np.random.default_rng(0), 30
TIMES, GAUGE, SD = RNG.uniform(0, 20, COUNT), RNG.integers(0, 3, COUNT), RNG.uniform(0.3, 0.6, COUNT)
FOOTPRINTS = sparse.random_array((COUNT, 4), density=0.5, rng=RNG).tocsr()
VALUES = np.where(np.isin(np.arange(COUNT), (0, 7, 8)), np.nan, RNG.normal(size=COUNT))
KNOWN = ~np.isnan(VALUES)
OPERATOR = np.hstack([FOOTPRINTS.toarray(), np.eye(3)[GAUGE]])[KNOWN]
SHAPES = {"exponential": lambda r: np.exp(-r), "soar": lambda r: (1 + r) * np.exp(-r)}


def matrix(kind, length, times=TIMES, groups=GAUGE):
    return SHAPES[kind](np.abs(times[:, None] - times) / length) * (groups[:, None] == groups)


def errors(correlations):
    return (SD[:, None] * correlations * SD)[np.ix_(KNOWN, KNOWN)]


def gauges(correlation):
    with pm.Model() as model:
        x = pm.Normal("x", shape=7)
        bd.observe("y", FOOTPRINTS @ x[:4], VALUES, SD, correlation=correlation(), offset=x[4:][GAUGE])
    return model


def exact(r):
    total = OPERATOR @ OPERATOR.T + r
    gain = OPERATOR.T @ np.linalg.inv(total)
    evidence = stats.multivariate_normal(cov=total).logpdf(VALUES[KNOWN])
    return gain @ VALUES[KNOWN], np.sqrt(np.diag(np.eye(7) - gain @ OPERATOR)), evidence, gain


EVEN, IN_TURN = np.arange(COUNT) // 3 * 1.0, np.arange(COUNT) % 3
FORMS = {
    "exponential": (lambda: bd.cov.Temporal(TIMES, 2.0, groups=np.array([*"abc"])[GAUGE]), matrix("exponential", 2)),
    "in order": (lambda: bd.cov.Temporal(np.arange(COUNT), 2), matrix("exponential", 2, np.arange(COUNT), 0 * GAUGE)),
    "soar": (lambda: bd.cov.Temporal(EVEN, 0.7, "soar", groups=IN_TURN), matrix("soar", 0.7, EVEN, IN_TURN)),
    "composite": (
        lambda: bd.cov.Blocks([bd.cov.Dense(np.eye(15) + 0.3), bd.cov.Scaled(bd.cov.Temporal(TIMES[15:], 2.0), 1.0)]),
        linalg.block_diag(np.eye(15) + 0.3, matrix("exponential", 2, TIMES[15:], np.zeros(15))),
    ),
    "any": (lambda: 2 * bd.cov.Temporal(TIMES, 2.0, groups=GAUGE), 2 * matrix("exponential", 2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_correlated_errors_and_biases_equal_dense_algebra(form):
    model, r = gauges(FORMS[form][0]), errors(FORMS[form][1])
    mean, sd, evidence, gain = exact(r)
    for method in ("lbfgs", "incremental", "dual"):
        analysis = bd.find_map(model, method=method, random_seed=0)
        np.testing.assert_allclose(analysis.point["x"], mean, atol=1e-6)
    np.testing.assert_allclose(analysis.sd("x"), sd, rtol=1e-6)
    assert analysis.log_evidence == pytest.approx(evidence, abs=1e-6)
    checks, impact = bd.diagnose(analysis), bd.observation_impact(analysis, model["x"][1])["y"]
    assert checks.two_j == pytest.approx(VALUES[KNOWN] @ np.linalg.solve(OPERATOR @ OPERATOR.T + r, VALUES[KNOWN]))
    assert checks.dfs == pytest.approx(np.trace(gain @ OPERATOR))
    np.testing.assert_allclose(impact[KNOWN], gain[1] * VALUES[KNOWN], atol=1e-7)
    assert not impact[~KNOWN].any()

    given = pm.do(model, {"x": np.zeros(7)})["y"]
    white = np.linalg.solve(np.linalg.cholesky(r), pm.draw(given, 400, random_seed=0, mode="FAST_COMPILE").T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize(("form", "method"), [("exponential", "nuts"), ("exponential", "rto"), ("soar", "pcn")])
def test_samplers_and_the_likelihood_of_each_value_given_the_rest(form, method):
    r = errors(FORMS[form][1])
    result = bd.sample(gauges(FORMS[form][0]), method=method, random_seed=0, log_likelihood=True)
    assert_moments(result.posterior["x"], *exact(r)[:2])
    misfit, joint = VALUES[KNOWN] - OPERATOR @ result.posterior["x"].values[0, 0], stats.multivariate_normal
    rest = [joint(cov=r[np.ix_(own, own)]).logpdf(misfit[own]) for own in ~np.eye(misfit.size, dtype=bool)]
    np.testing.assert_allclose(result.log_likelihood["y"][0, 0], joint(cov=r).logpdf(misfit) - np.array(rest))


@pytest.mark.parametrize("kind", SHAPES)
def test_an_unknown_time_scale(kind):
    times, groups = (TIMES, GAUGE) if kind == "exponential" else (EVEN, IN_TURN)
    model = gauges(lambda: bd.cov.Temporal(times, pt.exp(pm.Normal("log_tau", -1)), kind, groups=groups))

    def marginal(log_tau):
        return exact(errors(matrix(kind, np.exp(log_tau), times, groups)))[2] + stats.norm(-1).logpdf(log_tau)

    best = float(bd.find_map(model, integrate=["x"], random_seed=0).point["log_tau"])
    assert abs(marginal(best + 1e-4) - marginal(best - 1e-4)) / 2e-4 < 1e-2
    objective, z, step = Objective(Density.of(model, jacobian=False)), np.linspace(-1, 1, 8), np.cos(np.arange(8))
    cost, gradient = objective(z)
    remainders = [objective(z + h * step)[0] - cost - h * gradient @ step for h in (1e-4, 5e-5)]
    assert np.log2(remainders[0] / remainders[1]) == pytest.approx(2, abs=0.1)


def test_the_root_of_a_long_series_needs_no_matrix():
    rng = np.random.default_rng(0)
    times, groups, x = rng.integers(0, 900, 2500) * 1.0, rng.integers(0, 4, 2500), rng.normal(size=2500)
    correlation = bd.cov.Temporal(times, 30.0, groups=groups)
    assert_transpose(correlation.sqrt)
    np.testing.assert_allclose(correlation @ x, matrix("exponential", 30, times, groups) @ x, atol=1e-10)


BAD = {
    "values 1 and 2 .* same time": lambda: {"correlation": bd.cov.Temporal([0, 1, 1], 1.0)},
    "not positive definite": lambda: {"correlation": bd.cov.Dense(np.ones((3, 3)))},
    "working precision": lambda: {"correlation": bd.cov.Temporal([0, 1, 2], 1e5, "gaussian")},
    "there are 3 values": lambda: {"correlation": bd.cov.Temporal([0, 1], 1.0)},
    "a label for each": lambda: {"correlation": bd.cov.Temporal([0, 1, 2], 1.0, groups=[0, 1])},
    "not both": lambda: {"correlation": np.eye(3), "huber": 1.5},
    "offset .* one for each": lambda: {"offset": pm.Normal("bias", shape=2)},
    "is masked for 1": lambda: {"at": {"x": np.ma.array([0, 1, 2], mask=[0, 1, 0])}},
    "outside the grid along 'x'": lambda: {"at": {"x": pm.Data("where", [0, 1, 2.5])}},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pm.Model(), pytest.raises(bd.InputError, match=message):
        bd.observe("y", pm.Normal("x", shape=3), [1.0, 2, 3], 1.0, **BAD[message]())


@pytest.mark.parametrize("has_land", [False, True])
def test_positions_that_are_tensors(has_land):
    rng = np.random.default_rng(0)
    grid = {"time": np.arange(3.0), "lat": np.array([14.0, 11, 10, 9]), "lon": np.arange(0.0, 360, 72)}
    field, water = rng.normal(size=(3, 4, 5)), np.ones((4, 5), bool)
    water[1, 1] = not has_land
    at = {"time": [0, 0.5, 2, 1], "lat": [13.0, 9.2, 10.2, 11.7], "lon": [60.0, -20, 100, 500]}

    def predicted(u, moving=True):
        with pm.Model():
            where = at | {"lat": u[60:64], "lon": u[64:]} if moving else at
            seen = bd.observe("y", u[:60].reshape((3, 4, 5)), np.ones(4), 1, at=where, grid=grid, mask=water)
        return seen.owner.inputs[-2]

    def by_scipy(values):
        axes = grid["time"], grid["lat"], np.arange(0.0, 361, 72)
        closed = np.concatenate([values, values[..., :1]], axis=-1)
        return RegularGridInterpolator(axes, closed)((at["time"], at["lat"], np.mod(at["lon"], 360)))

    u, symbol = np.concatenate([field.ravel(), at["lat"], at["lon"]]), pt.tensor(shape=(68,))
    for found in lowered([symbol], [predicted(symbol), predicted(symbol, moving=False)])(u):
        np.testing.assert_allclose(found, by_scipy(field * water) / by_scipy(np.ones(field.shape) * water))
    assert_derivatives(predicted, u)


def drifter(speed, seen):
    """It reads a field whose value is its position, at times 1 and 2."""
    with pm.Model() as model:
        track = bd.ODE(lambda t, x, p: p["u"] + 0 * x, dt=1)(1.0, [1, 2], {"u": pm.Normal("u", *speed)}, t0=0)
        bd.observe("drifter", np.arange(6.0), seen, 0.5, at={"x": track})
    return model


def test_a_drifter_equals_its_closed_form_and_is_named_when_it_leaves():
    for method in ("lbfgs", "incremental"):
        analysis = bd.find_map(drifter((1, 0.5), [2.2, 3.4]), method=method, random_seed=0)
        assert analysis.point["u"] == pytest.approx(7 / 6) and analysis.sd("u") == pytest.approx(24**-0.5, rel=1e-5)
    named = "observation 1 of 'drifter' outside the grid along 'x'"
    with pytest.raises(bd.NumericalError, match=named):
        bd.find_map(drifter((3, 0.01), [2.2, 3.4]), random_seed=0)
    for method in ("lbfgs", "incremental"):
        with pytest.warns(bd.BayesdaWarning) as caught:
            bd.find_map(drifter((1, 0.5), [4, 7]), method=method, random_seed=0)
        assert any(named in str(warning.message) for warning in caught)
    with pytest.warns(bd.BayesdaWarning) as caught:
        bd.sample(drifter((1.9, 0.5), [2.9, 4.8]), method="am", random_seed=0)
    assert any(named in str(warning.message) for warning in caught)


@pytest.mark.parametrize("operator", [FOOTPRINTS, sparse.csc_matrix(np.triu(np.ones((2, 4))))], ids=["ragged", "even"])
def test_a_sparse_matrix_times_a_tensor(operator):
    u, x = np.random.default_rng(0).normal(size=(4, 4)), pt.tensor(shape=(4, 4))
    forms = [lambda x: operator @ x, lambda x: operator @ x[0], lambda x: x @ operator.T, lambda x: x[1] @ operator.T]
    for form, found in zip(forms, lowered([x], [form(x) for form in forms])(u), strict=True):
        np.testing.assert_allclose(found, form(u), atol=1e-14)
    assert_derivatives(forms[0], u)
    with pytest.raises(bd.InputError, match="takes 4 values"):
        operator @ x.reshape((16,))
    mixing = operator.T @ operator
    assert bd.ODE(lambda t, x, p: -(mixing @ x)).explain(np.ones(4)).startswith("fused")


def _mean(observe):
    like = xr.DataArray(np.zeros((2, 3)), {"y": [0.0, 1], "x": [0.0, 1, 2]})
    with pm.Model():
        observe(bd.Background("f", like, bd.cov.Diagonal(1.0)), like)
        return bd.find_map().point["f"].ravel()


@pytest.mark.parametrize("spelling", ["as the field", "as the values", "a matrix"])
def test_a_correlation_follows_the_values_when_they_are_paired_by_name(spelling):
    values, sea = np.arange(6.0).reshape(2, 3) ** 2, xr.DataArray(np.ones((2, 3)), dims=("y", "x"))
    upright, turned = bd.cov.Diffusion(sea, 1.0, (0.5, 1.0)), bd.cov.Diffusion(sea.T, 1.0, (1.0, 0.5))
    given = {"as the field": upright, "as the values": turned, "a matrix": turned @ np.eye(6)}[spelling]
    found = _mean(lambda field, like: bd.observe("o", field, (like + values).T, 1.0, correlation=given))
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(6) + upright @ np.eye(6), values.ravel()), atol=1e-5)


def test_rows_are_paired_by_their_labels():
    def rows(numbers):
        return xr.DataArray(numbers, {"station": ["a", "b", "c"]})

    values, sd, offset, place = rows([1.0, 2, 3]), rows([0.1, 1, 3]), rows([0, 0.5, 1]), rows([0.0, 1, 2])
    turn, times = [2, 0, 1], rows([0.0, 1, 5])
    errors = np.outer(sd, sd) * np.exp(-np.abs(times.values[:, None] - times.values))
    options = {"at": {"y": 0, "x": place[turn]}, "offset": offset[::-1], "correlation": bd.cov.Temporal(times[turn], 1)}
    found = _mean(lambda field, _: bd.observe("o", field, values, sd[turn], **options))
    np.testing.assert_allclose(found[:3], np.linalg.solve(np.eye(3) + errors, values - offset), atol=1e-5)
    with pytest.raises(bd.InputError, match="differ along .station"):
        _mean(lambda field, _: bd.observe("o", field, values, sd.assign_coords(station=[*"abd"]), **options))
    with pytest.raises(bd.InputError, match="not symmetric"):
        _mean(lambda field, _: bd.observe("o", field[0], values, 1, correlation=pm.Data("c", np.tri(3))))


@pytest.mark.parametrize("has_labels", [True, False])
def test_with_no_places_everything_follows_the_values(has_labels):
    values, turn = xr.DataArray([5.0, 1, np.nan], {"site": [*"cab"]}), [1, 2, 0]
    with pm.Model(coords={"site": [*"abc"]}):
        field = pm.Normal("f", dims="site") if has_labels else pm.Normal("f", shape=3)[[2, 0, 1]]
        bd.observe("y", field, values, (0 * values + [1, 2, 9])[turn], offset=np.array([1.0, 0, 0]))
        analysis = bd.find_map()
    np.testing.assert_allclose(analysis.point["f"], [0.2, 0, 2], atol=1e-6)
    np.testing.assert_allclose(bd.observation_impact(analysis, field.sum())["y"], [2, 0.2, 0], atol=1e-6)


@pytest.mark.parametrize("step", [1, -1])
def test_the_globe_wraps_round_in_either_direction(step):
    lon = np.arange(0, 360, 60.0)[::step]
    with pm.Model():
        bd.observe("y", pm.Normal("f", shape=6), [1.0], 1.0, at={"lon": [315.0]}, grid={"lon": lon})
        found = bd.find_map().point["f"][::step]
    np.testing.assert_allclose(found, np.array([0.25, 0, 0, 0, 0, 0.75]) / (1 + 0.25**2 + 0.75**2), atol=1e-6)
