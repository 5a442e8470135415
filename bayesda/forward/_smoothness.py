"""What a traced tendency may do that steps can miss or that derivatives stumble on."""

import enum
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from bayesda.forward._functions import Function
from bayesda.forward._trace import PER_FORCING, Trace
from bayesda.kernels import _roles as roles
from bayesda.kernels._graphs import is_fixed, operation_name
from bayesda.kernels._machine import compile_procedure

_LINEAR = {"Add", "Sub", "Neg", "Sum", "DimShuffle", "Join", "MakeVector", "Reshape", "Alloc", "Second", "Opaque"}
_LINEAR |= {"SpecifyShape", "Cast", "Identity", "Deg2Rad", "Subtensor", "IncSubtensor", "Split", "Switch"}
_LINEAR |= {f"Advanced{kind}Subtensor{number}" for kind in ("", "Inc") for number in ("", "1")}
_PROBED_LINES, _HALVINGS = 24, 60


class Course(enum.IntEnum):
    """How a value varies in time at a fixed state."""

    CONSTANT = 0
    STRAIGHT = 1
    GENTLE = 2  # sums of products of powers, exponentials and waves: whatever it does shows at all times
    SHARP = 3  # it may be flat but for a pulse


def _is_small_power(node: Apply) -> bool:
    exponent = node.inputs[1]
    while exponent.owner is not None and operation_name(exponent.owner.op) in ("DimShuffle", "Opaque"):
        exponent = exponent.owner.inputs[0]
    return isinstance(exponent, Constant) and bool(np.isin(exponent.data, range(5)).all())


def _course_of(node: Apply, inputs: list[Course]) -> Course:
    name, worst = operation_name(node.op), max(inputs, default=Course.CONSTANT)
    if name in _LINEAR or not worst or (name == "TrueDiv" and not inputs[1]):
        return worst
    if name in ("Mul", "Dot"):
        return worst if np.count_nonzero(inputs) == 1 else max(worst, Course.GENTLE)
    if name == "Sqr" or (name == "Pow" and _is_small_power(node)):
        return max(worst, Course.GENTLE)
    return Course.GENTLE if name in ("Exp", "Sin", "Cos") and worst == Course.STRAIGHT else Course.SHARP


def course(trace: Trace, outputs: Sequence[Variable], with_forcings: bool = False) -> Course:
    """The least tame course among `outputs`. Steps land on the knots of forcings, so these need not count."""
    courses, of_knots = {trace.time: Course.STRAIGHT}, {held.symbol for held in trace.held if not with_forcings}
    of_knots -= {switch.mode.symbol for switch in trace.switches}
    for node in toposort(outputs):
        if trace.time not in node.inputs or of_knots.isdisjoint(node.inputs):
            found = _course_of(node, [courses.get(v, Course.CONSTANT) for v in roles.value_inputs(node)])
            courses |= dict.fromkeys(node.outputs, found)
    return max((courses.get(output, Course.CONSTANT) for output in outputs), default=Course.CONSTANT)


def _is_a_mask(node: Apply) -> bool:
    return operation_name(node.op) == "Switch" and is_fixed(node.inputs[0])


def is_singular(trace: Trace) -> bool:
    """Whether the tendency has a root or a logarithm, or guards a quotient, so that it may well meet 0 × ∞."""
    nodes = list(roles.all_nodes([trace.result]))
    choices = [node for node in nodes if roles.chooses(node) and not _is_a_mask(node)]
    guards_a_quotient = bool(choices) and any(operation_name(n.op) == "TrueDiv" for n in nodes)
    return guards_a_quotient or any(map(roles.has_an_edge, nodes))


def jumps_with_the_state(trace: Trace) -> bool:
    """Whether the tendency jumps where a comparison or a rounding of the state changes.

    Many do not, such as an upwind flux. So the changes are sought by bisection between random states of every size,
    to see whether the tendency's difference across them shrinks with the gap.
    """
    of_state, outcomes = {trace.state}, []
    for node in toposort([trace.result]):
        if not of_state.isdisjoint(roles.value_inputs(node)):
            of_state.update(node.outputs)
            if roles.jumps(node) and isinstance(node.outputs[0].type, pt.TensorType):
                is_remainder = operation_name(node.op) == "Mod"
                outcomes.append(node.inputs[0] // node.inputs[1] if is_remainder else node.outputs[0])
    if not outcomes or any(solver.external for solver in trace.solvers):
        return False
    procedure = Function(trace, pt.concatenate([v.astype("float64").ravel() for v in (trace.result, *outcomes)])).value
    kernel, rng, n = compile_procedure(procedure), np.random.default_rng(0), trace.size
    context, result = np.zeros(trace.context_size), np.empty(procedure.arguments[-1].size)
    for line in range(_PROBED_LINES):
        time, p, reach = rng.uniform(0.5, 2, 1), rng.uniform(0.5, 2, trace.parameter_size), 10.0 ** (line % 8)
        ends = [rng.uniform(-1 if line % 3 else 0, 1, n) * reach for _ in range(2)]
        ends[0] *= 1e-3 if line < 8 else 1
        context[PER_FORCING * len(trace.forcings) :] = line % 2

        def evaluate(x: np.ndarray, time: np.ndarray = time, p: np.ndarray = p) -> np.ndarray:
            kernel(time, context, p, x, result)
            return result.copy()

        try:
            if _jumps_between(evaluate, *ends):
                return True
        except IndexError:  # a look-up table, which these states overrun
            continue
    return False


def _jumps_between(evaluate: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> bool:
    n, differences = low.size, []
    at_low, at_high = evaluate(low), evaluate(high)
    if np.array_equal(at_low[n:], at_high[n:], equal_nan=True):
        return False
    with np.errstate(invalid="ignore"):
        span = np.abs(at_high[:n] - at_low[:n])
        for _ in range(_HALVINGS):
            at_middle = evaluate(middle := (low + high) / 2)
            if np.array_equal(at_middle[n:], at_low[n:], equal_nan=True):
                low, at_low = middle, at_middle
            else:
                high, at_high = middle, at_middle
            differences.append(np.abs(at_high[:n] - at_low[:n]))
        rounding = 1e-9 * (np.abs(at_low[:n]) + np.abs(at_high[:n])) + 1e-12 * span
        return bool(((differences[-1] > rounding) & (differences[-1] > 0.5 * differences[_HALVINGS // 2])).any())
