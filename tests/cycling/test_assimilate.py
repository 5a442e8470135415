"""`assimilate` on a linear problem with scattered observations, against dense algebra and `find_map`."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from types import FunctionType

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.linalg import block_diag

import bayesda as bd
from bayesda.kernels import _machine as machine

M = np.array([[0.9, 0.3, 0], [-0.3, 0.9, 0.1], [0, 0.1, 0.8]])
SYSTEM, B = bd.Discrete(lambda t, x, p: pt.dot(M, x) + 0.1 * t), 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
RNG = np.random.default_rng(0)
# Out of order, with rows at t0 and on edges, none from 4 to 8, and a missing value that has no place or sd either.
OBS = pd.DataFrame({"time": [3.0, 0, 2, 9, 1, 2, 4, 10, 12, 2, 9, 11], "x": RNG.uniform(0, 2, 12)})
OBS = OBS.assign(y=RNG.normal(size=12) + 0.3 * OBS["time"], sd=RNG.uniform(0.4, 0.8, 12), gauge=list("abbaabababba"))
OBS.loc[5, ["y", "x", "sd"]] = np.nan
COMMON = {"background": np.zeros(3), "cov": bd.cov.Dense(B), "t0": 0, "tolerance": 1e-9, "random_seed": 0}
ENSEMBLE = {"method": "ensemble", "members": 12}
METHODS = pytest.mark.parametrize("how", [{}, ENSEMBLE], ids=["4dvar", "ensemble"])


def builder(window=2, shift=None, **options):
    def build(x0, obs, start):
        path = SYSTEM(x0, start + np.arange(max(window, shift or 0) + 1.0), t0=start)
        given = {name: own(obs) if isinstance(own, FunctionType) else own for name, own in options.items()}
        at = {"step": obs["time"] - start, "x": obs["x"]}
        bd.observe("y", path, obs["y"], given.pop("sd", obs["sd"]), at=at, **given)
        return path[window] if shift is None else (path[window], path[shift])

    return build


def run(obs=OBS, window=2, shift=None, observing=None, **options):
    return bd.assimilate(builder(window, shift, **observing or {}), obs, window=window, shift=shift, **COMMON | options)


def by_hand(obs, window=2, shift=2, keeps=False, correlation=None, bias=0.0, noise=0.0):
    """The state and a bias at each window's end, with their sd. If it `keeps` the covariance, it is Kalman's filter."""
    x, first, found, used = np.zeros(4), block_diag(B, bias**2), [], -1
    p, known = first, obs.dropna(subset="y")
    departures = np.full((2, len(obs)), np.nan)
    for start in range(0, int(obs["time"].max()) - window + shift, shift):

        def carried(x, steps, start=start):
            state = SYSTEM.simulate(x[:3], [start + steps], t0=start)[0]
            return np.append(state, x[3]), block_diag(np.linalg.matrix_power(M, steps), 1)

        rows = known[(known["time"] > used) & (known["time"] <= start + window)]
        h = [np.append(np.clip(1 - abs(np.arange(3) - place), 0, 1), 1) for place in rows["x"]]
        runs = [carried(x, int(time) - start) for time in rows["time"]]
        g = np.reshape([own @ step for own, (_, step) in zip(h, runs, strict=True)], (-1, 4))
        d = rows["y"].to_numpy() - [own @ state for own, (state, _) in zip(h, runs, strict=True)]
        c = np.eye(len(g)) if correlation is None else correlation[np.ix_(rows.index, rows.index)]
        gain = p @ g.T @ np.linalg.inv(g @ p @ g.T + c * np.outer(rows["sd"], rows["sd"]))
        x, p, departures[:, rows.index] = x + gain @ d, p - gain @ g @ p, [d, d - g @ gain @ d]
        end, step = carried(x, window)
        found.append([end, np.sqrt(np.diag(step @ p @ step.T))])
        (x, step), used = carried(x, shift), start + window
        p = step @ p @ step.T if keeps else block_diag(B, p[3, 3])
        p = p + np.diag([noise**2 * shift] * 3 + [0])
    return *np.swapaxes(found, 0, 1), departures


@METHODS
@pytest.mark.parametrize(("window", "shift"), [(2, None), (0, 1), (3, 1)])
def test_scattered_observations_each_count_once_and_give_kalmans_answer(how, window, shift):
    result = run(window=window, shift=shift, **how)
    means, sds, departures = by_hand(OBS, window, shift or window, keeps=bool(how))
    np.testing.assert_allclose(result["analysis"], means[:, :3], atol=1e-8)
    np.testing.assert_allclose(
        [result["y_background_departure"], result["y_analysis_departure"]], departures, atol=1e-8
    )
    np.testing.assert_array_equal(result["y_weight"], OBS["y"].notna())
    assert result["observations"].sum() == 11 and (result["observations"] == 0).any()
    if how:
        np.testing.assert_allclose(result["spread"], sds[:, :3], atol=1e-8)


@METHODS
def test_a_carried_unknown_and_a_model_error(how):
    observing = {"offset": lambda obs: pm.Normal("bias", 0, 0.7)}
    result = run(observing=observing, carry="bias", model_error_cov=bd.cov.Diagonal(0.3), **how)
    means, sds, _ = by_hand(OBS, keeps=bool(how), bias=0.7, noise=0.3)
    np.testing.assert_allclose(np.column_stack([result["analysis"], result["bias"]]), means, atol=1e-6)
    np.testing.assert_allclose(result["bias_sd"], sds[:, 3], atol=1e-6)


@METHODS
def test_an_unknown_that_is_not_carried_is_an_error_that_a_windows_rows_share(how):
    obs = OBS.assign(sd=0.5)
    result = run(obs, observing={"offset": lambda obs: pm.Normal("bias", 0, 0.5)}, **how)
    np.testing.assert_allclose(
        result["analysis"], by_hand(obs, keeps=bool(how), correlation=np.eye(12) + 1)[0][:, :3], atol=1e-7
    )


APART, TOGETHER = np.abs(np.subtract.outer(*[OBS["x"].fillna(9).to_numpy()] * 2)), OBS["gauge"].to_numpy(str)
TOGETHER = TOGETHER[:, None] == TOGETHER
CORRELATIONS = {
    "markov": (bd.cov.Temporal(OBS["x"].fillna(9), 2.0, groups=OBS["gauge"]), np.exp(-APART / 2) * TOGETHER),
    "matrix": (np.exp(-APART / 2) + np.eye(12), np.exp(-APART / 2) + np.eye(12)),
    "columns": (lambda obs: bd.cov.Temporal(obs["x"], 2.0, groups=obs["gauge"]), np.exp(-APART / 2) * TOGETHER),
    "tensor": (lambda obs: pt.exp(-abs(obs["x"][:, None] - obs["x"]) / 2), np.exp(-APART / 2)),
}


@pytest.mark.parametrize(("kind", "how"), [("markov", {}), ("matrix", ENSEMBLE), ("tensor", {}), ("columns", {})])
def test_correlated_errors_leave_out_padding_and_missing_values(kind, how):
    result = run(observing={"correlation": CORRELATIONS[kind][0]}, **how)
    expected = by_hand(OBS, keeps=bool(how), correlation=CORRELATIONS[kind][1])[0]
    np.testing.assert_allclose(result["analysis"], expected[:, :3], atol=1e-7)


def with_huber(predicted, obs):
    bd.observe("y", predicted, obs["y"], 0.1, huber=1.5)


def with_counts(predicted, obs):
    pm.Poisson("n", pm.Gamma("rate", 4, 2) * pt.exp(predicted / 3), observed=obs["n"])


def with_an_unknown_sd(predicted, obs):
    pm.StudentT("y", 4, mu=predicted, sigma=pm.LogNormal("sd", 0, 0.5), observed=obs["y"])


@pytest.mark.parametrize("likelihood", [with_huber, with_counts, with_an_unknown_sd])
def test_a_padded_window_is_the_find_map_of_its_rows(likelihood):
    obs = OBS.dropna().assign(cell=np.arange(11) % 3, n=np.arange(11) % 4)

    def build(x0, obs, start):
        path = SYSTEM(x0, start + np.arange(7.0), t0=start)
        likelihood(path[pt.as_tensor(obs["time"] - start).astype(int), obs["cell"]], obs)
        return path[-1]

    result = bd.assimilate(build, obs, window=6, **COMMON | {"tolerance": 1e-7, "max_iterations": 200})
    with pm.Model():
        rows = {name: column.to_numpy() for name, column in obs[obs["time"] > 6].items()}
        build(bd.Background("x0", result["analysis"][0].values, COMMON["cov"]), rows, 6.0)
        analysis = bd.find_map(starts=1)
    np.testing.assert_allclose(result["initial"][1], analysis.point["x0"], atol=1e-5)
    assert result["cost"][1] == pytest.approx(analysis.cost, abs=1e-6)


def test_an_ensemble_with_hubers_errors_finds_the_same_minimum():
    first, second = (
        run(OBS[OBS["time"] <= 4], 4, observing={"sd": 0.1, "huber": 1.0}, max_iterations=500, **how)
        for how in ({}, ENSEMBLE)
    )
    assert first["downweighted"] > 0
    for name in ("analysis", "y_weight", "cost"):
        np.testing.assert_allclose(first[name], second[name], atol=1e-6)


def test_runs_to_the_rows_own_times_are_compiled_once(monkeypatch):
    """The windows' runs differ a hundredfold in their numbers of steps."""
    system = bd.ODE(lambda t, x, p: -0.1 * x + pt.cos(t), dt=0.01)
    obs = pd.DataFrame({"time": [0.01, 0.02, 0.03, 3.7, 4.2, 5.9, 11.3], "y": np.cos(np.arange(7.0))})
    calls, compiled, module = [], [], machine.Module

    def build(x0, obs, start):
        calls.append(1)
        pm.Normal("y", system(x0, obs["time"], t0=start)[:, 0], 0.5, observed=obs["y"])
        return system(x0, [2.0] + start, t0=start)[0]

    options = COMMON | {"background": [0.0], "cov": bd.cov.Diagonal(1.0), "window": 2}
    bd.assimilate(build, obs[:4], **options)
    monkeypatch.setattr(machine, "Module", lambda *given: compiled.append(1) or module(*given))
    bd.assimilate(build, obs[:4], **options)
    for_two_windows, result, x = len(compiled), bd.assimilate(build, obs, **options), 0.0
    assert len(compiled) == 2 * for_two_windows and len(calls) == 3

    def forced(t):
        return (0.1 * np.cos(t) + np.sin(t)) / 1.01

    for start, found in zip(result["start"].values, result["analysis"].values[:, 0], strict=True):
        t, y = obs[(obs["time"] > start) & (obs["time"] <= start + 2)].to_numpy().T
        g = np.exp(-0.1 * (t - start))
        x += g @ (y - forced(t) - g * (x - forced(start))) / (0.25 + g @ g)
        assert found == pytest.approx(x := forced(start + 2) + np.exp(-0.2) * (x - forced(start)), abs=1e-7)


