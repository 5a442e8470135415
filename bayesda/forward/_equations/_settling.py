"""A run that ends when the state has come to rest.

No length of time is long in all units, so rest is judged by the tendency f against the size r of its own terms: the
state is at rest once changing its last digits could account for what is left of f.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.forward._functions import Function
from bayesda.forward._integrator import Integrator
from bayesda.forward._method import Method
from bayesda.forward._step import Step
from bayesda.forward._tape import ENTRY, SETTLED, read_summary
from bayesda.forward._trace import Trace
from bayesda.kernels import _graphs as graphs
from bayesda.kernels._abi import OK, OUT_OF_STEPS, Kernel, record_type
from bayesda.kernels._drivers import at, driver, driver_kernel, fill, invoke, record_at
from bayesda.kernels._layout import Layout
from bayesda.kernels._machine import compile_procedure

_FOREVER = 1e60
_RTOL = 1e-8  # where a run ends can depend on its path, as an epidemic's final size does
_WORK = Layout("slope", "terms", "peak", "fastest", "inner")
_RECORD = record_type(unrest=int, size=int, horizon=float, discrete=int, work=_WORK.dtype)


def drift(trace: Trace, discrete: bool) -> Variable:
    """What is zero at a steady state."""
    return trace.result - trace.state if discrete else trace.result


@driver
def _watch(self: Any, work: Any, clock: Any, context: Any, p: Any, x: Any, x_new: Any, _error: Any, _curve: Any) -> int:
    s, entry = record_at(self, _RECORD), record_at(clock, ENTRY)
    slope, terms, peak, fastest = (
        at(work, s.work.slope),
        at(work, s.work.terms),
        at(work, s.work.peak),
        at(work, s.work.fastest),
    )
    if entry.start == 0:
        fill(peak, 0.0, s.size)
        fill(fastest, 0.0, s.size)
    status, settled = invoke(s.unrest, (at(work, s.work.inner), clock, context, p, x_new, slope)), True
    is_long = s.discrete or entry.end >= 2 * entry.start
    for k in range(s.size):
        size, rate = abs(x_new[k]), abs(slope[k])
        peak[k], fastest[k] = max(peak[k], abs(x[k]), size), max(fastest[k], rate)
        # An element that dies away, or whose terms hardly depend on the state, is never small beside its terms.
        has_stopped = is_long and abs(x_new[k] - x[k]) <= 1e-12 * size + 1e-16 * peak[k]
        has_had_time = rate <= 1e-14 * fastest[k] or (entry.end - entry.start) * terms[k] >= 1e4 * size
        settled &= rate <= 1e-14 * (terms[k] + s.discrete * size) or (has_stopped and has_had_time)
    return status or (SETTLED if settled else OUT_OF_STEPS if entry.end >= s.horizon else OK)


class _Watcher:
    """Takes the place of a run's breaks."""

    slot_size = 0

    def __init__(self, trace: Trace, discrete: bool, horizon: float) -> None:
        self._trace, self._discrete, self._horizon = trace, discrete, horizon

    @functools.cached_property
    def _kernel(self) -> Kernel:
        trace, n, rng = self._trace, self._trace.size, np.random.default_rng(0)
        # The terms cancel in f, but hardly in its derivative along two random moves of every element.
        moves = [trace.state * rng.uniform(1, 2, trace.shape) * rng.choice([-1, 1], trace.shape) for _ in range(2)]
        first, second = (pt.abs(graphs.pushforward([trace.result], [trace.state], [move])[0]) for move in moves)
        both = pt.concatenate([drift(trace, self._discrete).ravel(), (first + second).ravel()])
        unrest = compile_procedure(Function(trace, pt.specify_shape(both, 2 * n)).value)
        work = _WORK.place(slope=n, terms=n, peak=n, fastest=n, inner=unrest.work_size)
        fields = {"unrest": unrest, "size": n, "horizon": self._horizon, "discrete": self._discrete, "work": work}
        return driver_kernel(_watch, _RECORD, int(work["end"]), **fields)

    def kernels(self, derivative: str | None) -> dict[str, Kernel]:
        return {} if derivative else {"watch": self._kernel}


class Settling(Integrator):
    """Its setting is `span`, and its one output is the state at rest."""

    def __init__(self, trace: Trace, method: Method, label: str) -> None:
        rules: dict[str, Any] = {"dt": None, "scheme": "stiff", "rtol": min(method.rtol, _RTOL), "max_step": np.inf}
        super().__init__(trace, replace(method, settles=True, **({} if method.discrete else rules)), label)
        self.span = np.array([0, method.dt * method.max_steps if method.discrete and method.dt else _FOREVER])

    def __reduce__(self) -> tuple[Any, ...]:
        return Settling, (self.trace, self.method, self.label)

    def breaks(self, step: Step) -> _Watcher:
        return _Watcher(self.trace, self.method.discrete, self.span[1] * (1 - 1e-12))

    def failure(self, tape: np.ndarray) -> str:
        summary = read_summary(tape)
        if summary["status"] != OUT_OF_STEPS:
            return f"There is no steady state from x0. {super().failure(tape)}"
        return (
            f"There is no steady state from x0: the run had not settled after {summary['entries']:.0f} steps, at "
            f"t = {summary['time_reached']:g}. It may oscillate or grow for ever; simulate shows which. For a steady "
            "state that is unstable, use solve."
        )
