"""NUTS in compiled code, on a target that is already whitened.

An orbit is doubled until it turns back, and a point is drawn from it by weight (Hoffman and Gelman; Betancourt). A step
that changes the energy too much is taken again as 2, 4, 8, ... shorter ones, as in WALNUTS (Bou-Rabee and others). If
the way back would not be cut in the same way the orbit ends there, which keeps the chain reversible.
"""

import ctypes
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda._compat import random_address
from bayesda.density._target import Target
from bayesda.kernels._abi import RAISED, packed, record_type, take_exception
from bayesda.kernels._drivers import at, c_function, compiled, copy, driver, invoke
from bayesda.kernels._layout import Layout

MOST_DEPTH = 10
STATISTICS = np.dtype(
    [
        ("diverging", bool),
        ("energy", float),
        ("energy_error", float),
        ("lp", float),
        ("tree_depth", np.int64),
        ("reached_max_treedepth", bool),
        ("n_steps", np.int64),  # gradients
        ("step_size", float),
        ("acceptance_rate", float),  # as it would be with no step cut
    ],
    align=True,
)

_ROUGH_CHANGE = 2.5  # of the energy within one step
_HIGHEST_JUMP = 20.0  # a jump in the density up to this is stepped over, as no shorter step can smooth it
_MOST_HALVINGS = 8
_JITTER = 0.15
_SMOOTH, _ROUGH, _ENDED, _DIVERGED, _RAISED = range(5)
_NO_LEVEL, _INTERRUPTED = -1, -2

# `result` is the target's: the log density and its gradient. A span is a stretch of an orbit, by its momenta.
_POINT = Layout("position", "momentum", "result")
_SPAN = Layout("first", "last", "total")
_POINTS = ("chosen", "candidate", "backward", "forward", "coarse", "fine", "spare")
_WORK = Layout(*_POINTS, "spans", "inner")
_RECORD = record_type(
    target=int,
    size=int,
    depth=int,
    least_steps=int,  # a shorter span does not count as turning back
    step=float,
    target_accept=float,  # 0 if the step is fixed
    adaptations=float,
    gradients=int,  # the next three count within one transition
    leaves=int,
    acceptance=float,
    point=_POINT.dtype,
    span=_SPAN.dtype,
    work=_WORK.dtype,
)


# NumPy's C interface for random numbers. A driver's `rng` holds their addresses, and then that of a bit generator.
_DRAWS = ("random_standard_uniform", "random_standard_normal")
_draw = c_function(None, ctypes.c_double, ctypes.c_void_p)


@driver
def _uniform(rng: Any) -> float:
    return _draw(rng[0], rng[2])


@driver
def _normal(rng: Any) -> float:
    return _draw(rng[1], rng[2])


@driver
def _energy(s: Any, point: Any) -> float:
    momentum, total = at(point, s.point.momentum), 0.0
    for i in range(s.size):
        total += momentum[i] ** 2
    return total / 2 - point[s.point.result]


@driver
def _leapfrogs(s: Any, work: Any, start: Any, end: Any, step: float, level: int) -> int:
    """One step as 2**level, given up once the energy has varied too much."""
    copy(end, start, s.point.end)
    momentum, result, gradient = at(end, s.point.momentum), at(end, s.point.result), at(end, s.point.result + 1)
    low = high = _energy(s, start)
    length = step / (1 << level)
    for _ in range(1 << level):
        for i in range(s.size):
            momentum[i] += length / 2 * gradient[i]
            end[i] += length * momentum[i]
        s.gradients += 1
        if invoke(s.target, (at(work, s.work.inner), end, result)) & RAISED:
            return _RAISED
        for i in range(s.size):
            momentum[i] += length / 2 * gradient[i]
        energy = _energy(s, end)
        low, high = min(low, energy), max(high, energy)
        if not (energy < np.inf and high - low <= _ROUGH_CHANGE):
            return _ROUGH
    return _SMOOTH


@driver
def _least_level(s: Any, work: Any, start: Any, end: Any, step: float, first: int, last: int) -> int:
    for level in range(first, last + 1):
        outcome = _leapfrogs(s, work, start, end, step, level)
        if outcome != _ROUGH:
            return level if outcome == _SMOOTH else _INTERRUPTED
    return _NO_LEVEL


