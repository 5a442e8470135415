"""Sequential Monte Carlo: particles are carried from the prior to the posterior through prior × likelihood^β.

Each stage raises β as far as the weights allow, resamples, and moves every particle by NUTS. The product of the stages'
mean weights is the evidence. A chain is one such run, and each of its tuning steps is a stage.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from bayesda.density._density import Density
from bayesda.errors import InputError, NumericalError
from bayesda.sampling._bridge import FromPrior, StandIn, Start, first_draws
from bayesda.sampling._chain import Chain, Moves, Sampler, State
from bayesda.sampling._evidence import by_bridge_sampling, evidence
from bayesda.sampling._metric import fit_metric
from bayesda.sampling._orbit import Nuts
from bayesda.sampling._recipe import TEMPERING_STAGES
from bayesda.sampling._whitening import whitened
from bayesda.variational._gaussian import Gaussian

_KEPT_SHARE = 0.7  # the effective share of the particles after a reweighting
_DEPTH, _PILOTS = 5, 60
_FEWEST_MOVES, _MOST_MOVES, _DECORRELATED = 2, 12, 0.25
_MOST_DRAWS_A_PARTICLE = 50
_STEEPEST = 1e100  # the metric squares the gradients, and multiplies the squares


def improper_priors(density: Density) -> list[str]:
    return [term.name for term in density.graph.priors if "Flat" in type(term.variable.owner.op).__name__]


def require_proper(density: Density) -> None:
    if improper := improper_priors(density):
        raise InputError(
            f'method="smc" starts from draws of the priors, but {improper} have flat ones. Give proper ones.'
        )


@dataclass
class _Cloud:
    start: Start
    particles: np.ndarray
    beta: float
    log_evidence: float
    variance: float  # of `log_evidence`, if every move made the particles independent

    @classmethod
    def from_state(cls, density: Density, state: State) -> "_Cloud":
        start = StandIn(density, state["start"]) if np.size(state.get("start", ())) else FromPrior(density)
        return cls(start, state["particles"], *(float(state[name]) for name in ("beta", "log_evidence", "variance")))

    @property
    def state(self) -> State:
        return {name: np.asarray(value) for name, value in (vars(self) | {"start": self.start.numbers}).items()}

    @classmethod
    def from_the_prior(cls, density: Density, count: int, rng: np.random.Generator) -> "_Cloud":
        """Where the model fails the likelihood is zero, so those draws count only in the evidence."""
        start, draws = first_draws(density, count, rng)
        found, tried = draws[start.levels(draws) > -np.inf], count
        while len(found) < count and tried < _MOST_DRAWS_A_PARTICLE * count:
            draws = start.draw(count, rng)
            found, tried = np.concatenate([found, draws[start.levels(draws) > -np.inf]]), tried + count
        if len(found) < max(2, count / 10):
            raise NumericalError(f"Only {len(found)} of {tried} prior draws have a finite density. Narrow the priors.")
        share = len(found) / tried
        return cls(start, np.resize(found, (count, density.size)), 0.0, np.log(share), (1 - share) / len(found))

    def reweigh(self, rng: np.random.Generator) -> None:
        levels, count = self.start.levels(self.particles), len(self.particles)

        def effective_share(log_rise: float) -> float:
            return 1 / (count * (softmax(np.exp(log_rise) * levels) ** 2).sum())

        log_rise = np.log(1 - self.beta)
        is_last = effective_share(log_rise) >= _KEPT_SHARE
        if not is_last:
            log_rise = brentq(lambda r: effective_share(r) - _KEPT_SHARE, -740, log_rise, xtol=1e-3)
        log_weights = np.exp(log_rise) * levels
        self.beta = 1.0 if is_last else self.beta + np.exp(log_rise)
        self.log_evidence += logsumexp(log_weights) - np.log(count)
        self.variance += (1 / effective_share(log_rise) - 1) / count
        chosen = np.searchsorted(softmax(log_weights).cumsum(), (rng.random() + np.arange(count)) / count)
        self.particles = rng.permutation(self.particles[chosen.clip(max=count - 1)])

    def move(self, accept: float, rng: np.random.Generator) -> None:
        """Until the particles have forgotten where they were, or stop forgetting, as they do in separate modes."""
        target, (count, n) = self.start.target(self.beta), self.particles.shape
        gradients = Nuts(target, 1.0).run(self.particles, count, rng, repeats=0).gradients
        usable = (np.abs(gradients) < _STEEPEST).all(axis=1)  # a gradient overflows before its density does
        metric = Gaussian.diagonal(np.zeros(n), np.ones(n))
        if usable.any():
            metric = fit_metric(self.particles[usable], gradients[usable], metric)
        target, first = whitened(target, metric), metric.whiten(self.particles)
        pilot = Nuts(target, n**-0.25, accept, depth=_DEPTH)
        pilot.run(np.resize(first, (_PILOTS, n)), _PILOTS, rng)
        nuts, positions, before = Nuts(target, pilot.step, depth=_DEPTH), first, 1.0
        levels = self.start.levels(self.particles)
        for moves in range(1, _MOST_MOVES + 1):
            positions = nuts.run(positions, count, rng).positions
            self.particles = metric.colour(positions)
            memory = _memory(
                np.column_stack([first, levels]),
                np.column_stack([positions, self.start.levels(self.particles)]),
            )
            if moves >= _FEWEST_MOVES and (memory < _DECORRELATED or memory > 0.97 * before):
                break
            before = memory


def _memory(before: np.ndarray, after: np.ndarray) -> float:
    """The largest correlation of a column with its earlier self."""
    # Scaled first, since the levels under a vague prior may be too large to square.
    before, after = (np.nan_to_num(own) for own in (before, after))
    before, after = (own / np.abs(own).max(axis=0).clip(1) for own in (before, after))
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    return float(((before * after).mean(axis=0) / (before.std(axis=0) * after.std(axis=0) + 1e-300)).max())


def advance(chain: Chain, state: State, count: int, tuning: bool, rng: np.random.Generator) -> Moves:
    density, accept = chain.density, chain.target_accept or 0.8
    if "particles" in state:
        cloud = _Cloud.from_state(density, state)
    else:
        cloud = _Cloud.from_the_prior(density, chain.draws * chain.thin, rng)
    stages = 0
    while cloud.beta < 1 and (stages < count or not tuning):
        cloud.reweigh(rng)
        cloud.move(accept, rng)
        stages += 1
    points = cloud.particles[: 0 if tuning else chain.draws]
    bridged = by_bridge_sampling(density, points, rng)
    found = {"log_evidence": cloud.log_evidence, "log_evidence_variance": cloud.variance}
    found |= {"log_evidence_bridged": bridged.value, "log_evidence_bridged_variance": bridged.variance}
    statistics = {"lp": density.logp(points)} | {name: np.full(len(points), value) for name, value in found.items()}
    return Moves(cloud.state, points, statistics)


SAMPLER = Sampler(
    advance,
    draws=1000,
    tune=TEMPERING_STAGES,
    tune_is_fixed=True,
    start="prior",
    require=require_proper,
    findings=evidence,
)
