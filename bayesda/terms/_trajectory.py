"""A path whose states are the unknowns: the state form of weak-constraint 4D-Var."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable

from bayesda._checks import finite
from bayesda.cov._base import Covariance
from bayesda.cov._explicit import Diagonal, covariance_for, require_dense
from bayesda.cov._roots import as_root
from bayesda.errors import InputError
from bayesda.forward._arguments import as_tensor, as_times
from bayesda.forward._events import by_interval
from bayesda.forward._systems import Discrete, System
from bayesda.kernels._abi import Kernel, Shape, floats
from bayesda.kernels._graphs import building_graphs, is_fixed, is_random, shape_of, substituted, value_of
from bayesda.kernels._lowering import Lowering
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._roles import depends_on
from bayesda.kernels._stabilising import stabilised


class Transition(NamedTuple):
    """Each state's distribution, given the one before."""

    mean: Variable
    sd: Variable  # of each element; or, with a `root`, the root of each interval's length
    root: Variable | None  # the Cholesky factor of a covariance for one unit of time

    def residual(self, states: Variable) -> Variable:
        scaled = (states - self.mean) / self.sd
        return scaled if self.root is None else _along_states(pt.linalg.inv(self.root), scaled)

    def drawn(self, noise: Variable) -> Variable:
        return self.mean + self.sd * (noise if self.root is None else _along_states(self.root, noise))

    @property
    def log_volume(self) -> Variable:
        own = pt.log(pt.broadcast_to(self.sd, self.mean.type.shape)).sum()
        return own if self.root is None else own + self.mean.type.shape[0] * pt.log(pt.diagonal(self.root)).sum()


def _along_states(matrix: Variable, states: Variable) -> Variable:
    return pt.dot(states.reshape((states.type.shape[0], -1)), matrix.T).reshape(states.type.shape)


@dataclass(frozen=True, eq=False)
class Law:
    """A `Transition` in terms of stand-ins: for the `states`, and for all else that is not constant, x0 first."""

    transition: Transition
    states: Variable
    parameters: list[Variable]

    def at(self, states: Variable, parameters: Sequence[Variable]) -> Transition:
        pairs = zip([self.states, *self.parameters], [states, *parameters], strict=True)
        given = {own: pt.specify_shape(value.astype(own.dtype), own.type.shape) for own, value in pairs}
        mean, sd, *root = substituted([part for part in self.transition if part is not None], given)
        return Transition(mean, sd, root[0] if root else None)

    @functools.cached_property
    def _sweep(self) -> Kernel:
        """``(states, noise, parameters..., result)`` draws each state from the one before."""
        procedure, noise = Procedure(), self.states.type()
        with building_graphs():
            given = {own: procedure.argument(own.type.shape) for own in (self.states, noise, *self.parameters)}
            (result,) = Lowering(procedure, given).evaluate(stabilised([self.transition.drawn(noise)]))
            procedure.deliver(procedure.argument(result.shape), result)
            return compile_procedure(procedure)

    def draw(self, rng: np.random.Generator, parameters: Sequence[np.ndarray]) -> np.ndarray:
        """Each sweep settles one more state. Those after it are set to the same, so that none can run away."""
        shape = self.states.type.shape
        states, result = np.array(np.broadcast_to(parameters[0], shape), float, order="C"), np.empty(shape)
        sweep = self._sweep.bind(states, rng.normal(size=shape), *map(floats, parameters), result)
        for number in range(len(states)):
            sweep()
            states[number:] = result[number]
        return states

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sweep"}


@dataclass(frozen=True, eq=False)
class Process:
    """A trajectory's arguments, from which its law can be written for other times too."""

    system: System
    params: Any
    sd: Any
    events: Any
    t0: float
    times: np.ndarray

    def law(self, first: Variable, starts: np.ndarray, ends: np.ndarray) -> tuple[Law, list[Variable]]:
        """Return it with the tensors that its parameters stand for, after `first`, which stands for x0."""
        shape, sd = (ends.size, *first.type.shape), self.sd
        states, events = (
            pt.tensor(dtype="float64", shape=shape),
            by_interval(self.events, shape[1:], self.t0, starts, ends),
        )
        before = pt.specify_shape(pt.concatenate([first[None], states[:-1]]), shape)
        mean = self.system.each(before, ends, self.params, t0=starts, member=np.arange(ends.size), events=events)
        trace = mean.owner.op.solver.trace
        if not all(depends_on([condition], trace.state) for condition in trace.conditions):
            raise InputError(
                "An Event on the time alone could fire at both ends of an interval. Give it a list of times."
            )
        if callable(sd) and not isinstance(sd, Covariance):
            sd = _at_the_starts(sd, before, self.params, starts, (ends - starts).min())
        elif ends is not self.times and _varies_in_time(sd, len(shape)):
            raise InputError("sd has a value for each time, and none for later ones. Make it a function of (t, x, p).")
        scale, root = _scale(sd, shape)
        spread = scale * np.sqrt(ends - starts).reshape(-1, *[1] * (len(shape) - 1))
        return _law(Transition(pt.specify_shape(mean, shape), pt.as_tensor(spread), root), states, first)


