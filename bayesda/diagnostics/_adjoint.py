"""`check_adjoint`: dot-product and Taylor tests of every forward model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Apply

from bayesda.density._density import Density
from bayesda.density._starts import find_starts
from bayesda.errors import InputError
from bayesda.kernels._abi import floats
from bayesda.kernels._ops import Plan, Solver, forward_nodes

_DOT_TOLERANCE = 1e-10
_LEAST_ORDER = 1.5
_STEPS = 10.0 ** -np.arange(1, 9.5, 0.5)


@dataclass(frozen=True)
class AdjointCheck:
    """The tests of each forward model, and of each covariance or observation operator.

    Attributes
    ----------
    table : pandas.DataFrame
        `dot_product`, the relative gap between <J dx, y> and <dx, Jᵀ y>, or NaN without a tangent;
        `taylor_order`, how fast the remainder of the adjoint's prediction falls with the step (2 if it is
        right, infinite if the map is linear, and a failure below 1.5); `gradient_error`, the least gap to a central
        difference; `passed`; and a `note`.
    passed : bool
    """

    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool(self.table["passed"].all())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3g}".format)


def _forward(plan: Plan, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    status, y, tape = plan.run(u)
    return (y * np.nan if status else y), tape


def _check_solver(
    solver: Solver, u: np.ndarray, setting: np.ndarray, du: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(("dot_product", "taylor_order", "gradient_error"), np.nan)
    row |= {"passed": False, "note": ""}
    if not solver.has_adjoint:
        return row | {"note": "it has no adjoint to test"}
    plan = solver.plan(setting, taped=True)
    (y, tape), y_bar, u_bar = _forward(plan, u), floats(rng.normal(size=plan.shape)), np.empty(u.size)
    plan.adjoint()(u, tape, y_bar, u_bar)
    slope, size = u_bar @ du, np.linalg.norm(u_bar * du) + 1e-300
    if solver.has_tangent:
        plan.tangent()(u, tape, du, dy := np.empty(plan.shape))
        row["dot_product"] = abs(np.vdot(dy, y_bar) - slope) / max(size, np.linalg.norm(dy * y_bar))

    with np.errstate(all="ignore"):
        ahead, behind = (
            np.array([np.vdot(_forward(plan, u + h * du)[0] - y, y_bar) for h in s]) for s in (_STEPS, -_STEPS)
        )
        errors = np.abs((ahead - behind) / (2 * _STEPS) - slope) / size
        remainders = np.abs(ahead - _STEPS * slope)
        # An adaptive solver picks its steps afresh at each point, which differences see as noise of its tolerance.
        allowed = np.clip(100 * solver.noise, 1e-6, 1e-2)
        noise = (1e-11 + 30 * solver.noise) * np.abs(y * y_bar).sum() + 0.1 * allowed * size * _STEPS
        orders = (np.diff(np.log(remainders)) / np.diff(np.log(_STEPS)))[(remainders > noise)[1:]]
    orders = orders[np.isfinite(orders)]
    row["gradient_error"] = best = np.nan_to_num(errors, nan=np.inf).min()
    row["taylor_order"] = np.median(orders[-3:]) if orders.size else np.inf
    if row["dot_product"] > _DOT_TOLERANCE or (solver.has_tangent and np.isnan(row["dot_product"])):
        return row | {"note": "the adjoint is not the transpose of the tangent"}
    if not best <= allowed:
        return row | {"note": "the adjoint does not match differences of the forward model"}
    if row["taylor_order"] < _LEAST_ORDER:
        return row | {"note": "the Taylor remainder is of first order: the adjoint lacks a term, or there is a kink"}
    return row | {"passed": True}


def check_adjoint(model: pm.Model | None = None, *, random_seed: Any = 0) -> AdjointCheck:
    """Test the derivatives of every forward model in a model, near its initial point.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    random_seed : int or numpy.random.Generator
    """
    density, rng = Density.of(model, jacobian=False), np.random.default_rng(random_seed)
    graph = density.graph
    nodes = forward_nodes([*(run.outputs[0] for run in graph.runs), *graph.model.deterministics])
    if not nodes:
        raise InputError("The model calls no ODE, Discrete or External, so there is no adjoint to check.")
    starts = find_starts(density, 1, rng)

    def check(node: Apply) -> dict[str, Any]:
        # Off the initial point, where zeros and symmetries could hide a wrong term.
        nearby = starts.points[0] + starts.scale * rng.normal(size=density.size) * np.array([[0.1], [0.01], [0.0]])
        x = nearby[np.isfinite(density.logp(nearby))][0]
        inputs = density.variables(np.array([x, x + 1e-3 * starts.scale * rng.normal(size=x.size)]), node.inputs)
        (u, moved), setting = inputs[node.inputs[0]], inputs[node.inputs[1]][0]
        # Each input moves on its own scale, and constants stay, some of which are infinite.
        du = rng.normal(size=u.size) * np.abs(np.subtract(moved, u, where=moved != u, out=np.zeros(u.size))) * 1e3
        return _check_solver(node.op.solver, floats(u), setting, du, rng)

    rows = []
    for node in nodes[::-1]:
        row = check(node)
        by_chance = row["taylor_order"] < _LEAST_ORDER and "Taylor" in row["note"]  # a kink may lie close by
        rows.append(check(node) if by_chance else row)
    return AdjointCheck(pd.DataFrame(rows, pd.Index([node.op.solver.label for node in nodes[::-1]], name="model")))
