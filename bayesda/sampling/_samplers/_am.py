"""Adaptive Metropolis, which starts from the Laplace approximation's proposal."""

import numpy as np

from bayesda.density._density import Density
from bayesda.errors import InputError
from bayesda.sampling._chain import Chain, Moves, Sampler, State
from bayesda.sampling._metropolis import Settings, initial_state, walk
from bayesda.variational._gaussian import Gaussian

_MOST_UNKNOWNS = 2000


def require_few_unknowns(density: Density) -> None:
    if density.size > _MOST_UNKNOWNS:
        raise InputError(f'Adaptive Metropolis cannot learn a covariance of {density.size} unknowns. Use "pcn".')


def advance(chain: Chain, state: State, count: int, tuning: bool, rng: np.random.Generator) -> Moves:
    n = chain.density.size
    if "factor" not in state:
        state = initial_state(state["z"], 2.4**2 / n * np.eye(n))
    # A Laplace proposal beats the history's until that has about 10 n independent points, at 3 n steps each.
    initial_steps = max(100, 30 * n**2 if not isinstance(chain.frame, Gaussian) or chain.frame.rank else 10 * n)
    settings = Settings(initial_steps, delayed_rejection=chain.delayed_rejection, keep_adapting=chain.keep_adapting)
    steps = walk(chain.target(gradient=False).kernel, state, np.arange(n), settings, count, tuning, rng)
    return chain.moves(*steps, tuning)


SAMPLER = Sampler(advance, draws=10_000, tune=5000, needs_gradient=False, require=require_few_unknowns)
