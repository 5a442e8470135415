"""What a traced tendency may do that steps can miss or that derivatives stumble on."""

import enum
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort

from bayesda.forward._functions import Function
from bayesda.forward._trace import Trace
from bayesda.kernels import _roles as roles
from bayesda.kernels._graphs import is_fixed, operation_name, shape_of, value_of
from bayesda.kernels._machine import compile_procedure

_LINEAR = {"Add", "Sub", "Neg", "Sum", "DimShuffle", "Join", "MakeVector", "Reshape", "Alloc", "Second", "Opaque"}
_LINEAR |= {"SpecifyShape", "Cast", "Identity", "Deg2Rad", "Subtensor", "IncSubtensor", "Split", "Switch"}
_LINEAR |= {f"Advanced{kind}Subtensor{number}" for kind in ("", "Inc") for number in ("", "1")}
_EDGES = {"Sqrt": 0.0, "Log": 0.0, "Log2": 0.0, "Log10": 0.0, "Pow": 0.0, "Log1p": -1.0}
_PROBED_LINES, _HALVINGS = 24, 60
MOST_LOCATED = 200  # switches on the state; each crossing costs several steps of the whole state
#: Functions that are flat, on one side or on both, away from an argument of order one.
SATURATING = {"Exp", "Exp2", "Expm1", "Tanh", "Cosh", "Sigmoid", "Softplus", "Erf", "Erfc", "ArcTan"}


class Course(enum.IntEnum):
    """How a value varies in time at a fixed state."""

    CONSTANT = 0
    STRAIGHT = 1
    GENTLE = 2  # sums of products of powers, exponentials and waves: whatever it does shows at all times
    SHARP = 3  # it may be flat but for a pulse


def reached_by(
    outputs: Sequence[Variable], sources: Iterable[Variable], through: Callable[[Apply], bool] = bool
) -> set[Variable]:
    """Return the `sources`, and all in a graph whose values they reach by way of nodes that pass the test `through`."""
    reached = set(sources)
    for node in toposort(outputs):
        if not reached.isdisjoint(roles.value_inputs(node)) and through(node):
            reached.update(node.outputs)
    return reached


def _unwrapped(variable: Variable) -> Variable:
    while variable.owner and operation_name(variable.owner.op) in ("DimShuffle", "Opaque", "SpecifyShape", "Cast"):
        variable = variable.owner.inputs[0]
    return variable


def _is_small_power(node: Apply) -> bool:
    exponent = _unwrapped(node.inputs[1])
    return isinstance(exponent, Constant) and bool(np.isin(exponent.data, range(5)).all())


def denominator_of(node: Apply) -> Variable | None:
    """Return what a node divides by, if it does. A power may, unless its exponent is known not to be negative."""
    name = operation_name(node.op)
    if name == "Pow":
        exponent = _unwrapped(node.inputs[1])
        return None if isinstance(exponent, Constant) and (exponent.data >= 0).all() else node.inputs[0]
    return node.inputs[-1] if name in ("TrueDiv", "Reciprocal") else None


def lower_edge(node: Apply) -> float | None:
    """Return where the domain of a root or a logarithm begins."""
    return _EDGES.get(operation_name(node.op)) if roles.has_an_edge(node) else None


def clock_readings(trace: Trace) -> list[Variable]:
    """Find the reads of elements that act as clocks: they move, at a rate that does not depend on the state."""
    listed = _unwrapped(trace.result).owner
    if listed is None or operation_name(listed.op) != "MakeVector":
        return []
    of_state, found = reached_by([trace.result], [trace.state]), []
    rates = [None if rate in of_state else _unwrapped(rate) for rate in listed.inputs]
    is_clock = [rate is not None and not (isinstance(rate, Constant) and rate.data == 0) for rate in rates]
    for node in toposort([trace.result]) if any(is_clock) else ():
        is_read = operation_name(node.op) == "Subtensor" and node.inputs[0] is trace.state and not node.outputs[0].ndim
        if is_read and is_fixed(node.inputs[1]) and is_clock[int(value_of(node.inputs[1]))]:
            found.append(node.outputs[0])
    return found


