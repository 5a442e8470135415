"""One window of 4D-Var, as a least-squares problem built straight from the system's kernels.

A window's times and its number of observations are then run-time data, so nothing is compiled twice. The control holds
the state at the start, the learnt parameters and each model error, in that order.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bayesda.cycling._estimate import Estimate
from bayesda.cycling._models import SystemModel
from bayesda.cycling._record import Span
from bayesda.density._linearisation import Linearisation
from bayesda.kernels._ops import Plan
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._result import Limits, Minimum, Status


class _Leg:
    """A run from one model error to the next, with its derivatives bound to their own arrays."""

    def __init__(self, plan: Plan, u: np.ndarray, times: list[float]) -> None:
        self.times, self._plan, self._u = times, plan, u
        self.status, path, self._tape = plan.run(u)
        self.path = path.reshape(len(times), -1)
        self.du, self.u_bar, self.d_path = np.zeros(u.size), np.empty(u.size), np.empty(self.path.shape)
        self.tangent = plan.tangent().bind(u, self._tape, self.du, self.d_path)
        self.adjoint = plan.adjoint().bind(u, self._tape, self.d_path, self.u_bar)


def _times(root: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return root * vector if root.ndim == 1 else root @ vector


@dataclass(frozen=True)
class Window:
    model: SystemModel
    span: Span
    background: Estimate  # of one row
    root: Any
    error_root: Any
    error_sizes: dict[float, float]  # by which `error_root` is multiplied, at each time whose error is in the control

    @functools.cached_property
    def learnt(self) -> slice:
        return slice(self.root.shape[1], self.root.shape[1] + self.background.learnt.size)

    @property
    def size(self) -> int:
        return self.learnt.stop + len(self.error_sizes) * (self.error_root.shape[1] if self.error_sizes else 0)

    def _increments(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[float, np.ndarray]]:
        rows = v[self.learnt.stop :].reshape(len(self.error_sizes), -1) if self.error_sizes else ()
        errors = {
            t: size * self.error_root.matvec(w) for (t, size), w in zip(self.error_sizes.items(), rows, strict=True)
        }
        return self.root.matvec(v[: self.learnt.start]), _times(self.background.learnt_root, v[self.learnt]), errors

    def estimate(self, v: np.ndarray) -> Estimate:
        (state, learnt, errors), old = self._increments(v), self.background
        errors = old.errors | {time: error[None] + old.errors.get(time, 0.0) for time, error in errors.items()}
        return replace(old, states=old.states + state, learnt=old.learnt + learnt, errors=errors)

    def solve(self, limits: Limits) -> Minimum:
        if not self.span.observed:
            return Minimum(np.zeros(self.size), 0.0, Status.CONVERGED, [])
        return gauss_newton(self._linearise, np.zeros(self.size), limits, record=False)

    def learnt_covariance(self, v: np.ndarray) -> np.ndarray:
        """Of the parameters' part of the control, with all else integrated out."""
        units = [np.eye(1, v.size, k)[0] for k in range(self.learnt.start, self.learnt.stop)]
        if not self.span.observed or (linear := self._linearise(v)) is None:
            return np.eye(len(units))
        hessian = LinearOperator((v.size, v.size), linear.hessian, dtype=float)
        block = np.array([cg(hessian, unit, rtol=1e-6, maxiter=300)[0][self.learnt] for unit in units])
        return (block + block.T) / 2

    def _legs(self, here: Estimate) -> list[_Leg] | None:
        """The first starts and ends at the window's start, if an error is due there."""
        seen = {item.time for item in self.span.observed}
        legs, start, state = list[_Leg](), self.span.start, here.states[0]
        for stop in sorted({max(seen), *(time for time in here.errors if time < max(seen))}):
            times = sorted({stop, *(time for time in seen if time < stop and (time > start or not legs))})
            legs.append(
                leg := _Leg(self.model.plan(start, times, True), self.model.input(state, here.learnt[0]), times)
            )
            if leg.status:
                return None
            leg.path[-1] += here.errors[stop][0] if stop in here.errors else 0.0
            start, state = stop, leg.path[-1]
        return legs

    def _linearise(self, v: np.ndarray) -> Linearisation | None:
        if (legs := self._legs(self.estimate(v))) is None:
            return None
        states = {time: x for leg in legs for time, x in zip(leg.times, leg.path, strict=True)}
        changes = {time: dx for leg in legs for time, dx in zip(leg.times, leg.d_path, strict=True)}
        observed, places, n = self.span.observed, self.model.places, self.background.states.size
        residual = np.concatenate([item.misses(states[item.time][None])[0] for item in observed])
        if not np.isfinite(residual).all():
            return None
        derivatives = [item.operator.derivatives(states[item.time]) for item in observed]
        ends = np.cumsum([0, *(item.values.size for item in observed)])

        def tangent(dv: np.ndarray) -> np.ndarray:
            dx, d_learnt, errors = self._increments(dv)
            for leg in legs:
                leg.du[:n], leg.du[places] = dx, d_learnt
                leg.tangent()
                dx = leg.d_path[-1]
                dx += errors.get(leg.times[-1], 0.0)
            pairs = zip(observed, derivatives, strict=True)
            return np.concatenate([item.weights * apply(changes[item.time]) for item, (apply, _) in pairs])

        def adjoint(cotangent: np.ndarray) -> np.ndarray:
            for leg in legs:
                leg.d_path[:] = 0.0
            for i, (item, (_, apply)) in enumerate(zip(observed, derivatives, strict=True)):
                changes[item.time] += apply(item.weights * cotangent[ends[i] : ends[i + 1]])
            x_bar, learnt_bar = np.zeros(n), np.zeros(places.size)
            for leg in reversed(legs):
                leg.d_path[-1] += x_bar
                leg.adjoint()
                x_bar, learnt_bar = leg.u_bar[:n].copy(), learnt_bar + leg.u_bar[places]
            errors = [s * self.error_root.rmatvec(changes.get(t, 0 * x_bar)) for t, s in self.error_sizes.items()]
            return np.concatenate(
                [self.root.rmatvec(x_bar), _times(self.background.learnt_root.T, learnt_bar), *errors]
            )

        costs = np.array([v @ v, residual @ residual, 0]) / 2
        return Linearisation(costs, v, np.ones(v.size), residual, np.ones(residual.size, int), tangent, adjoint)
