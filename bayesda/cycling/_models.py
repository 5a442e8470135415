"""Running many states, each with its own values of the parameters that are being learnt."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pytensor

from bayesda._checks import finite
from bayesda.cov._balance import parts_of
from bayesda.density._digests import Digests
from bayesda.errors import InputError, NumericalError
from bayesda.forward._forcing import Forcing
from bayesda.forward._integrator import Integrator
from bayesda.forward._members._population import Population
from bayesda.forward._systems import System, bind_numbers
from bayesda.kernels._abi import Shape
from bayesda.kernels._ops import Plan
from bayesda.kernels._roles import depends_on

_MOST_FOR_LANES = 1000  # numbers of a state; a larger one fills the vectors by itself
_DIGITS = 12

Errors = Mapping[float, np.ndarray]  # added to each state as it reaches these times


class Learnt:
    """The parameters that have an sd, laid end to end."""

    def __init__(self, params: Any, params_sd: Mapping[str, Any] | None) -> None:
        if not isinstance(params_sd, Mapping | None):
            raise InputError("params_sd is a dict of standard deviations, by the names in params.")
        values, sds = dict[str, np.ndarray](), []
        for name, given in (params_sd or {}).items():
            if not isinstance(params, Mapping) or name not in params or isinstance(params[name], Forcing):
                raise InputError(
                    f"params_sd names {name!r}, so params must be a dict with its first guess, in numbers."
                )
            values[name], sd = finite(params[name], f"params[{name!r}]"), finite(given, f"params_sd[{name!r}]")
            if sd.shape not in ((), values[name].shape) or (sd <= 0).any():
                raise InputError(f"params_sd[{name!r}] must be one positive number, or one for each of its elements.")
            sds.append(np.broadcast_to(sd, values[name].shape))
        self.shapes = {name: value.shape for name, value in values.items()}
        self.guess, self.sd = (np.concatenate([np.zeros(0), *map(np.ravel, own)]) for own in (values.values(), sds))

    def split(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """By name, along the last axis."""
        parts = parts_of(self.shapes) if self.shapes else {}
        return {
            name: flat[..., part].reshape(flat.shape[:-1] + self.shapes[name]).copy() for name, part in parts.items()
        }


def _unpickled_call(function: bytes, *arguments: Any) -> Any:
    return cloudpickle.loads(function)(*arguments)


@dataclass(frozen=True)
class Pool:
    executor: Executor
    is_the_users: bool

    def map(self, function: Callable[..., Any], *columns: Any) -> list[Any]:
        """Another process may need a closure or a lambda, which only cloudpickle can send."""
        if self.is_the_users:
            function = functools.partial(_unpickled_call, cloudpickle.dumps(function))
        return list(self.executor.map(function, *columns))


class Model(ABC):
    @abstractmethod
    def run_one(self, start: float, times: Sequence[float], state: np.ndarray, learnt: np.ndarray) -> np.ndarray:
        """The flat state at each of `times`; not finite if the run fails."""

    def describe(self, digests: Digests) -> None:
        """Add its graph and its parameters, but for its forcing. Plain Python has none."""
        return

    def run_all(
        self, start: float, times: Sequence[float], states: np.ndarray, learnt: np.ndarray, pool: Pool | None
    ) -> np.ndarray:
        """With the time first, and then the member."""
        one = functools.partial(self.run_one, start, times)
        return np.stack(pool.map(one, states, learnt) if pool else list(map(one, states, learnt)), axis=1)

    def paths(
        self,
        start: float,
        times: Sequence[float],
        states: np.ndarray,
        learnt: np.ndarray,
        errors: Errors,
        pool: Pool | None = None,
    ) -> dict[float, np.ndarray]:
        """The states at each of `times`, after any error that is due then."""
        end, found = max(times), {start: states + errors[start] if start in errors else states}
        for stop in sorted({end, *(time for time in errors if time < end)}):
            if stop > start:
                due = sorted({stop, *(time for time in times if start < time < stop)})
                path = self.run_all(start, due, found[start], learnt, pool)
                if not np.isfinite(path).all():
                    raise NumericalError(
                        f"The model overflowed or failed in the window from t = {start:g}. "
                        "Try a smaller dt, covariance or inflation."
                    )
                found |= dict(zip(due, path, strict=True))
                found[stop], start = found[stop] + errors[stop] if stop in errors else found[stop], stop
        return found


class FunctionModel(Model):
    def __init__(self, function: Callable[..., Any], shape: Shape, params: Any, learnt: Learnt) -> None:
        self._function, self._shape, self._params, self._learnt = function, shape, params, learnt

    def run_one(self, start: float, times: Sequence[float], state: np.ndarray, learnt: np.ndarray) -> np.ndarray:
        params = {**self._params, **self._learnt.split(learnt)} if learnt.size else self._params
        path = [state.reshape(self._shape)]
        for begin, end in zip([start, *times], times, strict=False):
            path.append(np.array(self._function(path[-1].copy(), begin, end, *[params] * (params is not None)), float))
            if path[-1].shape != self._shape:
                raise InputError(f"The model must return a state of shape {self._shape}, but gave {path[-1].shape}.")
        return np.reshape(path[1:], (len(times), -1))


class _InLanes:
    """One run of all the members, on memory that is kept from window to window. It is for one thread."""

    def __init__(
        self, integrator: Integrator, count: int, size: int, parameters: np.ndarray, times: Sequence[float]
    ) -> None:
        setting = [np.zeros(count), np.repeat(times, count), np.tile(np.arange(count), len(times))]
        population = Population(integrator, [(count, size), (count, parameters.size)])
        plan = population.plan(np.concatenate(setting), taped=False)
        u = np.concatenate([np.zeros(count * size), np.tile(parameters, count)])
        self._states, self._parameters = (
            u[: count * size].reshape(count, size),
            u[count * size :].reshape(count, parameters.size),
        )
        self._path = np.empty((len(times), count, size))
        self._run = plan.forward().bind(u, self._path, np.empty(plan.tape_size))

    def __call__(self, states: np.ndarray, places: np.ndarray, learnt: np.ndarray) -> np.ndarray:
        """The `learnt` values go to those `places` of the parameters."""
        self._states[:] = states
        if learnt.size:
            self._parameters[:, places] = learnt
        self._run()
        return self._path.copy()


class SystemModel(Model):
    """Its solver's input is a state followed by all the parameters, of which `places` are learnt."""

    def __init__(self, system: System, state: np.ndarray, params: Any, learnt: Learnt, time_scale: float) -> None:
        variable = {name: pytensor.shared(v, shape=v.shape) for name, v in learnt.split(learnt.guess).items()}
        self.integrator, self._input = bind_numbers(system, state, {**params, **variable} if variable else params, None)
        trace, self._size = self.integrator.trace, state.size
        offsets = {parameter.symbol.name: state.size + parameter.offset for parameter in trace.parameters}
        places = [
            offsets[f"params[{name!r}]"] + np.arange(np.prod(shape, dtype=int)) for name, shape in learnt.shapes.items()
        ]
        self.places = np.concatenate([np.zeros(0, int), *places])
        self._time_scale = None if trace.held or depends_on([trace.result], trace.time) else time_scale
        self._in_lanes: dict[tuple[float, ...], _InLanes] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_in_lanes": {}}

    def describe(self, digests: Digests) -> None:
        trace = self.integrator.trace
        digests.add_function_of("system", trace, self.integrator.method)
        for parameter in trace.parameters:
            if parameter.cursor is None:
                start = self._size + parameter.offset
                digests.add_graph(parameter.symbol.name, self._input[start : start + math.prod(parameter.shape)])

    def _clock(self, start: float, times: Sequence[float]) -> list[float]:
        """If the system does not change in time, every window is run from zero, so that they share their plans."""
        if self._time_scale is None:
            return [start, *times]
        return [0.0, *(round((time - start) / self._time_scale, _DIGITS) * self._time_scale for time in times)]

    def plan(self, start: float, times: Sequence[float], taped: bool) -> Plan:
        return self.integrator.plan(np.array(self._clock(start, times)), taped)

    def input(self, state: np.ndarray, learnt: np.ndarray) -> np.ndarray:
        u = self._input.copy()
        u[: self._size], u[self.places] = state, learnt
        return u

    def run_one(self, start: float, times: Sequence[float], state: np.ndarray, learnt: np.ndarray) -> np.ndarray:
        return self.plan(start, times, taped=False).run(self.input(state, learnt))[1].reshape(len(times), -1)

    def run_all(
        self, start: float, times: Sequence[float], states: np.ndarray, learnt: np.ndarray, pool: Pool | None
    ) -> np.ndarray:
        count, size = states.shape
        if count == 1 or self._input.size > _MOST_FOR_LANES or self._time_scale is None or (pool and pool.is_the_users):
            return super().run_all(start, times, states, learnt, pool)
        if (key := (count, *self._clock(start, times))) not in self._in_lanes:
            if len(self._in_lanes) > 50:
                self._in_lanes.clear()
            self._in_lanes[key] = _InLanes(self.integrator, count, size, self._input[size:], key[2:])
        return self._in_lanes[key](states, self.places - size, learnt)
