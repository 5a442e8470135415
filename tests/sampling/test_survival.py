"""Checkpoints and executors."""

import multiprocessing
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import bayesda as bd
from bayesda.models import lynx_hare
from bayesda.sampling._samplers import samplers
from bayesda.variational import _landscapes as search

pytestmark = pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")
OPTIONS = {"draws": 5000, "tune": 500, "chains": 2, "random_seed": 3}


@pytest.fixture(scope="module")
def model():
    return lynx_hare.build()


def assert_same(first, second):
    for group, name in (("posterior", "path"), ("sample_stats", "lp")):
        xr.testing.assert_equal(first[group][name], second[group][name])


def stored_blocks(path):
    try:
        with closing(sqlite3.connect(f"file:{path}?mode=ro", uri=True)) as db:
            return db.execute("SELECT count(*) FROM blocks").fetchone()[0]
    except sqlite3.OperationalError:
        return 0


@pytest.mark.parametrize("method", [name for name, sampler in samplers().items() if not sampler.tune_is_fixed])
def test_an_interrupted_run_resumes_to_the_same_draws_without_tuning(model, method, tmp_path, monkeypatch):
    unbroken, calls, advance = bd.sample(model, method=method, **OPTIONS), [], samplers()[method].advance

    def interrupted(chain, state, count, tuning, rng):
        calls.append(tuning)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return advance(chain, state, count, tuning, rng)

    monkeypatch.setitem(samplers(), method, replace(samplers()[method], advance=interrupted))
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as one:
        bd.sample(model, method=method, checkpoint=tmp_path / "run", executor=one, **OPTIONS)
    assert stored_blocks(tmp_path / "run") > 0
    assert_same(
        bd.sample(model, method=method, checkpoint=tmp_path / "run", **OPTIONS | {"random_seed": None}), unbroken
    )
    assert sum(calls) == 2


