"""All the draws of a run: those that a checkpoint holds, and those still to be made."""

from typing import Any

import numpy as np

from bayesda._checks import require_feasible
from bayesda._progress import progress
from bayesda._workers import workers
from bayesda.density._density import Density
from bayesda.sampling._chain import Chain
from bayesda.sampling._checkpoint import Checkpoint
from bayesda.sampling._preparation import Preparation
from bayesda.sampling._recipe import Recipe
from bayesda.sampling._run import BlockResult, run_chains
from bayesda.sampling._samplers import samplers

_CHAIN_SETTINGS = ("target_accept", "delayed_rejection", "keep_adapting", "tune", "draws", "thin")


class Draws:
    """The result's arrays, filled as blocks end in any order."""

    def __init__(self, recipe: Recipe, prepared: Preparation) -> None:
        self.recipe, self.prepared, self.blocks = recipe, prepared, recipe.blocks()
        self.values: dict[str, np.ndarray] = {}
        self.statistics: dict[str, np.ndarray] = {}
        self.probes: dict[tuple[int, int], np.ndarray] = {}

    @property
    def all_probes(self) -> np.ndarray:
        return np.concatenate([self.probes[key] for key in sorted(self.probes)])

    def add(self, chain: int, block: int, outcome: BlockResult) -> None:
        self.probes[chain, block] = outcome.probes
        for whole, parts in ((self.values, outcome.values), (self.statistics, outcome.statistics)):
            for name, rows in parts.items():
                if name not in whole:
                    whole[name] = np.empty((self.recipe.chains, self.recipe.draws, *rows.shape[1:]), rows.dtype)
                    if whole is self.statistics and rows.dtype == float:  # an older checkpoint's blocks may lack one
                        whole[name].fill(np.nan)
                whole[name][chain, self.blocks[block].rows] = rows


def require_memory(density: Density, recipe: Recipe) -> None:
    function = density.variables_kernel(recipe.var_names)
    largest = recipe.var_names[int(np.argmax([np.prod(shape) for shape in function.shapes[0]]))]
    remedy = f"{largest!r} is the largest variable. Store fewer variables with var_names=, or fewer draws with thin=."
    require_feasible("The draws", remedy, floats=recipe.chains * recipe.draws * function.size(0))


def require_few_enough_steps(recipe: Recipe) -> None:
    asked = f"{recipe.chains:,} chains of {recipe.tune:,} + {recipe.draws:,} × {recipe.thin:,} steps"
    steps = recipe.chains * (recipe.tune + recipe.draws * recipe.thin)
    require_feasible(asked, "Ask for fewer.", floats=recipe.chains * (recipe.draws + 1000), seconds=1e-6 * steps)


def gather(
    density: Density, recipe: Recipe, prepared: Preparation, store: Checkpoint | None, executor: Any, bar: bool | None
) -> Draws:
    result = Draws(recipe, prepared)
    places = {number: (0, {"z": z}) for number, z in enumerate(prepared.positions)}
    if store is not None:
        places |= store.places(recipe)
        for stored in store.results(recipe):
            result.add(*stored)
    options = {name: getattr(recipe, name) for name in _CHAIN_SETTINGS}
    if samplers()[recipe.method].jumps and prepared.weights and prepared.jumps:
        options |= {"modes": prepared.frames, "weights": prepared.weights}
    chains = [Chain(density, prepared.frames[frame], **options) for frame in prepared.frame_of]
    counts = [own.steps for own in result.blocks]
    with (
        workers(executor, density.thread_safe and recipe.chains > 1) as pool,
        progress(recipe.method.upper(), sum(counts) * len(chains), bar) as advance,
    ):
        advance(sum(sum(counts[:block]) for block, _ in places.values()))

        def deliver(chain: int, block: int, outcome: BlockResult) -> None:
            if store is not None:
                store.add(recipe.first_chain + chain, block, outcome)
            result.add(chain, block, outcome)
            advance(counts[block])

        run_chains(chains, recipe, list(places.values()), pool, deliver, store.flush if store else lambda: None)
    return result