def test_dates_durations_text_and_a_grid_of_the_windows_times():
    still, first = bd.ODE(lambda t, x, p: 0 * x + 1, dt=0.125), pd.Timestamp("2024-03-30 22:00", tz="UTC")
    dates = (first + pd.to_timedelta([8, 0, 6, 18], "h")).tz_convert("Europe/Paris")  # over a change of the clocks
    obs = pd.DataFrame({"site": ["west", "east", "west", "east"], "y": [1.0, 2, 3, 4]}, index=dates.rename("time"))

    def build(x0, obs, start):
        path = still(x0, times := start + np.array([0, 0.1, 0.25]), t0=start)
        bd.observe("y", path, obs["y"], 1.0, at={"time": obs["time"], "site": obs["site"]}, grid={"time": times})
        return path[-1]

    result = bd.assimilate(build, obs, background=np.zeros(2), cov=bd.cov.Diagonal(1.0), t0=first, window="6h")
    np.testing.assert_array_equal(result["time"], pd.date_range("2024-03-31 04:00", periods=3, freq="6h"))
    np.testing.assert_array_equal(result["observations"], [2, 1, 1])
    np.testing.assert_allclose(result["analysis"][0], [1.25, 1.625])
    np.testing.assert_allclose(result["y_background_departure"], [1 - 1.625 - 1 / 12, 2, 2.75, 4 - 1.75])


