"""What a result holds beside the chains' own draws: missing observations, and the pointwise log likelihood."""

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm

from bayesda._checks import names_or
from bayesda._compat import plain
from bayesda.density._density import Density
from bayesda.density._gaps import gaps_of, readers_of
from bayesda.density._prediction import evaluate_on_draws, log_likelihoods, predictive_draws
from bayesda.kernels._graphs import shape_of

_MOST_FILLED_NUMBERS = 2e7  # a field that is mostly land or cloud is filled only if var_names asks

Arrays = dict[str, np.ndarray]


class Derived:
    """Plans what the chains must store, and afterwards makes the result's variables from it."""

    def __init__(
        self, model: pm.Model, density: Density, var_names: Sequence[str] | None, draws: int, log_likelihood: bool
    ) -> None:
        graph, self._density, self._gaps = density.graph, density, gaps_of(model)
        self._filled = readers_of(model, self._gaps)
        extra = {variable.name: variable for variable in [*self._gaps, *self._filled]}
        self._wanted = names_or(var_names, graph.named | extra)
        if var_names is None:
            large = [name for name, v in extra.items() if draws * math.prod(shape_of(plain(v))) > _MOST_FILLED_NUMBERS]
            self._wanted = [name for name in self._wanted if name not in large]
        self._fills = not set(extra).isdisjoint(self._wanted)
        needed = list(graph.slices) if self._fills or log_likelihood else []
        #: The names that the chains store.
        self.stored = list(dict.fromkeys([name for name in self._wanted if name not in extra] + needed))

    def variables(self, values: Arrays, rng: np.random.Generator) -> Arrays:
        if self._fills:
            draws = _pooled(values)
            gaps = {gap: predictive_draws(self._density, gap, draws, rng) for gap in self._gaps}
            filled = [variable for variable in self._filled if variable.name in self._wanted]
            joined = zip(filled, evaluate_on_draws(self._density, filled, draws, gaps) if filled else [], strict=True)
            values = values | _by_chain({v.name: rows.astype(v.dtype) for v, rows in [*gaps.items(), *joined]}, values)
        return {name: values[name] for name in self._wanted}

    def log_likelihood(self, values: Arrays) -> Arrays:
        return _by_chain(log_likelihoods(self._density, _pooled(values)), values)


def _pooled(values: Arrays) -> Arrays:
    return {name: rows.reshape(-1, *rows.shape[2:]) for name, rows in values.items()}


def _by_chain(pooled: Arrays, like: Arrays) -> Arrays:
    leading = next(iter(like.values())).shape[:2]
    return {name: rows.reshape(*leading, *rows.shape[1:]) for name, rows in pooled.items()}
