"""`ODE` and `Discrete`: a user's dynamics as a differentiable tensor."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayesda._checks import numbers, require_count, require_feasible, require_positive
from bayesda.errors import InputError, warn
from bayesda.forward._arguments import as_setting, as_tensor
from bayesda.forward._equations._steady import Steady
from bayesda.forward._events import Event, Occurrences, occurrences
from bayesda.forward._integrator import Integrator
from bayesda.forward._members._arguments import setting_of, starting_times, with_own_values
from bayesda.forward._members._population import Population
from bayesda.forward._method import Method
from bayesda.forward._parameters import flat
from bayesda.forward._schedule import on_grid, time_slack
from bayesda.forward._schemes import schemes
from bayesda.forward._switches import with_switches
from bayesda.forward._trace import Trace
from bayesda.forward._tracing import trace
from bayesda.kernels._abi import Shape, floats
from bayesda.kernels._graphs import is_fixed, is_random, shape_of, value_of
from bayesda.kernels._listing import listing
from bayesda.kernels._roles import depends_on

_DEFAULT_MEMORY = 1e9
_REMEMBERED_TRACES = 8


def _setting(t0: Any, times: Any) -> tuple[Variable, np.ndarray]:
    """t0 followed by the times, as a tensor and as it stands now."""
    parts = [as_setting(t0, "t0"), as_setting(times, "times")]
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
        self._solvers = collections.deque[tuple[Trace, Any]](maxlen=_REMEMBERED_TRACES)

    def __call__(
        self, x0: Any, times: Any, params: Any = None, *, t0: Any, model_error: Any = None, events: Sequence[Event] = ()
    ) -> Variable:
        """The state at each of `times`, as a tensor of shape ``(len(times), *x0.shape)``.

        Parameters
        ----------
        x0 : array_like or tensor
            The state at `t0`, of any shape.
        times : array_like or pm.Data
            In order, and none before `t0`. They may repeat. A DataArray lends its dates to results.
        params : dict or tensor, optional
            Reaches the model as `p`. Values may be numbers, tensors or `Forcing`.
        t0 : float
            The time of `x0`.
        model_error : array_like, tensor or Forcing, optional
            Added to the tendency of an `ODE`, or to the new state of a `Discrete`.
        events : sequence of Event
            Sudden changes of the state.

        Notes
        -----
        If the run overflows or runs out of steps, the state is +inf from there on, and the point is rejected.
        """
        setting, present = _setting(t0, times)
        integrator, pieces = self._bind(x0, params, model_error, events, present[0])
        integrator.plan(present, taped=True)  # a bad time is reported here, at the user's line
        self._warn_of_jumps(integrator)
        path = integrator.apply(pt.concatenate(pieces), setting)
        path.tag.times = times if isinstance(times, xr.DataArray) else None  # its dates label the results
        return path

    def simulate(
        self, x0: Any, times: Any, params: Any = None, *, t0: Any, model_error: Any = None, events: Sequence[Event] = ()
    ) -> np.ndarray:
        """Run the system on numbers. The arguments are those of a call, and the result is an array.

        Raises
        ------
        NumericalError
            If the run overflows or runs out of steps, or if an event chatters.
        """
        present = _setting(t0, times)[1]
        integrator, u = bind_numbers(self, x0, params, model_error, events, present[0])
        if self._method.dt:  # adaptive steps find a jump by their error
            self._warn_of_jumps(integrator)
        return integrator.evaluate(u, present)

    def each(
        self,
        x0: Any,
        times: Any,
        params: Any = None,
        *,
        t0: Any,
        member: Any,
        own: Mapping[str, Any] | None = None,
        events: Sequence[Event] = (),
    ) -> Variable:
        """Independent members, each with its own times, values and events. The function sees one member.

        Parameters
        ----------
        x0 : array_like or tensor
            The members' states at `t0`, with the member as the first axis.
        times : array_like or pm.Data
            In any order.
        params : dict, optional
            What all members share.
        t0 : float or array_like
            One time, or one for each member.
        member : array_like of int, or pm.Data
            ``times[i]`` belongs to ``member[i]``, counted from 0.
        own : dict, optional
            Values with the member as the first axis (the second, in a `Forcing`). Each member finds its row in `p`.
        events : sequence of Event

        Returns
        -------
        tensor, shape ``(len(times), *x0.shape[1:])``
            If any member's run fails, it is all +inf, and the point is rejected.

        Raises
        ------
        NumericalError
            If the arguments are plain numbers and a member's run fails.
        """
        states = as_tensor(x0, "x0")
        if states.ndim == 0 or shape_of(states)[0] == 0:
            raise InputError("Under each, x0 needs the member as its first axis, such as np.zeros((members, 2)).")
        count, shape = shape_of(states)[0], shape_of(states)[1:]
        require_feasible(f"{count:,} members", "Check the first axis of x0.", floats=count * (20 + math.prod(shape)))
        found, start = occurrences(events, shape, count), starting_times(t0, count)
        self._check_event_times(found, value_of(start))
        traced, pieces = self._trace(shape, with_own_values(params, own, count), None, found)
        integrator, pieces = self._solver(Integrator, traced), [flat(states, 1), *pieces]
        own_events = [event for event in found if event.counts is not None]
        own_counts = np.array([event.counts for event in own_events], int).reshape(-1, count).T
        population = Population(integrator, [piece.type.shape for piece in pieces], own_counts)
        pieces += [part for event in own_events for part in (event.times, event.rows) if part is not None]
        setting = setting_of(start, times, member, found)
        population.plan(value_of(setting), taped=False)  # a bad time is reported here, at the user's line
        self._warn_of_jumps(integrator)
        return population.apply_or_evaluate(pt.concatenate([flat(piece) for piece in pieces]), setting)

    def steady_state(self, x0: Any, params: Any = None) -> Variable:
        """The stable state that a run from `x0` settles to, as a tensor. It keeps whatever the system conserves.

        A run that stays at an unstable state, because the elements that would grow never move, gives it with a warning.

        Raises
        ------
        NumericalError
            If the arguments are plain numbers and the run does not settle at a stable state. In a model, the point is
            rejected instead.
        """
        state = as_tensor(x0, "x0")
        traced, pieces = self._trace(shape_of(state), params, None, ())
        if traced.held or depends_on([traced.result], traced.time):
            raise InputError(
                f"A steady state needs a system that does not change in time, but {self._role} depends on t or on a "
                "Forcing. Hold that input constant, or run the system to a late time."
            )
        return self._solver(Steady, traced).apply_or_evaluate(pt.concatenate([flat(state), *pieces]))

    def explain(self, x0: Any, params: Any = None, *, model_error: Any = None, code: bool = False) -> str:
        """Say whether the model becomes fused loops, and which operations take the slower fall-back.

        With `code`, the loops of its value and of its adjoint follow, on flat arrays. `p` holds the parameters end to
        end.
        """
        tendency = self._bind(x0, params, model_error)[0].step()[0].tendency
        if code:
            value = listing("value", tendency.value, ["t", "context", "p", "x", "result"])
            adjoint = listing("adjoint", tendency.adjoint, ["t", "context", "p", "x", "result_bar", "x_bar", "p_bar"])
            return "\n\n".join([self.explain(x0, params, model_error=model_error), value, adjoint])
        slow = {name: getattr(tendency, name).fallbacks for name in ("value", "tangent", "adjoint")}
        if not any(slow.values()):
            return "fused: the value, the tangent and the adjoint are compiled loops that allocate nothing."
        lines = [f"  {name}: {', '.join(dict.fromkeys(ops))}" for name, ops in slow.items() if ops]
        reason = "have no loop rule, or an index or shape that depends on values"
        return "\n".join([f"fall-back: these operations {reason}, so PyTensor runs them between the loops.", *lines])

    def _bind(
        self, x0: Any, params: Any, model_error: Any, events: Any = (), t0: float = 0.0
    ) -> tuple[Integrator, list[Variable]]:
        """The solver, and the pieces of its input."""
        state = as_tensor(x0, "x0")
        shape = shape_of(state)
        found = occurrences(events, shape)
        self._check_event_times(found, np.array([t0]))
        traced, pieces = self._trace(shape, params, model_error, found)
        return self._solver(Integrator, traced), [flat(state), *pieces]

    def _trace(
        self, shape: Shape, params: Any, model_error: Any, events: Sequence[Occurrences]
    ) -> tuple[Trace, list[Variable]]:
        if math.prod(shape) == 0:
            raise InputError("x0 is empty. Give the initial value of each state variable.")
        require_feasible(f"A state of shape {shape}", "Check x0.", floats=4 * math.prod(shape))
        if (atol := self._method.atol) is not None and not _broadcasts(atol.shape, shape):
            raise InputError(
                f"atol has shape {atol.shape}, but the state has {shape}. Give one number, or one for each."
            )
        # The function is traced every time, since a global that it reads may have changed.
        return trace(self._function, self._role, shape, params, model_error, events)

    def _solver(self, kind: type[Integrator | Steady], traced: Trace) -> Any:
        """Return the solver of that kind which an equal trace had, or else a new one."""
        for known, solver in list(self._solvers):
            if isinstance(solver, kind) and known.same_as(traced):
                return solver
        own = traced if self._method.discrete or kind is Steady else with_switches(traced)
        solver = kind(own, self._method, getattr(self._function, "__name__", self._role).lstrip("_"))
        self._solvers.appendleft((traced, solver))
        return solver

    def _check_event_times(self, events: Sequence[Occurrences], t0: np.ndarray) -> None:
        """A Discrete system has no state between its steps. `t0` has a time for each member."""
        for event in events if self._method.discrete and self._method.dt else ():
            if event.moving:
                raise InputError("A Discrete system cannot have an Event at unknown times. Use an ODE, or known times.")
            if event.times is not None and self._method.dt:
                starts = np.unique(t0)[:, None] if event.counts is None else t0.repeat(event.counts)
                elapsed = value_of(event.times) - starts
                elapsed = elapsed[np.isfinite(elapsed) & (elapsed > -self._method.dt)]
                on_grid(0.0, elapsed, self._method.dt, time_slack(t0.min(), t0.max() + elapsed.max(initial=0)))

    def _warn_of_jumps(self, integrator: Integrator) -> None:
        if integrator.trace.has_unlocated_jumps:
            warn(
                f"The tendency {integrator.label!r} jumps where a comparison or a rounding of the state changes, at "
                "too many places to locate, or by way of argmax or a sort. So the gradient leaves out how those "
                "moments move, and a fixed step across one is only first order. Smooth the jump with pm.math.sigmoid "
                "or softmax, or run independent parts by each."
            )


def _broadcasts(shape: Shape, target: Shape) -> bool:
    return len(shape) <= len(target) and all(n in (1, m) for n, m in zip(shape[::-1], target[::-1], strict=False))


def bind_numbers(
    system: System, x0: Any, params: Any, model_error: Any, events: Any = (), t0: float = 0.0
) -> tuple[Integrator, np.ndarray]:
    """The system's solver, and its input: the state followed by the parameters."""
    integrator, pieces = system._bind(x0, params, model_error, events, t0)
    if any(map(is_random, pieces)):
        raise InputError("This takes numbers. With a model's variables, call the system itself.")
    return integrator, floats(np.concatenate([value_of(piece) for piece in pieces]))


