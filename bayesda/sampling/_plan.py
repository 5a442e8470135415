"""All that is settled before the first draw: the sampler and its budget, the starts, and the coordinates."""

from dataclasses import dataclass, replace

import numpy as np

from bayesda._workers import one_blas_thread
from bayesda.density._density import Density
from bayesda.density._starts import find_starts
from bayesda.sampling._chain import Sampler
from bayesda.sampling._checkpoint import Checkpoint, search_settings
from bayesda.sampling._preparation import Preparation, prepare
from bayesda.sampling._recipe import Recipe
from bayesda.sampling._samplers import samplers
from bayesda.variational._search import Options


@dataclass(frozen=True)
class Plan:
    whole: Density  # the model as it was given
    recipe: Recipe
    prepared: Preparation
    options: Options
    may_escalate: bool  # whether further rounds may follow the first

    @classmethod
    def make(
        cls, density: Density, recipe: Recipe, options: Options, may_escalate: bool, store: Checkpoint | None
    ) -> "Plan":
        """Search for the modes, unless a checkpoint holds what was found."""
        prepared = None
        if store is not None:
            search = search_settings(density, options)
            if store.description is None:
                marks = find_starts(density, 5, np.random.default_rng(0), options.initvals).points
                store.begin(density, recipe, search, marks)
            else:
                prepared = store.resume(density, recipe, search)
        if prepared is None:
            prepared = _prepare(density, recipe, replace(options, journal=store.journal() if store else None))
            if store is not None:
                store.keep(density, recipe, prepared)
        return cls(density, recipe, prepared, options, may_escalate and prepared.jumps)

    @property
    def sampler(self) -> Sampler:
        return samplers()[self.recipe.method]

    @property
    def density(self) -> Density:
        """The model in the coordinates in which the chains move."""
        return self.whole.integrating(self.prepared.integrated)

    def prepared_from(self, points: np.ndarray) -> Preparation:
        """Search again from these points. That is not stored, since the stored draws and the seed give it again."""
        options = replace(self.options, starts=len(points), points=points, initvals=None, stages=1)
        return _prepare(self.whole, self.recipe, options)


def _prepare(density: Density, recipe: Recipe, options: Options) -> Preparation:
    rng = np.random.default_rng([recipe.seed, 0])
    with one_blas_thread():
        return prepare(density, samplers()[recipe.method], recipe.chains, rng, recipe.whiten, options)
