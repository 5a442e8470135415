"""Running chains block by block on an executor.

A block's random numbers depend only on the seed, the chain and the block's number, and its start only on the
block before. So the draws do not depend on where blocks run, nor on whether the run was interrupted.
"""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from bayesda.density.density import Density
from bayesda.density.workers import one_blas_thread
from bayesda.sampling import metropolis, nuts, pcn, rto
from bayesda.sampling.chain import Chain, State

SAMPLERS = {"nuts": nuts.advance, "am": metropolis.advance, "pcn": pcn.advance, "rto": rto.advance}
_PROBES = 12  # whole positions kept for each chain, on which the step size is checked


@dataclass(frozen=True)
class Recipe:
    """All the settings on which the draws depend, and which a checkpoint must therefore match."""

    method: str
    draws: int
    tune: int
    chains: int
    thin: int
    var_names: list[str]
    seed: int
    target_accept: float | None
    delayed_rejection: bool
    keep_adapting: bool
    whiten: bool
    block: int

    def blocks(self) -> list[tuple[int, bool]]:
        """Each block's number of steps, and whether it tunes. A block of draws holds whole thinning intervals."""

        def cut(total: int, length: int) -> list[int]:
            return [min(length, total - done) for done in range(0, total, length)]

        tuning = cut(self.tune, max(1, self.tune) if self.method == "nuts" else self.block)
        drawing = cut(self.draws * self.thin, max(1, self.block // self.thin) * self.thin)
        return [(count, True) for count in tuning] + [(count, False) for count in drawing]


def default_block(method: str, density: Density) -> int:
    """Long enough to hide a block's overhead. It cannot go by timing, as the draws depend on it."""
    size = density.size
    steps = {"nuts": 500 if size <= 100 else 50, "rto": 10}.get(method, int(np.clip(2e6 // size, 10, 2000)))
    return max(1, steps // 20) if any(solver.external for solver in density.graph.solvers) else steps


@dataclass
class Piece:
    """What a block leaves behind: the next state, and the rows that join the result."""

    state: State
    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    probes: np.ndarray


def run_block(chain: Chain, recipe: Recipe, number: int, index: int, state: State) -> Piece:
    blocks = recipe.blocks()
    count, tuning = blocks[index]
    with one_blas_thread():
        block = SAMPLERS[recipe.method](
            chain, state, count, tuning, np.random.default_rng([recipe.seed, 1, number, index])
        )
        if tuning:
            return Piece(block.state, {}, {}, np.empty((0, chain.density.size)))
        kept = slice(recipe.thin - 1, None, recipe.thin)
        points = chain.frame.colour(block.positions[kept])
    statistics = {name: values[kept] for name, values in block.statistics.items()}
    if "diverging" in statistics:  # thinning must not hide a divergence
        statistics["diverging"] = block.statistics["diverging"].reshape(-1, recipe.thin).max(axis=1)
    done = sum(count for count, tuning in blocks[:index] if not tuning) // recipe.thin
    is_probe = (done + np.arange(len(points))) % -(-recipe.draws // _PROBES) == 0
    return Piece(block.state, chain.density.variables(points, recipe.var_names), statistics, points[is_probe])


def run_chains(
    chains: list[Chain],
    recipe: Recipe,
    places: list[tuple[int, State]],
    pool: Executor,
    deliver: Callable[[int, int, Piece], None],
    idle: Callable[[], None],
) -> None:
    """Carry each chain on from its place (the next block and its state), delivering pieces as they come."""
    total, interrupted = len(recipe.blocks()), threading.Event()
    if isinstance(pool, ThreadPoolExecutor):
        chains = [replace(chain, interrupted=interrupted) for chain in chains]
    running: dict[Future[Piece], tuple[int, int]] = {}

    def launch(number: int, index: int, state: State) -> None:
        if index < total:
            running[pool.submit(run_block, chains[number], recipe, number, index, state)] = number, index

    try:
        for number, (index, state) in enumerate(places):
            launch(number, index, state)
        while running:
            idle()
            for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                (number, index), piece = running.pop(future), future.result()
                deliver(number, index, piece)
                launch(number, index + 1, piece.state)
    finally:
        interrupted.set()
        for future in running:
            future.cancel()
