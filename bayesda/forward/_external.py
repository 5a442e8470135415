"""Someone else's code as a forward model."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph import Variable

from bayesda._checks import require_feasible, require_positive
from bayesda.errors import InputError, NumericalError
from bayesda.forward._arguments import as_tensor
from bayesda.forward._umbridge import Client
from bayesda.kernels._abi import Shape
from bayesda.kernels._callbacks import python_kernel
from bayesda.kernels._graphs import shape_of
from bayesda.kernels._ops import Plan, Solver
from bayesda.kernels._work import GRADIENT_OVER_VALUE

_RELATIVE_STEP = float(np.finfo(float).eps) ** (1 / 3)


class External:
    """Any code that maps an array to an array, as a tensor operation.

    Raise `NumericalError` (or `FloatingPointError`, `OverflowError` or `numpy.linalg.LinAlgError`), or return
    values that are not finite, to reject a point. Any other exception stops the run and reaches you.

    Parameters
    ----------
    forward : callable
        ``forward(x)`` returns an array of `shape`.
    shape : int or tuple of int
        The shape of the result.
    adjoint : callable, optional
        ``adjoint(x, y_bar)`` returns Jᵀ y_bar, shaped like x. `find_map` and NUTS need it.
    tangent : callable, optional
        ``tangent(x, dx)`` returns J dx. Incremental and dual 4D-Var need it too.
    finite_differences : bool
        Stand in for a missing derivative with central differences: two runs for each element of x.
    thread_safe : bool
        Whether chains may call the code at the same time. If not, they run one after another.
    seconds : float
        About how long one run takes. The default numbers of starts and of further rounds of sampling go by it.

    Attributes
    ----------
    shape : tuple of int
    """

    def __init__(
        self,
        forward: Callable[..., Any],
        *,
        shape: int | Shape,
        adjoint: Callable[..., Any] | None = None,
        tangent: Callable[..., Any] | None = None,
        finite_differences: bool = False,
        thread_safe: bool = False,
        seconds: float = 0.003,
    ) -> None:
        self._functions: dict[str, Any] = {"forward": forward, "adjoint": adjoint, "tangent": tangent}
        for name, function in self._functions.items():
            if not callable(function) and (function is not None or name == "forward"):
                raise InputError(f"The {name} of an External must be a function, but is {function!r}.")
        self.shape = tuple(int(length) for length in np.atleast_1d(shape))
        require_feasible(f"A result of shape {self.shape}", "Check the shape.", floats=math.prod(self.shape))
        require_positive("seconds", seconds)
        self._finite_differences, self._thread_safe, self._seconds = finite_differences, thread_safe, seconds

    def __call__(self, x: Any) -> Variable:
        """The result for `x`, as a tensor of `shape`."""
        tensor = as_tensor(x, "The input of an External").astype("float64")
        shape = shape_of(tensor)
        return _ExternalSolver(self, shape).apply(tensor.reshape((math.prod(shape),)))

    @classmethod
    def from_umbridge(
        cls, url: str, name: str = "forward", *, config: dict[str, Any] | None = None, **options: Any
    ) -> "External":
        """A model served by UM-Bridge, with whichever derivatives it offers.

        Its input vectors are laid end to end as one, and so are its outputs. A NaN in a reply rejects the point; any
        other failure of the server stops the run with a `BayesdaError`.

        Parameters
        ----------
        url, name : str
            The server's address and the model's name there.
        config : dict, optional
            Sent with every request.
        **options
            `finite_differences` and `thread_safe`.
        """
        client = Client(url, name, config or {})
        return cls(
            client.forward,
            shape=sum(client.output_sizes),
            adjoint=client.adjoint if client.support.get("Gradient") else None,
            tangent=client.tangent if client.support.get("ApplyJacobian") else None,
            **options,
        )


class _ExternalSolver(Solver):
    external = True

    def __init__(self, external: External, input_shape: Shape) -> None:
        self.functions, self.input_shape, self.shape = external._functions, input_shape, external.shape
        self.label = f"External({getattr(self.functions['forward'], '__name__', 'forward')})"
        self.has_adjoint = external._finite_differences or self.functions["adjoint"] is not None
        self.has_tangent = external._finite_differences or self.functions["tangent"] is not None
        self.thread_safe = external._thread_safe
        by_differences = external._finite_differences and self.functions["adjoint"] is None
        self._effort = external._seconds * (1 + 2 * math.prod(input_shape) if by_differences else GRADIENT_OVER_VALUE)

    def effort(self, setting: np.ndarray) -> float:
        return self._effort

    def static_shape(self, setting: Variable) -> Shape:
        return self.shape

    def _run(self, name: str, *arguments: np.ndarray) -> np.ndarray:
        if not all(np.isfinite(argument).all() for argument in arguments):
            raise NumericalError("the input is not finite")
        try:
            # Copies, since the code may keep or change its arguments, or reuse its result.
            result = np.array(self.functions[name](*map(np.array, arguments)), dtype=float)
        except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
            raise NumericalError(str(error)) from error
        expected = self.input_shape if name == "adjoint" else self.shape
        if result.shape != expected and not result.size == math.prod(expected) == 1:
            raise InputError(
                f"The {name} of {self.label} returned shape {result.shape}, but {expected} is expected. "
                "forward and tangent return the declared shape, and adjoint that of the input."
            )
        if not np.isfinite(result).all():
            raise NumericalError("the result is not finite")
        return result.reshape(expected)

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        """By central differences, with a row for each element of x."""
        steps = _RELATIVE_STEP * np.where(x == 0, 1.0, np.maximum(np.abs(x), 1e-3 * np.abs(x).max())).ravel()
        rows = []
        for index, step in enumerate(steps):
            move = step * np.eye(1, x.size, index).reshape(x.shape)
            rows.append((self._run("forward", x + move) - self._run("forward", x - move)).ravel() / (2 * step))
        return np.array(rows)

    def _derivative(self, name: str, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if self.functions[name] is not None:
            return self._run(name, x, direction)
        if not (self.has_adjoint if name == "adjoint" else self.has_tangent):
            raise InputError(f"{self.label} has no {name}. Give it one, or pass finite_differences=True.")
        if name == "adjoint":
            return (self._jacobian(x) @ direction.ravel()).reshape(self.input_shape)
        return (direction.ravel() @ self._jacobian(x)).reshape(self.shape)

    def prepare(self, setting: np.ndarray, taped: bool) -> Plan:
        x, y, tape = self.input_shape, self.shape, (0,)
        return Plan(
            y,
            0,
            lambda: python_kernel(lambda u: (self._run("forward", u), 0), [x], [y, tape]),
            lambda: python_kernel(lambda u, _, du: [self._derivative("tangent", u, du)], [x, tape, x], [y]),
            lambda: python_kernel(lambda u, _, bar: [self._derivative("adjoint", u, bar)], [x, tape, y], [x]),
        )