@driver
def _step(s: Any, work: Any, edge: Any, step: float, first_energy: float) -> int:
    """Move the edge of the orbit on."""
    coarse, fine, spare = at(work, s.work.coarse), at(work, s.work.fine), at(work, s.work.spare)
    outcome = _leapfrogs(s, work, edge, coarse, step, 0)
    energy = _energy(s, coarse)
    s.leaves += 1
    s.acceptance += np.exp(min(first_energy - energy, 0.0)) if energy < np.inf else 0.0
    if outcome != _ROUGH:
        copy(edge, coarse, s.point.end)
        return outcome
    level = _least_level(s, work, edge, fine, step, 1, _MOST_HALVINGS)
    if level == _INTERRUPTED:
        return _RAISED
    if level == _NO_LEVEL and not abs(energy - _energy(s, edge)) < _HIGHEST_JUMP:
        return _DIVERGED
    copy(edge, coarse if level == _NO_LEVEL else fine, s.point.end)
    back = _least_level(s, work, edge, spare, -step, 0, _MOST_HALVINGS if level == _NO_LEVEL else level - 1)
    return _SMOOTH if back == _NO_LEVEL else _RAISED if back == _INTERRUPTED else _ENDED


@driver
def _span(s: Any, work: Any, number: int) -> Any:
    return at(work, s.work.spans + number * s.span.end)


@driver
def _turns(s: Any, first: Any, last: Any, total: Any, more: Any) -> bool:
    along_first = along_last = 0.0
    for i in range(s.size):
        along_first += first[i] * (total[i] + more[i])
        along_last += last[i] * (total[i] + more[i])
    return along_first <= 0 or along_last <= 0


@driver
def _join(s: Any, earlier: Any, later: Any) -> bool:
    """Extend `earlier` by `later`. Returns whether the whole turns back, or either part with one step of the other."""
    first, last, total = at(earlier, s.span.first), at(earlier, s.span.last), at(earlier, s.span.total)
    next_first, next_last, next_total = at(later, s.span.first), at(later, s.span.last), at(later, s.span.total)
    turns = _turns(s, first, next_last, total, next_total)
    turns = turns or _turns(s, first, next_first, total, next_first) or _turns(s, last, next_last, last, next_total)
    for i in range(s.size):
        last[i] = next_last[i]
        total[i] += next_total[i]
    return turns


@driver
def _start_span(s: Any, span: Any, point: Any) -> None:
    for part in (s.span.first, s.span.last, s.span.total):
        copy(at(span, part), at(point, s.point.momentum), s.size)


@driver
def _extend(s: Any, work: Any, edge: Any, step: float, depth: int, first_energy: float, rng: Any) -> tuple[int, float]:
    """Take 2**depth steps, which leave span 1 and a candidate. Returns the outcome, and the steps' total weight."""
    weight, top = 0.0, 0
    for leaf in range(1, (1 << depth) + 1):
        outcome = _step(s, work, edge, step, first_energy)
        if outcome != _SMOOTH:
            return outcome, weight
        own = np.exp(min(first_energy - _energy(s, edge), 300.0))
        weight += own
        if _uniform(rng) * weight <= own:
            copy(at(work, s.work.candidate), edge, s.point.end)
        top += 1
        _start_span(s, _span(s, work, top), edge)
        length = 1
        while leaf % (2 * length) == 0:  # spans of equal length join, as the digits of a binary counter carry
            length, top = 2 * length, top - 1
            if _join(s, _span(s, work, top), _span(s, work, top + 1)) and length >= s.least_steps:
                return _ENDED, weight
    return _SMOOTH, weight


