"""`solve`: the root of an equation as a differentiable tensor."""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.errors import InputError
from bayesda.forward._arguments import as_complex_parts, as_tensor
from bayesda.forward._equations import _newton as newton
from bayesda.forward._equations._matrices import matrix_fields
from bayesda.forward._functions import Function
from bayesda.forward._integrator import TracedSolver
from bayesda.forward._jacobian import Jacobian
from bayesda.forward._parameters import flat
from bayesda.forward._rounding import term_sizes
from bayesda.forward._smoothness import is_singular
from bayesda.forward._trace import Trace
from bayesda.forward._tracing import trace
from bayesda.kernels import _graphs as graphs, _roles as roles
from bayesda.kernels._abi import Kernel, Shape
from bayesda.kernels._complex import real_and_imaginary
from bayesda.kernels._drivers import driver_kernel
from bayesda.kernels._factor_cache import factor_cache
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._ops import Plan
from bayesda.kernels._retrying import retrying
from bayesda.kernels._work import seconds_of

_EXTERNAL = 1e-8  # the relative noise allowed to someone else's code, which may iterate
_NEWTON_STEPS, _RESIDUALS_A_STEP, _SECONDS_A_FACTOR = 5, 40, 5e-9  # typical; the last is for each of its numbers
_FAILURES = {
    newton.RUNS_AWAY: "the residual falls only as an unknown grows without bound, so there may be none",
    newton.UNDEFINED: "the residual is not finite at the guess. Check params, and start inside the function's domain",
    newton.SINGULAR: (
        "the Jacobian is singular, so there is no solution or no single one. Look for a missing boundary condition, "
        "or an equation that repeats others; for a system that conserves something, use steady_state"
    ),
    newton.STUCK: "no step brings the residual nearer to zero. There may be none; otherwise try another guess",
    newton.UNFINISHED: (
        f"Newton's method did not converge in {newton.MOST_ITERATIONS} steps. There may be none; otherwise try a "
        "closer guess"
    ),
}


class Root(TracedSolver):
    def __init__(self, trace: Trace, label: str) -> None:
        super().__init__(trace, label)
        self._absorbs = is_singular(trace)
        self._residual = Function(trace, trace.result, absorbing=self._absorbs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Root, (self.trace, self.label)

    def static_shape(self, setting: Variable) -> Shape:
        return self.trace.shape

    def effort(self, setting: np.ndarray) -> float:
        """Factors are taken to be made afresh at each point."""
        each = _RESIDUALS_A_STEP * seconds_of(self._residual.value) + _SECONDS_A_FACTOR * self._jacobian.factors.size
        return each * (1 if self.is_linear else _NEWTON_STEPS)

    def failure(self, tape: np.ndarray) -> str:
        return f"solve found no solution of {self.label!r}: {_FAILURES[int(tape[0])]}."

    @functools.cached_property
    def _product(self) -> list[Variable]:
        """The Jacobian times a vector."""
        return graphs.pushforward([self.trace.result], [self.trace.state], [self.trace.state.type()])

    @functools.cached_property
    def is_linear(self) -> bool:
        jumps = [node for node in roles.all_nodes([self.trace.result]) if roles.jumps(node)]
        return not roles.depends_on([*self._product, *(node.outputs[0] for node in jumps)], self.trace.state)

    @functools.cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._residual, careful=True)

    @property
    def _terms(self) -> Function:
        """The size of each equation's terms, given the sizes of the unknowns."""
        trace, sizes = self.trace, self.trace.state.type()
        (terms,) = term_sizes([trace.result], {trace.state: sizes})
        return Function(trace, pt.specify_shape(terms, trace.shape), extra=(sizes,), finite=True)

    @functools.cached_property
    def _shared(self) -> dict[str, Any]:
        """What all three kernels close over."""
        fields: dict[str, Any] = {
            "residual": compile_procedure(self._residual.value),
            "terms": compile_procedure(self._terms.value),
            "jacobian": compile_procedure(self._jacobian.values),
            "factorise": self._jacobian.factors.factorise,
            "solve": self._jacobian.factors.solve,
            "matrix": matrix_fields(self._jacobian),
            "least_pivot": self._jacobian.factors.least_pivot,
            "noise": max([0.0, *(_EXTERNAL if s.external else 100 * s.noise for s in self.trace.solvers)]),
        }
        if self.is_linear:
            read = [p for p in self.trace.parameters if roles.depends_on(self._product, p.symbol)]
            places = [p.offset + np.arange(math.prod(p.shape)) for p in read]
            fields["cache"] = factor_cache(
                np.concatenate([np.zeros(0, np.int64), *places]), self._jacobian.factors.size
            )
        return fields

    @functools.cached_property
    def _tape(self) -> np.ndarray:
        return newton.TAPE.place(
            failure=1, root=self.trace.size, factors=0 if self.is_linear else self._jacobian.factors.size
        )

    def _kernel(self, kind: str, absorbing: bool) -> Kernel:
        factors, n = self._jacobian.factors, self.trace.size
        fields = self._shared | {
            "solve_for_derivative": factors.solve_transposed if kind == "adjoint" else factors.solve
        }
        if kind != "forward":
            function = Function(self.trace, self.trace.result, absorbing=absorbing)
            fields["derivative"] = compile_procedure(getattr(function, kind))
        vectors = dict.fromkeys(newton.VECTORS, n) | {"values": self._jacobian.value_count}
        inner = max(field.work_size for field in fields.values() if isinstance(field, Kernel))
        work = newton.WORK.place(zero=1, **vectors, spare_factors=factors.size * self.is_linear, inner=inner)
        return driver_kernel(
            getattr(newton, kind),
            newton.RECORD,
            int(work["end"]),
            **fields,
            size=n,
            parameters=self.trace.parameter_size,
            linear=self.is_linear,
            tape=self._tape,
            work=work,
        )

    @functools.cached_property
    def _plan(self) -> Plan:
        def plan(absorbing: bool) -> Plan:
            kernels = (functools.partial(self._kernel, kind, absorbing) for kind in ("forward", "tangent", "adjoint"))
            return Plan(self.trace.shape, int(self._tape["end"]), *kernels)

        size = self.trace.size
        return (
            plan(True)
            if self._absorbs
            else retrying(plan(False), lambda: plan(True), size + self.trace.parameter_size, size)
        )

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        return self._plan


