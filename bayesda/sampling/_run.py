"""Running chains block by block on an executor.

A block's random numbers depend only on the seed, the chain and the block's number, and its start only on the
block before. So the draws do not depend on where blocks run, nor on whether the run was interrupted.
"""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass

import numpy as np

from bayesda._workers import one_blas_thread
from bayesda.sampling._chain import Chain, State
from bayesda.sampling._recipe import Block, Recipe
from bayesda.sampling._samplers import samplers
from bayesda.variational._gaussian import Gaussian

_PROBES = 12  # whole positions kept for each chain, on which the step size is checked


@dataclass
class BlockResult:
    """What a block leaves behind: the next state, and the rows that join the result."""

    state: State
    values: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    probes: np.ndarray


def _run_block(chain: Chain, recipe: Recipe, place: tuple[int, int], block: Block, state: State) -> BlockResult:
    """`place` is the chain's number and the block's."""
    rng = np.random.default_rng([recipe.seed, 1, recipe.first_chain + place[0], place[1]])
    with one_blas_thread():
        moves = samplers()[recipe.method].advance(chain, state, block.steps, block.tuning, rng)
    if block.tuning:
        return BlockResult(moves.state, {}, {}, np.empty((0, chain.density.size)))
    is_probe = np.array(block.rows) % -(-recipe.draws // _PROBES) == 0
    values = chain.density.variables(moves.points, recipe.var_names)
    if recipe.has_pymcs_lp and "lp" in moves.statistics:
        is_linear = isinstance(chain.frame, Gaussian)  # any other frame adds its own Jacobian
        logp = moves.statistics["lp"] if is_linear else chain.density.logp(moves.points)
        moves.statistics["lp"] = chain.density.as_pymcs(logp, moves.points)
    return BlockResult(moves.state, values, moves.statistics, moves.points[is_probe])


def run_chains(
    chains: list[Chain],
    recipe: Recipe,
    places: list[tuple[int, State]],
    pool: Executor,
    deliver: Callable[[int, int, BlockResult], None],
    idle: Callable[[], None],
) -> None:
    """Carry each chain on from its place (the next block and its state), delivering results as they come."""
    blocks = recipe.blocks()
    running: dict[Future[BlockResult], tuple[int, int]] = {}

    def launch(number: int, index: int, state: State) -> None:
        if index < len(blocks):
            place = number, index
            running[pool.submit(_run_block, chains[number], recipe, place, blocks[index], state)] = place

    try:
        for number, (index, state) in enumerate(places):
            launch(number, index, state)
        while running:
            idle()
            for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                (number, index), result = running.pop(future), future.result()
                deliver(number, index, result)
                launch(number, index + 1, result.state)
    finally:
        for future in running:
            future.cancel()
