"""One attempt at a step, and its derivatives, for a member in each vector lane.

Lanes cannot branch, so every lane takes every step, and a mask says which of them moved. The control is that of
`_control`, without its rare cases: a member that meets one is run alone.

    attempt(control, scales, p, entry, next_entry)
    tangent(p, entry, dp, dx)
    adjoint(p, entry, p_bar, x_bar)
"""

import functools

import numpy as np

from bayesda.forward import _control as control
from bayesda.forward._step import WrittenStep
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._abi import Kernel
from bayesda.kernels._arrays import Array
from bayesda.kernels._assembly import LANES, fits_lanes
from bayesda.kernels._layout import Layout
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import reduced

_CONTROL_NAMES = (
    "time",
    "until",
    "step",
    "max_step",
    "grid_start",
    "grid_step",
    "slack",
    "rejections",
    "suspects",  # of hazards, which only a run alone can examine
    "rtol",
    "depth",
)
CONTROL = Layout(*_CONTROL_NAMES).place(**dict.fromkeys(_CONTROL_NAMES, 1))
SCALES = Layout("floor", "peak", "leaned", "cap", "sunk", "rebound")
ENTRY = Layout("clock", "moved", "cursor", "slot")  # `cursor` is the place in the agenda after the arrivals

_MOST_NUMBERS = 1000  # of a member's state and parameters; a larger one fills the vectors by itself


def _lifted(name: str) -> functools.partial[Array]:
    return functools.partial(arrays.elementwise, scalars.ARITHMETIC[name])


_where, _larger, _smaller, _size, _quotient = map(_lifted, ("Switch", "Maximum", "Minimum", "Abs", "TrueDiv"))
_below, _at_most, _floor = map(_lifted, ("LT", "LE", "Floor"))


def _number(value: float) -> Array:
    return arrays.full((), value)


def _parts(memory: Array, layout: np.ndarray) -> dict[str, Array]:
    names, starts = layout.dtype.names or (), layout.item()
    return {name: arrays.window(memory, a, (b - a,)) for name, a, b in zip(names, starts, starts[1:], strict=False)}


