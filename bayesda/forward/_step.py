"""What a scheme provides: one step, with its tangent and its exact adjoint.

    advance(clock, context, p, slot, x_new, error, curve)
    tangent(clock, context, p, slot, dp, dx, d_curve)         dx goes from the start to the end, in place
    adjoint(clock, context, p, slot, p_bar, x_bar, curve_bar) x_bar goes from the end to the start; p_bar is added to

`clock` holds the step's start and end. `slot` begins with the state x at the start, and `advance` fills the rest with
whatever the derivatives need. `curve` holds `degree` vectors C₁, C₂, ..., such that the state a fraction θ through the
step is x + θ C₁ + θ² C₂ + ...; it is empty unless the step `interpolates`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from bayesda.forward._functions import Function
from bayesda.forward._hazards import Hazards
from bayesda.forward._method import Method
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._abi import Kernel
from bayesda.kernels._arrays import Array
from bayesda.kernels._graphs import building_graphs
from bayesda.kernels._machine import compile_procedure
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._threads import compile_tiled_step
from bayesda.kernels._tiling import tiled


class Step(ABC):
    """The kernels of one scheme for one model. A subclass in a file of `_schemes` is found without being listed."""

    name: ClassVar[str]
    stiff: ClassVar[bool] = False
    error_order: ClassVar[int] = 0  # the power of the step's length in `error`; 0 if there is no estimate
    curve_degree: ClassVar[int] = 0  # 0 if the scheme cannot interpolate

    def __init__(self, trace: Trace, method: Method, interpolates: bool, absorbing: bool) -> None:
        self.trace, self.method, self.absorbing = trace, method, absorbing
        self.degree = self.curve_degree if interpolates else 0

    @classmethod
    @abstractmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        """None if the scheme cannot do what is asked. Of those that can, the one with the highest is taken."""

    @property
    @abstractmethod
    def slot_size(self) -> int: ...

    @abstractmethod
    def build(self, kind: str) -> Kernel:
        """Compile "advance", "tangent" or "adjoint"."""

    @functools.cached_property
    def tendency(self) -> Function:
        return Function(self.trace, self.trace.result, absorbing=self.absorbing)

    @functools.cached_property
    def hazards(self) -> Hazards | None:
        """A fixed explicit step is the user's to choose, and is not examined."""
        if self.method.dt and not self.stiff:
            return None
        return Hazards.of(self.tendency, self.stiff, self.method)

    @property
    def calls_out(self) -> bool:
        """Whether a step runs code other than its own loops, which may take any time."""
        return bool(self.stiff or self.trace.solvers or self.tendency.value.fallbacks)

    @functools.cached_property
    def advance(self) -> Kernel:
        return self.build("advance")

    @functools.cached_property
    def tangent(self) -> Kernel:
        return self.build("tangent")

    @functools.cached_property
    def adjoint(self) -> Kernel:
        return self.build("adjoint")


class StepWriter(Procedure):
    """A procedure with the arguments of a step's kernel."""

    def __init__(self, step: Step, kind: str) -> None:
        super().__init__()
        trace = step.trace
        self.size, clock = trace.size, self.argument((2,))
        self.start, self.end = arrays.sliced(clock, [0]), arrays.sliced(clock, [1])
        self.length = self.store(self.end - self.start)
        self.context = [self.argument((trace.context_size,)), self.argument((trace.parameter_size,))]
        self.slot = self.argument((step.slot_size,))
        self.own_arguments = [
            self.argument((trace.size if kind == "advance" else trace.parameter_size,)),
            self.argument((trace.size,)),
            self.vectors(self.argument((step.degree * trace.size,)), step.degree),
        ]

    def vectors(self, memory: Array, count: int) -> list[Array]:
        """The first `count` parts of the state's size."""
        return [arrays.window(memory, i * self.size, (self.size,)) for i in range(count)]

    def point(self, fraction: float) -> list[Array]:
        """``(t, context, p)`` at a fraction of the step."""
        # The end is used as it stands, since start + length may round to a later time.
        with self.rounding(strict=True):
            return [self.store(self.end if fraction == 1 else self.start + self.length * fraction), *self.context]

    def apply(
        self, function: Procedure, fraction: float, inputs: Sequence[Array], updated: Sequence[Array] = ()
    ) -> Array:
        result = self.temporary((self.size,))
        self.call(function, [*self.point(fraction), *inputs], [result, *updated])
        return result

    def combination(self, weights: Sequence[float], vectors: Sequence[Array], factor: Array | None = None) -> Array:
        """The weighted sum of the vectors, times any `factor`. Those beyond the last weight have none."""
        pairs = zip(weights, vectors, strict=False)
        terms = [vector * (weight if factor is None else factor * weight) for weight, vector in pairs if weight]
        return arrays.elementwise(scalars.add, arrays.full((self.size,), 0), *terms)


class WrittenStep(Step):
    """A step whose kernels are written as procedures, so that they fuse with the model's own loops."""

    @abstractmethod
    def write_advance(self, writer: StepWriter, x_new: Array, error: Array, curve: list[Array]) -> None: ...

    @abstractmethod
    def write_tangent(self, writer: StepWriter, dp: Array, dx: Array, d_curve: list[Array]) -> None: ...

    @abstractmethod
    def write_adjoint(self, writer: StepWriter, p_bar: Array, x_bar: Array, curve_bar: list[Array]) -> None: ...

    def procedure(self, kind: str) -> Procedure:
        writer = StepWriter(self, kind)
        getattr(self, f"write_{kind}")(writer, *writer.own_arguments)
        return writer

    @building_graphs()
    def build(self, kind: str) -> Kernel:
        procedure = self.procedure(kind)
        in_bands = tiled(procedure)
        return compile_procedure(procedure) if in_bands is None else compile_tiled_step(in_bands)
