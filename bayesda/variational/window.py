"""One window of a cycle, as a least-squares problem built straight from the system's kernels.

A window's times and its number of observations are then run-time data, so nothing is compiled twice.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse.linalg import aslinearoperator

from bayesda.density.compiled import Compiled, compile_groups
from bayesda.density.linearisation import Linearisation, Product
from bayesda.errors import InputError, NumericalError
from bayesda.forward.arguments import as_tensor
from bayesda.forward.guards import call_on_symbols
from bayesda.forward.integrator import Integrator
from bayesda.kernels import graphs
from bayesda.kernels.abi import Shape, floats
from bayesda.variational.gauss_newton import gauss_newton
from bayesda.variational.result import Limits, Minimum

# From a flat state: what it predicts, with the tangent and the adjoint there.
Operator = Callable[[np.ndarray], tuple[np.ndarray, Product, Product]]


class _Traced:
    """An observation operator written in PyTensor operations."""

    def __init__(self, function: Callable[..., Any], shape: Shape) -> None:
        self.state = pt.tensor(dtype="float64", shape=shape)
        self.predicted = as_tensor(
            call_on_symbols(function, "operator", self.state, self.state), "What operator returns"
        ).ravel()

    @functools.cached_property
    def _kernels(self) -> list[Compiled]:
        x, y, dx, y_bar = self.state, self.predicted, self.state.type(), pt.dvector()
        given = {x: x.type.shape}
        value = compile_groups([given], [[y]], {})
        tangent, adjoint = graphs.guard_branches(
            graphs.pushforward([y], [x], [dx]) + graphs.pullback([y], [x], [y_bar])
        )
        return [
            value,
            compile_groups([given, {dx: x.type.shape}], [[tangent]], {}),
            compile_groups([given, {y_bar: value.shapes[0][0]}], [[adjoint]], {}),
        ]

    def _run(self, number: int, *inputs: np.ndarray) -> np.ndarray:
        (result,) = self._kernels[number].allocate()
        self._kernels[number].kernel(*map(floats, inputs), result)
        return result

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, Product, Product]:
        return self._run(0, x), functools.partial(self._run, 1, x), functools.partial(self._run, 2, x)

    def __getstate__(self) -> dict[str, Any]:
        return {"state": self.state, "predicted": self.predicted}


def as_operator(operator: Any, shape: Shape) -> Operator:
    if operator is None:
        return lambda x: (x, np.asarray, np.asarray)
    if not hasattr(operator, "shape") and callable(operator):
        return _Traced(operator, shape)
    linear = aslinearoperator(operator if hasattr(operator, "shape") else np.asarray(operator, float))
    if linear.shape[1] != np.prod(shape):
        raise InputError(f"An observation matrix needs a column for each of the state's {np.prod(shape)} elements.")
    return lambda x: (linear.matvec(x), linear.matvec, linear.rmatvec)


@dataclass(frozen=True)
class Observed:
    """The observations of one time. A missing one has a weight of zero."""

    time: float
    operator: Operator
    values: np.ndarray
    weights: np.ndarray  # one over the standard deviation

    def perturbed(self, noise: np.ndarray) -> "Observed":
        return replace(self, values=self.values + noise / np.where(self.weights > 0, self.weights, 1))


@dataclass(frozen=True)
class Dynamics:
    integrator: Integrator
    parameters: np.ndarray

    def run(self, state: np.ndarray, start: float, times: list[float]) -> np.ndarray:
        plan = self.integrator.plan(np.array([start, *times]), taped=False)
        path = np.empty((len(times), state.size))
        if plan.forward()(np.concatenate([state, self.parameters]), path, np.empty(plan.tape_size)):
            raise NumericalError(
                f"The model overflowed or failed in the window from t = {start:g}. "
                "Try a smaller dt, covariance or inflation."
            )
        return path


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
        path, tape = np.empty((len(self.observed), n)), np.empty(plan.tape_size)
        if plan.forward()(u, path, tape):
            return None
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
