"""Copies of a window's graphs, with some of their parts replaced."""

from collections.abc import Callable, Mapping

from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort


class Rewriter:
    """Replace variables, and whatever `edit` gives a stand-in for. Graphs that shared a part still share it."""

    def __init__(self, known: Mapping[Variable, Variable], edit: Callable[[Apply], Variable | None] | None = None):
        self.known, self._edit = dict(known), edit

    def __call__(self, variable: Variable) -> Variable:
        known = self.known
        for node in toposort([variable], blockers=known) if variable not in known else ():
            inputs = [known.get(own, own) for own in node.inputs]
            is_same = all(new is old for new, old in zip(inputs, node.inputs, strict=True))
            outputs = list((node if is_same else node.clone_with_new_inputs(inputs)).outputs)
            if self._edit and (stand_in := self._edit(outputs[0].owner)) is not None:
                outputs[0] = stand_in
            for old, new in zip(node.outputs, outputs, strict=True):
                known.setdefault(old, new)
        return known.get(variable, variable)
