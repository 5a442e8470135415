"""The user's own step: x_new = f(x)."""

from bayesda.forward._method import Method
from bayesda.forward._step import StepWriter, WrittenStep
from bayesda.forward._trace import Trace
from bayesda.kernels._arrays import Array


class Map(WrittenStep):
    name = "discrete"

    @classmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        return 1 if method.discrete else None

    @property
    def slot_size(self) -> int:
        return self.trace.size

    def write_advance(self, writer: StepWriter, x_new: Array, error: Array, curve: list[Array]) -> None:
        writer.call(self.tendency.value, [*writer.point(0), writer.slot], [x_new])

    def write_tangent(self, writer: StepWriter, dp: Array, dx: Array, d_curve: list[Array]) -> None:
        writer.assign(dx, writer.apply(self.tendency.tangent, 0, [writer.slot, dp, dx]))

    def write_adjoint(self, writer: StepWriter, p_bar: Array, x_bar: Array, curve_bar: list[Array]) -> None:
        writer.assign(x_bar, writer.apply(self.tendency.adjoint, 0, [writer.slot, x_bar], [p_bar]))
