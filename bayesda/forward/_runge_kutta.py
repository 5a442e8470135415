"""An explicit Runge-Kutta scheme of any tableau.

X_i = x + h Σ a_ij k_j, k_i = f(X_i), and x_new = x + h Σ b_i k_i. The adjoint runs the stages backwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayesda.forward._step import StepWriter, WrittenStep
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array


@dataclass(frozen=True)
class Tableau:
    """`a` and `c` go on past the stages that `b` weighs, to those that only the error or the curve needs."""

    a: Sequence[Sequence[float]]
    b: Sequence[float]
    c: Sequence[float]
    error: Sequence[float]
    curve: np.ndarray  # the weights of the slopes, a row for each power of θ

    def weights_on(self, stage: int, stages: int, degree: int) -> list[float]:
        """Those that a stage's slope has in the end, in each row of the curve, and in the stages after it."""
        rows = [self.b, *self.curve[:degree], *self.a[stage + 1 : stages]]
        return [row[stage] if stage < len(row) else 0 for row in rows]


class RungeKuttaStep(WrittenStep):
    tableau: ClassVar[Tableau]

    @property
    def _stages(self) -> int:
        """How many the derivatives need."""
        return len(self.tableau.c if self.degree else self.tableau.b)

    @property
    def slot_size(self) -> int:
        return self._stages * self.trace.size

    def estimate_error(self, writer: StepWriter, slopes: list[Array]) -> Array:
        return writer.combination(self.tableau.error, slopes, writer.length)

    def write_advance(self, writer: StepWriter, x_new: Array, error: Array, curve: list[Array]) -> None:
        (x, *stored), slopes = writer.vectors(writer.slot, self._stages), list[Array]()
        for i, (row, fraction) in enumerate(zip(self.tableau.a, self.tableau.c, strict=True)):
            stage = x if i == 0 else stored[i - 1] if i < self._stages else writer.temporary(x.shape)
            if i:
                writer.assign(stage, x + writer.combination(row, slopes, writer.length))
            slopes.append(writer.apply(self.tendency.value, fraction, [stage]))
        writer.assign(x_new, x + writer.combination(self.tableau.b, slopes, writer.length))
        writer.assign(error, self.estimate_error(writer, slopes))
        for vector, row in zip(curve, self.tableau.curve, strict=False):
            writer.assign(vector, writer.combination(row, slopes, writer.length))

    def write_tangent(self, writer: StepWriter, dp: Array, dx: Array, d_curve: list[Array]) -> None:
        slopes: list[Array] = []
        for i, stage in enumerate(writer.vectors(writer.slot, self._stages)):
            moved = dx + writer.combination(self.tableau.a[i], slopes, writer.length) if slopes else dx
            slopes.append(writer.apply(self.tendency.tangent, self.tableau.c[i], [stage, dp, moved]))
        for vector, row in zip(d_curve, self.tableau.curve, strict=False):
            writer.assign(vector, writer.combination(row, slopes, writer.length))
        writer.assign(dx, writer.combination(self.tableau.b, slopes, writer.length), scalars.add)

    def write_adjoint(self, writer: StepWriter, p_bar: Array, x_bar: Array, curve_bar: list[Array]) -> None:
        later: list[Array] = []
        for i, stage in reversed(list(enumerate(writer.vectors(writer.slot, self._stages)))):
            weights = self.tableau.weights_on(i, self._stages, self.degree)
            slope_bar = writer.combination(weights, [x_bar, *curve_bar, *later], writer.length)
            later.insert(0, writer.apply(self.tendency.adjoint, self.tableau.c[i], [stage, slope_bar], [p_bar]))
        writer.assign(x_bar, arrays.elementwise(scalars.add, *later), scalars.add)
