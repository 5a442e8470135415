"""Ops that do nothing, and only mark a place in a graph."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph import Apply, Variable

from bayesda._compat import DifferentiableOp


class Marker(DifferentiableOp):
    __props__ = ()
    view_map = {0: [0]}

    def make_node(self, value: Variable) -> Apply:
        return Apply(self, [value], [value.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        storage[0][0] = inputs[0]

    def infer_shape(self, *context: Any) -> Any:
        return context[-1]

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def reverse(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return list(cotangents)

    def forward(self, inputs: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
        return list(tangents)


class Seed(Marker):
    """A tangent or a cotangent. Whatever is computed from it is part of a derivative."""


class Opaque(Marker):
    """A value that PyTensor's rewrites may not look into."""
