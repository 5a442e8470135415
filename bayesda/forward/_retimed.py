"""A solver whose times change from run to run, inside code that is compiled once.

The compiled code calls a relay, which passes the call to the kernel that the solver has for the present times.
"""

import functools
import math
from typing import Any

import numpy as np
from pytensor.graph import Variable

from bayesda.forward._integrator import Integrator
from bayesda.kernels._abi import Kernel, Shape, record_type
from bayesda.kernels._callbacks import array_kernel
from bayesda.kernels._drivers import driver, driver_kernel, invoke, record_at
from bayesda.kernels._ops import Plan, Solver
from bayesda.kernels._roles import depends_on

_RELAY = record_type(target=int)
_ROOM = 2  # the memory that is set aside, over that of the first runs. A run that needs more goes through Python
_DIGITS = 12  # of a run's length, to which its times count
_ON_A_STEP = 1e-9  # of a step: rounding in the times must not add one


@driver
def _relay_run(self: Any, work: Any, u: Any, y: Any, tape: Any) -> int:
    return invoke(record_at(self, _RELAY).target, (work, u, y, tape))


@driver
def _relay_derivative(self: Any, work: Any, u: Any, tape: Any, direction: Any, result: Any) -> int:
    return invoke(record_at(self, _RELAY).target, (work, u, tape, direction, result))


def _is_autonomous(solver: Solver) -> bool:
    if not isinstance(solver, Integrator):
        return False
    return not (solver.trace.held or solver.trace.events or depends_on([solver.trace.result], solver.trace.time))


@functools.lru_cache(256)
def _from_zero(elapsed: bytes, dt: float | None) -> bytes:
    """Round off what the origin has left in a run's times, so that runs of like lengths share a plan."""
    times = np.frombuffer(elapsed)
    unit = 10.0 ** np.ceil(np.log10(times[-1])) if 0 < times[-1] < np.inf else 1.0
    rounded = np.round(times / unit, _DIGITS) * unit
    if dt:
        steps = np.rint(times / dt)
        rounded = np.where(np.abs(times / dt - steps) < _ON_A_STEP, steps * dt, rounded)
    return rounded.tobytes()


class Retimed(Solver):
    """`inner` at the setting that `move_to` last gave. `example` is a setting that needs as much memory as most."""

    def __init__(self, inner: Solver, example: np.ndarray, input_size: int) -> None:
        self.inner, self._example, self._input_size = inner, example, input_size
        for name in ("label", "linear", "external", "has_adjoint", "has_tangent", "thread_safe"):
            setattr(self, name, getattr(inner, name))
        self._is_autonomous, self._setting = _is_autonomous(inner), b""
        self._shape = inner.plan(example, taped=False).shape
        self._relays: list[tuple[Kernel, str, bool, int]] = []
        self.move_to(example)

    def __reduce__(self) -> tuple[Any, ...]:
        return Retimed, (self.inner, self._example, self._input_size)

    @property
    def noise(self) -> float:
        return self.inner.noise

    def effort(self, setting: np.ndarray) -> float:
        return self.inner.effort(self._example)

    def static_shape(self, setting: Variable) -> Shape:
        return self._shape

    def move_to(self, setting: np.ndarray) -> None:
        """No run may be under way."""
        if self._is_autonomous and isinstance(self.inner, Integrator):
            key = _from_zero((setting - setting[0]).tobytes(), self.inner.method.dt)
        else:
            key = setting.tobytes()
        if key != self._setting:
            self._setting = b""  # until the setting has proved valid
            for relay in self._relays:
                self._aim(np.frombuffer(key), *relay)
            self._setting = key

    def _aim(self, setting: np.ndarray, relay: Kernel, kind: str, taped: bool, tape_size: int) -> None:
        plan = self.inner.plan(setting, taped)
        target = getattr(plan, kind)()
        if plan.tape_size > tape_size or target.work_size > relay.work_size:
            target = self._on_its_own_memory(plan, kind)
        relay.record["target"], relay.keep[1:] = target.handle, [target]

    def _on_its_own_memory(self, plan: Plan, kind: str) -> Kernel:
        """Its tape is lost after the run, so each derivative runs the solver again."""
        u, y, unused = (self._input_size,), (math.prod(self._shape),), (0,)
        if kind == "forward":
            return array_kernel(lambda u, y, _: plan.forward()(u, y, np.empty(plan.tape_size)), [u, y, unused])

        def derivative(u: np.ndarray, _: np.ndarray, direction: np.ndarray, result: np.ndarray) -> int:
            return getattr(plan, kind)()(u, np.zeros(0) if self.linear else plan.run(u)[2], direction, result)

        return array_kernel(derivative, [u, unused, *((u, y) if kind == "tangent" else (y, u))])

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        def plans() -> list[Plan]:
            return [self.inner.plan(own, taped) for own in (self._example, np.frombuffer(self._setting))]

        def relay(kind: str) -> Kernel:
            work = _ROOM * max(getattr(plan, kind)().work_size for plan in plans())
            kernel = driver_kernel(_relay_run if kind == "forward" else _relay_derivative, _RELAY, work, target=0)
            self._relays.append((kernel, kind, taped, tape_size))
            self._aim(np.frombuffer(self._setting), *self._relays[-1])
            return kernel

        tape_size = _ROOM * max(plan.tape_size for plan in plans())
        return Plan(self._shape, tape_size, *(functools.partial(relay, k) for k in ("forward", "tangent", "adjoint")))