def _course_of(node: Apply, inputs: list[Course]) -> Course:
    name, worst = operation_name(node.op), max(inputs, default=Course.CONSTANT)
    if name == "Switch" and node.inputs[0].owner and operation_name(node.inputs[0].owner.op) == "IsNan":
        return inputs[2]  # a mode that is held, or a guard
    if name in _LINEAR or not worst or (name == "TrueDiv" and not inputs[1]):
        return worst
    if name in ("Mul", "Dot"):
        return worst if np.count_nonzero(inputs) == 1 else max(worst, Course.GENTLE)
    if name == "Sqr" or (name == "Pow" and _is_small_power(node)):
        return max(worst, Course.GENTLE)
    return Course.GENTLE if name in ("Exp", "Sin", "Cos") and worst == Course.STRAIGHT else Course.SHARP


def course(trace: Trace, outputs: Sequence[Variable]) -> Course:
    """The least tame course among `outputs`. Steps land on the knots of forcings, so these need not count."""
    clocks = [trace.time, *clock_readings(trace)]
    courses = dict.fromkeys(clocks, Course.STRAIGHT)
    of_knots = {held.symbol for held in trace.held} - {switch.mode.symbol for switch in trace.switches}
    for node in toposort(outputs, blockers=clocks):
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


def state_jumps(trace: Trace) -> tuple[set[Apply], bool]:
    """Return the comparisons and roundings of the state that are to be located, and whether any jump is left besides.

    Many make no jump, such as an upwind flux, and cost less if they are left alone. So they are located unless a probe
    shows that they only make kinks. Those that it cannot judge, such as a window on two elements, are located too.
    """
    of_state = reached_by([trace.result], [trace.state])
    reached = [node for node in toposort([trace.result]) if node.outputs[0] in of_state]
    nodes = [node for node in reached if roles.jumps(node) and isinstance(node.outputs[0].type, pt.TensorType)]
    if not nodes:
        return set(), False
    outcomes = [n.inputs[0] // n.inputs[1] if operation_name(n.op) == "Mod" else n.outputs[0] for n in nodes]
    is_external = any(solver.external for solver in trace.solvers)
    jumps, all_changed = (False, False) if is_external else _probe(trace, outcomes)
    if sum(math.prod(shape_of(outcome)) for outcome in outcomes) > MOST_LOCATED:
        return set(), jumps
    of_clocks = reached_by([trace.result], clock_readings(trace))
    has_logic = any(operation_name(node.op) in ("AND", "OR", "XOR") for node in reached)
    in_doubt = has_logic or not all_changed or not of_clocks.isdisjoint(outcomes)
    ranks = [node.outputs[0] for node in nodes if _ranks(node, trace)]
    return set(nodes) if jumps or in_doubt else set(), bool(ranks) and jumps and _probe(trace, ranks)[0]


def _ranks(node: Apply, trace: Trace) -> bool:
    """Whether a node asks which of several elements is the largest, which has no one course to follow."""
    if operation_name(node.op) in ("EQ", "NEQ"):
        smooth = reached_by(node.inputs, [trace.state], lambda own: not roles.jumps(own))
        return smooth.issuperset(node.inputs)
    return operation_name(node.op) in ("Argmax", "ArgSortOp")


def _probe(trace: Trace, outcomes: Sequence[Variable]) -> tuple[bool, bool]:
    """Return whether the tendency was seen to jump where an outcome changes, and whether each was seen to change.

    The changes are sought by bisection between random states of every size, to see whether the tendency's difference
    across them shrinks with the gap.
    """
    procedure = Function(trace, pt.concatenate([v.astype("float64").ravel() for v in (trace.result, *outcomes)])).value
    kernel, rng, n = compile_procedure(procedure), np.random.default_rng(0), trace.size
    context, result = np.zeros(trace.context_size), np.empty(procedure.arguments[-1].size)
    changed = np.zeros(len(result) - n, bool)
    for line in range(_PROBED_LINES):
        time, p, reach = (
            rng.uniform(0.5, 2, 1) * 10.0 ** (line // 6),
            rng.uniform(0.5, 2, trace.parameter_size),
            10.0 ** (line % 8),
        )
        ends = [rng.uniform(-1 if line % 3 else 0, 1, n) * reach for _ in range(2)]
        ends[0] *= 1e-3 if line < 8 else 1

        def evaluate(x: np.ndarray, time: np.ndarray = time, p: np.ndarray = p) -> np.ndarray:
            kernel(time, context, p, x, result)
            return result.copy()

        try:
            changed |= np.not_equal(*(evaluate(end)[n:] for end in ends))
            if _jumps_between(evaluate, *ends):
                return True, True
        except IndexError:  # a look-up table, which these states overrun
            continue
    return False, bool(changed.all())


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
