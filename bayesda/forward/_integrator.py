"""A traced model and a scheme, joined as a solver whose setting is t0 followed by the output times."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable

from bayesda.errors import InputError
from bayesda.forward import _stepping as stepping
from bayesda.forward._schedule import STEPS, schedule
from bayesda.forward._steps import DORMAND_PRINCE, DiscreteStep, RK4Step, RungeKuttaStep, Step
from bayesda.forward._stiff import StiffStep
from bayesda.forward._tendency import Tendency
from bayesda.forward._tracing import Trace
from bayesda.kernels._abi import Kernel, numba_kernel
from bayesda.kernels._ops import Plan, Solver, forward_nodes

_MOST_FIXED_STEPS = 10**8


@dataclass(frozen=True)
class Method:
    """How to step. `scheme` is "rk4", "dopri5", "stiff" or "discrete"; without `dt`, steps adapt."""

    scheme: str
    dt: float | None
    memory: float
    rtol: float = 0.0
    atol: float = 0.0
    max_steps: int = 0


class Integrator(Solver):
    def __init__(self, trace: Trace, method: Method, label: str) -> None:
        self.trace, self.method, self.label = trace, method, label

    @functools.cached_property
    def step(self) -> Step:
        tendency, method = Tendency(self.trace, fused=self.method.scheme == "rk4"), self.method
        if method.scheme == "discrete":
            return DiscreteStep(tendency)
        if method.scheme == "stiff":
            return StiffStep(tendency, method.atol, adaptive=method.dt is None)
        return RK4Step(tendency) if method.scheme == "rk4" else RungeKuttaStep(tendency, DORMAND_PRINCE)

    def __getstate__(self) -> dict[str, Any]:
        return {"trace": self.trace, "method": self.method, "label": self.label}

    def static_shape(self, setting: Variable) -> tuple[int | None, ...]:
        (length,) = setting.type.shape
        return (length and length - 1, *self.trace.shape)

    def refined(self) -> "Integrator":
        """The same model with about a sixteenth of the discretisation error."""
        m = self.method
        finer = replace(m, dt=m.dt and m.dt / 2, rtol=m.rtol / 32, atol=m.atol / 32, max_steps=4 * m.max_steps)
        return Integrator(self.trace, finer, self.label)

    def _storage(self, steps: int) -> tuple[int, int]:
        """How many steps keep their stages within the budget, and the length of the blocks after them."""
        n, width, budget = self.trace.size, self.step.width, self.method.memory / 8
        if steps * width * n <= budget:
            return steps, 1
        block = max(1, round(math.sqrt(steps / width)))  # least memory: as much in checkpoints as in a block
        spare = budget - (steps / block + 1) * n - (block + 1) * width * n
        return max(0, int(spare // (width * n))), block

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        trace, method = self.trace, self.method
        table = schedule(setting[0], setting[1:], trace.forcings, method.dt, method.scheme == "discrete")
        steps = int(table[:, STEPS].sum()) if method.dt else method.max_steps + len(table) + 1
        if method.dt and steps > _MOST_FIXED_STEPS:
            raise InputError(
                f"The run from t0 = {setting[0]:g} to {setting[-1]:g} needs {steps:.2g} steps of {method.dt:g}. "
                "Check that t0, times and dt are in the same unit and from the same origin."
            )
        n, slot = trace.size, self.step.width * trace.size
        clocks, (stored, block) = (steps, self._storage(steps)) if taped else (0, (0, 1))
        checkpoints = -((stored - clocks) // block)

        def driver(loop: Callable[..., int], derivative: str | None = None) -> Kernel:
            kernels = {"advance": self.step.advance}
            if derivative:
                kernels["derivative"] = getattr(self.step, derivative)
            own_work = ((block if derivative else 1) + 1) * slot + 2 * n + stepping.CLOCK
            return numba_kernel(
                loop,
                stepping.RECORD,
                own_work + max(kernel.work_size for kernel in kernels.values()),
                **kernels,
                schedule=table,
                stops=table.shape[0],
                columns=table.shape[1],
                outputs=setting.size - 1,
                size=n,
                parameters=trace.parameter_size,
                slot=slot,
                clocks=clocks,
                stored=stored,
                block=block,
                max_steps=steps - 1,
                error_order=self.step.error_order,
                rtol=method.rtol,
                atol=method.atol,
            )

        return Plan(
            shape=(setting.size - 1, *trace.shape),
            tape_size=stepping.HEADER + stepping.CLOCK * clocks + stored * slot + checkpoints * n,
            forward=lambda: driver(stepping.forward),
            tangent=lambda: driver(stepping.tangent, "tangent"),
            adjoint=lambda: driver(stepping.adjoint, "adjoint"),
        )


def runs_behind(outputs: Sequence[Variable]) -> list[Apply]:
    """The runs of an `ODE` or a `Discrete` on which `outputs` depend. Each has the inputs u and the setting."""
    return [node for node in forward_nodes(outputs) if isinstance(node.op.solver, Integrator)]