@pytest.mark.parametrize("ending", ["kill", "interrupt", "full disk"])
def test_a_process_that_dies_leaves_a_checkpoint_that_resumes(model, ending, tmp_path):
    if sys.platform == "win32" and ending != "kill":
        pytest.skip("Windows has no limit on a file's size, and cannot send Ctrl-C to one process")
    options, path = OPTIONS | {"method": "am", "draws": 10_000, "thin": 40, "var_names": ["path"]}, tmp_path / "run"
    limit = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (4_500_000,) * 2)" if ending == "full disk" else "0"
    script = f"""
import signal, bayesda as bd, bayesda._stores as stores
from bayesda.models import lynx_hare
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
stores._COMMIT_INTERVAL = 0.05
{limit}
bd.sample(lynx_hare.build(), checkpoint={str(path)!r}, **{options})
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as process:
        while ending != "full disk" and process.poll() is None and not stored_blocks(path):
            time.sleep(0.02)
        if ending != "full disk":
            process.kill() if ending == "kill" else process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode != 0 and (ending != "full disk" or "What it already holds is intact" in errors)
    with closing(sqlite3.connect(path)) as db:
        assert 0 < db.execute("SELECT count(*) FROM blocks").fetchone()[0] < 400
    assert_same(bd.sample(model, checkpoint=path, **options), bd.sample(model, **options))


def two_modes():
    with pm.Model() as built:
        pm.Normal("y", pm.Deterministic("path", pm.Normal("x", 0.5, 2) ** 2), 0.1, observed=4)
    return built


def hierarchy():
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("path", 0, pm.HalfNormal("spread"), shape=6), observed=np.arange(6.0))
    return built


def bent_ridge():
    with pm.Model() as built:
        pm.Normal("y", pm.LogNormal("path", [-1, -2], 1.5).sum(), 0.003, observed=1)
    return built


@pytest.mark.parametrize(
    ("build", "options", "last_call"),
    [
        (two_modes, {"block": 70}, 5),
        (hierarchy, {"block": 70}, 5),
        (bent_ridge, {}, 15),  # in the second round
        (two_modes, {"method": "smc"}, 6),
    ],
)
def test_tuning_and_tempering_resume_where_they_stopped(build, options, last_call, tmp_path, monkeypatch):
    model, method, calls = build(), options.get("method", "nuts"), []
    advance, options = samplers()[method].advance, options | {"random_seed": 0}

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setitem(samplers(), method, replace(samplers()[method], advance=counted))
    stop = 0
    unbroken, needed, stop = bd.sample(model, **options), len(calls), last_call
    calls.clear()
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as one:
        bd.sample(model, checkpoint=tmp_path / "run", executor=one, **options)
    calls.clear()
    stop = 0
    assert_same(bd.sample(model, checkpoint=tmp_path / "run", **options), unbroken)
    assert len(calls) < needed


def test_the_search_resumes_where_it_stopped(model, tmp_path, monkeypatch):
    calls, descend, options = [], search.descend, {"starts": 20, "draws": 20, "random_seed": 0}
    unbroken = bd.sample(model, **options)

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return descend(*arguments)

    monkeypatch.setattr(search, "descend", counted)
    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(1) as one:
        bd.sample(model, checkpoint=tmp_path / "run", executor=one, **options)
    calls[:] = [None] * 100
    assert_same(bd.sample(model, checkpoint=tmp_path / "run", **options), unbroken)
    assert len(calls) == 100 + 20 - 11


@pytest.mark.parametrize("build", [two_modes, hierarchy, bent_ridge])
def test_every_kind_of_frame_goes_to_other_processes(build):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same(
            bd.sample(build(), draws=50, executor=executor, random_seed=0), bd.sample(build(), draws=50, random_seed=0)
        )


def test_a_checkpoint_of_anything_else_is_refused_and_left_alone(model, tmp_path, monkeypatch):
    path, options = tmp_path / "run", {"draws": 20, "random_seed": 0}
    bd.sample(model, checkpoint=path, **options)
    before, changed = path.read_bytes(), lynx_hare.simulate()
    changed["hare"][7] += 1e-9
    with pytest.raises(bd.InputError, match="another model, or of other data"):
        bd.sample(lynx_hare.build(changed), checkpoint=path, **options)
    monkeypatch.setitem(lynx_hare.RATE_PRIORS, "alpha", (1, 0.51))
    with pytest.raises(bd.InputError, match="another model"):
        bd.sample(lynx_hare.build(), checkpoint=path, **options)
    with pytest.raises(bd.InputError, match="draws = 20, not 30"):
        bd.sample(model, checkpoint=path, **options | {"draws": 30})
    assert path.read_bytes() == before
    (notes := tmp_path / "notes.txt").write_text("my thesis, chapter one")
    with pytest.raises(bd.InputError, match="not a bayesda checkpoint"):
        bd.sample(model, checkpoint=notes)
    assert notes.read_text() == "my thesis, chapter one"


def test_a_seed_gives_the_same_draws_on_any_executor(model):
    local = bd.sample(model, **OPTIONS)
    for executor in (ThreadPoolExecutor(1), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with executor:
            assert_same(bd.sample(model, executor=executor, **OPTIONS), local)
            spread = bd.find_map(model, executor=executor, random_seed=0)
        np.testing.assert_array_equal(spread.point["x0"], bd.find_map(model, random_seed=0).point["x0"])


def test_dask_with_a_worker_killed_mid_run(model, tmp_path):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    options, killed = OPTIONS | {"method": "am", "thin": 60}, []
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client:

        def kill_one():
            for _ in range(6000):
                if stored := stored_blocks(tmp_path / "run"):
                    psutil.Process(cluster.workers[0].pid).kill()
                    return killed.append(stored)
                time.sleep(0.02)
            return None

        threading.Thread(target=kill_one, daemon=True).start()
        result = bd.sample(model, executor=client, checkpoint=tmp_path / "run", **options)
    assert killed[0] < stored_blocks(tmp_path / "run")
    assert_same(result, bd.sample(model, **options))
