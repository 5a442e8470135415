"""NUTS, the default sampler. With several modes it is tuned in each, and jumps between them."""

import functools
from dataclasses import replace

import numpy as np

from bayesda._heuristics import LIGHT, SLOW_GRADIENT
from bayesda.density._singularities import singularity
from bayesda.density._target import Target
from bayesda.errors import NumericalError
from bayesda.sampling._chain import Chain, Frame, Moves, Sampler, State, in_frame
from bayesda.sampling._jumps import Mode, Territories, walk_among
from bayesda.sampling._orbit import Nuts
from bayesda.sampling._tuning import Tuning, tune
from bayesda.sampling._whitening import whitened

_TARGET_ACCEPT = 0.8
_JUMPS_BEFORE_DRAWING = 30


def _require_a_gradient(chain: Chain, x: np.ndarray) -> None:
    if Target.of(chain.density, gradient=True)(x)[0] == -np.inf:
        cause = singularity(chain.density, [x])
        remedy = 'The gradient is not finite there. check_adjoint tests it; method="am" needs none.'
        raise NumericalError(f"NUTS could not start. {cause or remedy}")


def _first_tunings(chain: Chain, state: State) -> list[Tuning]:
    _require_a_gradient(chain, chain.frame.colour(state["z"]))
    own = Tuning.unpack(state)
    return [own if frame is chain.frame else Tuning.start(0 * own.z) for frame in chain.modes or [chain.frame]]


def _tuned(
    chain: Chain, territories: Territories, label: int, tuning: Tuning, count: int, rng: np.random.Generator
) -> Tuning:
    frames, accept = territories.frames, chain.target_accept or _TARGET_ACCEPT
    total = chain.tune // 4 if len(frames) > 1 and chain.weights[label] < LIGHT else chain.tune
    fence = functools.partial(territories.log_share, label) if len(frames) > 1 else None
    return tune(
        in_frame(Target.of(chain.density, gradient=True), frames[label]), tuning, count, total, accept, rng, fence
    )


def _mode(chain: Chain, frame: Frame, tuning: Tuning) -> Mode:
    target = whitened(in_frame(Target.of(chain.density, gradient=True), frame), tuning.metric)
    return Mode(frame, tuning.metric, Nuts(target, tuning.step_size, reach=tuning.reach))


def advance(chain: Chain, state: State, count: int, tuning: bool, rng: np.random.Generator) -> Moves:
    frames = chain.modes or [chain.frame]
    territories = Territories(frames, chain.weights)
    if "mode" in state:
        label, tunings = int(state["mode"]), [Tuning.unpack(state, f"mode{i}_") for i in range(len(frames))]
    else:
        label, tunings = [frame is chain.frame for frame in frames].index(True), _first_tunings(chain, state)
    if tuning:
        tunings = [_tuned(chain, territories, i, own, count, rng) for i, own in enumerate(tunings)]
    points, statistics = np.zeros((0, chain.density.size)), {}
    forgets_its_start = tuning and len(frames) > 1 and tunings[0].steps_done == chain.tune
    if forgets_its_start or not tuning:
        modes = [_mode(chain, frame, own) for frame, own in zip(frames, tunings, strict=True)]
        draws = _JUMPS_BEFORE_DRAWING if tuning else count // chain.thin
        walk = walk_among(modes, territories, chain.density, label, tunings[label].z, draws, chain.thin, rng)
        points, statistics, label = walk.points, walk.statistics, walk.mode
        tunings[label] = replace(tunings[label], z=walk.z)
    packed = {name: value for i, own in enumerate(tunings) for name, value in own.pack(f"mode{i}_").items()}
    return Moves(packed | {"mode": np.array(label)}, points, statistics)


SAMPLER = Sampler(
    advance, draws=1000, tune=400, jumps=True, block=lambda density: 500 if density.effort < SLOW_GRADIENT else 50
)
