"""The user's own step: x_new = f(x)."""

import functools

from bayesda.forward._functions import Function
from bayesda.forward._method import Method
from bayesda.forward._step import StepWriter, WrittenStep
from bayesda.forward._trace import Trace
from bayesda.kernels._arrays import Array


class Map(WrittenStep):
    name = "discrete"

    @classmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        return 1 if method.discrete else None

    @functools.cached_property
    def _step(self) -> Function:
        return Function(self.trace, self.trace.result, absorbing=self.absorbing, keeping=True)

    @property
    def slot_size(self) -> int:
        return self.trace.size + self._step.kept_size

    def _start(self, writer: StepWriter) -> list[Array]:
        return [*writer.vectors(writer.slot, 1), *self._step.kept_in(writer.slot, writer.size)]

    def write_advance(self, writer: StepWriter, x_new: Array, error: Array, curve: list[Array]) -> None:
        writer.call(self._step.value, [*writer.point(0), *self._start(writer)], [x_new])

    def write_tangent(self, writer: StepWriter, dp: Array, dx: Array, d_curve: list[Array]) -> None:
        writer.assign(dx, writer.apply(self._step.tangent, 0, [*self._start(writer), dp, dx]))

    def write_adjoint(self, writer: StepWriter, p_bar: Array, x_bar: Array, curve_bar: list[Array]) -> None:
        writer.assign(x_bar, writer.apply(self._step.adjoint, 0, [*self._start(writer), x_bar], [p_bar]))
