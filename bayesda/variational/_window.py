"""One window of a cycle, as a least-squares problem built straight from the system's kernels.

A window's times and its number of observations are then run-time data, so nothing is compiled twice.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesda.density._linearisation import Linearisation
from bayesda.errors import NumericalError
from bayesda.forward._integrator import Integrator
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._observed import Observed
from bayesda.variational._result import Limits, Minimum


@dataclass(frozen=True)
class Dynamics:
    integrator: Integrator
    parameters: np.ndarray

    def run(self, state: np.ndarray, start: float, time: float) -> np.ndarray:
        plan = self.integrator.plan(np.array([start, time]), taped=False)
        status, path, _ = plan.run(np.concatenate([state, self.parameters]))
        if status:
            raise NumericalError(
                f"The model overflowed or failed in the window from t = {start:g}. "
                "Try a smaller dt, covariance or inflation."
            )
        return path.ravel()


@dataclass(frozen=True)
class Window:
    dynamics: Dynamics
    start: float
    background: np.ndarray
    root: Any
    observed: list[Observed]

    def state(self, v: np.ndarray) -> np.ndarray:
        return self.background + self.root.matvec(v)

    def solve(self, limits: Limits) -> Minimum:
        zero = np.zeros(self.root.shape[1])
        if not self.observed:
            return Minimum(zero, 0.0, True, [])
        return gauss_newton(self._linearise, zero, limits, record=False)

    def _linearise(self, v: np.ndarray) -> Linearisation | None:
        plan = self.dynamics.integrator.plan(np.array([self.start, *(item.time for item in self.observed)]), taped=True)
        u, n = np.concatenate([self.state(v), self.dynamics.parameters]), self.background.size
        status, path, tape = plan.run(u)
        if status:
            return None
        path = path.reshape(-1, n)
        predicted, tangents, adjoints = zip(
            *(item.operator(x) for item, x in zip(self.observed, path, strict=True)), strict=True
        )
        weights = np.concatenate([item.weights for item in self.observed])
        residual = weights * (np.concatenate(predicted) - np.concatenate([item.values for item in self.observed]))
        if not np.isfinite(residual).all():
            return None
        ends = np.cumsum([0, *map(len, predicted)])
        du, u_bar, d_path = np.zeros(u.size), np.empty(u.size), np.empty(path.shape)
        run_tangent, run_adjoint = plan.tangent().bind(u, tape, du, d_path), plan.adjoint().bind(u, tape, d_path, u_bar)

        def tangent(dv: np.ndarray) -> np.ndarray:
            du[:n] = self.root.matvec(dv)
            run_tangent()
            return weights * np.concatenate([apply(dx) for apply, dx in zip(tangents, d_path, strict=True)])

        def adjoint(cotangent: np.ndarray) -> np.ndarray:
            weighted = weights * cotangent
            for i, apply in enumerate(adjoints):
                d_path[i] = apply(weighted[ends[i] : ends[i + 1]])
            run_adjoint()
            return self.root.rmatvec(u_bar[:n].copy())

        costs = np.array([v @ v, residual @ residual, 0]) / 2
        return Linearisation(costs, v, np.ones(v.size), residual, np.ones(residual.size, int), tangent, adjoint)