class TrajectoryRV(RandomVariable):
    __props__ = ("law", "process", "inplace")
    _print_name = ("Trajectory", "\\operatorname{Trajectory}")

    def __init__(self, law: Law, process: Process, inplace: bool = False) -> None:
        def axes(letter: str, tensor: Variable) -> str:
            return f"({','.join(f'{letter}_{axis}' for axis in range(tensor.ndim))})"

        self.law, self.process = law, process
        operands = ",".join(axes(f"p{number}", own) for number, own in enumerate(law.parameters))
        super().__init__(
            "trajectory", signature=f"{operands}->{axes('x', law.states)}", dtype="float64", inplace=inplace
        )

    def _supp_shape_from_params(self, *_: Any, **__: Any) -> Shape:
        return self.law.states.type.shape

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *parameters, size = arguments
        shapes = [own.type.shape for own in self.law.parameters]
        batches = [
            np.shape(value)[: np.ndim(value) - len(shape)] for value, shape in zip(parameters, shapes, strict=True)
        ]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        parameters = [np.broadcast_to(value, batch + shape) for value, shape in zip(parameters, shapes, strict=True)]
        draws = [self.law.draw(rng, [np.array(value[index]) for value in parameters]) for index in np.ndindex(batch)]
        return np.reshape(draws, batch + self.law.states.type.shape)


def transition_of(rv: Variable) -> Transition:
    """Return a trajectory's, in terms of itself and the model's other variables."""
    return rv.owner.op.law.at(rv, rv.owner.op.dist_params(rv.owner))


@_logprob.register(TrajectoryRV)
def _log_density(
    op: TrajectoryRV, values: Sequence[Variable], _rng: Any, _size: Any, *parameters: Variable, **_: Any
) -> Variable:
    transition, size = op.law.at(values[0], parameters), math.prod(op.law.states.type.shape)
    density = -0.5 * pt.sqr(transition.residual(values[0])).sum() - transition.log_volume - size / 2 * np.log(2 * np.pi)
    return check_parameters(density, ~pt.isnan(density), msg="sd > 0")


@_support_point.register(TrajectoryRV)
def _at_rest(op: TrajectoryRV, rv: Variable, _rng: Any, _size: Any, x0: Variable, *_: Variable) -> Variable:
    return pt.broadcast_to(x0, op.law.states.type.shape)


def Trajectory(
    name: str,
    system: System,
    x0: Any,
    times: Any,
    params: Any = None,
    *,
    t0: float,
    sd: Any,
    events: Sequence[Any] = (),
    dims: Sequence[str] | None = None,
) -> Variable:
    """Declare a path with model error at every step, whose states are the unknowns.

    Each state is Normal about the system's run from the one before, with the variance sd² Δt. With short intervals that
    is a stochastic differential equation, in Itô's sense.

    Parameters
    ----------
    name : str
    system : ODE or Discrete
    x0 : array_like or tensor
        The state at `t0`.
    times : array_like
        Increasing, and all after `t0`. `forecast` goes on from the last, in intervals of the median length.
    params : dict, optional
    t0 : float
    sd : float, array_like, tensor, callable or cov.Covariance
        For one unit of time. A function ``sd(t, x, p)`` is taken at the start of each interval. A covariance must
        have an inverse, which is formed as a matrix.
    events : sequence of Event
        A condition sees the system's runs, and not the errors between them.
    dims : sequence of str, optional

    Returns
    -------
    tensor, shape ``(len(times), *x0.shape)``
    """
    if not isinstance(system, System):
        raise InputError(f"system must be an ODE or a Discrete, but is {type(system).__name__}.")
    ends, first = as_times(times, "times"), as_tensor(x0, "x0").astype("float64")
    starts = np.append(finite(t0, "t0"), ends[:-1]) if ends.ndim == 1 else ends
    if ends.ndim != 1 or not ends.size or starts.shape != ends.shape or not (ends > starts).all():
        raise InputError("times must be a flat list that increases strictly, all after t0. The state at t0 is x0.")
    first = pt.specify_shape(first, shape_of(first))
    process = Process(system, params, sd, events, starts[0], ends)
    law, parameters = process.law(first.type(), starts, ends)
    generator = pytensor.shared(np.random.default_rng())
    rv = TrajectoryRV(law, process).make_node(generator, None, first, *parameters).outputs[1]
    return pm.modelcontext(None).register_rv(rv, name, dims=dims)


