"""Windows' rules, imitated: Ctrl-C does not end a wait, and a file that is open can be neither moved nor replaced."""

import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import pytest

import bayesda as bd
from bayesda import _files as files
from bayesda._workers import workers
from bayesda.cli._folder import _exchange


class Elsewhere(Executor):
    def submit(self, function, *arguments):
        future = Future()
        threading.Timer(0.3, lambda: future.set_result(function(*arguments))).start()
        return future


@pytest.mark.parametrize("kind", [Elsewhere, ThreadPoolExecutor])
def test_map_never_waits_without_a_timeout(kind, monkeypatch):
    timeouts, wait = [], threading.Condition.wait

    def watched(self, timeout=None):
        if threading.current_thread() is threading.main_thread():
            timeouts.append(timeout)
        return wait(self, timeout)

    with kind() as executor, workers(executor, threads=False) as pool:
        results = pool.map(lambda a, b: time.sleep(0.3) or a - b, [5, 7], [1, 2])
        monkeypatch.setattr(threading.Condition, "wait", watched)
        assert list(results) == [4, 5]
        monkeypatch.undo()
    assert timeouts and None not in timeouts


@pytest.fixture
def held(monkeypatch):
    """By name, how many more times each file is found open."""
    times, replace = {}, Path.replace

    def unless_open(source, target):
        for name in (source.name, target.name):
            if times.get(name):
                times[name] -= 1
                raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", unless_open)
    monkeypatch.setattr(files, "_PAUSES", (0, 0, 0))
    return times


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_file_is_waited_for_and_then_named(held, tmp_path):
    held["out"] = 2
    with files.atomic(tmp_path / "out") as scratch:
        scratch.write_bytes(b"first")
    held["out"] = 99
    with (
        pytest.raises(bd.BayesdaError, match="out cannot be replaced.*Close"),
        files.atomic(tmp_path / "out") as scratch,
    ):
        scratch.write_bytes(b"second")
    assert contents(tmp_path) == {"out": b"first"}


def test_a_folder_never_holds_results_of_two_runs(held, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    old = dict.fromkeys(["posterior.nc", "analysis.nc", "summary.csv"], b"old")
    new = dict.fromkeys(["analysis.nc", "summary.csv", "report.html"], b"new")
    for folder, own in [(tmp_path, old), (scratch, new)]:
        for name, content in own.items():
            (folder / name).write_bytes(content)
    held["summary.csv"] = 99
    with pytest.raises(bd.BayesdaError, match="summary.csv cannot be replaced"):
        _exchange(scratch, tmp_path)
    assert contents(tmp_path) == old
    held.clear()
    _exchange(scratch, tmp_path)
    assert contents(tmp_path) == new
