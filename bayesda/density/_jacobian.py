"""Quantities of a model with their tangent and adjoint."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs, toposort

from bayesda._compat import forget_uniform_values
from bayesda.density._compiled import Compiled
from bayesda.density._density import Density
from bayesda.errors import NumericalError
from bayesda.kernels import _graphs as graphs
from bayesda.kernels._ops import forward_nodes
from bayesda.kernels._roles import moved_by, value_inputs

Product = Callable[[np.ndarray], np.ndarray]


def _worth_keeping(derivatives: Sequence[Variable], seeds: Sequence[Variable], x: Sequence[Variable]) -> list[Variable]:
    """Return what the derivatives read that depends on the point `x`, and not on the direction."""
    nodes = list(toposort(derivatives))
    of_seeds, of_x = moved_by(seeds, nodes), moved_by(x, nodes)
    read = (variable for node in nodes if node.outputs[0] in of_seeds for variable in value_inputs(node))
    kept = (variable for variable in read if variable in of_x and variable not in of_seeds and variable.owner)
    return [variable for variable in dict.fromkeys(kept) if getattr(variable.type, "dtype", None) == "float64"]


class Jacobian:
    """Graphs of the coordinates with their tangent and adjoint, which reuse one forward run.

    `graphs_of` gives the differentiated graphs, followed by any groups that are only evaluated. The derivatives are
    `by` the variables of these names, or by all.
    """

    def __init__(
        self,
        density: Density,
        key: Any,
        graphs_of: Callable[[], Sequence[Sequence[Variable]]],
        by: Collection[str] | None = None,
    ) -> None:
        self._density, self._key = density, key
        self._by = [v for v in density.graph.coordinates if by is None or v.name in by]
        memory = density.structure.derivatives
        with graphs.graph_lock:
            if key not in memory:
                memory[key] = self._differentiate(graphs_of())
        self._groups, self._kept, self._directions, self._cotangents, self._tangents, self._adjoints = memory[key]
        self.forward = density.compiled((key, "forward"), lambda: density.compile_now([self._kept, *self._groups]))

    def _differentiate(self, groups: Sequence[Sequence[Variable]]) -> tuple[Any, ...]:
        graph, outputs = self._density.graph, groups[0]
        directions = [v.type() for v in self._by]
        cotangents = [pt.tensor(shape=v.type.shape) for v in outputs]
        adjoints = graph.pullback(outputs, cotangents, self._by)
        tangents = graphs.pushforward(outputs, self._by, directions)
        runs = [output for node in forward_nodes(outputs) for output in node.outputs]
        kept = _worth_keeping([*tangents, *adjoints], [*directions, *cotangents], graph.coordinates)
        return groups, list(dict.fromkeys(runs + kept)), directions, cotangents, tangents, adjoints

    def _product(self, name: str) -> Compiled:
        def build() -> Compiled:
            kept = dict(zip(self._kept, self.forward.shapes[0], strict=True))
            if name == "tangent":
                given, outputs = {v: v.type.shape for v in self._directions}, self._tangents
            else:
                given, outputs = dict(zip(self._cotangents, self.forward.shapes[1], strict=True)), self._adjoints
            return self._density.compile_now([outputs], [kept, given])

        return self._density.compiled((self._key, name, *self.forward.shapes[0]), build)

    def at(self, x: np.ndarray) -> tuple[list[np.ndarray], Product, Product] | None:
        """The values of the groups, the tangent and the adjoint; or None if a solver fails at `x`."""
        x, density = np.array(x), self._density
        kept, *values = outputs = self.forward.allocate()
        if self.forward.kernel(x, density.flat_data, *outputs):
            return None
        return (
            values,
            lambda direction: density.run(self._product("tangent"), x, kept, direction)[0],
            lambda cotangent: density.run(self._product("adjoint"), x, kept, cotangent)[0],
        )


Linear = tuple[np.ndarray, Product, Product]  # a value, with its tangent and adjoint, which are on flat vectors


def linearisation_of(density: Density, quantity: str | Variable) -> Callable[[np.ndarray], Linear | None]:
    """Return a function that linearises a variable or a tensor of the model, or gives None where a solver fails."""
    graph = density.graph
    tensors = [quantity] if isinstance(quantity, Variable) else []
    forget_uniform_values(tensors)
    shared = (v for v in graph_inputs(tensors) if isinstance(v, SharedVariable) and isinstance(v.type, pt.TensorType))
    later = {v: pt.constant(v.get_value()) for v in shared if v not in density.data}  # made since the density was
    key = "quantity", quantity, graphs.fingerprint([*tensors, *later.values()])

    def graphs_of() -> list[list[Variable]]:
        translated = graph.translate([graph.quantity(quantity) * 1.0])
        return [graph_replace(translated, later, strict=False) if later else translated]

    jacobian = Jacobian(density, key, graphs_of)

    def at(x: np.ndarray) -> Linear | None:
        if (linear := jacobian.at(x)) is None:
            return None
        (value,), tangent, adjoint = linear
        return value.reshape(jacobian.forward.shapes[1][0]), tangent, adjoint

    return at


def linearised(density: Density, quantity: str | Variable, x: np.ndarray) -> Linear:
    if (linear := linearisation_of(density, quantity)(x)) is None:
        raise NumericalError("The forward model fails for this quantity at the analysis.")
    return linear
