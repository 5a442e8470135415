"""Compiling graphs of a model's coordinates and data into kernels."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from bayesda.errors import BayesdaError, InputError
from bayesda.kernels._abi import Kernel, Shape
from bayesda.kernels._arrays import Array
from bayesda.kernels._lowering import Lowering
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._work import seconds_of

# One argument of a kernel: variables laid end to end, each with its shape.
Group = Mapping[Variable, Shape]


@dataclass(frozen=True)
class Compiled:
    kernel: Kernel
    shapes: list[list[Shape]]  # for each output argument, the shapes of its parts
    frozen: dict[Variable, np.ndarray]  # data that served as shapes, indices or times, and so is built in
    seconds: float  # of one call, by a count of its work

    def size(self, output: int) -> int:
        return self._sizes[output]

    @functools.cached_property
    def _sizes(self) -> list[int]:
        return [sum(map(math.prod, shapes)) for shapes in self.shapes]

    def allocate(self) -> list[np.ndarray]:
        return list(map(np.empty, self._sizes))

    def split(self, output: int, flat: np.ndarray) -> list[np.ndarray]:
        """The parts of an output argument, or of a stack of them."""
        shapes = self.shapes[output]
        ends = np.cumsum([math.prod(shape) for shape in shapes], dtype=int)
        parts = np.split(flat, ends[:-1], axis=-1)
        return [part.reshape(flat.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=False)]


class Lowered(NamedTuple):
    procedure: Procedure
    shapes: list[list[Shape]]
    frozen: dict[Variable, np.ndarray]


def compile_groups(
    inputs: Sequence[Group], outputs: Sequence[Sequence[Variable]], present: Mapping[Variable, np.ndarray]
) -> Compiled:
    procedure, shapes, frozen = lower_groups(inputs, outputs, present)
    return Compiled(compile_procedure(procedure), shapes, frozen, seconds_of(procedure))


def lower_groups(
    inputs: Sequence[Group], outputs: Sequence[Sequence[Variable]], present: Mapping[Variable, np.ndarray]
) -> Lowered:
    """Return a procedure with one argument for each group of `inputs`, and then one for each group of `outputs`."""
    procedure, given = Procedure(), dict[Variable, Array]()
    for group in inputs:
        given |= dict(zip(group, procedure.argument_in_parts(list(group.values())), strict=True))
    lowering = Lowering(procedure, given, present)
    try:
        values = iter(lowering.evaluate([variable for group in outputs for variable in group]))
    except BayesdaError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(
            f"The shapes or indices in the model do not fit together: {error}. If pm.set_data has changed a length, "
            "build the model again with the new data: a system fixes its sizes and its number of events when it is "
            "called. forecast takes that model with the old fit."
        ) from error
    shapes = []
    for variables in outputs:
        results = [next(values) for _ in variables]
        shapes.append([result.shape for result in results])
        for target, result in zip(procedure.argument_in_parts(shapes[-1]), results, strict=True):
            procedure.deliver(target, result)
    return Lowered(procedure, shapes, {v: present[v] for v in lowering.frozen})
