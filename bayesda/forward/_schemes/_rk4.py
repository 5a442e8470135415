"""Classical RK4 on a fused tendency. Fields are bound by memory traffic, so no slope is ever stored.

Each stage is the start plus a multiple of one slope, so the stages hold the slopes already. The tangent is the same
recurrence, and so is the adjoint, with the stages taken in reverse.
"""

import functools
from collections.abc import Sequence

import numpy as np

from bayesda.forward._functions import Function
from bayesda.forward._method import Method
from bayesda.forward._step import StepWriter, WrittenStep
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays
from bayesda.kernels._arrays import Array
from bayesda.kernels._procedure import Procedure

_FRACTIONS = (0, 1 / 2, 1 / 2, 1)
_REACHES = (1 / 2, 1 / 2, 1, 1 / 6)  # of each slope in the next stage, and of the last in the end
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def _recur(
    writer: StepWriter,
    function: Procedure,
    leading: Sequence[list[Array]],
    states: Sequence[Array],
    updated: Sequence[Array] = (),
    kept: Sequence[list[Array]] = ([],) * 4,
) -> None:
    """`leading` are the arguments before the state in each call, and `kept` those after it.

    `states` are the start, the stages and the end.
    """
    start, second, third, fourth, _ = states
    first_three_slopes = ((second - start) + (third - start) * 2 + (fourth - start)) * (1 / 3)
    bases = [start, start, start, start + first_three_slopes]
    for i, base in enumerate(bases):
        scales = arrays.constant(np.array([_REACHES[i], _WEIGHTS[i]])) * writer.length
        writer.call(function, [*leading[i], states[i], *kept[i], base, scales], [states[i + 1], *updated])


def _in_place(writer: StepWriter, vector: Array) -> list[Array]:
    return [vector, *(writer.temporary(vector.shape) for _ in range(3)), vector]


class RK4(WrittenStep):
    name = "rk4"

    @classmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        return None if method.dt is None or method.discrete else 1

    @property
    def slot_size(self) -> int:
        return 4 * (self.trace.size + self._fused.kept_size)

    @functools.cached_property
    def _fused(self) -> Function:
        return Function(self.trace, self.trace.result, absorbing=self.absorbing, fused=True, keeping=True)

    def _kept(self, writer: StepWriter) -> list[list[Array]]:
        return [self._fused.kept_in(writer.slot, 4 * writer.size + i * self._fused.kept_size) for i in range(4)]

    def _at_each_stage(self, writer: StepWriter) -> list[list[Array]]:
        stages = zip(_FRACTIONS, writer.vectors(writer.slot, 4), self._kept(writer), strict=True)
        return [[*writer.point(fraction), stage, *kept] for fraction, stage, kept in stages]

    def write_advance(self, writer: StepWriter, x_new: Array, error: Array, curve: list[Array]) -> None:
        points = [writer.point(fraction) for fraction in _FRACTIONS]
        _recur(writer, self._fused.value, points, [*writer.vectors(writer.slot, 4), x_new], kept=self._kept(writer))

    def write_tangent(self, writer: StepWriter, dp: Array, dx: Array, d_curve: list[Array]) -> None:
        leading = [[*stage, dp] for stage in self._at_each_stage(writer)]
        _recur(writer, self._fused.tangent, leading, _in_place(writer, dx))

    def write_adjoint(self, writer: StepWriter, p_bar: Array, x_bar: Array, curve_bar: list[Array]) -> None:
        _recur(writer, self._fused.adjoint, self._at_each_stage(writer)[::-1], _in_place(writer, x_bar), [p_bar])
