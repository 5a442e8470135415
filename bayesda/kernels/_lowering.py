"""Walking a PyTensor graph and writing it into a procedure, with all shapes known."""

import collections
import functools
import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.scalar import ScalarType
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.random.op import RNGConsumerOp

from bayesda.errors import InputError
from bayesda.kernels import (  # noqa: F401
    _arrays as arrays,
    _composites,
    _indexing,
    _linear_algebra,
    _roles as roles,
    _scan,
    _transforms,
)
from bayesda.kernels._arrays import Array
from bayesda.kernels._factor_cache import remembering
from bayesda.kernels._fallback import fallback_kernel, interpreter
from bayesda.kernels._graphs import operation_name, run_node, substituted
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._rules import NoRule, lower_node
from bayesda.kernels._work import seconds_in_pytensor

# A value that is read twice is recomputed if that costs no more than this; memory traffic costs as much.
_RECOMPUTED_COST = 5
_DEEPEST_FUSION = 60
_LARGE_CONSTANT = 1000


class Lowering:
    """Evaluates graphs symbolically: constants by running them, all else as lazy arrays.

    Parameters
    ----------
    procedure
        Receives the statements.
    given
        The arrays of the graph's inputs, and of any inner variables that are already computed.
    present
        Current values of inputs. One that is needed as a shape or an index is built in, and `frozen` lists it.
    absorbing
        Whether a zero factor in a derivative absorbs an infinity or a NaN. That costs a test for each product.
    steady
        Inputs that stay the same for many calls, as those in `present` do.
    """

    def __init__(
        self,
        procedure: Procedure,
        given: Mapping[Variable, Array],
        present: Mapping[Variable, np.ndarray] | None = None,
        absorbing: bool = True,
        steady: Collection[Variable] = (),
    ) -> None:
        self.procedure, self._absorbing = procedure, absorbing
        # Values that feed a jump; values whose rounding could show in any way; parts of a tangent or an adjoint.
        self.compared, self._strict, self.derivatives = set[Variable](), set[Variable](), set[Variable]()
        self.frozen: set[Variable] = set()
        self.readers: collections.Counter[Variable] = collections.Counter()
        self._arrays = dict(given)
        self._present = dict(present or {})
        self._steady = {*steady, *self._present}
        self._constants: dict[Variable, Any] = {}
        self._large_constants: dict[Any, Array] = {}
        self._originals: dict[Variable, Variable] = {}

    def evaluate(self, outputs: Sequence[Variable]) -> list[Array]:
        nodes = self._distinct_nodes(outputs)
        self.compared = roles.feeding(nodes, roles.jumps, self._original, self.compared)
        self._strict = roles.feeding(nodes, roles.shows_rounding, self._original, self._strict)
        self.derivatives = roles.derivatives(nodes, self._original, self.derivatives)
        for variable in self._strict.intersection(self._arrays):
            self._arrays[variable] = self.procedure.strict(self._arrays[variable])
        for node in nodes:
            with self.procedure.rounding(strict=not self._strict.isdisjoint(node.outputs)):
                self._lower(node)
        for output in outputs:
            if not self._is_lowered(output):  # its shape depends on values; take the shape that it has at one
                self._fall_back([self._original(output)], by_trial=True)
        return [self.array(output) for output in outputs]

    def array(self, variable: Variable) -> Array:
        variable = self._original(variable)
        if variable not in self._arrays:
            if not self.is_constant(variable) or np.iscomplexobj(self.static(variable)):
                raise NoRule
            self._arrays[variable] = self._shared_constant(np.asarray(self.static(variable)))
        return self._arrays[variable]

    def _shared_constant(self, value: np.ndarray) -> Array:
        """Equal fields are stored once, since reading them is much of a large model's cost."""
        if value.size < _LARGE_CONSTANT or 0 in value.strides:
            return arrays.constant(value)
        key = value.shape, value.dtype, hashlib.sha1(value.tobytes(), usedforsecurity=False).digest()
        if key not in self._large_constants:
            self._large_constants[key] = arrays.constant(value)
        return self._large_constants[key]

    def static(self, variable: Variable) -> Any:
        """The value of a variable that must be known now, or `NoRule`."""
        variable = self._original(variable)
        if isinstance(variable, Constant):
            return variable.data
        if variable in self._constants:
            return self._constants[variable]
        if variable in self._present:
            self.frozen.add(variable)
            return self._present[variable]
        if variable.owner is None:
            raise NoRule
        return run_node(variable.owner, [self.static(v) for v in variable.owner.inputs])[variable.index]

    def can_be_known(self, variable: Variable) -> bool:
        try:
            return self.static(variable) is not None
        except NoRule:
            return False

    def is_read(self, variable: Variable) -> bool:
        return self.readers[self._original(variable)] > 0

    def is_derivative(self, variable: Variable) -> bool:
        """Whether the products that give this variable must let a zero absorb."""
        return self._absorbing and variable in self.derivatives

    def inline(self, node: Apply, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> list[Array]:
        """The results of `node`, by a graph of `inputs` that stand for its own."""
        pairs = list(zip(inputs, node.inputs, strict=True))
        given = {own: self.array(outer) for own, outer in pairs if not self.is_constant(outer)}
        inner = Lowering(self.procedure, given, absorbing=self._absorbing)
        inner._constants = {own: self.static(outer) for own, outer in pairs if self.is_constant(outer)}
        inner.derivatives = {own for own, outer in pairs if self._original(outer) in self.derivatives}
        for own, outer in zip(outputs, node.outputs, strict=True):
            inner.compared.update([own] if outer in self.compared else [])
            inner._strict.update([own] if outer in self._strict else [])
        return inner.evaluate(outputs)

    def inner(
        self, body: Procedure, given: Mapping[Variable, Array], known: Mapping[Variable, Any], node: Apply
    ) -> "Lowering":
        """Return one for the graph that `node` repeats, which takes as much care as any of its results needs."""
        inner = Lowering(body, given, absorbing=self._absorbing)
        inner._constants = dict(known)
        inner.derivatives = set(given) if self.derivatives.intersection(node.outputs) else set()
        inner._strict = set(node.op.inner_outputs) if self._strict.intersection(node.outputs) else set()
        return inner

    def factors(self, variable: Variable, factorise: Callable[[Procedure, Array], Sequence[Array]]) -> Sequence[Array]:
        """What `factorise` makes of a matrix. One of steady inputs is formed and factorised only when they change."""
        value = self.array(variable)
        known = [v for v in ancestors([variable]) if self.is_constant(v) and not isinstance(v, Constant)]
        sources = [v for v in graph_inputs([variable], known) if not self.is_constant(v)]
        if not self._steady.issuperset(sources) or not all(map(self._is_lowered, sources)):
            return factorise(self.procedure, value)
        (matrix,) = substituted([variable], {v: v.type.make_constant(self.static(v)) for v in known})
        body, given = Procedure(), [self.array(source) for source in sources]
        shapes = [array.shape for array in given]
        inputs = dict(zip(sources, body.argument_in_parts(shapes), strict=True))
        results = factorise(body, *Lowering(body, inputs, self._present).evaluate([matrix]))
        for target, result in zip(body.argument_in_parts([r.shape for r in results]), results, strict=True):
            body.assign(target, result)
        key, kept = (self.procedure.temporary((argument.size,)) for argument in body.arguments)
        for target, array in zip(arrays.parts(key, shapes), given, strict=True):
            self.procedure.assign(target, array)
        self.procedure.call(lambda: remembering(compile_procedure(body), key.size, kept.size), [key], [kept])
        return arrays.parts(kept, [result.shape for result in results])

    def _original(self, variable: Variable) -> Variable:
        return self._originals.get(variable, variable)

    def is_constant(self, variable: Variable) -> bool:
        return isinstance(variable, Constant) or self._original(variable) in self._constants

    def _is_lowered(self, variable: Variable) -> bool:
        return self.is_constant(variable) or self._original(variable) in self._arrays

    def _distinct_nodes(self, outputs: Sequence[Variable]) -> list[Apply]:
        """The nodes in order, without those that repeat an earlier one; counts each variable's readers."""
        first: dict[Any, Apply] = {}
        for node in toposort(outputs, blockers=list(self._arrays)):
            operands = [v.signature() if isinstance(v, Constant) else self._original(v) for v in node.inputs]
            original = first.setdefault((node.op, *operands), node)
            if original is not node:
                self._originals.update(zip(node.outputs, original.outputs, strict=True))
            else:
                self.readers.update(set(map(self._original, roles.value_inputs(node))))
        self.readers.update(map(self._original, outputs))
        return list(first.values())

    def _lower(self, node: Apply) -> None:
        if isinstance(node.op, RNGConsumerOp):
            raise InputError(
                "The model draws random numbers while it runs, so it has no fixed value to fit. "
                "Declare the noise as a variable of the PyMC model, and pass it in params or model_error."
            )
        if all(map(self.is_constant, node.inputs)):
            operands = [self.static(v) for v in node.inputs]
            values = run_node(node, operands)
            if node.outputs[0] in self.derivatives and operation_name(node.op) in ("Mul", "TrueDiv"):
                for factor in operands if operation_name(node.op) == "Mul" else operands[:1]:
                    values[0] = np.where(factor == 0, 0, values[0]).astype(node.outputs[0].dtype)
            self._constants.update(zip(node.outputs, values, strict=True))
            return
        try:
            results = lower_node(node.op, node, self)
        except NoRule:
            self._fall_back(node.outputs)
            if not all(map(self._is_lowered, node.outputs)):
                self._build_in(node)
            return
        for variable, result in zip(node.outputs, results, strict=True):
            if not isinstance(result, Array):
                self._constants[variable] = result
                continue
            result = self.procedure.strict(result) if variable in self._strict else result
            shared = self.readers[variable] > 1 and result.buffer is None
            if result.depth > _DEEPEST_FUSION or (shared and result.cost() > _RECOMPUTED_COST):
                result = self.procedure.store(result)
            self._arrays[variable] = result

    def _build_in(self, node: Apply) -> None:
        """A result whose shape depends on the values of data, as that of `arange` may, is taken as it now stands."""
        frozen = set(self.frozen)
        try:
            self._constants.update(
                zip(node.outputs, run_node(node, [self.static(v) for v in node.inputs]), strict=True)
            )
        except NoRule:
            self.frozen = frozen

    def _fall_back(self, outputs: Sequence[Variable], by_trial: bool = False) -> None:
        """Hand `outputs` to PyTensor. If their shapes depend on values, a later node takes them along."""
        if not all(isinstance(output.type, pt.TensorType | ScalarType) for output in outputs):
            return
        if any(output.dtype.startswith("complex") for output in outputs):
            return
        operands = [v for output in outputs for v in output.owner.inputs]
        known = [v for v in [*self._arrays, *self._constants, *self._originals] if self._is_lowered(v)]
        reached = [v for v in ancestors(operands, known) if not isinstance(v, Constant)]
        sources = [v for v in reached if v.owner is None or self._is_lowered(v)]
        if unbound := [v for v in sources if not self._is_lowered(v)]:
            raise InputError(f"The model depends on {unbound[0]}, which has no value. Pass it in params.")
        inputs, values, replacements = [], [], {}
        for source in sources:
            if self.is_constant(source):
                replacements[source] = source.type.make_constant(self.static(source))
                continue
            values.append(self.array(source))
            inputs.append(pt.tensor(dtype="float64", shape=values[-1].shape))
            typed = inputs[-1].astype(source.dtype)
            replacements[source] = pt.scalar_from_tensor(typed) if isinstance(source.type, ScalarType) else typed
        graph = [pt.as_tensor(v).astype("float64") for v in clone_replace(list(outputs), replacements)]
        if by_trial:
            shapes = [v.shape for v in interpreter(inputs, graph)(*[np.ones(v.shape) for v in values])]
        else:
            with pytensor.config.change_flags(cxx=""):
                shapes = [infer_static_shape(list(v.shape))[1] if v.ndim else () for v in graph]
        if any(None in shape for shape in shapes):
            return
        results = [self.procedure.temporary(shape) for shape in shapes]
        seconds = functools.partial(seconds_in_pytensor, graph, max(array.size for array in values + results))
        self.procedure.call(functools.partial(fallback_kernel, inputs, graph, shapes), values, results, seconds=seconds)
        self.procedure.fallbacks.append(str(outputs[0].owner.op))
        self._arrays.update(zip(outputs, results, strict=True))
