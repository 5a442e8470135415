"""A steady state as one solver: a run that settles, whose derivative is then carried on until it has settled too."""

import functools
from typing import Any

import numpy as np
from pytensor.graph import Variable

from bayesda.forward._equations._relaxation import relaxation_kernel
from bayesda.forward._equations._settling import Settling
from bayesda.forward._integrator import TracedSolver
from bayesda.forward._method import Method
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._abi import Kernel, Shape
from bayesda.kernels._arrays import Array
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._ops import Plan
from bayesda.kernels._procedure import Procedure


class Steady(TracedSolver):
    """Its tape is the steady state, followed by the run's own tape."""

    def __init__(self, trace: Trace, method: Method, label: str) -> None:
        super().__init__(trace, label)
        self._method, self._run = method, Settling(trace, method, label)

    def __reduce__(self) -> tuple[Any, ...]:
        return Steady, (self.trace, self._method, self.label)

    @property
    def noise(self) -> float:
        return self._run.noise

    def static_shape(self, setting: Variable) -> Shape:
        return self.trace.shape

    def failure(self, tape: np.ndarray) -> str:
        return self._run.failure(tape[self.trace.size :])

    def _kernel(self, kind: str, run: Plan) -> Kernel:
        code, n, size = Procedure(), self.trace.size, self.trace.size + self.trace.parameter_size
        shapes = {
            "forward": [n, n + run.tape_size],
            "tangent": [n + run.tape_size, size, n],
            "adjoint": [n + run.tape_size, n, size],
        }
        u, *others = (code.argument((length,)) for length in [size, *shapes[kind]])
        tape = others[kind == "forward"]
        rest, run_tape = arrays.window(tape, 0, (n,)), arrays.window(tape, n, (run.tape_size,))

        def with_parameters(state: Array, of: Array) -> Array:
            return arrays.concatenated([state, arrays.sliced(of, [slice(n, None)])], 0)

        relax = functools.partial(relaxation_kernel, kind, self._run.drift, self._run.jacobian)
        if kind == "forward":
            code.call(run.forward, [u], [rest, run_tape])
            code.assign(others[0], rest)
        elif kind == "tangent":
            (_, du, dx), moved = others, code.temporary((n,))
            code.call(run.tangent, [u, run_tape, du], [moved])
            code.call(relax, [with_parameters(rest, u), with_parameters(moved, du)], [dx])
        else:
            (_, x_bar, u_bar), relaxed = others, code.temporary((size,))
            code.call(relax, [with_parameters(rest, u), x_bar], [relaxed])
            code.call(run.adjoint, [u, run_tape, arrays.window(relaxed, 0, (n,))], [u_bar])
            code.assign(u_bar, with_parameters(arrays.full((n,), 0), relaxed), scalars.add)
        return compile_procedure(code)

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        run = self._run.plan(self._run.span, taped)
        kernels = (functools.partial(self._kernel, kind, run) for kind in ("forward", "tangent", "adjoint"))
        return Plan(self.trace.shape, self.trace.size + run.tape_size, *kernels)