@pytest.mark.parametrize("how", [{}, {"method": "ensemble", "members": 30}], ids=["4dvar", "ensemble"])
def test_tracks_across_a_moving_map_with_hubers_errors(how):
    system, rng = bd.ODE(lambda t, x, p: 0.3 * (pt.roll(x, 1, 1) - x), dt=0.25), np.random.default_rng(1)
    obs = pd.DataFrame(rng.uniform(0, [8, 3, 5, 0.2], (30, 4)), columns=["time", "y", "x", "ssh"])
    cov = 0.01 * bd.cov.Diffusion(np.ones((4, 6), bool), 1.0, 1.0)

    def build(x0, obs, start):
        path = system(x0, start + np.arange(5.0), t0=start)
        at = {"step": obs["time"] - start, "y": obs["y"], "x": obs["x"]}
        bd.observe("ssh", path, obs["ssh"], 0.03, at=at, huber=1.5)
        return path[-1]

    options = {"t0": 0, "window": 4, "tolerance": 1e-6, "max_iterations": 200} | how
    result = bd.assimilate(build, obs, background=np.zeros((4, 6)), cov=cov, **options)
    with pm.Model():
        pm.Deterministic("end", build(bd.Background("x0", 0.0, cov), obs[obs["time"] <= 4], 0.0))
        np.testing.assert_allclose(result["analysis"][0], bd.find_map(starts=1).point["end"], atol=1e-6)


