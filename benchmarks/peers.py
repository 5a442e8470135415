"""A cost and its gradient by heyoka, diffsol and CasADi, each set up as it runs fastest."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import heyoka
import numpy as np
import pydiffsol

from benchmarks.measure import function_and_gradient

Gradient = Callable[[], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Fit:
    """A cost of the path from t = 0, to be differentiated with respect to the parameters."""

    rhs: Callable[..., Any]  # of (t, x, p, library), on lists of scalars
    x0: np.ndarray
    p: np.ndarray
    times: np.ndarray
    misfit: Callable[[Any], Any]  # of a PyTensor path
    smallest: float = 1.0  # the absolute tolerance, over the relative one

    @functools.cached_property
    def of_path(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """The misfit and its gradient, compiled, so that Python does not slow the peers."""
        return function_and_gradient(self.misfit, (self.times.size, self.x0.size))


def with_heyoka(fit: Fit, tolerance: float) -> Gradient:
    """Taylor's method on the variational equations."""
    x, p, n = (
        [heyoka.expression(f"x{i}") for i in range(fit.x0.size)],
        [heyoka.par[i] for i in range(fit.p.size)],
        fit.x0.size,
    )
    equations = heyoka.var_ode_sys(list(zip(x, fit.rhs(heyoka.time, x, p, heyoka), strict=True)), p)
    solver = heyoka.taylor_adaptive(equations, fit.x0, pars=fit.p, tol=tolerance)
    start, grid = solver.state.copy(), np.union1d([0.0], fit.times)

    def run() -> tuple[float, np.ndarray]:
        solver.time, solver.state[:] = 0.0, start
        states = solver.propagate_grid(grid)[-1][-fit.times.size :]
        cost, bar = fit.of_path(states[:, :n].ravel())
        return cost, bar @ states[:, n:].reshape(-1, len(p))

    return run


class _Text:
    """An expression in DiffSL."""

    def __init__(self, text: Any) -> None:
        self._text = str(text)

    def __str__(self) -> str:
        return f"({self._text})"

    def __neg__(self) -> "_Text":
        return _Text(f"-{self}")

    def __pow__(self, power: int) -> "_Text":
        return _Text(" * ".join([str(self)] * power))

    def exp(self) -> "_Text":
        return _Text(f"exp{self}")


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(_Text, f"__{_name}__", lambda a, b, sign=_sign: _Text(f"{a} {sign} {_Text(b)}"))
    setattr(_Text, f"__r{_name}__", lambda a, b, sign=_sign: _Text(f"{_Text(b)} {sign} {a}"))


def _diffsl(fit: Fit) -> str:
    x, p = [_Text(f"x{i}") for i in range(fit.x0.size)], [_Text(f"p{i}") for i in range(fit.p.size)]
    inputs, states = (", ".join(f"{c}{i} = {v}" for i, v in enumerate(vs)) for c, vs in (("p", fit.p), ("x", fit.x0)))
    return f"in_i {{ {inputs} }} u_i {{ {states} }} F_i {{ {', '.join(map(str, fit.rhs(_Text('t'), x, p, _Text)))} }}"


@functools.cache
def _diffsol(code: str, method: str, sparse: bool) -> Any:
    matrices = pydiffsol.faer_sparse if sparse else pydiffsol.nalgebra_dense
    return pydiffsol.Ode(code, matrix_type=matrices, linear_solver=pydiffsol.lu, ode_solver=getattr(pydiffsol, method))


def with_diffsol(fit: Fit, tolerance: float, method: str = "bdf", sparse_code: str | None = None) -> Gradient:
    """Forward sensitivities. A large system is given as `sparse_code`, in DiffSL's tensors."""
    solver = _diffsol(sparse_code or _diffsl(fit), method, sparse_code is not None)

    def run() -> tuple[float, np.ndarray]:
        solver.rtol, solver.atol = tolerance, tolerance * fit.smallest
        solution = solver.solve_fwd_sens(fit.p, fit.times)
        cost, bar = fit.of_path(solution.ys.T.ravel())
        return cost, np.array([bar @ sensitivity.T.ravel() for sensitivity in solution.sens])

    return run


def with_casadi(fit: Fit, tolerance: float) -> Gradient:
    """The adjoint of CVODES, on a least-squares cost from which `misfit` must not differ."""
    t, x, p = casadi.SX.sym("t"), casadi.SX.sym("x", fit.x0.size), casadi.SX.sym("p", fit.p.size)
    slopes = casadi.vertcat(*fit.rhs(t, casadi.vertsplit(x), casadi.vertsplit(p), casadi))
    options = {"reltol": tolerance, "abstol": tolerance * fit.smallest, "linear_solver": "csparse"}
    options |= {"max_num_steps": 10**6, "steps_per_checkpoint": 500}
    solver = casadi.integrator("run", "cvodes", {"t": t, "x": x, "p": p, "ode": slopes}, 0, fit.times, options)
    observed = -fit.of_path(np.zeros(fit.times.size * fit.x0.size))[1].reshape(fit.times.size, -1)
    unknowns = casadi.MX.sym("p", fit.p.size)
    cost = casadi.sumsqr(solver(x0=fit.x0, p=unknowns)["xf"] - observed.T) / 2
    buffer, evaluate = casadi.Function("cost", [unknowns], [cost, casadi.gradient(cost, unknowns)]).buffer()
    value, gradient = np.zeros(1), np.zeros(fit.p.size)
    buffer.set_arg(0, fit.p.data)
    buffer.set_res(0, value.data)
    buffer.set_res(1, gradient.data)

    def run(_alive: Any = buffer) -> tuple[float, np.ndarray]:
        evaluate()
        return value[0], gradient

    return run