class LaneSteps:
    """Offsets and sizes are counted in vectors of `LANES` numbers."""

    def __init__(self, step: WrittenStep) -> None:
        self.step, self._trace, n = step, step.trace, step.trace.size
        self.entry = ENTRY.place(clock=2, moved=1, cursor=1, slot=step.slot_size)
        self.scales = SCALES.place(floor=n, peak=n, leaned=n, cap=n, sunk=n, rebound=n)

    @classmethod
    def of(cls, step: object) -> "LaneSteps | None":
        """None unless the run is explicit, and stops only for outputs and for additions at known times."""
        if not isinstance(step, WrittenStep) or step.stiff:
            return None
        trace = step.trace
        only_doses = all(e.condition is None and e.new_state is None and not e.moving for e in trace.events)
        if trace.held or not only_doses or trace.size + trace.parameter_size > _MOST_NUMBERS:
            return None
        fits = fits_lanes(step.tendency.value) and (step.hazards is None or fits_lanes(step.hazards.screen))
        return cls(step) if fits else None

    def _goal(self, c: dict[str, Array]) -> Array:
        if self.step.method.dt is None:
            length = _smaller(c["step"], c["max_step"])
            return _where(_at_most(c["until"], c["time"] + length * 1.01), c["until"], c["time"] + length)
        taken = _floor(_quotient(c["time"] + c["slack"] - c["grid_start"], c["grid_step"]) + _number(1e-9))
        node = c["grid_start"] + (taken + _number(1)) * c["grid_step"]
        return _where(_below(node + c["slack"], c["until"]), node, c["until"])

    def _judge(self, code: Procedure, c: dict[str, Array], scales: dict[str, Array], step: list[Array]) -> Array:
        """Whether the step is accepted. This also sets the next one's length, and follows the sizes."""
        x, trial, error, length = step
        miss, reached = _size(error), _size(trial)
        relative = code.store(c["rtol"] * _larger(_size(x), reached))
        ratios = _quotient(miss, scales["floor"] + relative) + (trial - trial)  # NaN if the trial is not finite
        ratio = code.store(reduced(code, ratios, [0], scalars.maximum, 0))
        accepted = code.store(_at_most(ratio, _number(1)) * _below(_number(0), length))
        factor = arrays.elementwise(lambda r: control.step_factor_expression(r, self.step.error_order), ratio)
        proposed = code.store(length * factor)
        kept = _where(accepted * _below(length, c["step"]), _larger(c["step"], proposed), proposed)
        code.assign(c["step"], code.store(_where(length, kept, c["step"])))
        code.assign(c["rejections"], _below(_number(0), length) - accepted, scalars.add)
        reached, zero = code.store(_where(accepted, reached, _number(0))), _number(0)
        code.assign(scales["leaned"], _where(accepted, miss - relative, zero), scalars.larger)
        code.assign(scales["peak"], reached, scalars.larger)
        code.assign(scales["floor"], _smaller(scales["cap"], c["depth"] * reached), scalars.larger)
        code.assign(scales["rebound"], scales["sunk"] * reached, scalars.larger)
        has_died = _below(
            _larger(_size(x), _size(trial)), _smaller(scales["floor"] * control.SUNK, scales["peak"] * 1e-6)
        )
        code.assign(scales["sunk"], accepted * has_died, scalars.larger)
        return accepted

    @functools.cached_property
    def attempt(self) -> Kernel:
        code, n = Procedure(), self._trace.size
        c, scales = (_parts(code.argument((int(layout["end"]),)), layout) for layout in (CONTROL, self.scales))
        p = code.argument((self._trace.parameter_size,))
        entry, following = (_parts(code.argument((int(self.entry["end"]),)), self.entry) for _ in range(2))
        goal, x = code.store(self._goal(c)), arrays.window(entry["slot"], 0, (n,))
        code.assign(entry["clock"], arrays.concatenated([c["time"], goal], 0))
        trial, error, nothing = code.temporary((n,)), code.temporary((n,)), code.temporary((0,))
        code.call(self.step.procedure("advance"), [entry["clock"], nothing, p], [entry["slot"], trial, error, nothing])
        length = code.store(goal - c["time"])
        fixed = self.step.method.dt is not None
        moved = _below(_number(0), length) if fixed else self._judge(code, c, scales, [x, trial, error, length])
        code.assign(entry["moved"], moved)
        if hazards := self.step.hazards:
            suspects = code.temporary((hazards.count,))
            code.call(hazards.screen, [entry["clock"], nothing, p, x, trial], [suspects])
            doubts = arrays.concatenated([suspects, _below(x * trial, _number(0))], 0)
            code.assign(
                c["suspects"], _where(moved, reduced(code, doubts, [0], scalars.add, 0), _number(0)), scalars.add
            )
        code.assign(arrays.window(following["slot"], 0, (n,)), _where(moved, trial, x))
        code.assign(c["time"], code.store(_where(moved, goal, c["time"])))
        return compile_procedure(code, LANES)

    def _derivative(self, kind: str) -> Kernel | None:
        step, code, trace = self.step.procedure(kind), Procedure(), self._trace
        if not fits_lanes(step):
            return None
        p, entry = code.argument((trace.parameter_size,)), _parts(code.argument((int(self.entry["end"]),)), self.entry)
        of_parameters, of_state, nothing = code.argument(p.shape), code.argument((trace.size,)), code.temporary((0,))
        inputs, carried, added = [entry["clock"], nothing, p, entry["slot"]], code.temporary(of_state.shape), None
        code.assign(carried, of_state)
        if kind == "tangent":
            code.call(step, [*inputs, of_parameters], [carried, nothing])
        else:
            code.assign(added := code.temporary(p.shape), _number(0))
            code.call(step, inputs, [added, carried, nothing])
            code.assign(of_parameters, _where(entry["moved"], added, _number(0)), scalars.add)
        code.assign(of_state, code.store(_where(entry["moved"], carried, of_state)))
        return compile_procedure(code, LANES)

    @functools.cached_property
    def tangent(self) -> Kernel | None:
        return self._derivative("tangent")

    @functools.cached_property
    def adjoint(self) -> Kernel | None:
        return self._derivative("adjoint")
