"""A model at one moment: its structure, and a copy of its data that later `pm.set_data` calls do not reach."""

import functools
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from cachetools import LRUCache
from pytensor.graph import Apply, Constant, Variable
from scipy.linalg.blas import ddot

from bayesda.density._compiled import Compiled, Group, compile_groups
from bayesda.density._graph import Edit
from bayesda.density._structure import REMEMBERED_MODELS, Structure, structure_of
from bayesda.errors import InputError, NoGradient
from bayesda.kernels._abi import OK, RAISED, floats, take_exception
from bayesda.kernels._callbacks import poll
from bayesda.kernels._drivers import at, compiled, invoke
from bayesda.kernels._graphs import graph_lock, value_of
from bayesda.kernels._work import GRADIENT_OVER_VALUE

Outputs = Sequence[Sequence[Variable]]

_SECONDS_A_CALL, _SECONDS_AN_UNKNOWN = 5e-7, 3e-8  # what a sampler or a minimiser adds to each gradient


class Density:
    """Kernels of the form ``(x, data, further inputs..., outputs...)``, and Python calls of them."""

    changing: Collection[Variable] = ()  # data that are never built in, even as indices

    def __init__(self, structure: Structure, data: Mapping[Variable, np.ndarray], jacobian: bool) -> None:
        self.structure, self.graph, self.size = structure, structure.graph, structure.graph.size
        self.data, self.jacobian = dict(data), jacobian
        self.flat_data = np.concatenate([[float(jacobian)], *(floats(value).ravel() for value in data.values())])
        self._kernels: dict[Hashable, Compiled] = {}

    @classmethod
    def of(cls, model: pm.Model | None, *, jacobian: bool, standardise: bool = True) -> "Density":
        structure = structure_of(model, standardise)
        if standardise and (discrete := [rv.name for rv in structure.model.free_RVs if "float" not in rv.dtype]):
            raise InputError(
                f"{discrete[0]!r} is discrete, and only continuous unknowns can be fitted here. Use pm.sample, "
                "which gives it a step of its own."
            )
        for setting in structure.watched:
            setting.tag.check(value_of(setting)[()])
        return cls(structure, {variable: variable.get_value() for variable in structure.data}, jacobian)

    def with_data(self, changes: Mapping[Variable, Any]) -> "Density":
        return Density(self.structure, self.data | {v: np.asarray(a) for v, a in changes.items()}, self.jacobian)

    def refill(self, changes: Mapping[Variable, np.ndarray]) -> None:
        """Change data in place, for the kernels alone. They must be among the `changing`, and keep their shapes."""
        for variable, value in changes.items():
            self.flat_data[self._places[variable]] = value.ravel()

    @functools.cached_property
    def _places(self) -> dict[Variable, slice]:
        ends = np.cumsum([1, *(value.size for value in self.data.values())]).tolist()
        return dict(zip(self.data, map(slice, ends, ends[1:]), strict=True))

    def with_jacobian(self) -> "Density":
        return Density(self.structure, self.data, jacobian=True)

    def edited(self, edit: Edit, key: Hashable = None) -> "Density":
        """The same model with stand-ins for some solvers; under a `key`, its kernels are kept."""
        with graph_lock:
            own = self.structure
            variant = own.variants.get(key) or Structure(own.model, own.standardise, edit, own.integrated)
            if key is not None:
                self.structure.variants[key] = variant
        return Density(variant, self.data, self.jacobian)

    def integrating(self, names: Sequence[str]) -> "Density":
        """The same model, in the coordinates for integrating these variables out."""
        if not names:
            return self
        own, key = self.structure, ("integrating", *names)
        with graph_lock:
            if key not in own.variants:
                own.variants[key] = Structure(own.model, own.standardise, integrated=tuple(names))
        return Density(own.variants[key], self.data, self.jacobian)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.structure.token, self._pickled_model, list(self.data.values()), self.jacobian)

    @functools.cached_property
    def _pickled_model(self) -> bytes:
        return cloudpickle.dumps(
            (self.graph.model, self.structure.standardise, self.structure.integrated, list(self.data))
        )

    def fixed_value(self, tensor: Variable) -> np.ndarray:
        """The value of a tensor of constants and `pm.Data`, by this density's copy of the data."""
        if isinstance(tensor, Constant):
            return tensor.data
        return self.variables(np.zeros((1, self.size)), [tensor])[tensor][0]

    def compile_now(self, outputs: Outputs, inputs: Sequence[Group] = ()) -> Compiled:
        coordinates = dict(zip(self.graph.coordinates, self.graph.shapes, strict=True))
        present = {variable: value for variable, value in self.data.items() if variable not in self.changing}
        return compile_groups([coordinates, self.data_group, *inputs], outputs, present)

    @property
    def data_group(self) -> Group:
        """The layout of `flat_data`."""
        return {self.graph.jacobian: (), **{variable: value.shape for variable, value in self.data.items()}}

    def compiled(self, key: Hashable, build: Callable[[], Compiled]) -> Compiled:
        if key not in self._kernels:
            self._kernels[key] = self.structure.compiled(key, self.data, build)
        return self._kernels[key]

    def run(self, function: Compiled, x: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        outputs = function.allocate()
        function.kernel(floats(x), self.flat_data, *map(floats, inputs), *outputs)
        return outputs

    @property
    def value_kernel(self) -> Compiled:
        """``(x, data, values)``; `values` are the log density and then each term's share."""
        return self.compiled("value", lambda: self.compile_now([self.graph.log_density]))

    @property
    def gradient_kernel(self) -> Compiled:
        """``(x, data, values, gradient)``"""
        return self.compiled("gradient", lambda: self.compile_now([self.graph.log_density, self.graph.gradient]))

    @property
    def has_gradient(self) -> bool:
        try:
            return self.gradient_kernel is not None
        except NoGradient:
            return False

    @functools.cached_property
    def log_constant(self) -> float:
        function = self.compiled("constant", lambda: self.compile_now([[self.graph.log_constant]]))
        return float(self.run(function, np.zeros(self.size))[0][0])

    @functools.cached_property
    def effort(self) -> float:
        """About how many seconds a gradient takes, from a count of its work, so that it is the same everywhere.

        Adaptive steps are counted in a run from the model's initial point.
        """

        def further(node: Apply) -> float:
            u, setting = node.inputs
            return node.op.solver.further_effort(
                self.fixed_value(setting), lambda: self.variables(self.structure.first_point[None], [u])[u][0]
            )

        counted = GRADIENT_OVER_VALUE * self.value_kernel.seconds + sum(map(further, self.graph.runs))
        return _SECONDS_A_CALL + _SECONDS_AN_UNKNOWN * self.size + counted

    @property
    def thread_safe(self) -> bool:
        return all(solver.thread_safe for solver in self.graph.solvers)

    def each(self, function: Compiled, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The one output of a kernel at each of many points, and whether its solvers succeeded there."""
        points = floats(points)
        results, failed = np.empty((len(points), function.size(0))), np.zeros(len(points), np.int64)
        _map_rows(function.kernel.handle, np.empty(function.kernel.work_size), points, self.flat_data, results, failed)
        if (failed & RAISED).any():
            raise take_exception()
        return results, failed == 0

    def logp(self, points: np.ndarray) -> np.ndarray:
        """The log density of each row: -inf where a solver failed, or where it is not a number."""
        values, succeeded = self.each(self.value_kernel, points)
        return np.where(succeeded & (values[:, 0] < np.inf), values[:, 0], -np.inf)

    def as_pymcs(self, logp: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Turn log densities of the coordinates into those of PyMC's own unconstrained values."""
        if (stretch := self.graph.log_stretch) is None:
            return logp
        return logp - self.each(self.compiled("stretch", lambda: self.compile_now([[stretch]])), points)[0][:, 0]

    def variables_kernel(self, names: Sequence[Any]) -> Compiled:
        def build() -> Compiled:
            return self.compile_now([self.graph.translate([self.graph.quantity(name) for name in names])])

        return self.compiled(("variables", *names), build)

    def variables(self, points: np.ndarray, names: Sequence[Any] | None = None) -> dict[Any, np.ndarray]:
        """The user's own variables at each row; by default all of them, with the deterministics."""
        names = list(self.graph.named if names is None else names)
        function = self.variables_kernel(names)
        values = function.split(0, self.each(function, points)[0])
        kinds = [self.graph.quantity(name).dtype for name in names]
        return {n: v if "float" in kind else v.astype(kind) for n, v, kind in zip(names, values, kinds, strict=True)}


class Objective:
    """The negative log density and its gradient, for one thread to call many times."""

    def __init__(self, density: Density) -> None:
        function = density.gradient_kernel
        self._x = np.empty(density.size)
        self._values, self._gradient = function.allocate()
        self._run = function.kernel.bind(self._x, density.flat_data, self._values, self._gradient)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost is infinite wherever it, or its gradient, could not be computed."""
        self._x[:] = x
        status, cost = self._run(), -self._values.item(0)
        usable = status == 0 and abs(cost) < 1e300 and ddot(self._gradient, self._gradient) < 1e300  # NumPy's is slower
        return (cost, -self._gradient) if usable else (np.inf, np.full(x.size, np.nan))

    @property
    def shares(self) -> np.ndarray:
        """Each term's part of the last cost."""
        return -self._values[1:]


@compiled
def _map_rows(kernel: int, work: Any, points: Any, data: Any, results: Any, failed: Any) -> None:
    for i in range(len(points)):
        failed[i] = invoke(kernel, (work, at(points, i * points.shape[1]), data, at(results, i * results.shape[1])))
        failed[i] |= OK if failed[i] & RAISED else poll()
        if failed[i] & RAISED:
            return


_received = LRUCache[str, tuple[Structure, list[Variable]]](REMEMBERED_MODELS)


def _restore(token: str, pickled_model: bytes, values: list[np.ndarray], jacobian: bool) -> Density:
    """In a worker: unpickle and compile each model once, however many tasks bring it."""
    with graph_lock:
        if token not in _received:
            model, standardise, integrated, variables = cloudpickle.loads(pickled_model)
            _received[token] = Structure(model, standardise, integrated=integrated), variables
        structure, variables = _received[token]
    return Density(structure, dict(zip(variables, values, strict=True)), jacobian)
