"""One step of an explicit scheme, with its tangent and its exact adjoint.

Every scheme offers the same three kernels. `clock` holds the step's start and end. `stages` holds `width`
states, of which the first is the state at the start, and the rest are what the derivatives need.

    advance(clock, where, p, stages, x_new, error)
    tangent(clock, where, p, stages, dp, dx)        dx goes from the start to the end, in place
    adjoint(clock, where, p, stages, p_bar, x_bar)  x_bar goes from the end to the start; p_bar is added to
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45

from bayesda.forward._tendency import Tendency
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._abi import Kernel
from bayesda.kernels._arrays import Array
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._tiling import tiled


@dataclass(frozen=True)
class Tableau:
    """An embedded Runge-Kutta scheme. `error` weighs the stages' slopes, and then the slope at the step's end."""

    a: Sequence[Sequence[float]]
    b: Sequence[float]
    c: Sequence[float]
    error: Sequence[float]
    error_order: int


DORMAND_PRINCE = Tableau([row[:i] for i, row in enumerate(RK45.A.tolist())], RK45.B, RK45.C, RK45.E, 5)


class Step(ABC):
    """The kernels of one scheme for one model."""

    width: int
    error_order = 0

    def __init__(self, tendency: Tendency) -> None:
        self.tendency = tendency

    @abstractmethod
    def build(self, kind: str) -> Kernel:
        """Compile "advance", "tangent" or "adjoint"."""

    @functools.cached_property
    def advance(self) -> Kernel:
        return self.build("advance")

    @functools.cached_property
    def tangent(self) -> Kernel:
        return self.build("tangent")

    @functools.cached_property
    def adjoint(self) -> Kernel:
        return self.build("adjoint")


class _Frame(Procedure):
    """A procedure with the arguments of a step's kernel."""

    def __init__(self, step: Step, kind: str) -> None:
        super().__init__()
        trace = step.tendency.trace
        clock = self.argument((2,))
        self.start, self.end = arrays.sliced(clock, [0]), arrays.sliced(clock, [1])
        self.length = self.store(self.end - self.start)
        self.context = [self.argument((len(trace.forcings), 3)), self.argument((trace.parameter_size,))]
        stages = self.argument((step.width, trace.size))
        self.stages = [arrays.window(stages, i * trace.size, (trace.size,)) for i in range(step.width)]
        self.first = self.argument((trace.size if kind == "advance" else trace.parameter_size,))
        self.second = self.argument((trace.size,))

    def time(self, fraction: float) -> Array:
        # The end is used as it stands, since start + length may round to a later time.
        return self.end if fraction == 1 else self.start + self.length * fraction

    def apply(
        self, function: Procedure, fraction: float, inputs: Sequence[Array], updated: Sequence[Array] = ()
    ) -> Array:
        result = self.temporary(self.second.shape)
        self.call(function, [self.time(fraction), *self.context, *inputs], [result, *updated])
        return result

    def combination(self, weights: Sequence[float], slopes: Sequence[Array]) -> Array:
        """The step's length times the weighted sum of the slopes."""
        terms = [slope * (self.length * weight) for weight, slope in zip(weights, slopes, strict=True)]
        return arrays.elementwise(scalars.add, arrays.full(self.second.shape, 0), *terms)


class _GeneratedStep(Step):
    def build(self, kind: str) -> Kernel:
        frame = _Frame(self, kind)
        getattr(self, f"_write_{kind}")(frame, frame.first, frame.second)
        return compile_procedure(tiled(frame))


