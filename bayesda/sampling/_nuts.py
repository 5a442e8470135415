"""NUTS, the default sampler. With several modes it is tuned in each, and jumps between them."""

import functools
from dataclasses import replace

import numpy as np

from bayesda.density._singularities import singularity
from bayesda.density._target import Target
from bayesda.errors import NumericalError
from bayesda.sampling._chain import Block, Chain, State, in_frame
from bayesda.sampling._jumps import Mode, Territories, walk_among
from bayesda.sampling._orbit import Nuts
from bayesda.sampling._tuning import Tuning, tune
from bayesda.sampling._whitening import whitened

_TARGET_ACCEPT = 0.8


def _require_a_gradient(chain: Chain, x: np.ndarray) -> None:
    if Target.of(chain.density, gradient=True)(x)[0] == -np.inf:
        cause = singularity(chain.density, [x])
        remedy = 'The gradient is not finite there. check_adjoint tests it; method="am" needs none.'
        raise NumericalError(f"NUTS could not start. {cause or remedy}")


def _first_tunings(chain: Chain, state: State) -> list[Tuning]:
    _require_a_gradient(chain, chain.frame.colour(state["z"]))
    own = Tuning.unpack(state)
    return [own if frame is chain.frame else Tuning.start(0 * own.z) for frame in chain.modes or [chain.frame]]


def advance(chain: Chain, state: State, count: int, tuning: bool, rng: np.random.Generator) -> Block:
    frames, plain = chain.modes or [chain.frame], Target.of(chain.density, gradient=True)
    targets = [in_frame(plain, frame) for frame in frames]
    if "mode" in state:
        mode, tunings = int(state["mode"]), [Tuning.unpack(state, f"mode{i}_") for i in range(len(frames))]
    else:
        mode, tunings = [frame is chain.frame for frame in frames].index(True), _first_tunings(chain, state)
    points, statistics, territories = np.zeros((0, plain.size)), {}, Territories(frames, chain.weights)
    if tuning:
        accept = chain.target_accept or _TARGET_ACCEPT
        for i, target in enumerate(targets):
            fence = functools.partial(territories.log_share, i) if len(frames) > 1 else None
            tunings[i] = tune(target, tunings[i], count, chain.tune, accept, rng, fence)
    else:
        modes = [
            Mode(frame, own.metric, Nuts(whitened(target, own.metric), own.step_size, reach=own.reach))
            for frame, own, target in zip(frames, tunings, targets, strict=True)
        ]
        walk = walk_among(
            modes, territories, chain.density, mode, tunings[mode].z, count // chain.thin, chain.thin, rng
        )
        points, statistics, mode = walk.points, walk.statistics, walk.mode
        tunings[mode] = replace(tunings[mode], z=walk.z)
    packed = {name: value for i, own in enumerate(tunings) for name, value in own.pack(f"mode{i}_").items()}
    return Block(packed | {"mode": np.array(mode)}, points, statistics)
