"""Ensembles, learnt parameters and model errors, against the Kalman filter of a linear problem."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.linalg import block_diag

import bayesda as bd

M, PUSH = np.array([[0.9, 0.3, 0], [-0.3, 0.9, 0.1], [0, 0.1, 0.8]]), np.array([1.0, 0, -0.5])
SYSTEM = bd.Discrete(lambda t, x, p: pt.dot(M, x) + p["push"] * PUSH)
B, Q = 0.5 ** np.abs(np.subtract.outer(range(3), range(3))), np.diag([0.1, 0.2, 0.05])
TIMES, VALUES = np.arange(9.0), np.random.default_rng(0).normal(size=(9, 3))
VALUES[[1, 4]], VALUES[[2, 7], 1:] = np.nan, np.nan
COMMON = {"background": np.zeros(3), "cov": bd.cov.Dense(B), "t0": 0, "params": {"push": 0.2}, "random_seed": 0}
LEARNING = {"params_sd": {"push": 0.7}, "model_error_cov": bd.cov.Dense(Q)}


def stepped(x, start, end, p):
    for _ in range(round(end - start)):
        x = M @ x + p["push"] * PUSH
    return x


def kalman(learns):
    """The means and the covariances of the state with the parameter, at each time."""
    step, found = np.block([[M, PUSH[:, None]], [np.zeros(3), 1]]), []
    x, p = np.array([0, 0, 0, 0.2]), block_diag(B, 0.49 * learns)
    for row in VALUES:
        h = np.eye(3, 4)[np.isfinite(row)]
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + 0.25 * np.eye(len(h)))
        x, p = x + gain @ (row[np.isfinite(row)] - h @ x), p - gain @ h @ p
        found.append((x, p))
        x, p = step @ x, step @ p @ step.T + block_diag(Q, 0) * learns
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("model", [SYSTEM, stepped], ids=["system", "function"])
@pytest.mark.parametrize(("window", "shift"), [(0, 1), (2, 2), (4, 1)])
@pytest.mark.parametrize("learns", [False, True])
def test_the_ensemble_equals_the_kalman_filter(model, window, shift, learns):
    options = COMMON | (LEARNING if learns else {}) | {"members": 20 if learns else 4}
    result = bd.cycle(model, TIMES, VALUES, 0.5, method="ensemble", window=window, shift=shift, **options)
    means, covariances = (own[result["time"].values.astype(int)] for own in kalman(learns))
    sds = np.sqrt(np.einsum("tii->ti", covariances))
    np.testing.assert_allclose(result["analysis"], means[:, :3], atol=1e-9)
    np.testing.assert_allclose(result["spread"], sds[:, :3], atol=1e-9)
    np.testing.assert_allclose(np.cov(result["ensemble"].T), covariances[-1, :3, :3], atol=1e-9)
    if learns:
        np.testing.assert_allclose([result["push"], result["push_sd"]], [means[:, 3], sds[:, 3]], atol=1e-9)


def test_one_long_window_of_weak_4dvar_ends_at_the_kalman_filter():
    result = bd.cycle(SYSTEM, TIMES, VALUES, 0.5, window=8, tolerance=1e-8, **COMMON, **LEARNING).isel(time=0)
    mean, covariance = (own[-1] for own in kalman(True))
    np.testing.assert_allclose([*result["analysis"], result["push"]], mean, atol=1e-7)
    assert result["push_sd"] == pytest.approx(covariance[3, 3] ** 0.5, rel=1e-4)


@pytest.mark.parametrize("method", ["4dvar", "ensemble"])
def test_the_innovations_statistics(method):
    result = bd.cycle(SYSTEM, TIMES, VALUES, 0.5, window=0, shift=1, method=method, **COMMON).dropna("time")
    before, after = (
        (VALUES[result["time"].values.astype(int)] - result[name]) / 0.5 for name in ("background", "analysis")
    )
    expected = [before, before**2, after**2, before * after]
    found = [
        result["innovation_mean"],
        result["innovation_rms"] ** 2,
        result["residual_rms"] ** 2,
        result["desroziers"],
    ]
    np.testing.assert_allclose(found, np.nanmean(expected, axis=2), atol=1e-12)


@pytest.mark.parametrize("operator", [None, np.eye(3), lambda x: 1 * x, lambda x: np.array([float(own) for own in x])])
def test_each_place_has_the_kalman_analysis_with_tapered_observations(operator):
    options = COMMON | {"method": "ensemble", "members": 4, "localization": B**2, "operator": operator}
    found = bd.cycle(SYSTEM, [0], VALUES[:1], 0.5, window=0, shift=1, **options)["analysis"][0]
    expected = [(B @ np.linalg.solve(B + np.diag(0.25 / B[i] ** 2), VALUES[0]))[i] for i in range(3)]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("model", [SYSTEM, lambda x, start, end, p: 0.9 * x + p["push"]], ids=["system", "function"])
def test_members_on_other_processes_give_the_same(model):
    options = COMMON | LEARNING | {"method": "ensemble", "members": 3, "window": 4}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        remote = bd.cycle(model, TIMES, VALUES, 0.5, executor=executor, **options)
    xr.testing.assert_allclose(remote, bd.cycle(model, TIMES, VALUES, 0.5, **options), atol=1e-12)


def test_an_ensemble_that_has_lost_the_truth_says_so():
    system, times = bd.dynamics.lorenz96(), np.arange(200) * 0.05
    truth = system.simulate(np.cos(np.arange(40) ** 2) * 4, times, t0=0)
    with pytest.warns(bd.BayesdaWarning, match="lost the truth"):
        options = {"background": truth[0], "cov": bd.cov.Diagonal(1.0), "members": 5, "random_seed": 0}
        bd.cycle(system, times, truth, 1.0, t0=0, window=0, shift=0.05, method="ensemble", **options)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (stepped, {}, "no adjoint"),
        (SYSTEM, {"params_sd": {"pull": 1}}, "first guess"),
        (SYSTEM, {"params_sd": {"push": 0}}, "positive"),
        (lambda x, start, end, p: x[:2], {"method": "ensemble"}, "shape"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.cycle(model, TIMES, VALUES, 0.5, window=2, **COMMON, **options)
