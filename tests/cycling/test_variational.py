import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesda as bd
from bayesda.kernels import _machine as machine

M = np.array([[0.9, 0.3, 0], [-0.3, 0.9, 0.1], [0, 0.1, 0.8]])
SYSTEM, B = bd.Discrete(lambda t, x, p: pt.dot(M, x) + 0.1 * t), 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
TIMES = np.arange(9.0)
VALUES = np.random.default_rng(0).normal(size=(9, 3))
VALUES[[1, 4, 5]], VALUES[[2, 7], 1:] = np.nan, np.nan  # three, then none, then one
COMMON = {"background": np.zeros(3), "cov": bd.cov.Dense(B), "t0": 0, "tolerance": 1e-8}


def by_hand(window, shift):
    x, used, ends = np.zeros(3), -1, []
    for start in range(0, 100, shift):
        seen = [
            (t, i) for t in range(used + 1, min(9, start + window + 1)) for i in range(3) if np.isfinite(VALUES[t, i])
        ]
        g = np.array([np.linalg.matrix_power(M, t - start)[i] for t, i in seen]).reshape(-1, 3)
        d = np.array([VALUES[t, i] - SYSTEM.simulate(x, [t], t0=start)[0, i] for t, i in seen])
        x = x + B @ g.T @ np.linalg.solve(g @ B @ g.T + 0.25 * np.eye(len(g)), d)
        ends.append(SYSTEM.simulate(x, [start + window], t0=start)[0])
        x, used = SYSTEM.simulate(x, [start + shift], t0=start)[0], start + window
        if used >= 8:
            return ends
    return None


@pytest.mark.parametrize(("window", "shift"), [(0, 1), (1, 1), (3, 3), (4, 1), (3, 2)])
def test_windows_of_any_length_and_shift_count_each_observation_once(window, shift):
    result = bd.cycle(SYSTEM, TIMES, VALUES, 0.5, window=window, shift=shift, **COMMON)
    np.testing.assert_allclose(result["analysis"], by_hand(window, shift), atol=1e-7)
    assert result["observations"].sum() == np.isfinite(VALUES).sum()


def test_ragged_lists_and_nothing_compiles_twice(monkeypatch):
    expected, compiled, module = bd.cycle(SYSTEM, TIMES, VALUES, 0.5, window=2, **COMMON), [], machine.Module
    monkeypatch.setattr(machine, "Module", lambda *given: compiled.append(1) or module(*given))
    seen = np.isfinite(VALUES)
    values, operators = [row[kept] for row, kept in zip(VALUES, seen, strict=True)], [np.eye(3)[kept] for kept in seen]
    bd.cycle(SYSTEM, TIMES[:4], values[:4], 0.5, operator=operators[:4], window=2, **COMMON)
    for_two_windows = len(compiled)
    xr.testing.assert_allclose(bd.cycle(SYSTEM, TIMES, values, 0.5, operator=operators, window=2, **COMMON), expected)
    assert len(compiled) == 2 * for_two_windows


def test_a_covariance_as_sd_is_that_of_each_times_errors():
    result, seen = (
        bd.cycle(SYSTEM, [0], VALUES[:1] * [1, np.nan, 1], bd.cov.Dense(B**2), window=0, shift=1, **COMMON),
        [0, 2],
    )
    expected = B[:, seen] @ np.linalg.solve((B + B**2)[np.ix_(seen, seen)], VALUES[0, seen])
    np.testing.assert_allclose(result["analysis"][0], expected, atol=1e-7)


def test_one_window_with_a_nonlinear_operator_equals_find_map():
    def operator(x):
        return pt.stack([x[0] + 0.2 * x[1] ** 2, pt.tanh(x[2])])

    result = bd.cycle(SYSTEM, [1, 3], VALUES[[0, 3], :2], [0.5, 0.3], operator=operator, window=3, **COMMON)
    with pm.Model():
        path = SYSTEM(bd.Background("x0", 0.0, COMMON["cov"]), [1, 3], t0=0)
        pm.Normal("y", pt.stack([operator(path[0]), operator(path[1])]), [0.5, 0.3], observed=VALUES[[0, 3], :2])
        np.testing.assert_allclose(result["initial"][0], bd.find_map(starts=1).point["x0"], atol=1e-6)


def test_a_large_ensemble_has_the_kalman_filters_spread():
    count = 400
    result = bd.cycle(
        SYSTEM, TIMES[:4], VALUES[:4], 0.5, window=0, shift=1, members=count, ensemble_weight=1, random_seed=0, **COMMON
    )
    p = B
    for row, spread in zip(VALUES[:4], result["spread"].values, strict=True):
        p = np.linalg.inv(np.linalg.inv(p) + np.diag(np.isfinite(row) / 0.25))
        np.testing.assert_allclose(spread, np.sqrt(np.diag(p)), rtol=4 / (2 * count) ** 0.5)
        p = M @ p @ M.T


def test_members_on_other_processes_give_the_same_and_inflation_widens():
    options = COMMON | {"window": 4, "members": 3, "random_seed": 0}
    local = bd.cycle(SYSTEM, TIMES, VALUES, 0.5, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        xr.testing.assert_equal(bd.cycle(SYSTEM, TIMES, VALUES, 0.5, executor=executor, **options), local)
    np.testing.assert_allclose(
        bd.cycle(SYSTEM, TIMES, VALUES, 0.5, inflation=1.5, **options)["spread"][0], 1.5 * local["spread"][0]
    )


def test_lost_observations_and_unconverged_windows_are_reported():
    with pytest.raises(bd.InputError, match="between two windows"):
        bd.cycle(SYSTEM, TIMES, VALUES, 0.5, window=1, shift=3, **COMMON)
    with pytest.warns(bd.BayesdaWarning, match="windows did not converge"):
        assert not bd.cycle(SYSTEM, TIMES, VALUES, 0.5, window=3, max_iterations=1, inner_iterations=1, **COMMON)[
            "converged"
        ].all()
