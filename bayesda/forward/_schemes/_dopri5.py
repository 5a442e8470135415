"""Dormand and Prince's pair of orders 5 and 4, with Shampine's interpolant. SciPy holds the coefficients."""

from scipy.integrate import RK45

from bayesda.forward._method import Method
from bayesda.forward._runge_kutta import RungeKuttaStep, Tableau
from bayesda.forward._trace import Trace


class DormandPrince5(RungeKuttaStep):
    name, error_order, curve_degree = "dopri5", 5, 4
    tableau = Tableau(a=[*RK45.A, RK45.B], b=RK45.B, c=[*RK45.C, 1], error=RK45.E, curve=RK45.P.T)

    @classmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        return 1 if method.dt is None else None