def test_a_map_with_land_from_a_dataset():
    water = xr.DataArray(np.arange(12).reshape(3, 4) > 0, {"lat": [10.0, 11, 12], "lon": [100.0, 101, 102, 103]})
    background, cov = xr.ones_like(water, float).where(water), bd.cov.Diffusion(water, 1.0, 1.0)
    obs = xr.Dataset(
        {"v": ("n", [2.0, 0.0, 3.0])},
        {"time": ("n", [1, 1, 2]), "lon": ("n", [101.5, 103, 100]), "lat": ("n", [10.5, 12, 10])},
    )

    def build(x0, obs, start):
        bd.observe("v", x0, obs["v"], 0.5, at={"lon": obs["lon"], "lat": obs["lat"]})
        return x0

    options = {"background": background, "cov": cov, "t0": 0, "window": 1, "tolerance": 1e-8}
    with pm.Model():
        build(bd.Background("x0", background, cov), obs.isel(n=[0, 1]), 0)
        expected = bd.find_map().point["x0"]
    found = bd.assimilate(build, obs.isel(n=[0, 1]), **options)["analysis"][0]
    assert found.dims == water.dims
    np.testing.assert_allclose(found, np.where(water, expected, np.nan), atol=1e-6)
    with pytest.raises(bd.InputError, match="row 2 of the observations.*off the land"):
        bd.assimilate(build, obs, **options)


@pytest.mark.parametrize("how", [{"members": 3}, ENSEMBLE], ids=["hybrid", "ensemble"])
def test_members_in_another_process_give_the_same(how):
    options = {"observing": {"offset": lambda obs: pm.HalfNormal("bias"), "huber": 2.0}, "tolerance": 1e-3} | how
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        xr.testing.assert_allclose(run(executor=executor, **options), run(**options), atol=1e-12)


def test_a_checkpoint_goes_on_with_new_rows_alone_and_keeps_the_codes_of_text(tmp_path):
    options = ENSEMBLE | {"observing": {"offset": lambda obs: obs["gauge"]}, "inflation": "adaptive"}
    obs = OBS.assign(gauge=np.where(OBS["time"] > 4, "b", OBS["gauge"]))
    whole = run(obs, **options)
    options["checkpoint"] = tmp_path / "cycle"
    run(obs[obs["time"] <= 3], **options)
    run(obs[obs["time"] <= 4], **options)
    with pytest.raises(bd.InputError, match="new labels"):
        run(obs[obs["time"] > 4].assign(gauge="A"), **options)
    xr.testing.assert_identical(run(obs[obs["time"] > 4], **options), whole.isel(observation=obs["time"] > 4))
    xr.testing.assert_identical(run(obs, **options), whole)
    with pytest.raises(bd.InputError, match="other observations"):
        run(obs.assign(x=obs["x"] / 2), **options)
    with pytest.raises(bd.InputError, match="another model"):
        run(obs, **options | {"observing": {"offset": lambda obs: 2 * obs["gauge"]}})


def doses(x0, obs, start):
    bd.observe("y", x0[0] + 0 * obs["time"], obs["y"], 1.0)
    return SYSTEM(x0, start + [2.0], t0=start, events=[bd.Event(obs["time"], obs["dose"][:, None] * np.ones(3))])[0]


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (builder(offset=lambda obs: obs["dose"].mean()), {}, "mixes the rows"),
        (builder(offset=lambda obs: obs["time"].sum()), {}, "mixes the rows"),
        (builder(sd=lambda obs: pt.sqrt(obs["y"].shape[0])), {}, "takes their number"),
        (doses, {}, "mixes the rows"),
        (builder(offset=lambda obs: 0 * bd.Penalty("p", pm.Normal("b") * obs["dose"], 1.0)), {}, "reads them in 'p'"),
        (lambda x0, obs, start: (bd.observe("y", x0[0], obs["y"][obs["gauge"] > 0], 1.0), x0)[1], {}, "its own row"),
        (lambda x0, obs, start: (pm.Normal("y", x0[0], observed=obs["y"][::-1]), x0)[1], {}, "its own row"),
        (lambda x0, obs, start: (pm.Poisson("n", x0[0] ** 2, observed=obs["dose"]), x0)[1], ENSEMBLE, "'n' has a Poi"),
        (builder(offset=lambda obs: pm.Flat("bias")), ENSEMBLE, "'bias' can be neither"),
        (builder(offset=lambda obs: obs["bias"]), {}, "only"),
        (lambda x0, obs, start: x0, {}, "observes nothing"),
        (builder(), {"carry": ["drift"]}, "carry names"),
        (builder(), {"shift": 1}, "as a pair"),
        (builder(), {"t0": 1}, "before t0"),
        (builder(), {"t0": "2024-01-01"}, "both be dates"),
        (builder(), {"window": "6h"}, "times are numbers"),
        (builder(0, 2), {"window": 0, "shift": 2}, "between two windows"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(build, options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.assimilate(build, OBS.assign(dose=1.0), **COMMON | {"window": 2} | options)
