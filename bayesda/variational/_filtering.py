"""A particle filter along a record with model errors, whose draws the mode's Gaussian helps to lead.

Half of the particles draw an interval's errors from the Riccati recursion's law, given their own states, which finds
precise data. The rest draw from the prior, which bounds every weight however poor that Gaussian is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bayesda.density._density import Density
from bayesda.density._shooting import Shooting
from bayesda.density._stagewise import Setting, Stagewise
from bayesda.variational._riccati import RiccatiHessian
from bayesda.variational._sparse_factor import SparsePrecision
from bayesda.variational._weighing import Weigher

_SECONDS_A_STAGE, _SECONDS_A_PASS = 1e-4, 2e-9
_AGREEMENT = 1e-3  # between the mode's states and those of the intervals run singly, as a share of their spread


@dataclass(frozen=True)
class _Stage:
    """Given its history h, a stage's errors are ``offset + h @ feedback + z @ spread`` for a standard z."""

    mode: np.ndarray  # of its whole window
    offset: np.ndarray
    feedback: np.ndarray
    spread: np.ndarray
    whitening: np.ndarray  # the inverse of `spread`
    log_volume: float


def _stages(model: Stagewise, precision: SparsePrecision, mode: np.ndarray) -> list[_Stage]:
    (starts, rows, entries), count, stages = precision.factor, model.places.size, []
    factor = sparse.csr_array((entries, rows, starts), (count, count)) + sparse.eye_array(count)
    for start, stop, end in zip(model.starts, model.stops, model.ends, strict=True):
        errors, roots = slice(start + model.size, stop), np.sqrt(precision.pivots[start + model.size : stop])
        whitening = factor[errors, errors].toarray().T * roots
        spread = linalg.inv(whitening)
        feedback = -(factor[errors, stop:end].toarray().T * roots) @ spread
        offset = mode[errors] - mode[stop:end] @ feedback
        stages.append(_Stage(mode[start:end], offset, feedback, spread, whitening, -np.log(roots).sum()))
    return stages


def _half_squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("pi,pi->p", rows, rows) / 2


class ParticleFilter(Weigher):
    """Its `size` is the number of particles. One Gaussian leads it at any value of the other unknowns."""

    size = 100

    def __init__(self, density: Density, model: Stagewise, precision: SparsePrecision, vector: np.ndarray) -> None:
        self._model, self._stages = model, _stages(model, precision, vector[model.places])
        self._mode, self._effort = vector, density.effort
        self._upper, errors = np.setdiff1d(np.arange(density.size), model.places), model.places < density.size
        self._prior_at_mode = -np.sum(vector[model.places[errors]] ** 2) / 2

    @classmethod
    def of(cls, density: Density, hessian: object, x: np.ndarray) -> "ParticleFilter | None":
        """Return None unless the errors have standard Gaussian priors, and all that is coupled is near in time."""
        if not isinstance(hessian, RiccatiHessian):
            return None
        places, is_lower = hessian.places, hessian.pattern.flat(hessian.places >= 0, x.size)
        shooting = Shooting.of(density, is_lower)
        if shooting is None or not density.graph.mask(lambda term: term.standard and term.gaussian)[is_lower].all():
            return None
        precision, starts = hessian(x), np.flatnonzero(places >= x.size)[:: shooting.shape[1]][::-1]
        stops = np.append(places.size, starts[:-1])
        model = Stagewise(shooting, places, starts, stops + np.diff(precision.factor[0])[stops - 1])
        if not model.is_local:
            return None
        found = cls(density, model, precision, np.append(x, density.run(shooting.states_kernel(), x)[0]))
        return found if found._follows_the_mode() else None

    def _follows_the_mode(self) -> bool:
        """An event where two intervals meet would fire in both."""
        size, setting = self._model.size, self._model.setting(self._mode)
        reached = [stage.mode[None].copy() for stage in self._stages]
        for number, particle in enumerate(reached):
            self._model.advance(setting, number, particle)
        true, found = np.array([own.mode[:size] for own in self._stages]), np.array([own[0, :size] for own in reached])
        return bool((np.abs(found - true) <= _AGREEMENT * true.std(axis=0) + 1e-9 * np.abs(true)).all())

    def seconds(self, size: int) -> float:
        return _SECONDS_A_STAGE * len(self._stages) + size * (self._effort + _SECONDS_A_PASS * self._model.passes)

    def _step(
        self, setting: Setting, number: int, history: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the particles of a stage, and their log weights."""
        stage, count = self._stages[number], len(history)
        led_to, noise = stage.offset + history @ stage.feedback, rng.standard_normal((count, stage.offset.size))
        errors = np.where(rng.random((count, 1)) < 0.5, noise, led_to + noise @ stage.spread)
        particles = np.hstack([np.empty((count, self._model.size)), errors, history])
        self._model.advance(setting, number, particles)
        led_over_prior = _half_squares(errors) - _half_squares((errors - led_to) @ stage.whitening) - stage.log_volume
        log_weights = (
            self._model.log_likelihood(setting, number, particles) - np.logaddexp(0, led_over_prior) + np.log(2)
        )
        return particles, np.where(log_weights < np.inf, log_weights, -np.inf)

    def log_mass(self, x: np.ndarray, rng: np.random.Generator) -> float:
        vector, particles, chosen = self._mode.copy(), np.zeros((1, 0)), np.zeros(self.size, int)
        vector[self._upper] = x[self._upper]
        setting = self._model.setting(vector)
        total = setting.rest - self._prior_at_mode
        for number, stage in enumerate(self._stages):
            particles, log_weights = self._step(setting, number, particles[chosen, : len(stage.feedback)], rng)
            if (highest := log_weights.max()) == -np.inf:
                return -np.inf
            sums = np.exp(log_weights - highest).cumsum()
            total += highest + np.log(sums[-1] / self.size)
            chosen = sums.searchsorted((rng.random() + np.arange(self.size)) * (sums[-1] / self.size))
        return float(total) if np.isfinite(total) else -np.inf