class RungeKuttaStep(_GeneratedStep):
    """X_i = x + h Σ a_ij k_j, k_i = f(X_i), x_new = x + h Σ b_i k_i; the adjoint runs the stages backwards."""

    def __init__(self, tendency: Tendency, tableau: Tableau) -> None:
        super().__init__(tendency)
        self.tableau, self.width, self.error_order = tableau, len(tableau.b), tableau.error_order

    def _write_advance(self, frame: _Frame, x_new: Array, error: Array) -> None:
        x, slopes = frame.stages[0], list[Array]()
        for stage, row, fraction in zip(frame.stages, self.tableau.a, self.tableau.c, strict=True):
            if slopes:
                frame.assign(stage, x + frame.combination(row, slopes))
            slopes.append(frame.apply(self.tendency.value, fraction, [stage]))
        frame.assign(x_new, x + frame.combination(self.tableau.b, slopes))
        slopes.append(frame.apply(self.tendency.value, 1, [x_new]))
        frame.assign(error, frame.combination(self.tableau.error, slopes))

    def _write_tangent(self, frame: _Frame, dp: Array, dx: Array) -> None:
        slopes: list[Array] = []
        for stage, row, fraction in zip(frame.stages, self.tableau.a, self.tableau.c, strict=True):
            moved = dx + frame.combination(row, slopes) if slopes else dx
            slopes.append(frame.apply(self.tendency.tangent, fraction, [stage, dp, moved]))
        frame.assign(dx, frame.combination(self.tableau.b, slopes), scalars.add)

    def _write_adjoint(self, frame: _Frame, p_bar: Array, x_bar: Array) -> None:
        later: list[Array] = []
        for i in reversed(range(self.width)):
            weights = [self.tableau.b[i], *(row[i] for row in self.tableau.a[i + 1 :])]
            inputs = [frame.stages[i], frame.combination(weights, [x_bar, *later])]
            later.insert(0, frame.apply(self.tendency.adjoint, self.tableau.c[i], inputs, [p_bar]))
        frame.assign(x_bar, arrays.elementwise(scalars.add, *later), scalars.add)


class RK4Step(_GeneratedStep):
    """Classical RK4 on a fused tendency. Fields are bound by memory traffic, so no slope is ever stored.

    Each stage is the start plus a multiple of one slope, so the stages hold the slopes already. The tangent is the
    same recurrence, and so is the adjoint, with the stages taken in reverse.
    """

    width = 4
    _FRACTIONS, _REACHES, _WEIGHTS = (0, 1 / 2, 1 / 2, 1), (1 / 2, 1 / 2, 1, 1 / 6), (1 / 6, 1 / 3, 1 / 3, 1 / 6)

    def _recur(
        self,
        frame: _Frame,
        function: Procedure,
        states: list[Array],
        inputs: Callable[[int], list[Array]],
        p_bar: Array | None = None,
    ) -> None:
        """`states` are the start, room for three stages, and the end; `inputs` come before the state in a call."""
        x = states[0]
        for i, (reach, weight) in enumerate(zip(self._REACHES, self._WEIGHTS, strict=True)):
            stage = i if p_bar is None else 3 - i
            base = x if i < 3 else x + ((states[1] - x) + (states[2] - x) * 2 + (states[3] - x)) * (1 / 3)
            arguments = [*inputs(stage), states[i], base, arrays.constant(np.array([reach, weight])) * frame.length]
            outputs = [states[i + 1]] if p_bar is None else [states[i + 1], p_bar]
            frame.call(function, [frame.time(self._FRACTIONS[stage]), *frame.context, *arguments], outputs)

    def _write_advance(self, frame: _Frame, x_new: Array, _error: Array) -> None:
        self._recur(frame, self.tendency.value, [*frame.stages, x_new], lambda _stage: [])

    def _write_tangent(self, frame: _Frame, dp: Array, dx: Array) -> None:
        states = [dx, *(frame.temporary(dx.shape) for _ in range(3)), dx]
        self._recur(frame, self.tendency.tangent, states, lambda stage: [frame.stages[stage], dp])

    def _write_adjoint(self, frame: _Frame, p_bar: Array, x_bar: Array) -> None:
        states = [x_bar, *(frame.temporary(x_bar.shape) for _ in range(3)), x_bar]
        self._recur(frame, self.tendency.adjoint, states, lambda stage: [frame.stages[stage]], p_bar)


class DiscreteStep(_GeneratedStep):
    """x_new = f(x)."""

    width = 1

    def _write_advance(self, frame: _Frame, x_new: Array, _error: Array) -> None:
        frame.call(self.tendency.value, [frame.start, *frame.context, frame.stages[0]], [x_new])

    def _write_tangent(self, frame: _Frame, dp: Array, dx: Array) -> None:
        frame.assign(dx, frame.apply(self.tendency.tangent, 0, [frame.stages[0], dp, dx]))

    def _write_adjoint(self, frame: _Frame, p_bar: Array, x_bar: Array) -> None:
        frame.assign(x_bar, frame.apply(self.tendency.adjoint, 0, [frame.stages[0], x_bar], [p_bar]))
