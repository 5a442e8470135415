import os
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import psutil
import pytest
import xarray as xr

import bayesda as bd

SYSTEM, TIMES = bd.dynamics.lorenz96(), np.arange(1, 24) / 10
TRUTH = SYSTEM.simulate(3 * np.cos(np.arange(8) ** 2), TIMES, t0=0)
COMMON = {"background": TRUTH[0], "cov": bd.cov.Diagonal(0.5), "t0": 0.1, "window": 0.3, "random_seed": 0}
LEARNING = {"params": {"F": 7.5}, "params_sd": {"F": 1.0}, "model_error_cov": bd.cov.Diagonal(0.3)}
KINDS = {
    "4dvar": {},
    "hybrid": LEARNING | {"members": 3, "shift": 0.2},
    "ensemble": LEARNING | {"method": "ensemble", "members": 12, "shift": 0.2},
}


def run(rows=slice(None), system=SYSTEM, values=TRUTH, **options):
    return bd.cycle(system, TIMES[rows], values[rows], 0.5, **COMMON | options)


@pytest.mark.parametrize("kind", KINDS)
def test_a_cycle_goes_on_as_observations_come_even_within_a_window(kind, tmp_path):
    for count in (1, 5, 6, 6, 13, 23, 23):
        found = run(slice(count), checkpoint=tmp_path / "cycle", **KINDS[kind])
    xr.testing.assert_identical(found, run(**KINDS[kind]))


def test_only_the_new_observations_need_be_given(tmp_path):
    run(slice(10), checkpoint=tmp_path / "cycle")
    run(slice(10, 14), checkpoint=tmp_path / "cycle")
    with pytest.raises(bd.InputError, match="as they were"):
        run(slice(14, None), checkpoint=tmp_path / "cycle")
    xr.testing.assert_identical(run(slice(13, None), checkpoint=tmp_path / "cycle"), run())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": TRUTH + (TIMES == 0.5)[:, None]}, "other observations"),
        ({"params": {"F": 9.0}}, "another model"),
        ({"cov": bd.cov.Diagonal(0.6)}, "another cov"),
        ({"window": 0.4}, "window = 0.3"),
    ],
)
def test_another_problem_is_refused_and_nothing_is_lost(change, message, tmp_path):
    before = run(checkpoint=tmp_path / "cycle")
    with pytest.raises(bd.InputError, match=message):
        run(checkpoint=tmp_path / "cycle", **change)
    xr.testing.assert_identical(run(checkpoint=tmp_path / "cycle"), before)


def dying(x, start, end):
    if start > 1 and "DIE" in os.environ:
        psutil.Process().kill()
    time.sleep(0.003 * ("DIE" in os.environ))
    return x + (end - start) * (np.roll(x, 1) - x)


def test_a_killed_cycle_resumes_to_the_last_bit(tmp_path):
    options = {"method": "ensemble", "members": 12, "model_error_cov": bd.cov.Diagonal(9.0), "values": 0 * TRUTH}
    code = (
        f"import runpy, bayesda as bd; own = runpy.run_path({__file__!r}); own['run'](system=own['dying'], members=12, "
        f"method='ensemble', model_error_cov=bd.cov.Diagonal(9.0), values=0 * own['TRUTH'], "
        f"checkpoint={str(tmp_path / 'cycle')!r})"
    )
    killed = subprocess.run([sys.executable, "-c", code], env=os.environ | {"DIE": "1"})
    assert killed.returncode == (signal.SIGTERM if sys.platform == "win32" else -signal.SIGKILL)  # as psutil ends it
    starts = []
    found = run(
        system=lambda *given: starts.append(given[1]) or dying(*given), checkpoint=tmp_path / "cycle", **options
    )
    assert starts.count(0.1) < 20  # the first window, which takes some sixty runs, was not done again
    xr.testing.assert_identical(found, run(system=dying, **options))


def test_memory_does_not_grow_with_the_record(tmp_path):
    def peak(count):
        options = {"background": np.zeros(5000), "cov": bd.cov.Diagonal(1.0), "operator": np.eye(1, 5000), "members": 3}
        options |= {"t0": 0, "window": 0, "shift": 1, "method": "ensemble", "checkpoint": tmp_path / str(count)}
        tracemalloc.start()
        result = bd.cycle(lambda x, start, end: x + 1, np.arange(count), np.arange(count)[:, None], 1.0, **options)
        highest = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(result["analysis"][[1, -1], 0], [1, count - 1], atol=1e-9)
        return highest

    peak(2)
    assert peak(300) < 1.5 * peak(30)
