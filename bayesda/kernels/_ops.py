"""PyTensor ops for any map that comes with its own forward, tangent and adjoint kernels."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph import Apply, Variable
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import register_specialize
from scipy import sparse

from bayesda._compat import DifferentiableOp
from bayesda.errors import NumericalError
from bayesda.kernels._abi import Kernel, Shape, floats
from bayesda.kernels._arrays import Array
from bayesda.kernels._graphs import is_fixed, value_of
from bayesda.kernels._rules import rule
from bayesda.kernels._work import GRADIENT_OVER_VALUE

_NO_SETTING = np.zeros(0)
_REMEMBERED_PLANS = 8


@dataclass
class Plan:
    """A solver made ready for one setting. Each kernel is built when it is first needed.

    The kernels are ``forward(u, y, tape)``, ``tangent(u, tape, du, dy)`` and
    ``adjoint(u, tape, y_bar, u_bar)``. The tape holds whatever the derivatives need of the forward run.
    """

    shape: Shape
    tape_size: int
    forward: Callable[[], Kernel]
    tangent: Callable[[], Kernel]
    adjoint: Callable[[], Kernel]

    def __post_init__(self) -> None:
        self.forward, self.tangent, self.adjoint = map(functools.cache, (self.forward, self.tangent, self.adjoint))

    def run(self, u: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """The status, y and the tape of one forward run."""
        y, tape = np.empty(self.shape), np.empty(self.tape_size)
        return self.forward()(u, y, tape), y, tape


class Solver(ABC):
    """A map from a vector u to an array y, with exact derivatives.

    A setting is a vector that is not differentiated and that may change the shape of y: the output times.
    """

    label: str
    linear = False  # if so, the derivatives read neither u nor a tape
    external = False  # someone else's code, which may be very slow
    has_adjoint = has_tangent = thread_safe = True

    @property
    def noise(self) -> float:
        """The relative size of the jumps that its result makes as u varies, as when it chooses its steps afresh."""
        return 0.0

    @property
    def graphs(self) -> list[Variable]:
        """Of the user's functions that it calls."""
        return []

    def refined(self) -> "Solver | None":
        """The same map with far less discretisation error, if it has any that can be lessened."""
        return None

    def effort(self, setting: np.ndarray) -> float:
        """Return about how many seconds its value and its adjoint take, from a count of their work."""
        return 3e-7 * math.prod(self.plan(setting, taped=False).shape)

    def members(self, setting: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """Return which independent members use each number of u and of y, as `Owners` does; if it has members."""
        return None

    def further_effort(self, setting: np.ndarray, find_u: Callable[[], np.ndarray]) -> float:
        """Return what must be added to `effort`, if the work depends on u."""
        return 0.0

    def failure(self, tape: np.ndarray) -> str:
        """Why the forward run that left `tape` failed, and what to do."""
        return f"{self.label} failed, or gave a result that is not finite."

    @abstractmethod
    def prepare(self, setting: np.ndarray, taped: bool) -> Plan: ...

    @abstractmethod
    def static_shape(self, setting: Variable) -> tuple[int | None, ...]: ...

    @functools.cached_property
    def _plans(self) -> Callable[[bytes, bool], Plan]:
        return functools.lru_cache(_REMEMBERED_PLANS)(
            lambda setting, taped: self.prepare(np.frombuffer(setting), taped)
        )

    def plan(self, setting: np.ndarray, taped: bool) -> Plan:
        return self._plans(floats(setting).tobytes(), taped)

    def apply(self, u: Variable, setting: Any = _NO_SETTING) -> Variable:
        return Forward(self, taped=True)(u, setting)[0]

    def evaluate(self, u: np.ndarray, setting: np.ndarray = _NO_SETTING) -> np.ndarray:
        """The result for numbers. A failure is an error here, where it cannot be a point to reject."""
        status, y, tape = self.plan(setting, taped=False).run(floats(u))
        if status:
            raise NumericalError(self.failure(tape))
        return y

    def apply_or_evaluate(self, u: Variable, setting: Variable | None = None) -> Variable:
        """`apply`; but for plain numbers the result is found at once, so that a failure is an error at the call."""
        setting = pt.constant(_NO_SETTING) if setting is None else setting
        if is_fixed(u) and is_fixed(setting):
            return pt.constant(self.evaluate(value_of(u), value_of(setting)))
        return self.apply(u, setting)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_plans"}


class SolverOp(DifferentiableOp):
    """The last input is the setting; the others, and then the outputs, are the kernel's arguments."""

    __props__ = ("solver", "taped")

    def __init__(self, solver: Solver, taped: bool = True) -> None:
        self.solver, self.taped = solver, taped

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.solver.label}}}"

    def call(self, plan: Plan, input_size: int) -> tuple[Callable[[], Kernel], list[Shape]]:
        """The kernel to call, and the shapes of its outputs."""
        raise NotImplementedError

    def output_shapes(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        return [self.solver.static_shape(inputs[-1])]

    def make_node(self, *operands: Any) -> Apply:
        inputs = [pt.as_tensor(operand).astype("float64") for operand in operands]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=s) for s in self.output_shapes(inputs)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        kernel, shapes = self.call(self.solver.plan(inputs[-1], self.taped), inputs[0].size)
        results = [np.empty(shape) for shape in shapes]
        kernel()(*map(floats, inputs[:-1]), *results)
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def do_constant_folding(self, *_: Any) -> bool:
        return False


