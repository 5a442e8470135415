"""The observations of a cycle: their operators, and the window that each time belongs to."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse.linalg import aslinearoperator

from bayesda._checks import numbers
from bayesda.density._compiled import Compiled, compile_groups
from bayesda.density._jacobian import Product
from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor
from bayesda.forward._guards import call_on_symbols
from bayesda.kernels import _graphs as graphs
from bayesda.kernels._abi import Shape, floats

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
        (tangent,), (adjoint,) = graphs.pushforward([y], [x], [dx]), graphs.pullback([y], [x], [y_bar])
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


def _as_operator(operator: Any, shape: Shape) -> Operator:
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


def observations_by_time(
    times: np.ndarray, values: Any, sd: Any, operator: Any, background: np.ndarray
) -> list[Observed]:
    is_list = isinstance(operator, list) and all(
        item is None or np.ndim(item) == 2 or hasattr(item, "matvec") for item in operator
    )
    by_time = any(map(np.ndim, sd)) if isinstance(sd, list) else np.ndim(sd) == np.ndim(values[0]) + 1
    if len(values) != times.size or (is_list and len(operator) != times.size) or (by_time and len(sd) != times.size):
        raise InputError(
            f"There are {times.size} times, so values, and any list of operators or of sd, need as many entries."
        )
    common = None if is_list else _as_operator(operator, background.shape)
    observed = []
    for i, time in enumerate(times):
        row = numbers(values[i], "values")
        if np.isnan(row).all():
            continue
        own = common or _as_operator(operator[i], background.shape)
        if row.size != (expected := own(background.ravel())[0].size):
            raise InputError(
                f"At t = {time:g} there are {row.size} values, but the operator gives {expected}. Fill the gaps with "
                "NaN, or give a list with a matrix for each time."
            )
        try:
            errors = np.where(
                np.isnan(row), np.inf, np.broadcast_to(numbers(sd[i] if by_time else sd, "sd"), row.shape)
            )
        except ValueError:
            raise InputError(f"sd does not fit the values at t = {time:g}, which have shape {row.shape}.") from None
        if not (errors > 0).all() or np.isinf(row).any():
            raise InputError(f"At t = {time:g}, each value must be finite or NaN, and its sd positive.")
        observed.append(Observed(time, own, np.nan_to_num(row).ravel(), 1 / errors.ravel()))
    return observed


def by_window(
    observed: list[Observed], t0: float, last: float, window: float, shift: float
) -> list[tuple[float, list[Observed]]]:
    """Each window's start and its observations: those that no earlier window has reached."""

    def first_to_reach(time: float) -> int:
        return max(0, int(np.ceil((time - t0 - window) / shift - 1e-9)))

    windows: list[tuple[float, list[Observed]]] = [(t0 + k * shift, []) for k in range(first_to_reach(last) + 1)]
    for item in observed:
        start, members = windows[first_to_reach(item.time)]
        if item.time < start - 1e-9 * shift:
            raise InputError(
                f"The observations at t = {item.time:g} fall between two windows, and would be lost. Make window "
                "at least as long as shift; for 3D-Var, make every time t0 plus a whole number of shifts."
            )
        members.append(replace(item, time=min(max(item.time, start), start + window)))
    return windows
