"""`ODE` and `Discrete`: a user's dynamics as a differentiable tensor."""

import collections
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

from bayesda._checks import require_count, require_positive
from bayesda.errors import InputError, NumericalError
from bayesda.forward._arguments import as_numbers, as_tensor
from bayesda.forward._integrator import Integrator, Method
from bayesda.forward._stepping import TIME_REACHED
from bayesda.forward._tracing import trace
from bayesda.kernels._abi import OUT_OF_STEPS, floats
from bayesda.kernels._graphs import is_fixed, is_random, shape_of, value_of

_DEFAULT_MEMORY = 1e9
_REMEMBERED_TRACES = 8


def _is_data(value: Any) -> bool:
    """Whether a value is a tensor of `pm.Data` and constants."""
    return isinstance(value, Variable) and not is_fixed(value) and not is_random(value)


def _setting(t0: Any, times: Any) -> tuple[Variable, np.ndarray]:
    """t0 followed by the times, as a tensor and as it stands now."""
    parts = [
        value.astype("float64") if _is_data(value) else pt.constant(as_numbers(value, name))
        for name, value in (("t0", t0), ("times", times))
    ]
    if parts[0].ndim != 0 or parts[1].ndim != 1:
        raise InputError("t0 must be one number, and times a flat list of numbers, such as [1.0].")
    present = np.hstack([value_of(part) for part in parts])
    return pt.constant(present) if all(map(is_fixed, parts)) else pt.join(0, parts[0][None], parts[1]), present


class System:
    """What `ODE` and `Discrete` share."""

    def __init__(self, function: Callable[..., Any], role: str, method: Method) -> None:
        if not callable(function):
            raise InputError(f"{role} must be a function of (t, x, p), but is {function!r}.")
        require_positive("memory", method.memory)
        self._function, self._role, self._method = function, role, method
        self._integrators = collections.deque[Integrator](maxlen=_REMEMBERED_TRACES)

    def __call__(self, x0: Any, times: Any, params: Any = None, *, t0: Any, model_error: Any = None) -> Variable:
        """The state at each of `times`, as a tensor of shape ``(len(times), *x0.shape)``.

        Parameters
        ----------
        x0 : array_like or tensor
            The state at `t0`, of any shape.
        times : array_like or pm.Data
            In order, and none before `t0`. They may repeat.
        params : dict or tensor, optional
            Reaches the model as `p`. Values may be numbers, tensors or `Forcing`.
        t0 : float
            The time of `x0`.
        model_error : array_like, tensor or Forcing, optional
            Added to the tendency of an `ODE`, or to the new state of a `Discrete`.

        Notes
        -----
        If the run overflows or runs out of steps, the state is +inf from there on, and the point is rejected.
        """
        integrator, pieces = self._bind(x0, params, model_error)
        setting, present = _setting(t0, times)
        integrator.plan(present, taped=True)  # a bad time is reported here, at the user's line
        size = integrator.trace.size + integrator.trace.parameter_size
        return integrator.apply(pt.specify_shape(pt.concatenate(pieces), (size,)), setting)

    def simulate(self, x0: Any, times: Any, params: Any = None, *, t0: Any, model_error: Any = None) -> np.ndarray:
        """Run the system on numbers. The arguments are those of a call, and the result is an array.

        Raises
        ------
        NumericalError
            If the run overflows or runs out of steps.
        """
        integrator, u = bind_numbers(self, x0, params, model_error)
        status, path, tape = integrator.plan(_setting(t0, times)[1], taped=False).run(u)
        if status:
            raise NumericalError(self._failure(status, tape[TIME_REACHED]))
        return path

    def explain(self, x0: Any, params: Any = None, *, model_error: Any = None) -> str:
        """Say whether the model becomes fused loops, and which operations take the slower fall-back."""
        tendency = self._bind(x0, params, model_error)[0].step.tendency
        slow = {name: getattr(tendency, name).fallbacks for name in ("value", "tangent", "adjoint")}
        if not any(slow.values()):
            return "fused: the value, the tangent and the adjoint are compiled loops that allocate nothing."
        lines = [f"  {name}: {', '.join(dict.fromkeys(ops))}" for name, ops in slow.items() if ops]
        reason = "have no loop rule, or an index or shape that depends on values"
        return "\n".join([f"fall-back: these operations {reason}, so PyTensor runs them between the loops.", *lines])

    def _bind(self, x0: Any, params: Any, model_error: Any) -> tuple[Integrator, list[Variable]]:
        state = as_tensor(x0, "x0")
        shape = shape_of(state)
        if math.prod(shape) == 0:
            raise InputError("x0 is empty. Give the initial value of each state variable.")
        # The function is traced every time, since a global that it reads may have changed.
        traced, values = trace(self._function, self._role, shape, params, model_error)
        integrator = next((known for known in list(self._integrators) if known.trace.same_as(traced)), None)
        if integrator is None:
            integrator = Integrator(traced, self._method, getattr(self._function, "__name__", self._role).lstrip("_"))
            self._integrators.appendleft(integrator)
        return integrator, [_flat(value) for value in (state, *values)]

    def _failure(self, status: int, time: float) -> str:
        method = self._method
        stiff = "" if method.scheme in ("stiff", "discrete") else ' If the system is stiff, use scheme="stiff".'
        if status & OUT_OF_STEPS:
            return (
                f"The solver took {method.max_steps} steps and reached only t = {time:g}.{stiff} "
                "Otherwise raise max_steps, or loosen rtol and atol."
            )
        smaller = " Try a smaller dt." if method.dt and method.scheme != "discrete" else ""
        return f"The state overflowed or stopped being finite by t = {time:g}. Check x0 and params.{smaller}{stiff}"


