"""Running the parts of a tiled step, or of a population, on all the cores that are free.

Helpers are started for a stage and joined at its end. So nothing spins between steps, and a fork finds no pool. Threads
and locks are Python's own, which need no GIL and exist on every system.
"""

import functools
import multiprocessing
import os
from collections.abc import Sequence
from ctypes import c_int, c_long, c_void_p
from typing import Any

import numpy as np

from bayesda._workers import local_cores
from bayesda.kernels._abi import RAISED, Kernel, record_type
from bayesda.kernels._callbacks import is_main_thread
from bayesda.kernels._drivers import (
    address_of,
    at,
    c_function,
    driver,
    driver_kernel,
    fetch_and_add,
    invoke,
    record_at,
    records_at,
)
from bayesda.kernels._layout import numbers_in
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._tiling import Tiled

_ARGUMENTS, _MOST_HELPERS = 7, 7
_start_thread = c_function("PyThread_start_new_thread", c_long, c_void_p, c_void_p)  # -1 if it cannot
_new_lock = c_function("PyThread_allocate_lock", c_void_p)
_free_lock = c_function("PyThread_free_lock", None, c_void_p)
_acquire = c_function("PyThread_acquire_lock", c_int, c_void_p, c_int)
_release = c_function("PyThread_release_lock", None, c_void_p)
_WAIT = 1

# How many threads may help the main one. Other threads and worker processes are taken to fill the cores already.
HELPERS = np.zeros(1, np.int64)
if multiprocessing.parent_process() is None and multiprocessing.current_process().name == "MainProcess":
    HELPERS[0] = min(int(os.environ.get("BAYESDA_THREADS") or local_cores()) - 1, _MOST_HELPERS)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=functools.partial(HELPERS.fill, 0))

_RECORD = record_type(rows=int, worker=int, stages=int, ends=int, parts=int, helpers=int, inner_size=int)
_JOB = np.dtype(
    [
        *((name, np.int64) for name in ("rows", "work", "parts", "end")),
        ("finished", np.int64),  # a lock, which the main thread waits for if it is not the last at work
        ("next", np.int64, (1,)),
        ("at_work", np.int64, (1,)),
        ("arguments", np.int64, (_ARGUMENTS,)),
    ]
)


@driver
def _take_parts(job: Any) -> int:
    a, part, status = job.arguments, fetch_and_add(job.next, 1), 0
    while part < job.end:
        status |= invoke(job.rows, (job.work, a[0], a[1], a[2], a[3], a[4], a[5], a[6], at(job.parts, 2 * part)))
        part = fetch_and_add(job.next, 1)
    return status


@driver
def _is_last_to_finish(job: Any) -> bool:
    return fetch_and_add(job.at_work, -1) == 1


@driver
def _worker(memory: Any) -> int:
    job = record_at(memory, _JOB)
    _take_parts(job)
    if _is_last_to_finish(job):
        _release(job.finished)
    return 0


@driver
def _in_stages(self: Any, work: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> int:
    s = record_at(self, _RECORD)
    job, status, first = record_at(at(work, s.inner_size), _JOB), 0, 0
    job.rows, job.work, job.parts = s.rows, address_of(work), s.parts
    for number, argument in enumerate((a, b, c, d, e, f, g)):
        job.arguments[number] = address_of(argument)
    is_shared = records_at(s.ends, s.stages, np.int64)[s.stages - 1] > s.stages
    helpers = record_at(s.helpers, np.int64) if is_shared and is_main_thread() else 0
    job.finished = _new_lock() if helpers else 0
    if job.finished:
        _acquire(job.finished, _WAIT)
    for end in records_at(s.ends, s.stages, np.int64):
        job.next[0], job.end, job.at_work[0] = first, end, 1
        for _ in range(min(helpers if job.finished else 0, end - first - 1)):
            fetch_and_add(job.at_work, 1)
            if _start_thread(s.worker, job) == -1:
                fetch_and_add(job.at_work, -1)
        status |= _take_parts(job)
        if not _is_last_to_finish(job):
            _acquire(job.finished, _WAIT)
        if status & RAISED:
            break
        first = end
    if job.finished:
        _release(job.finished)
        _free_lock(job.finished)
    return RAISED if status & RAISED else status


def in_stages(rows: Kernel, stages: Sequence[Sequence[range]]) -> Kernel:
    """Return a kernel of seven arrays. It calls `rows` with those and each part's range, a stage after another.

    The parts of a stage may run at once, in the same work space, and a helper's status is not seen.
    """
    return driver_kernel(
        _in_stages,
        _RECORD,
        rows.work_size + numbers_in(_JOB),
        rows=rows,
        worker=driver_kernel(_worker).record["function"][0],
        stages=len(stages),
        ends=np.cumsum([len(stage) for stage in stages]),
        parts=np.array([(part.start, part.stop) for stage in stages for part in stage]),
        helpers=HELPERS,
        inner_size=rows.work_size,
    )


def compile_tiled_step(tiled: Tiled) -> Kernel:
    """A stage that is shared holds only loops, which cannot fail."""
    assert len(tiled.procedure.arguments) == _ARGUMENTS
    return in_stages(compile_procedure(tiled.procedure), tiled.stages)
