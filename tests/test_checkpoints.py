"""What holds for the checkpoints of both `sample` and `cycle`: none is stale, and damage is named."""

import inspect
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayesda as bd
from bayesda import _stores as stores

pytestmark = pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")


def model(offset=0.0, initval=None):
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("x", initval=initval) + pm.Normal("w"), observed=1.0)
        pm.Potential("offset", pm.math.constant(offset))
    return built


DRIFT, ROWS = bd.Discrete(lambda t, x, p: 0.9 * x + p["push"] + p["bias"]), np.cos(np.arange(8.0)).reshape(4, 2)


def params(pushes=(0, 1, 2, 3, 4)):
    return {"push": bd.Forcing(np.arange(len(pushes)), np.array(pushes, float), kind="step"), "bias": 0.0}


USUAL = {
    bd.sample: {"model": model(), "draws": 20, "tune": 20, "chains": 2, "block": 10, "random_seed": 0},
    bd.cycle: {"system": DRIFT, "times": np.arange(1.0, 5), "values": ROWS, "sd": 1.0, "background": np.zeros(2)}
    | {"cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 1, "params": params(), "members": 3, "random_seed": 0},
}
# Every argument is either here, with values that must be refused, or among those that no stored number depends on.
CHANGES = {
    bd.sample: {
        "model": [model(offset=1.0)],
        "method": ["am"],
        "draws": [30],
        "tune": [30],
        "chains": [3],
        "random_seed": [1],
        "block": [5],
        "var_names": [["x"]],
        "thin": [2],
        "target_accept": [0.9],
        "whiten": [False],
        "rank": [1],
        "starts": [7],
        "initvals": [{"x": 1.0}],
        "stages": [2, [0.5]],
        "delayed_rejection": [True],
        "keep_adapting": [True],
    },
    bd.cycle: {
        "system": [
            bd.Discrete(lambda t, x, p: 0.8 * x + p["push"]),
            bd.Discrete(lambda t, x, p: 0.9 * x + 2 * p["push"]),
        ],
        "times": [np.array([1.0, 2, 2, 4])],
        "values": [ROWS + 1],
        "sd": [2.0],
        "background": [np.ones(2)],
        "cov": [bd.cov.Diagonal(2.0)],
        "t0": [1],
        "window": [2],
        "shift": [0.5],
        "params": [params() | {"bias": 1.0}, params((0, 1, 9, 3, 4))],
        "operator": [2 * np.eye(2)],
        "members": [4],
        "ensemble_weight": [0.5],
        "localization": [bd.cov.Dense(np.eye(2))],
        "balance": [bd.cov.Balance(2 * np.eye(2), np.eye(2) / 2, {"x": (2,)})],
        "inflation": [1.1],
        "max_iterations": [1],
        "inner_iterations": [1],
        "tolerance": [1.0],
        "random_seed": [1],
        "method": ["ensemble"],
        "params_sd": [{"bias": 1.0}],
        "model_error_cov": [bd.cov.Diagonal(1.0)],
    },
}
IDLE = {"checkpoint", "executor", "progressbar", "check_step", "log_likelihood"}  # the last two act on finished draws


def run(function, path, **changes):
    result = function(**USUAL[function] | changes, checkpoint=path)
    return result if function is bd.cycle else xr.merge([result.posterior["x"], result.sample_stats["lp"]])


@pytest.fixture(params=USUAL, ids=lambda function: function.__name__)
def finished(request, tmp_path):
    return request.param, tmp_path / "run", run(request.param, tmp_path / "run")


def test_every_argument_that_can_change_a_result_is_refused_by_name(finished):
    function, path, _ = finished
    assert set(inspect.signature(function).parameters) - IDLE == set(CHANGES[function])
    before = path.read_bytes()
    for name, values in CHANGES[function].items():
        for value in values:
            with pytest.raises(bd.InputError, match=f"checkpoint .*{name}") as raised:
                run(function, path, **{name: value})
            assert name in str(raised.value).replace(str(path), "")
    assert path.read_bytes() == before


def test_the_models_own_initial_values_count(tmp_path):
    run(bd.sample, tmp_path / "run", model=model(initval=1.0))
    with pytest.raises(bd.InputError, match="initvals"):
        run(bd.sample, tmp_path / "run", model=model(initval=-1.0))


def test_a_cycle_redoes_its_last_window_for_a_new_forcing_and_refuses_a_shorter_record(tmp_path):
    run(bd.cycle, tmp_path / "run")
    revised = params((0, 1, 2, 7, 4))
    xr.testing.assert_identical(run(bd.cycle, tmp_path / "run", params=revised), run(bd.cycle, None, params=revised))
    with pytest.raises(bd.InputError, match="beyond these times"):
        run(bd.cycle, tmp_path / "run", params=revised, times=[1.0, 2], values=ROWS[:2])


def test_a_cut_or_a_flipped_bit_is_refused_or_harmless(finished):
    function, path, right = finished
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    for cut in (1, 40, 3000, 4096, len(whole) - 50):
        path.write_bytes(whole[:-cut])
        with pytest.raises(bd.InputError, match="damaged"):
            run(function, path)
    refused = 0
    for place in [*range(100), *rng.choice(np.flatnonzero(np.frombuffer(whole, np.uint8)), 200)]:
        content = bytearray(whole)
        content[place] ^= 1 << rng.integers(8)
        path.write_bytes(content)
        try:
            xr.testing.assert_equal(run(function, path), right)
        except bd.InputError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > 150


def test_any_missing_row_is_named(finished):
    function, path, _ = finished
    whole = path.read_bytes()
    with closing(sqlite3.connect(path)) as file:
        tables = [name for (name,) in file.execute("SELECT DISTINCT name FROM ledger WHERE name != 'sqlite_master'")]
    assert len(tables) >= 4
    for table in tables:
        path.write_bytes(whole)
        with closing(sqlite3.connect(path)) as file, file:
            file.execute(f"DELETE FROM {table} WHERE rowid = (SELECT max(rowid) FROM {table})")
        with pytest.raises(bd.InputError, match=f"'{table}', the row.* is missing"):
            run(function, path)


def test_an_interrupted_write_is_no_damage(finished, monkeypatch):
    (function, path, right), checksum, calls = finished, stores.checksum, []

    def interrupted(row):
        calls.append(row)
        if len(calls) == 18:  # between a row and its entry in the ledger
            raise KeyboardInterrupt
        return checksum(row)

    path.unlink()
    monkeypatch.setattr(stores, "checksum", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(function, path)
    xr.testing.assert_equal(run(function, path), right)


def test_a_result_that_is_read_later_is_never_that_of_another_run(tmp_path):
    def drift(speed):
        options = {"background": np.zeros(60_000), "cov": bd.cov.Diagonal(1.0), "operator": np.eye(1, 60_000)}
        options |= {"t0": 0, "window": 1, "method": "ensemble", "members": 3, "checkpoint": tmp_path / "run"}
        return bd.cycle(lambda x, start, end: x + speed, [1, 2], [[1.0], [2]], 1.0, random_seed=0, **options)

    first = drift(1)
    (tmp_path / "run").unlink()
    drift(2)
    with pytest.raises(bd.InputError, match="'analysis' of window 0 has been changed"):
        first["analysis"].load()


def test_a_format_with_no_ledger_still_shows_a_lost_block(tmp_path):
    path = shutil.copy(Path(__file__).with_name("formats") / "two_modes_nuts_2.sqlite", tmp_path)
    with pm.Model() as old:
        pm.Normal("y", pm.Normal("x") ** 2, 0.1, observed=1)
    options = {"chains": 2, "tune": 200, "draws": 750, "random_seed": 0, "checkpoint": path}
    with pytest.warns(bd.BayesdaWarning, match="did not record starts"):
        bd.sample(old, starts=3, **options)
    with closing(sqlite3.connect(path)) as file, file:
        file.execute("DELETE FROM blocks WHERE chain = 1")
    with pytest.raises(bd.InputError, match="'blocks', the row of chain 1, block 1 is missing"):
        bd.sample(old, **options)
