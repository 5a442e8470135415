"""The ensemble's transform and its localisation, against dense and exact algebra."""

import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse
from scipy.linalg import sqrtm

import bayesda as bd
from bayesda.cycling._localization import footprints, sparse_correlation
from bayesda.cycling._transforms import Tapers, Weights

STILL, RNG = bd.Discrete(lambda t, x, p: x), np.random.default_rng(0)


@pytest.mark.parametrize("size", [0, 1e-6, 0.3, 1, 30, 1e3])
def test_the_transform_is_the_inverse_root_of_the_hessian(size):
    residuals, weights = size * RNG.normal(size=(6, 4)), Weights(6, Tapers(sparse.csr_array(np.ones((1, 4))), 6))
    weights.improve(residuals)
    slopes = (residuals - residuals.mean(axis=0)) / 5**0.5
    hessian, (transform,) = np.eye(6) + slopes @ slopes.T, weights.transforms
    np.testing.assert_allclose(np.linalg.inv(transform), sqrtm(hessian), atol=1e-11 * (1 + size**2))
    np.testing.assert_allclose(transform @ hessian @ transform, np.eye(6), atol=1e-11 * (1 + size**2))
    np.testing.assert_allclose(-hessian @ weights.w[0], slopes @ residuals.mean(0) / 5**0.5, atol=1e-11 * (1 + size**2))


@pytest.mark.parametrize("localization", [None, np.ones((4, 4))], ids=["global", "local"])
@pytest.mark.parametrize("window", [0, 1])
def test_errors_twelve_orders_apart(window, localization):
    cov, values, sd = 0.6 ** np.abs(np.subtract.outer(range(4), range(4))), [1.0, -0.5, 0.3, 2], [1, 1e-12, 0.5, 1e-6]
    exact = np.vectorize(Fraction, otypes=[object])
    x, p = exact(np.zeros(4)), exact(cov)
    for i in range(4):
        gain = p[i] / (p[i, i] + Fraction(sd[i]) ** 2)
        x, p = x + gain * (Fraction(values[i]) - x[i]), p - np.outer(gain, p[i])
    options = {"background": np.zeros(4), "cov": bd.cov.Dense(cov), "method": "ensemble", "localization": localization}
    result = bd.cycle(STILL, [1], [values], sd, t0=1 - window, window=window, shift=1, random_seed=0, **options)
    spread = np.sqrt(np.diag(p).astype(float))
    np.testing.assert_allclose((result["analysis"][0] - x.astype(float)) / spread, 0, atol=0.01)
    np.testing.assert_allclose(result["spread"][0], spread, rtol=0.01)


def test_the_smoother_converges_on_a_precise_nonlinear_observation():
    options = {"background": np.full(2, 25.0), "cov": bd.cov.Diagonal(0.1), "method": "ensemble", "random_seed": 0}
    result = bd.cycle(STILL, [1], [np.exp([25.05, 24.93])], 10.0, operator=pm.math.exp, t0=0, window=1, **options)
    np.testing.assert_allclose(result["analysis"][0], [25.05, 24.93], atol=1e-9)


@pytest.mark.parametrize(
    "correlation",
    [
        lambda: bd.cov.Diffusion(RNG.random((31, 23)) > 0.1, 1.0, 1.0, periodic=["x"]),
        lambda: bd.cov.Spectral(203, 1.0, 3.0),
        lambda: bd.cov.Temporal(RNG.permutation(150), 2.0),
        lambda: bd.cov.Temporal(np.r_[np.arange(297), 2.5, 50.5, 99.5], 1.0),  # far partners at a few places only
    ],
)
def test_a_correlation_is_made_sparse_whatever_its_geometry(correlation):
    own = correlation()
    dense = own @ np.eye(own.shape[0])
    np.testing.assert_allclose(sparse_correlation(own).toarray()[dense > 1e-3], dense[dense > 1e-3], atol=1e-5)


def test_footprints_take_few_calls_and_lose_nothing():
    cells, calls = RNG.integers(5000 - 71, size=300), []
    columns = (cells[:, None] + [0, 1, 70, 71]).ravel()
    matrix = sparse.csr_array(
        (RNG.uniform(0.1, 1, 1200), (np.arange(300).repeat(4), columns)), shape=(302, 5000)
    ).tolil()
    matrix[300] = 1 / 5000  # a mean of everything; and the last reads nothing
    matrix = matrix.tocsr()
    found = footprints(lambda chosen: calls.append(1) or matrix @ chosen, 5000, 302).T.toarray()
    np.testing.assert_allclose(found[:300], matrix.toarray()[:300])
    assert (found[300] > 0).all() and not found[301].any() and len(calls) < 2500


def test_observations_that_move_count_where_they_are_and_not_where_they_came_from():
    """The state shifts by three cells in a window, and each cell is independent of the others."""
    shifting, obs = (
        bd.Discrete(lambda t, x, p: x[np.arange(8) - 3]),
        pd.DataFrame({"time": [1, 1, 2], "x": [1.0, 6.5, 4]}),
    )

    def build(x0, obs, start):
        end = shifting(x0, start + [1.0], t0=start)[0]
        bd.observe("y", end, 1 + 0 * obs["x"], 1.0, at={"x": obs["x"]})
        return end

    options = {
        "background": np.zeros(8),
        "cov": bd.cov.Diagonal(1.0),
        "method": "ensemble",
        "members": 4,
        "random_seed": 0,
    }
    result = bd.assimilate(build, obs, t0=0, window=1, localization=np.eye(8), **options)
    moved = np.abs(result["initial"].values - [np.zeros(8), result["analysis"].values[0]]) > 1e-12
    assert [np.flatnonzero(own).tolist() for own in moved] == [[1, 6, 7], [4]]


def test_a_gauge_that_was_dry_counts_once_it_is_wet():
    options = {"background": np.full(3, -25.0), "cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 0, "shift": 1}
    options |= {"method": "ensemble", "operator": lambda x: pm.math.maximum(x, 0), "localization": np.eye(3)}
    result = bd.cycle(
        bd.Discrete(lambda t, x, p: x + 17), [1, 2], [[0, 0, 0], [10, 8, 11]], 1.0, random_seed=0, **options
    )
    np.testing.assert_allclose(result["analysis"][-1], [9.5, 8.5, 10])


def test_under_localization_a_parameter_learns_from_every_place():
    options = {
        "background": np.zeros(10),
        "cov": bd.cov.Diagonal(1.0),
        "t0": 0,
        "window": 0,
        "shift": 1,
        "random_seed": 0,
    }
    options |= {"method": "ensemble", "localization": np.eye(10), "params": {"F": 0.0}, "params_sd": {"F": 1.0}}
    last = bd.cycle(bd.Discrete(lambda t, x, p: x + p["F"]), [1], np.ones((1, 10)), 1.0, **options).isel(time=-1)
    np.testing.assert_allclose([last["F"], last["F_sd"] ** 2], [5 / 6, 1 / 6])


def test_the_local_filters_memory_is_linear_in_the_state():
    def peak(size):
        options = {"background": np.zeros(size), "cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 0, "shift": 1}
        options |= {"method": "ensemble", "members": 5, "localization": bd.cov.Diffusion(np.ones(size, bool), 1.0, 4.0)}
        tracemalloc.start()
        bd.cycle(STILL, [0], RNG.normal(size=(1, size)), 1.0, random_seed=0, **options)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return highest

    peak(100)
    assert peak(8000) < 5 * peak(2000)
