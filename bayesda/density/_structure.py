"""What stays the same when a model's data change: its graphs, and the kernels compiled from them."""

import functools
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from cachetools import LRUCache
from pymc.initial_point import make_initial_point_fn
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import graph_inputs

from bayesda._compat import forget_uniform_values, plain, plain_graphs
from bayesda.density._compiled import Compiled
from bayesda.density._gaps import gaps_of, without
from bayesda.density._graph import Edit, ModelGraph
from bayesda.density._independent import Sampler, independent_sampler
from bayesda.errors import InputError
from bayesda.kernels._graphs import building_graphs, fingerprint, graph_lock, interpreted
from bayesda.terms._interpolating import tagged
from bayesda.terms._trajectory import TrajectoryRV

REMEMBERED_MODELS = 4
_REMEMBERED_KERNELS = 64
_RESERVED_NAMES = {"chain", "draw", "bayesda"}


def _data_variables(outputs: list[Variable]) -> list[SharedVariable]:
    return [v for v in graph_inputs(outputs) if isinstance(v, SharedVariable) and hasattr(v.type, "shape")]


class Structure:
    def __init__(
        self, model: pm.Model, standardise: bool, edit: Edit | None = None, integrated: tuple[str, ...] = ()
    ) -> None:
        if not model.free_RVs:
            raise InputError("The model has no unknowns. Give a prior to the initial state or to a parameter.")
        if taken := sorted(_RESERVED_NAMES & {*model.named_vars, *model.coords}):
            raise InputError(f"Results keep the name {taken[0]!r} for their own use. Rename it in the model.")
        self.model, self.standardise, self.token = model, standardise, uuid.uuid4().hex
        self.integrated = integrated
        self._values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        everything = [*model.basic_RVs, *observed, *model.deterministics, *model.potentials, *model.data_vars]
        forget_uniform_values(everything)
        self._outputs, self._constants = everything, fingerprint(everything)
        self.data = _data_variables([*everything, *model.dim_lengths.values()])
        self.watched = tagged(everything, "check")  # data that a covariance has conditions on
        unconstrained = [
            transform.forward(rv, *rv.owner.inputs) if (transform := model.rvs_to_transforms[rv]) else rv
            for rv in model.free_RVs
        ]
        self._static_shapes = [value.type.shape for value in unconstrained]
        varying = [plain(value).shape for value in unconstrained if None in value.type.shape]
        self._other_shapes = interpreted([], plain_graphs(varying)) if varying else list
        self.graph = ModelGraph(model, self.present_shapes(), standardise, edit, integrated)
        self.variants: dict[Hashable, Structure] = {}
        self.derivatives: dict[Hashable, Any] = {}
        self._kernels = LRUCache[Hashable, Compiled](_REMEMBERED_KERNELS)

    def present_shapes(self) -> list[tuple[int, ...]]:
        others: Iterator[Any] = iter(self._other_shapes())
        return [tuple(map(int, next(others))) if None in shape else shape for shape in self._static_shapes]

    def compiled(self, key: Hashable, data: Mapping[Variable, np.ndarray], build: Callable[[], Compiled]) -> Compiled:
        """The kernel of this name, compiled again only if data that it has built in differ."""
        key = (key, tuple(value.shape for value in data.values()))
        with building_graphs():
            known = self._kernels.get(key)
            if known is None or not all(np.array_equal(data[v], value) for v, value in known.frozen.items()):
                self._require_unchanged()
                known = self._kernels[key] = build()
            return known

    def _require_unchanged(self) -> None:
        """PyTensor holds the user's own arrays. A kernel built after one has changed would not fit the earlier ones."""
        if fingerprint(self._outputs) != self._constants:
            raise InputError(
                "An array in the model has been changed in place since this result was found. Fit the model again; or, "
                "to keep earlier results, give the model a copy of the array or hold it in pm.Data."
            )

    @functools.cached_property
    def _to_coordinates(self) -> Any:
        values = [plain(value).type() for value in self._values]
        return interpreted(values, self.graph.coordinates_of(values))

    def flatten(self, values: Mapping[str, Any]) -> np.ndarray:
        """The flat vector for a point given by PyMC's value variables."""
        with np.errstate(all="ignore"):
            parts = self._to_coordinates(*(values[value.name] for value in self._values))
        return np.concatenate([np.ravel(part) for part in parts]).astype(float)

    def point_function(self, **options: Any) -> Callable[[int], dict[str, np.ndarray]]:
        """PyMC's function from a seed to a starting point, interpreted, since compiling takes far longer."""
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            return make_initial_point_fn(model=self.model, return_transformed=True, **options)

    @functools.cached_property
    def initial_point(self) -> Callable[[int], dict[str, np.ndarray]]:
        return self.point_function()

    @property
    def first_point(self) -> np.ndarray:
        """The flat vector at the model's initial point."""
        if all(value is None for value in self.model.rvs_to_initial_values.values()) and self.graph.all_standard:
            return np.zeros(self.graph.size)
        with graph_lock, np.errstate(all="ignore"):
            return self.flatten(self.initial_point(0))

    @functools.cached_property
    def independent_sampler(self) -> Sampler | None:
        return independent_sampler(self.graph)

    @functools.cached_property
    def prior_point(self) -> Callable[[int], dict[str, np.ndarray]]:
        """Draws from the priors; a variable whose prior cannot be drawn from is jittered instead.

        A trajectory stays at rest, since a draw of it is dear, and no nearer to the data.
        """
        improper = {rv for rv in self.model.free_RVs if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)}
        drawn = {
            rv: "prior"
            for rv in self.model.free_RVs
            if rv not in improper and not isinstance(rv.owner.op, TrajectoryRV)
        }
        function = self.point_function(overrides=drawn, jitter_rvs=improper)
        try:
            with np.errstate(all="ignore"):
                function(0)
        except NotImplementedError:
            return self.point_function(jitter_rvs=set(self.model.free_RVs))
        return function


_known = LRUCache[Hashable, Structure](REMEMBERED_MODELS)


def given_or_enclosing(model: pm.Model | None) -> pm.Model:
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise InputError("There is no model. Pass one, or make the call inside its `with pm.Model()` block.")
    if not isinstance(model, pm.Model):
        raise InputError(f"Expected a pymc.Model, but got {type(model).__name__}.")
    return model


def _as_key(initial_value: Any) -> Hashable:
    """Numbers count by their value, since an array may be changed in place, and a new number may get an old `id`."""
    if initial_value is None or isinstance(initial_value, str | Variable):
        return initial_value
    return np.shape(initial_value), np.asarray(initial_value, float).tobytes()


def structure_of(model: pm.Model | None, standardise: bool = True) -> Structure:
    """The structure of a model, or of the enclosing one, kept so that every method shares its kernels."""
    model = given_or_enclosing(model)
    named = [*model.basic_RVs, *model.deterministics, *model.potentials, *model.value_vars]
    starts = tuple(map(_as_key, model.rvs_to_initial_values.values()))
    key = (id(model), standardise, starts, fingerprint([*named, *model.rvs_to_values.values()]), *named)
    with graph_lock:
        structure = _known.get(key)
        if structure is None or structure.present_shapes() != structure.graph.shapes:
            structure = _known[key] = Structure(without(model, gaps_of(model) if standardise else []), standardise)
        return structure