def _varies_in_time(sd: Any, axes: int) -> bool:
    shape = () if isinstance(sd, Covariance) else shape_of(as_tensor(sd, "sd"))
    return len(shape) == axes and shape[0] > 1


def _at_the_starts(sd: Callable[..., Any], states: Variable, params: Any, starts: np.ndarray, step: float) -> Variable:
    """Evaluate a function of (t, x, p) as one step of a map, which sees forcings just as the system does."""
    as_a_step = Discrete(lambda t, x, p: pt.zeros_like(x) + as_tensor(sd(t, x, p), "What sd returns"), dt=step)
    return as_a_step.each(states, starts + step, params, t0=starts, member=np.arange(starts.size))


def _scale(sd: Any, shape: Shape) -> tuple[Any, Variable | None]:
    """Return the sd of each element, and the Cholesky factor of a covariance if there is one."""
    if isinstance(sd, Covariance):
        covariance = covariance_for(sd, shape[1:], "The state")
        if not isinstance(covariance, Diagonal):
            return 1.0, _factor(covariance)
        sd = covariance.sd.reshape(shape[1:])
    sd = as_tensor(sd, "sd").astype("float64")
    own, remedy = shape_of(sd), "Give a covariance matrix as cov.Dense(matrix), or else a function sd(t, x, p)."
    if len(own) > len(shape) or any(n not in (1, m) for n, m in zip(own[::-1], shape[::-1], strict=False)):
        raise InputError(f"sd has shape {own}, which does not fit states of shape {shape}. {remedy}")
    if own == shape == shape[::-1] and len(shape) == 2 and shape[0] > 1 and _is_like_a_covariance(sd):
        raise InputError(f"sd could be a value for each time and element, or a covariance. {remedy}")
    if not is_random(sd) and not (value_of(sd) > 0).all():
        raise InputError(
            "sd must be positive for every element of the state. If the error enters only some of the equations, give "
            "the system a Forcing as its model_error."
        )
    return pt.specify_shape(sd, own), None


def _is_like_a_covariance(square: Variable) -> bool:
    matrix = np.zeros((1, 1)) if is_random(square) else value_of(square)
    return np.allclose(matrix, matrix.T, atol=0) and np.linalg.eigvalsh(matrix)[0] > 1e-12 * np.abs(matrix).max()


def _factor(covariance: Covariance) -> Variable:
    root = as_root(covariance.sqrt)
    require_dense(max(root.shape), "states")
    columns = root.forward(pt.constant(np.eye(root.shape[1])) if root.tensors else np.eye(root.shape[1]))
    matrix = columns.T @ columns
    if root.tensors:
        return pt.linalg.cholesky(matrix)
    sd = np.sqrt(np.diag(matrix))
    if not sd.all() or np.linalg.cond(matrix / sd / sd[:, None]) > 1e12:
        raise InputError(
            "The covariance given as sd has no inverse: it has land, too low a rank, or too smooth a correlation. Mix "
            "in independent errors with cov.Hybrid, or give the system a Forcing as its model_error."
        )
    return pt.constant(np.linalg.cholesky(matrix))


def _law(transition: Transition, states: Variable, first: Variable) -> tuple[Law, list[Variable]]:
    """Cut the graph where it meets the rest of the model, and return what it meets there."""
    outputs = [part for part in transition if part is not None]
    inside, met = {states, first}, list[Variable]()
    for node in toposort(outputs):
        if not inside.isdisjoint(node.inputs):
            inside.update(node.outputs)
            met += node.inputs
    outside = [v for v in dict.fromkeys([*met, *outputs]) if v not in inside and not is_fixed(v)]
    # Whole numbers here are shapes, which stay as they are now.
    given = {v: v.type.make_constant(value_of(v)) for v in outside if "int" in v.dtype}
    outside = [v for v in outside if v not in given]
    stand_ins = [pt.tensor(dtype=v.dtype, shape=shape_of(v)) for v in outside]
    mean, sd, *root = substituted(outputs, given | dict(zip(outside, stand_ins, strict=True)))
    return Law(Transition(mean, sd, root[0] if root else None), states, [first, *stand_ins]), outside