def bind_numbers(system: System, x0: Any, params: Any, model_error: Any) -> tuple[Integrator, np.ndarray]:
    """The system's solver, and its input: the state followed by the parameters."""
    integrator, pieces = system._bind(x0, params, model_error)
    if any(map(is_random, pieces)):
        raise InputError("This takes numbers. With a model's variables, call the system itself.")
    return integrator, floats(np.concatenate([value_of(piece) for piece in pieces]))


def _flat(value: Variable) -> Variable:
    if isinstance(value, Constant):
        return pt.constant(floats(value.data).ravel())
    return value.astype("float64").reshape((math.prod(shape_of(value)),))


class ODE(System):
    """An ordinary differential equation x' = rhs(t, x, p), with its exact discrete adjoint.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, x, p)`` returns a list or a tensor of the state's shape, in `pm.math` or PyTensor operations.
    dt : float, optional
        The longest fixed step. Without it, steps adapt to `rtol` and `atol`.
    scheme : {None, "stiff"}
        By default RK4 with `dt`, and Dormand-Prince 5(4) without. "stiff" is an L-stable implicit scheme of
        order four.
    rtol, atol : float
        The tolerances that every element of the state meets in each adaptive step.
    max_steps : int
        An adaptive run that needs more steps than this fails.
    memory : float
        Bytes of stored stages for one gradient. Past it, stages are recomputed from checkpoints.

    Examples
    --------
    >>> decay = ODE(lambda t, x, p: -p["rate"] * x, dt=0.01)
    >>> decay.simulate([1.0], [1.0], {"rate": 0.5}, t0=0).round(4)
    array([[0.6065]])
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        *,
        dt: float | None = None,
        scheme: str | None = None,
        rtol: float = 1e-6,
        atol: float = 1e-8,
        max_steps: int = 100_000,
        memory: float = _DEFAULT_MEMORY,
    ) -> None:
        if scheme not in (None, "stiff"):
            raise InputError(f'scheme is "stiff" or None (RK4 with dt, adaptive without), not {scheme!r}.')
        for name, value in {"dt": 1 if dt is None else dt, "rtol": rtol, "atol": atol}.items():
            require_positive(name, value)
        require_count("max_steps", max_steps)
        scheme = scheme or ("dopri5" if dt is None else "rk4")
        super().__init__(rhs, "rhs", Method(scheme, dt and float(dt), memory, rtol, atol, max_steps))


class Discrete(System):
    """A model that gives the next state directly: x(t + dt) = step(t, x(t), p).

    Parameters
    ----------
    step : callable
        ``step(t, x, p)`` returns the next state, in `pm.math` or PyTensor operations.
    dt : float
        The time that one step takes. Output times must be `t0` plus a whole number of steps.
    memory : float
        As for `ODE`.
    """

    def __init__(self, step: Callable[..., Any], *, dt: float = 1, memory: float = _DEFAULT_MEMORY) -> None:
        require_positive("dt", dt)
        super().__init__(step, "step", Method("discrete", float(dt), memory))
