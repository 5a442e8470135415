"""Randomised MAP: each draw minimises the cost with the background and the data perturbed by their errors."""

import numpy as np

from bayesda.density._density import Density
from bayesda.density._linearisation import LeastSquares, is_linear, refusal
from bayesda.errors import InputError
from bayesda.sampling._chain import Chain, Frame, Moves, Sampler, State
from bayesda.variational._gauss_newton import gauss_newton, perturbed
from bayesda.variational._result import Limits

_LIMITS = Limits(100, tolerance=1e-2)


def require_gaussian(density: Density) -> None:
    others = [
        f"{term.name!r} is not Gaussian" for term in density.graph.terms if term.has_residual and not term.gaussian
    ]
    if reason := refusal(density, "incremental") or (others and others[0]):
        raise InputError(f'method="rto" perturbs Gaussian terms with known scales, but {reason}. Use "nuts".')


def advance(chain: Chain, state: State, count: int, tuning: bool, rng: np.random.Generator) -> Moves:
    problem, mode = LeastSquares(chain.density), chain.frame.mean
    at_mode = problem(mode)
    assert at_mode is not None
    minima = []
    for _ in range(count // chain.thin):
        noise = rng.normal(size=mode.size), rng.normal(size=at_mode.residual.size)
        minima.append(gauss_newton(perturbed(problem, *noise), mode, _LIMITS, record=False))
    points = np.array([minimum.x for minimum in minima])
    statistics = {"lp": chain.density.logp(points), "converged": np.array([m.converged for m in minima])}
    return Moves(state, points, statistics)


def why_approximate(density: Density, frame: Frame) -> str | None:
    if is_linear(LeastSquares(density), frame.mean):
        return None
    return 'The model is not linear, so the draws of method="rto" are approximate. "nuts" gives exact ones.'


SAMPLER = Sampler(
    advance,
    draws=250,
    tune=0,
    tune_is_fixed=True,
    start="minimum",
    block=lambda density: 10,
    require=require_gaussian,
    why_approximate=why_approximate,
)
