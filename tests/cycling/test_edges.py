"""What lies on the edge between two windows, or two runs, counts once."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayesda as bd

STILL = bd.ODE(lambda t, x, p: 0 * x)


def run(build, obs, **options):
    usual = {"background": np.zeros(1), "cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 1, "random_seed": 0}
    return bd.assimilate(build, pd.DataFrame(obs), **usual | options)


def constant(sd=1.0):
    def build(x0, obs, start):
        pm.Normal("y", x0[0], obs["sd"] if sd is None else sd, observed=obs["y"])
        return x0

    return build


def dosed(system, window, events):
    def build(x0, obs, start):
        pm.Normal("y", 0 * x0[0], 1.0, observed=obs["y"])
        return system(x0, start + np.array([window]), t0=start, events=events(start))[0]

    return build


@pytest.mark.parametrize(("t0", "window"), [(0, 1.0), (0, 0.1), (2460000.5, 1 / 24)])
@pytest.mark.parametrize("kind", ["adaptive", "discrete"])
def test_a_dose_on_an_edge_is_given_once(kind, t0, window):
    system = STILL if kind == "adaptive" else bd.Discrete(lambda t, x, p: 1.0 * x, dt=window)
    times = t0 + np.arange(13) / (1 / window)  # rounded otherwise than the windows' starts
    build = dosed(system, window, lambda start: [bd.Event(times, np.ones((13, 1)))])
    result = run(build, {"time": times[1:], "y": 1.0}, t0=t0, window=window)
    np.testing.assert_allclose(result["analysis"][:, 0], np.arange(2, 14))


def test_a_dose_at_each_start_is_given_each_time():
    result = run(dosed(STILL, 1.0, lambda start: [bd.Event(start, [1.0])]), {"time": [1, 2, 3], "y": 1.0})
    np.testing.assert_allclose(result["analysis"][:, 0], [1, 2, 3])


def test_a_condition_must_read_the_state():
    obs, rising = {"time": [1, 2, 3], "y": 1.0}, bd.ODE(lambda t, x, p: 1 + 0 * x)
    with pytest.raises(bd.InputError, match="Give the Event its times"):
        run(dosed(STILL, 1.0, lambda start: [bd.Event(lambda t, x, p: t - 2, [1.0])]), obs)
    result = run(dosed(rising, 1.0, lambda start: [bd.Event(lambda t, x, p: x[0] - 1.5, [10.0])]), obs)
    np.testing.assert_allclose(result["analysis"][:, 0], [1, 12, 13], rtol=1e-5)


@pytest.mark.parametrize(("t0", "window", "dtype"), [(2460000.5, 1 / 24, float), (1.7e9, 0.1, float), (0, 0.1, "f4")])
def test_a_row_on_an_edge_is_in_the_window_that_ends_there(t0, window, dtype):
    times = (t0 + window * np.arange(1, 21)).astype(dtype)
    result = run(constant(), {"time": times, "y": 1.0}, t0=t0, window=window)
    np.testing.assert_array_equal(result["observations"], np.ones(20))
    usual = {"background": np.zeros(1), "cov": bd.cov.Diagonal(1.0), "t0": t0, "window": window}
    np.testing.assert_array_equal(bd.cycle(STILL, times, np.ones((20, 1)), 1.0, **usual)["observations"], np.ones(20))


def test_a_late_row_at_a_stored_time_is_refused(tmp_path):
    options = {"window": 2, "checkpoint": tmp_path / "cycle.sqlite"}
    run(constant(), {"time": [1, 2, 3, 4], "y": 0.0}, **options)
    with pytest.raises(bd.InputError, match="other observations"):
        run(constant(), {"time": [4, 5, 6], "y": [2.0, 0, 0]}, **options)


@pytest.mark.parametrize("times", [[1, 0.5], [0.5, 1, 2]], ids=["unsorted", "uneven"])
def test_an_sd_beside_the_table_is_refused(times):
    with pytest.raises(bd.InputError, match="Make it a column"):
        run(constant(np.array([0.1, 10])), {"time": times, "y": 1.0})


def test_an_sd_in_the_table_follows_its_row():
    result = run(constant(None), {"time": [1, 0.5], "y": [1.0, -1], "sd": [0.1, 10]})
    assert result["analysis"].item() == pytest.approx((100 - 0.01) / (1 + 100 + 0.01))


def test_a_lockout_is_seen_with_one_value_a_window():
    y = np.random.default_rng(0).normal(size=200) + 30 * (np.arange(200) >= 185)
    with pytest.warns(bd.BayesdaWarning, match="were rejected"):
        run(constant(), {"time": np.arange(1, 201), "y": y}, max_departure=4, method="ensemble", members=5)


@pytest.mark.parametrize("text", [["101", "-", "102.5"], ["1,5", "2,5", "3,5"], ["1", "2", "3"]])
def test_numbers_as_text_are_not_taken_for_labels(text):
    with pytest.raises(bd.InputError, match="holds numbers as text"):
        run(constant(), {"time": [1, 2, 3], "y": text})


@pytest.mark.parametrize("how", [{}, {"method": "ensemble", "members": 5}], ids=["4dvar", "ensemble"])
def test_a_revised_forcing_in_the_last_stored_window_needs_its_rows(tmp_path, how):
    def forced(rates):
        def build(x0, obs, start):
            rate = bd.Forcing(np.arange(5), rates, "step")
            end = bd.Discrete(lambda t, x, p: x + p["rate"])(x0, start + [1.0], {"rate": rate}, t0=start)[0]
            pm.Normal("y", end[0], 1.0, observed=obs["y"])
            return end

        return build

    obs, stored = (
        pd.DataFrame({"time": [1, 2, 3, 4], "y": [1.0, 3, 6, 10]}),
        how | {"checkpoint": tmp_path / "c.sqlite"},
    )
    run(forced([1, 2, 3, 4, 4]), obs[:3], **stored)
    with pytest.raises(bd.InputError, match="Give that window's rows again"):
        run(revised := forced([1, 2, 7, 4, 4]), obs[3:], **stored)
    np.testing.assert_allclose(run(revised, obs[2:], **stored)["analysis"], run(revised, obs, **how)["analysis"])
