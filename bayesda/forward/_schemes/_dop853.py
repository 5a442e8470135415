"""Dormand and Prince's scheme of order 8, as in Hairer's DOP853, for tight tolerances. SciPy holds the coefficients."""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.integrate import DOP853

from bayesda.forward._method import Method
from bayesda.forward._runge_kutta import RungeKuttaStep, Tableau
from bayesda.forward._step import StepWriter
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._scalars import Expr

_LOOSEST_RTOL = 1e-7  # above it, the order 5 takes less time for the same error


def _curve() -> np.ndarray:
    """The interpolant is θ (F₀ + (1 - θ) (F₁ + θ (F₂ + ...))). This gives it in powers of θ."""
    whole_step, (first, *_, last) = np.pad(DOP853.B, (0, 4)), np.eye(13, 16)
    nested = [whole_step, first - whole_step, 2 * whole_step - first - last, *DOP853.D]
    theta, factor, curve = Polynomial([0, 1]), Polynomial([1]), np.zeros((8, 16))
    for depth, weights in enumerate(nested):
        factor *= 1 - theta if depth % 2 else theta
        curve[: depth + 2] += np.outer(factor.coef.astype(float), weights)
    return curve[1:]


def _blend(fifth: Expr, third: Expr) -> Expr:
    """e₅² / √(e₅² + e₃² / 100), which falls as the eighth power of the step; the squares could underflow."""
    ratio = scalars.multiply(scalars.absorbing_quotient(third, fifth), scalars.literal(0.1))
    return scalars.divide(fifth, Expr("sqrt", (scalars.add(scalars.ONE, scalars.multiply(ratio, ratio)),)))


class DormandPrince8(RungeKuttaStep):
    name, error_order, curve_degree = "dop853", 8, 7
    tableau = Tableau(
        a=[*DOP853.A, DOP853.B, *DOP853.A_EXTRA],
        b=DOP853.B,
        c=[*DOP853.C, 1, *DOP853.C_EXTRA],
        error=DOP853.E5,
        curve=_curve(),
    )

    @classmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        if method.dt is not None:
            return None
        return 2 if method.rtol <= _LOOSEST_RTOL and not method.least_steps else 0

    def estimate_error(self, writer: StepWriter, slopes: list[Array]) -> Array:
        third = writer.combination(DOP853.E3, slopes, writer.length)
        return arrays.elementwise(_blend, super().estimate_error(writer, slopes), third)
