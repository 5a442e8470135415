"""Lengths, sizes and weights that are tensors, against the same covariances built from numbers."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.stats
import xarray as xr
from scipy.optimize import minimize
from support import assert_derivatives, assert_moments, dense, lowered

import bayesda as bd
from bayesda import cov
from bayesda.cov._base import without_variance
from bayesda.cov._roots import as_root
from bayesda.errors import BayesdaWarning, InputError

RNG = np.random.default_rng(0)
SEA = RNG.random((9, 11)) > 0.15
VOLUME = RNG.random((4, 5, 6)) > 0.15
TIMES, GROUPS = RNG.permutation(np.append(RNG.uniform(0, 30, 28), [7.0, 7.0])), RNG.integers(2, size=30)
MEMBERS = RNG.normal(size=(5, 9, 11))
MAP = np.where(SEA, RNG.uniform(0.5, 2, SEA.shape), np.nan)
LAT, LON = np.linspace(-80, 80, 9), np.arange(0, 360, 30.0)

# Each is a function of two settings.
KINDS = {
    "diffusion": lambda a, b: cov.Scaled(cov.Diffusion(SEA, (1.0, np.linspace(1, 2, 11)), a, periodic="x"), b * MAP),
    "two lengths": lambda a, b: cov.Diffusion(SEA, 1.0, (a, b)),
    "a line": lambda a, b: b * cov.Diffusion(SEA[0], 1.0, a),
    "a volume": lambda a, b: cov.Diffusion(VOLUME, 1.0, (b, a, a)),
    "gaussian": lambda a, b: cov.Spectral((9, 12), 1.0, (a, b), truncation=(3, 6)),
    "soar": lambda a, b: cov.Spectral((14, 13), 2.0, a, "soar") * b,
    "sphere": lambda a, b: b * cov.Spherical(LAT, LON, 2e6 * a, "exponential"),
    "markov": lambda a, b: cov.Separable(cov.Temporal(TIMES, a, groups=GROUPS), cov.Diagonal(b * np.arange(1.0, 3))),
    "smooth in time": lambda a, b: cov.Blocks(
        [cov.Temporal(TIMES, a, "gaussian"), cov.Temporal(TIMES, b, "soar", groups=GROUPS)]
    ),
    "hybrid": lambda a, b: cov.Hybrid(
        cov.Diffusion(SEA, 1.0, 2.0), cov.Ensemble(MEMBERS, cov.Diffusion(SEA, 1.0, a)), b / 2
    ),
    "balanced": lambda a, b: cov.Balanced(
        cov.Blocks([cov.Diffusion(SEA, 1.0, a), *[b * cov.Diffusion(SEA, 1.0, a)] * 2]),
        cov.geostrophic_balance(SEA, 1.0, 20.0),
    ),
}


@pytest.mark.parametrize("name", KINDS)
def test_the_compiled_root_has_the_matrix_of_numbers_and_its_derivatives(name, monkeypatch):
    for way_out in ("_lowering.fallback_kernel", "_linear.python_kernel"):
        monkeypatch.setattr(f"bayesda.kernels.{way_out}", None)
    settings = pt.tensor(shape=(2,))
    root = as_root(KINDS[name](settings[0], settings[1]).sqrt)
    columns = lowered([settings], [root.forward(pt.constant(np.eye(root.shape[1])))])
    for values in ([1.7, 1.1], [0.6, 1.9]):
        (transposed,), matrix = columns(values), dense(KINDS[name](*values))
        coarse = name in ("two lengths", "a volume")
        np.testing.assert_allclose(transposed.T @ transposed, matrix, atol=(1e-4 if coarse else 2e-5) * matrix.max())

    def field(u):
        return as_root(KINDS[name](u[0], u[1]).sqrt).forward(u[None, 2:])[0]

    assert_derivatives(field, np.append([1.7, 1.1], np.random.default_rng(1).normal(size=root.shape[1])), dot=1e-10)


def test_a_large_grid_keeps_its_unit_diagonal_at_short_and_long_lengths():
    y, x = np.indices((75, 80))
    water, length = (np.hypot(y - 30, x - 30) > 9) & ((x != 60) | (y < 5)), pt.tensor(shape=())
    correlation = cov.Diffusion(water, 1.0, length)
    factors = lowered([length], [correlation.normalization])
    for value in (1.3, 13.0):
        exact = cov.Diffusion(water, 1.0, value).normalization
        np.testing.assert_allclose(factors(value)[0], exact, rtol=1.5e-3)


def _observed(build, truth, noise, count, seed=0):
    rng, true = np.random.default_rng(seed), build(*truth)
    cells = rng.choice(np.flatnonzero(np.diag(dense(true)) > 0), count)
    values = (true.sqrt @ rng.normal(size=true.sqrt.shape[1]))[cells] + noise * rng.normal(size=count)
    values[::9] = np.nan
    return cells, values


def _model(build, cells, values, priors=(0.3, 0.0, -1.0), width=0.5):
    with pm.Model() as model:
        logs = pm.Normal("logs", priors, width)
        field = bd.Background("x", 0.0, build(pt.exp(logs[0]), pt.exp(logs[1])))
        bd.observe("y", field.ravel()[cells], values, pt.exp(logs[2]))
    return model


def _dense_cost(build, cells, values, priors=(0.3, 0.0, -1.0), width=0.5):
    known = ~np.isnan(values)

    def cost(logs):
        covariance = build(*np.exp(logs[:2]))
        rows = covariance.sqrt.rmatmat(np.eye(covariance.shape[0])[:, cells[known]])
        total = rows.T @ rows + np.exp(2 * logs[2]) * np.eye(known.sum())
        prior = scipy.stats.norm(priors, width).logpdf(logs).sum()
        return -scipy.stats.multivariate_normal(cov=total).logpdf(values[known]) - prior

    return cost


def _laplace(cost, near):
    mode, steps = minimize(cost, near, method="BFGS", options={"gtol": 1e-4, "eps": 1e-6}).x, 1e-2 * np.eye(3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [[sum(s * t * cost(mode + s * a + t * b) for s, t in signs) / 4e-4 for a in steps] for b in steps]
    return mode, np.linalg.inv(hessian), 1.5 * np.log(2 * np.pi) - np.linalg.slogdet(hessian)[1] / 2 - cost(mode)


@pytest.mark.parametrize(("name", "count"), [("diffusion", 60), ("diffusion", 300), ("soar", 90), ("markov", 50)])
def test_the_marginal_mode_its_spread_and_the_evidence_equal_dense_algebra(name, count):
    cells, values = _observed(KINDS[name], (2.0, 1.2), 0.3, count)
    analysis = bd.find_map(_model(KINDS[name], cells, values), integrate="x", random_seed=0, starts=1)
    mode, spread, evidence = _laplace(_dense_cost(KINDS[name], cells, values), analysis.point["logs"])
    sd = np.sqrt(np.diag(spread))
    assert analysis.probe_error == 0
    np.testing.assert_allclose((analysis.point["logs"] - mode) / sd, 0, atol=5e-3)
    np.testing.assert_allclose(analysis.sd("logs"), sd, rtol=0.02)
    assert analysis.log_evidence == pytest.approx(evidence, abs=0.03)

    known, matrix = ~np.isnan(values), dense(KINDS[name](*np.exp(analysis.point["logs"][:2])))
    total = matrix[np.ix_(cells[known], cells[known])] + np.exp(2 * analysis.point["logs"][2]) * np.eye(known.sum())
    mean = matrix[:, cells[known]] @ np.linalg.solve(total, values[known])
    np.testing.assert_allclose(analysis.point["x"].ravel(), mean, atol=1e-4)
    np.testing.assert_allclose(analysis.sd("x", draws=800), analysis.sd("x"), rtol=4.5 / np.sqrt(1600))


@pytest.mark.parametrize("noise", [0.3, 0.02])
def test_probes_state_their_error_and_the_evidence_stays_exact(noise, monkeypatch):
    def build(length, variance):
        return variance * cov.Spectral((30, 32), 1.0, length, "exponential")

    cells, values = _observed(build, (2.0, 1.2), noise, 400)
    model = _model(build, cells, values, priors=(0.3, 0.0, np.log(noise)))
    exact = bd.find_map(model, integrate="x", random_seed=0, starts=1)
    monkeypatch.setattr("bayesda.variational._field_marginal.MOST_EXACT_NUMBERS", 0)
    probed = bd.find_map(model, integrate="x", random_seed=0, starts=1)
    errors = np.abs(probed.point["logs"] - exact.point["logs"]) / exact.sd("logs")
    assert 0 < errors.max() < 3 * probed.probe_error < 1 and "probes" in repr(probed)
    np.testing.assert_allclose(probed.sd("logs"), exact.sd("logs"), rtol=0.15)
    assert probed.log_evidence == pytest.approx(exact.log_evidence, abs=0.3)
    monkeypatch.setattr("bayesda.variational._field_marginal.steering_probes", lambda effort: 1)
    corrected = bd.find_map(model, integrate="x", random_seed=0, starts=1).point["logs"]
    assert (np.abs(corrected - exact.point["logs"]) / exact.sd("logs")).max() < 3 * probed.probe_error
    assert bd.find_map(model, integrate="x", random_seed=0, starts=1, rank=400).probe_error == 0
    monkeypatch.setattr("bayesda.variational._field_marginal.MOST_FACTORISED_ONCE", 0)
    with pytest.warns(BayesdaWarning, match="16 random probes"):
        assert np.isfinite(bd.find_map(model, integrate="x", random_seed=0, starts=1).log_evidence)


def test_sample_gives_the_posterior_of_a_length():
    cells, values = _observed(lambda length: cov.Diffusion(SEA, 1.0, length), [2.0], 0.3, 40)
    with pm.Model():
        field = bd.Background("x", 0.0, cov.Diffusion(SEA, 1.0, pt.exp(pm.Normal("log", 0.5, 0.3))))
        bd.observe("y", field.ravel()[cells], values, 0.3)
        draws = bd.sample(draws=1500, chains=2, starts=1, random_seed=0).posterior["log"].values
    cost = _dense_cost(lambda length, _: cov.Diffusion(SEA, 1.0, length), cells, values, (0.5, 0, 0), 0.3)
    logs = np.linspace(-0.9, 1.9, 57)
    weights = scipy.special.softmax([-cost([log, 0, np.log(0.3)]) for log in logs])
    assert_moments(draws, weights @ logs, np.sqrt(weights @ logs**2 - (weights @ logs) ** 2))


def test_data_as_a_length_is_followed_everywhere():
    values = RNG.normal(size=11)
    with pm.Model() as model:
        correlation = cov.Spectral(11, 1.0, pm.Data("length", 1.0), "exponential")
        bd.observe("y", bd.Background("x", 0.0, correlation), values, 0.5, correlation=correlation)
        for length in (1.0, 3.0):
            pm.set_data({"length": length})
            matrix = dense(cov.Spectral(11, 1.0, length, "exponential"))
            np.testing.assert_allclose(dense(correlation), matrix, atol=1e-9)
            evidence = scipy.stats.multivariate_normal(cov=1.25 * matrix).logpdf(values)
            assert bd.find_map().log_evidence == pytest.approx(evidence, abs=1e-5)
    assert bd.find_map(cloudpickle.loads(cloudpickle.dumps(model))).point["x"] == pytest.approx(values / 1.25)


def test_pymcs_own_backends_evaluate_it():
    with pm.Model() as model:
        field = bd.Background("x", 0.0, cov.Diffusion(SEA, 1.0, pm.LogNormal("length", 0.5, 0.3)))
        pm.Normal("y", field[4, 4], 0.5, observed=1.0)
    point = {"length_log__": np.array(0.7), "x_control": RNG.normal(size=SEA.size)}
    expected = (cov.Diffusion(SEA, 1.0, np.exp(0.7)).sqrt @ point["x_control"]).reshape(SEA.shape)[4, 4]
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    for mode in ("FAST_COMPILE", "NUMBA"):
        logp = copy.compile_logp([copy["y"]], mode=mode)(point)
        assert logp == pytest.approx(scipy.stats.norm(expected, 0.5).logpdf(1.0), abs=1e-4)


def test_settings_that_cannot_serve_are_named():
    with pm.Model():
        unknown = pm.LogNormal("length", np.log(1e-2), 0.1)
        correlation = cov.Diffusion(SEA, 1.0, unknown)
        pm.Normal("y", bd.Background("x", 0.0, correlation)[4, 4], 0.5, observed=1.0)
        with pytest.warns(BayesdaWarning, match="beyond what its grid resolves, which is 0.3 to"):
            bd.find_map(integrate="x", starts=1)
        with pytest.raises(InputError, match="depends on an unknown"):
            cov.single_observation(correlation, (4, 4))
        with pytest.raises(InputError, match="for one length"):
            cov.Diffusion(SEA, 1.0, unknown, normalization=10)
        with pytest.raises(InputError, match="positive"):
            cov.Spectral(8, 1.0, pm.Data("negative", -1.0))
        with pytest.raises(InputError, match=r"in \[0, 1\]"):
            cov.Hybrid(correlation, correlation, pm.Data("weight", 1.5))
        with pytest.raises(InputError, match="one number"):
            pm.LogNormal("factors", shape=3) * correlation
    with pytest.warns(BayesdaWarning, match="same unit"):
        cov.Diffusion(SEA, 1e4, 30.0)


@pytest.mark.parametrize("kind", ["gaussian", "soar", "exponential"])
@pytest.mark.parametrize("length", [0.4, 1.2, 14.0])
def test_a_spectral_correlation_is_the_sum_over_all_its_images(kind, length):
    y, x = np.ix_(np.arange(-640, 640), np.arange(-640, 640))
    r = np.hypot(y, 0.8 * x) / length
    values = {"gaussian": np.exp(-(r**2) / 2), "soar": (1 + r) * np.exp(-r), "exponential": np.exp(-r)}[kind]
    wrapped = values.reshape(80, 16, 128, 10).sum(axis=(0, 2))
    with pm.Model():
        for given in (length, pm.Data("length", length)):
            column = cov.single_observation(cov.Spectral((16, 10), (1.0, 0.8), given, kind), (0, 0))
            np.testing.assert_allclose(column, wrapped / wrapped[0, 0], atol=1e-9)


@pytest.mark.parametrize("as_members", [False, True])
def test_draws_after_integrating_keep_to_precise_data(as_members):
    values = np.sin(np.arange(0, 30, 3.0))
    with pm.Model():
        size = pm.LogNormal("size", 0.5, 0.5)
        correlation = size * cov.Diagonal(np.ones(30)) if as_members else cov.Diffusion(np.ones(30), 1.0, size)
        pm.Normal("y", bd.Background("x", 0.0, correlation)[::3], 0.01, observed=values)
        draws = bd.find_map(integrate="x", starts=1).sample(600, random_seed=0).posterior["x"].values[..., ::3]
    assert_moments(draws, values, 0.01)


def test_data_keep_their_labels_and_conditions_and_leave_a_fit_alone():
    like = xr.DataArray(np.ones((3, 3), bool), {"y": [0, 1, 2], "x": [5, 6, 7]})
    numbers = np.arange(1.0, 10).reshape(3, 3)
    with pm.Model(coords={dim: like[dim].values for dim in "xy"}):
        turned = pm.Data("turned", numbers.T, dims=("x", "y"))
        correlation = cov.Scaled(cov.Diffusion(like, 1.0, pm.Data("length", 1.0)), 2 * turned)
        np.testing.assert_allclose(np.diag(dense(correlation)), 4 * numbers.ravel() ** 2, rtol=1e-4)
        path = bd.Discrete(lambda t, x, p: x)(bd.Background("state", turned, correlation), [1], t0=0)
        bd.observe("seen", path[0], 3 * numbers, 1e-3, offset=turned)
        analysis = bd.find_map()
        np.testing.assert_allclose(analysis.point["state"], 2 * numbers, atol=1e-3)
        assert analysis.history["J"].iloc[0] == pytest.approx((numbers**2).sum() / 2e-6)
        pm.set_data({"length": 2.5})
        np.testing.assert_allclose(bd.forecast(analysis, [2], members=20)["mean"][0], 2 * numbers, atol=1e-2)
        for bad, message in (({"length": -1.0}, "positive"), ({"length": 1.0, "turned": -numbers}, "negative")):
            pm.set_data(bad)
            with pytest.raises(InputError, match=message):
                bd.find_map()


def test_diagnostics_hold_what_was_learnt():
    values, times = np.sin(np.arange(12) / 2) + 0.1 * np.cos(np.arange(12.0) ** 2), np.arange(12.0)
    with pm.Model():
        size, tau = pm.LogNormal("size"), pm.LogNormal("tau")
        field = bd.Background("x", 0.0, size * cov.Temporal(times, 3.0, "soar"))
        bd.observe("y", field, values, 0.2, correlation=cov.Temporal(times, tau))
        analysis = bd.find_map(integrate="x", starts=1)
    prior = analysis.point["size"] * dense(cov.Temporal(times, 3.0, "soar"))
    gain = prior @ np.linalg.inv(prior + 0.04 * dense(cov.Temporal(times, float(analysis.point["tau"]))))
    np.testing.assert_allclose(bd.observation_impact(analysis, field[3])["y"], gain[3] * values, atol=1e-6)
    assert bd.diagnose(analysis).dfs == pytest.approx(np.trace(gain), abs=1e-5)


def test_a_control_alone_is_refused_once_its_covariance_has_changed():
    with pm.Model():
        field = bd.Background("x", np.zeros(2), cov.Diagonal(pm.Data("sd", 1.0)))
        pm.Normal("y", bd.Discrete(lambda t, x, p: x)(field, [1], t0=0), 0.5, observed=[[1, 1]])
        posterior = bd.sample(var_names=["x_control"], random_seed=0)
        pm.set_data({"sd": 3.0})
        with pytest.raises(InputError, match="Have 'x' among var_names"):
            bd.forecast(posterior, [2])


@pytest.mark.parametrize("name", ["diffusion", "hybrid", "balanced", "a wider ensemble"])
def test_land_is_the_same_as_with_numbers(name):
    build = KINDS.get(name, lambda a, b: cov.Hybrid(cov.Diffusion(SEA, 1.0, a), cov.Ensemble(MEMBERS), b / 2))
    with pm.Model():
        for settings in ((pm.Data("a", 2.0), pm.Data("b", 1.0)), pm.LogNormal("unknown", 0, 0.1, shape=2)):
            found = without_variance(build(settings[0], settings[1]))
            np.testing.assert_array_equal(found, np.diag(dense(build(2.0, 1.0))) == 0)
