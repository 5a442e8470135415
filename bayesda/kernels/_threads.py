"""Running the stages of a tiled step, with their parts on all the cores that are free.

Helpers are started for a stage and joined at its end. So nothing spins between steps, and a fork finds no pool.
"""

import functools
import multiprocessing
import os
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bayesda._interrupts import WATCH
from bayesda._workers import local_cores
from bayesda.kernels._abi import RAISED, Kernel, at, helper, invoke, numba_kernel, record_at, record_type, records_at
from bayesda.kernels._layout import numbers_in
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._tiling import Tiled

_ARGUMENTS, _MOST_HELPERS = 7, 7
_start_thread = types.ExternalFunction("pthread_create", types.int32(*[types.int64] * 4))
_join_thread = types.ExternalFunction("pthread_join", types.int32(types.int64, types.int64))
_this_thread = types.ExternalFunction("pthread_self", types.uint64())

# How many threads may help the main one. Other threads and worker processes are taken to fill the cores already.
HELPERS = np.zeros(1, np.int64)
if multiprocessing.parent_process() is None and multiprocessing.current_process().name == "MainProcess":
    HELPERS[0] = min(int(os.environ.get("BAYESDA_THREADS") or local_cores()) - 1, _MOST_HELPERS)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=functools.partial(HELPERS.fill, 0))

_RECORD = record_type(rows=int, worker=int, stages=int, ends=int, parts=int, helpers=int, watch=int, inner_size=int)
_WATCH = WATCH.dtype
_JOB = np.dtype(
    [
        *((name, np.int64) for name in ("rows", "work", "parts", "next", "end")),
        ("arguments", np.int64, (_ARGUMENTS,)),
        ("threads", np.int64, (_MOST_HELPERS,)),
    ]
)
_NEXT, _THREADS = (_JOB.fields[name][1] // 8 for name in ("next", "threads"))  # type: ignore[index]


@intrinsic
def _address(_typing: Any, pointer: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.ptrtoint(values[0], context.get_value_type(types.int64))

    return types.int64(pointer), generate


@intrinsic
def _take_a_number(_typing: Any, pointer: Any) -> Any:
    """Add one to an integer atomically, and return what it was."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        word = context.get_value_type(types.int64)
        return builder.atomic_rmw("add", builder.bitcast(values[0], word.as_pointer()), word(1), "seq_cst")

    return types.int64(pointer), generate


@helper
def _take_parts(memory: Any) -> int:
    job, status = record_at(memory, _JOB), 0
    a, part = job.arguments, _take_a_number(at(memory, _NEXT))
    while part < job.end:
        status |= invoke(job.rows, (job.work, a[0], a[1], a[2], a[3], a[4], a[5], a[6], at(job.parts, 2 * part)))
        part = _take_a_number(at(memory, _NEXT))
    return status


def _worker(job: Any) -> int:
    return _take_parts(job)  # a shared stage holds only loops, which cannot fail


def _in_stages(self: Any, work: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> int:
    s = record_at(self, _RECORD)
    memory, status, first = at(work, s.inner_size), 0, 0
    job, is_main = record_at(memory, _JOB), _this_thread() == record_at(s.watch, _WATCH).main_thread
    job.rows, job.work, job.parts = s.rows, _address(work), s.parts
    for number, argument in enumerate((a, b, c, d, e, f, g)):
        job.arguments[number] = _address(argument)
    for end in records_at(s.ends, s.stages, np.int64):
        job.next, job.end, started = first, end, 0
        for _ in range(min(records_at(s.helpers, 1, np.int64)[0] * is_main, end - first - 1)):
            started += _start_thread(_address(at(memory, _THREADS + started)), 0, s.worker, _address(memory)) == 0
        status |= _take_parts(memory)
        for number in range(started):
            _join_thread(job.threads[number], 0)
        if status & RAISED:
            return RAISED
        first = end
    return status


def compile_tiled_step(tiled: Tiled) -> Kernel:
    assert len(tiled.procedure.arguments) == _ARGUMENTS
    rows = compile_procedure(tiled.procedure)
    return numba_kernel(
        _in_stages,
        _RECORD,
        rows.work_size + numbers_in(_JOB),
        rows=rows,
        worker=numba_kernel(_worker).record["function"][0],
        stages=len(tiled.stages),
        ends=np.cumsum([len(stage) for stage in tiled.stages]),
        parts=np.array([(part.start, part.stop) for stage in tiled.stages for part in stage]),
        helpers=HELPERS,
        watch=WATCH.reshape(1),
        inner_size=rows.work_size,
    )
