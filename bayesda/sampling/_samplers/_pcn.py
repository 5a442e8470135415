"""Preconditioned Crank-Nicolson: z' = √(1 - β²) z + β ξ.

The proposal leaves the chain's reference Gaussian unchanged, so only the departure of the posterior from it
enters the acceptance ratio, and the rate does not fall as the grid is refined.
"""

from typing import Any

import numpy as np

from bayesda.kernels._abi import RAISED, take_exception
from bayesda.kernels._drivers import compiled, invoke
from bayesda.sampling._chain import Chain, Moves, Sampler, State, walk_statistics

_TARGET_ACCEPT = 0.3


@compiled
def _walk(kernel: int, work: Any, z: Any, tuned: Any, target: float, randoms: Any, statistics: Any) -> int:
    """Overwrites each row of noise with that step's position. `tuned` is log β and the steps of tuning."""
    positions, uniforms, logp = randoms
    status = invoke(kernel, (work, z, logp))
    current, half_square = logp[0], 0.0
    for value in z:
        half_square += 0.5 * value**2
    for step in range(len(positions)):
        if status & RAISED:
            break
        beta, proposal, proposed_square = np.exp(tuned[0]), positions[step], 0.0
        for i in range(z.size):
            proposal[i] = np.sqrt(1 - beta**2) * z[i] + beta * proposal[i]
            proposed_square += 0.5 * proposal[i] ** 2
        status = invoke(kernel, (work, proposal, logp))
        acceptance = np.exp(min(logp[0] + proposed_square - current - half_square, 0.0))
        accepted = uniforms[step] < acceptance
        if accepted:
            current, half_square = logp[0], proposed_square
        for i in range(z.size):
            z[i] = proposal[i] = proposal[i] if accepted else z[i]
        if target > 0:
            tuned[1] += 1
            tuned[0] = min(0.0, tuned[0] + 2 * (acceptance - target) / (tuned[1] + 4) ** 0.6)
        statistics[0, step], statistics[1, step], statistics[2, step] = current, accepted, acceptance
        statistics[3, step] = beta
    return status


def advance(chain: Chain, state: State, count: int, tuning: bool, rng: np.random.Generator) -> Moves:
    kernel = chain.target(gradient=False).kernel
    z, tuned = state["z"].copy(), state.get("tuned", np.array([np.log(0.5), 0.0])).copy()
    positions, statistics = rng.normal(size=(count, z.size)), np.empty((4, count))
    target = (chain.target_accept or _TARGET_ACCEPT) if tuning else 0.0
    randoms = (positions, rng.random(count), np.empty(1))
    if _walk(kernel.handle, np.empty(kernel.work_size), z, tuned, target, randoms, statistics) & RAISED:
        raise take_exception()
    return chain.moves({"z": z, "tuned": tuned}, positions, walk_statistics(statistics, "beta"), tuning)


SAMPLER = Sampler(advance, draws=5000, tune=2000, needs_gradient=False)
