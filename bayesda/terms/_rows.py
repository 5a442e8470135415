"""The rows of a window of a cycle, as `observe` meets them: a fixed number, whose contents come at run time."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np
import pytensor
from pytensor.graph import Variable

from bayesda.kernels._abi import Shape

# From the rows' places in the table and which of a term's values count, to some arrays.
Derivation = Callable[[np.ndarray, np.ndarray], Sequence[np.ndarray]]


def data(value: np.ndarray | float, name: str | None = None) -> Variable:
    """Return a tensor of a fixed shape, whose numbers each window sets."""
    return pytensor.shared(np.array(value), name, shape=np.shape(value))


@dataclass
class Rows:
    places: Variable  # of each row in the table as it was given
    total: int  # the table's length
    is_regular: bool  # whether each window has all the rows, or none
    shapes: dict[str, Shape] = field(default_factory=dict)  # of the values given to `observe`, which flattens them
    weights: dict[str, Variable] = field(default_factory=dict)
    derived: list[tuple[str, Derivation, list[Variable]]] = field(default_factory=list)

    @property
    def capacity(self) -> int:
        return self.places.type.shape[0]

    def weights_of(self, name: str, size: int) -> Variable:
        """Return the weight of each of a term's values: 0 for padding, or for one that is missing or rejected."""
        return self.weights.setdefault(name, data(np.ones(size)))

    def derive(self, name: str, function: Derivation, *examples: np.ndarray) -> list[Variable]:
        """Return tensors that `function` fills, whenever the term's weights have changed."""
        self.derived.append((name, function, [data(example) for example in examples]))
        return self.derived[-1][2]


WINDOW_ROWS = ContextVar[Rows | None]("window_rows", default=None)  # while a window is being built