# A system's function is traced at each call, and only the same solver makes two such traces the same.
_recent = collections.deque[Root](maxlen=32)


def _of_parts(residual: Callable[..., Any]) -> Callable[..., Variable | None]:
    """Turn a complex equation into one of real and imaginary parts along a last axis."""

    @functools.wraps(residual)
    def in_parts(u: Variable, p: Any) -> Variable | None:
        if (returned := residual(u[..., 0] + 1j * u[..., 1], p)) is None:
            return None
        return pt.stack(real_and_imaginary(as_tensor(returned, "What residual returns")), axis=-1)

    return in_parts


def solve(residual: Callable[..., Any], guess: Any, params: Any = None) -> Variable:
    """The u at which ``residual(u, p)`` is zero, as a tensor with exact derivatives.

    A linear residual takes one step, and its matrix is factorised again only when it changes. Any other is solved by
    damped Newton steps from `guess`. The Jacobian's sparsity is found from the function, in any layout of u. It may be
    called inside a system's function. Each equation then holds to the rounding of its own terms, in any units.

    Parameters
    ----------
    residual : callable
        ``residual(u, p)`` returns a list or a tensor of the shape of u, in `pm.math` or PyTensor operations.
    guess : array_like or tensor
        It gives u its shape, and chooses among several solutions. If it is complex, so is u, and the result has one
        more axis at its end, with the real and the imaginary part.
    params : dict or tensor, optional
        Reaches the function as `p`.

    Raises
    ------
    NumericalError
        If the arguments are plain numbers and no solution is found, or no single one. In a model, the point is rejected
        instead.

    Examples
    --------
    >>> solve(lambda u, p: u**2 - p, 1.0, 2.0).eval().round(4)
    np.float64(1.4142)
    """
    if not callable(residual):
        raise InputError(f"residual must be a function of (u, p), but is {residual!r}.")
    if parts := as_complex_parts(guess, "guess"):
        return solve(_of_parts(residual), pt.stack(parts, axis=-1), params)
    start = as_tensor(guess, "guess")
    if math.prod(shape := graphs.shape_of(start)) == 0:
        raise InputError("guess is empty. Give a first value for each unknown.")
    traced, pieces = trace(residual, "residual", shape, params, timed=False)
    if traced.forcings:
        raise InputError(
            "solve has no time, so it takes no Forcing. Call it inside a system's function, on p's values."
        )
    with graphs.graph_lock:
        root = next((known for known in _recent if known.trace.same_as(traced)), None)
        if root is None:
            _recent.appendleft(root := Root(traced, getattr(residual, "__name__", "residual").lstrip("_")))
    return root.apply_or_evaluate(pt.concatenate([flat(start), *pieces]))