class Forward(SolverOp):
    """``y, tape = Forward(u, setting)``; the tape saves the gradient from solving again."""

    def output_shapes(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        return [self.solver.static_shape(inputs[-1]), (None,)]

    def call(self, plan: Plan, input_size: int) -> tuple[Callable[[], Kernel], list[Shape]]:
        return plan.forward, [plan.shape, (plan.tape_size,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, False], [False, False]]

    def _linearisation(self, inputs: Sequence[Variable], tape: Variable | None = None) -> list[Variable]:
        if self.solver.linear:
            return [pt.zeros(inputs[0].type.shape), pt.zeros(0)]
        return [inputs[0], tape if tape is not None and self.taped else Forward(self.solver)(*inputs)[1]]

    def reverse(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if not self.solver.has_adjoint:
            return [grad_not_implemented(self, 0, inputs[0], "It has no adjoint."), DisconnectedType()()]
        adjoint = Adjoint(self.solver)(*self._linearisation(inputs, outputs[1]), cotangents[0], inputs[1])
        return [adjoint, DisconnectedType()()]

    def forward(self, inputs: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        if tangents[0] is None:
            return [None, None]
        return [Tangent(self.solver)(*self._linearisation(inputs), tangents[0], inputs[1]), None]


class _Derivative(SolverOp):
    """Linear in its third input, so its own derivative there is the transposed op."""

    def transpose(self) -> SolverOp:
        return (Adjoint if isinstance(self, Tangent) else Tangent)(self.solver)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[not self.solver.linear], [False], [True], [False]]

    def reverse(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        u, tape, _, setting = inputs
        second = grad_undefined(self, 0, u, "bayesda has no second derivatives of a forward model.")
        linear = self.transpose()(u, tape, cotangents[0], setting)
        return [
            DisconnectedType()() if self.solver.linear else second,
            DisconnectedType()(),
            linear,
            DisconnectedType()(),
        ]


class Tangent(_Derivative):
    """``dy = Tangent(u, tape, du, setting)``."""

    def call(self, plan: Plan, input_size: int) -> tuple[Callable[[], Kernel], list[Shape]]:
        return plan.tangent, [plan.shape]


class Adjoint(_Derivative):
    """``u_bar = Adjoint(u, tape, y_bar, setting)``."""

    def output_shapes(self, inputs: Sequence[Variable]) -> list[tuple[int | None, ...]]:
        return [inputs[0].type.shape]

    def call(self, plan: Plan, input_size: int) -> tuple[Callable[[], Kernel], list[Shape]]:
        return plan.adjoint, [(input_size,)]


class KernelOp(DifferentiableOp):
    """An op that changes an array of fixed `shape` by ``kernel(values, settings, result)``.

    Its derivatives are graphs, so that one that nothing reads costs nothing.
    """

    shape: Shape

    def kernel(self) -> Kernel:
        raise NotImplementedError

    def seconds(self) -> float:
        """Return about how long the kernel takes."""
        raise NotImplementedError

    def make_node(self, values: Variable, settings: Variable) -> Apply:
        inputs = [pt.as_tensor(operand).astype("float64") for operand in (values, settings)]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        storage[0][0] = np.empty(self.shape)
        self.kernel()(*map(floats, inputs), storage[0][0])


@rule(KernelOp)
def _lower_kernel(op: KernelOp, node: Apply, graph: Any) -> list[Array]:
    result = graph.procedure.temporary(op.shape)
    graph.procedure.call(op.kernel, [graph.array(variable) for variable in node.inputs], [result], seconds=op.seconds)
    return [result]


def forward_nodes(outputs: Sequence[Variable]) -> list[Apply]:
    """The solver runs on which `outputs` depend."""
    nodes = (variable.owner for variable in ancestors(outputs) if variable.owner is not None)
    return list(dict.fromkeys(node for node in nodes if isinstance(node.op, Forward)))


@register_specialize
@node_rewriter([Forward])
def drop_unused_tape(graph: Any, node: Apply) -> dict[Variable, Variable] | None:
    if not node.op.taped or graph.clients[node.outputs[1]]:
        return None
    # A repeat with a tape may yet be merged with this node, and one run then serves both.
    if sum(getattr(other.op, "solver", None) is node.op.solver for other in graph.apply_nodes) > 1:
        return None
    return {node.outputs[0]: Forward(node.op.solver, taped=False)(*node.inputs)[0]}


@rule(SolverOp)
def _lower_solver(op: SolverOp, node: Apply, graph: Any) -> list[Array]:
    inputs = [graph.array(variable) for variable in node.inputs[:-1]]
    taped = not isinstance(op, Forward) or graph.is_read(node.outputs[1])
    setting = graph.static(node.inputs[-1])
    kernel, shapes = op.call(op.solver.plan(setting, taped), inputs[0].size)
    outputs = [graph.procedure.temporary(shape) for shape in shapes]

    def owners() -> list[sparse.csr_array | None] | None:
        if (found := op.solver.members(setting)) is None:
            return None
        of_u, of_y = found
        if isinstance(op, Forward):
            return [of_u, of_y, None]
        return [of_u, None, of_u, of_y] if isinstance(op, Tangent) else [of_u, None, of_y, of_u]

    graph.procedure.call(
        kernel, inputs, outputs, seconds=lambda: op.solver.effort(setting) / GRADIENT_OVER_VALUE, owners=owners
    )
    return outputs
