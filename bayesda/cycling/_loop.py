"""The loop over windows, which `assimilate` and `cycle` share."""

import contextlib
import functools
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesda._checks import seed_of
from bayesda._progress import progress
from bayesda._workers import workers
from bayesda.cycling._checkpoint import Checkpoint
from bayesda.cycling._ensemble import EnsembleSmoother
from bayesda.cycling._estimate import Estimate, Row
from bayesda.cycling._method import Method
from bayesda.cycling._options import Options
from bayesda.cycling._padding import check_padding
from bayesda.cycling._pool import Pool
from bayesda.cycling._probes import fingerprint, probe
from bayesda.cycling._record import Record
from bayesda.cycling._results import as_dataset, require_free_names, shapes_of
from bayesda.cycling._state import State
from bayesda.cycling._statement import Build, Statement, Symbols
from bayesda.cycling._table import Table
from bayesda.cycling._variational import Variational
from bayesda.cycling._window import Window
from bayesda.density._digests import Digests
from bayesda.kernels._graphs import building_graphs
from bayesda.kernels._ops import forward_nodes

_LEAST_FOR_THREADS = 2000  # numbers of a state


@dataclass(frozen=True)
class Cycle:
    build: Build
    record: Record
    state: State
    carry: Collection[str]
    describe: Callable[[Digests, Statement], None]  # adds the parts of the model by which a checkpoint sees an edit


def _method(cycle: Cycle, options: Options, store: Checkpoint | None, pool: Pool) -> Method:
    """Build the model on the fullest window that is still to do, with room for the fullest of all."""
    record, done = cycle.record, store.count if store else 0
    rows, slots, pending = store.room if store else (0, 0, 0)
    first = min(max(done - 1, 0), record.count - 1)  # the last that is stored may be done again
    fullest = first + int(record.sizes[first:].argmax())
    if options.model_error_cov is not None:
        slots = max(slots, record.most_errors + (pending if record.first else 0))
    with building_graphs():
        symbols = Symbols.of(record, fullest, max(rows, int(record.sizes.max())), slots)
        statement = Statement(cycle.build, symbols, cycle.state, cycle.carry, draws_all=options.members > 0)
        is_safe = all(node.op.solver.thread_safe for node in forward_nodes(statement.outputs))
        shares = pool.is_the_users or (is_safe and cycle.state.size > _LEAST_FOR_THREADS)
        window = Window(statement, record, pool if shares else None)
        method = (EnsembleSmoother if options.method == "ensemble" else Variational)(window, options)
    require_free_names(window, method.by_row)
    if isinstance(record, Table):
        window.load(record.span(fullest))
        is_given = not done or first >= record.first
        check_padding(window, record, method.neutral(cycle.state.trial[None]), first if is_given else done)
    return method


def _background(method: Method, analysis: Estimate, number: int, is_loaded: bool) -> Estimate:
    """Carry an analysis to the start of window `number`. `is_loaded` tells whether its own window still is."""
    window, states = method.window, analysis.ahead
    if states is None:
        if not is_loaded:
            window.load(window.record.span(number - 1), sorted(analysis.errors))
        states = window.advance(analysis.inputs(method.slots))
    return analysis.moved(window.record.timetable.start(number), states)


def _windows(method: Method, seed: int, store: Checkpoint | None, bar: bool | None) -> tuple[list[Row], Estimate]:
    """Give the results that no checkpoint takes, and the last analysis. A window's random numbers go by its number."""
    window, record, statement = method.window, method.window.record, method.statement
    done, analysis = store.resume(record, functools.partial(probe, method)) if store else (0, None)
    rows, rng = list[Row](), np.random.default_rng([seed, 0])
    needs_rows = statement.reads_rows(statement.ahead)  # which a later call may not give again
    if store and isinstance(record, Table) and not (needs_rows or statement.reads_rows(statement.end)):
        store.require_same_last_run()
    with progress("cycle", record.count - done, bar) as advance:
        for number in range(done, record.count):
            if analysis is None:
                background = method.first(record.timetable.t0, rng)
            else:
                background = _background(method, analysis, number, is_loaded=store is None)
            rng = np.random.default_rng([seed, 1, number]) if method.is_random else rng
            analysis, row = method.step(background, record.span(number), rng)
            if store:
                analysis.ahead = window.advance(analysis.inputs(method.slots)) if needs_rows else None
                store.add(number, record, row, analysis, (window.capacity, method.slots))
            else:
                rows.append(row)
            advance(1)
    assert analysis is not None
    return rows, analysis


def run_windows(
    cycle: Cycle,
    options: Options,
    random_seed: object,
    executor: object,
    progressbar: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> xr.Dataset:
    record, is_large = cycle.record, cycle.state.size > _LEAST_FOR_THREADS
    options.check(cycle.state)
    options.warn_of_idle(bool(cycle.carry), executor is not None)
    with workers(executor, is_large and options.members > 0) as in_use, contextlib.ExitStack() as cleanup:
        store = None if checkpoint is None else cleanup.enter_context(contextlib.closing(Checkpoint(checkpoint)))
        if store:
            record.labels |= store.settings.get("labels", {})
        method = _method(cycle, options, store, Pool(in_use, is_the_users=executor is not None))
        seed = store.settings["seed"] if store and store.settings and random_seed is None else seed_of(random_seed)
        if store:
            settings = record.settings() | options.settings() | {"seed": seed}
            settings["learnt"] = [own.name for own in method.statement.carried]
            settings["unknowns"] = {name: list(shape) for name, shape in method.window.shapes.items()}
            cycle.describe(digests := Digests(), method.statement)
            store.agree(settings, fingerprint(method), digests.makeup(), record.labels)
        rows, last = _windows(method, seed, store, progressbar)
        width = method.window.weights.size // method.window.capacity
        results = store.results(shapes_of(method), record, width) if store else _joined(rows, shapes_of(method))
        return as_dataset(results, method, record, last)


def _joined(rows: list[Row], shapes: dict[str, tuple[int, ...]]) -> dict[str, np.ndarray]:
    found: dict[str, list] = {name: [row[name] for row in rows] for name in rows[0]}
    by_row = {"rows": np.concatenate(found.pop("rows"), axis=1)} if "rows" in found else {}
    return {name: np.reshape(own, (len(rows), *shapes.get(name, ()))) for name, own in found.items()} | by_row