@driver
def _transition(s: Any, work: Any, rng: Any, row: Any) -> int:
    chosen, whole = at(work, s.work.chosen), _span(s, work, 0)
    for i in range(s.size):
        chosen[s.point.momentum + i] = _normal(rng)
    copy(at(work, s.work.forward), chosen, s.point.end)
    copy(at(work, s.work.backward), chosen, s.point.end)
    _start_span(s, whole, chosen)
    first_energy, step = _energy(s, chosen), s.step * (1 + _JITTER * (2 * _uniform(rng) - 1))
    weight, depth, outcome, heading = 1.0, 0, _SMOOTH, 1.0
    s.gradients, s.leaves, s.acceptance = 0, 0, 0.0
    while depth < s.depth and outcome == _SMOOTH:
        if _uniform(rng) < 0.5:  # the span's last end is the one that grows
            heading = -heading
            for i in range(s.size):
                whole[s.span.first + i], whole[s.span.last + i] = whole[s.span.last + i], whole[s.span.first + i]
        edge = at(work, s.work.forward if heading > 0 else s.work.backward)
        outcome, added = _extend(s, work, edge, heading * step, depth, first_energy, rng)
        if outcome == _SMOOTH:
            if _uniform(rng) * weight < added:
                copy(chosen, at(work, s.work.candidate), s.point.end)
            weight, depth = weight + added, depth + 1
            outcome = _ENDED if _join(s, whole, _span(s, work, 1)) and 1 << depth >= s.least_steps else _SMOOTH
    row.diverging |= outcome == _DIVERGED
    row.reached_max_treedepth |= outcome == _SMOOTH
    row.n_steps += s.gradients
    row.energy, row.lp, row.tree_depth = _energy(s, chosen), chosen[s.point.result], depth
    row.energy_error, row.step_size, row.acceptance_rate = row.energy - first_energy, s.step, s.acceptance / s.leaves
    if s.target_accept:
        s.adaptations += 1
        s.step *= np.exp(2 * (row.acceptance_rate - s.target_accept) / (s.adaptations + 2) ** 0.6)
    return outcome


@compiled
def _run(
    records: Any, work: Any, rng: Any, starts: Any, repeats: int, positions: Any, gradients: Any, rows: Any
) -> bool:
    """Each row begins from its own start, if it has one, and else from the last. Returns whether all were made."""
    s = records[0]
    chosen = at(work, s.work.chosen)
    for number in range(len(rows)):
        if number < len(starts):
            copy(chosen, at(starts, number * s.size), s.size)
            if invoke(s.target, (at(work, s.work.inner), chosen, at(chosen, s.point.result))) & RAISED:
                return False
        rows[number].lp = chosen[s.point.result]
        for _ in range(repeats if chosen[s.point.result] > -np.inf else 0):
            if _transition(s, work, rng, rows[number]) == _RAISED:
                return False
        copy(at(positions, number * s.size), chosen, s.size)
        copy(at(gradients, number * s.size), at(chosen, s.point.result + 1), s.size)
    return True


@dataclass(frozen=True)
class Orbits:
    """The point chosen from each orbit."""

    positions: np.ndarray
    gradients: np.ndarray
    statistics: np.ndarray


class Nuts:
    """For one thread. While it has a `target_accept` it adapts its step, ever more slowly, by Robbins and Monro.

    An orbit goes on for at least the time `reach`. On a bent ridge the swings across it would otherwise end most early.
    """

    def __init__(
        self,
        target: Target,
        step: float,
        target_accept: float = 0,
        adaptations: float = 0,
        depth: int = MOST_DEPTH,
        reach: float = 0,
    ) -> None:
        n, self._target = target.size, target
        point, span = _POINT.place(position=n, momentum=n, result=1 + n), _SPAN.place(first=n, last=n, total=n)
        points = dict.fromkeys(_POINTS, int(point["end"]))
        work = _WORK.place(**points, spans=(depth + 2) * int(span["end"]), inner=target.kernel.work_size)
        settings = {
            "depth": depth,
            "least_steps": int(min(reach / step, 2 ** (depth - 1))),
            "step": step,
            "target_accept": target_accept,
            "adaptations": adaptations,
        }
        layouts = {"point": point, "span": span, "work": work}
        self._record = packed(_RECORD, {"target": target.kernel, "size": n} | settings | layouts).reshape(1)
        self._work = np.empty(int(work["end"]))

    @property
    def step(self) -> float:
        return float(self._record["step"][0])

    def run(self, starts: np.ndarray, count: int, rng: np.random.Generator, repeats: int = 1) -> Orbits:
        """`count` points, each `repeats` transitions on: of a chain from one start, or one from each of as many."""
        positions, gradients = np.empty((2, count, self._target.size))
        rows, starts = np.zeros(count, STATISTICS), np.array(starts, float, order="C", ndmin=2)
        source = (*map(random_address, _DRAWS), rng.bit_generator.ctypes.bit_generator.value)
        if not _run(self._record, self._work, source, starts, repeats, positions, gradients, rows):
            raise take_exception()
        return Orbits(positions, gradients, rows)