class ODE(System):
    """An ordinary differential equation x' = rhs(t, x, p), with its exact discrete adjoint.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, x, p)`` returns a list or a tensor of the state's shape, in `pm.math` or PyTensor operations.
    dt : float, optional
        The longest fixed step. Without it, steps adapt to `rtol` and `atol`.
    scheme : {None, "stiff"}
        By default RK4 with `dt`; without, Dormand and Prince's scheme of order 5, or of order 8 at an `rtol` of 1e-7
        or less. "stiff" is an L-stable implicit scheme. The manual names the schemes, and a name may be given too.
    rtol : float
        The relative tolerance that every element of the state meets in each adaptive step.
    atol : float or array_like, optional
        The absolute tolerance, for all elements or for each. By default each element's follows its own size, so that
        units do not matter.
    max_steps : int
        An adaptive run that needs more steps than this fails.
    max_step : float, optional
        The longest adaptive step. By default a 300th of the run if `rhs` could hold a pulse in time, and else no limit.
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
        atol: Any = None,
        max_steps: int = 100_000,
        memory: float = _DEFAULT_MEMORY,
        max_step: float | None = None,
    ) -> None:
        if scheme not in (None, "stiff", *schemes()):
            raise InputError(f'scheme is "stiff" or None (RK4 with dt, adaptive without), not {scheme!r}.')
        require_positive("rtol", rtol)
        require_count("max_steps", max_steps)
        if dt is not None:
            require_positive("dt", dt)
        if max_step is not None and max_step != np.inf:
            require_positive("max_step", max_step)
        if dt is not None and max_step is not None:
            raise InputError("max_step limits adaptive steps, but dt fixes the steps. Give one of the two.")
        if atol is not None:
            atol = numbers(atol, "atol")
            for extreme in (atol.min(initial=1), atol.max(initial=1)):
                require_positive("atol", float(extreme))
        method = Method(
            memory,
            dt and float(dt),
            scheme=scheme,
            rtol=float(rtol),
            atol=atol,
            follows_sizes=atol is None,
            max_steps=int(max_steps),
            max_step=max_step and float(max_step),
        )
        super().__init__(rhs, "rhs", method)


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
        super().__init__(step, "step", Method(memory, float(dt), discrete=True))
