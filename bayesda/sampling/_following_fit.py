"""Fitting a `Following` to the lower level's Gaussians, at points that cover the upper level's marginal posterior."""

import itertools

import numpy as np
from scipy import stats

from bayesda.density._pattern import STATE
from bayesda.sampling._following import Following, terms_at
from bayesda.variational._gaussian import Hierarchical
from bayesda.variational._marginal import Marginal
from bayesda.variational._measured_marginal import MeasuredConditional
from bayesda.variational._sparse_factor import SparsePrecision

_MOST_TERMS, _HIGHEST_DEGREE = 60, 7  # each term adds about a fifth of a cheap gradient to every step
_POINTS_A_TERM, _FEWEST_POINTS, _TRIES_A_POINT = 2, 24, 4
_LEFT_OUT = 1e-3  # about this share of the posterior lies beyond the points
_STRIDE, _MOST_STRIDES = 1.5, 12  # in standard deviations
_TESTED = 4  # every so many points, one tests the fit, and is not used in it
_GOOD_FIT = 0.7  # a distance between a frame's draw and the right one, in standard deviations of them all
_WORTH_A_DEGREE = 0.85  # the share of the misfit that may be left by a higher degree, whose steps are dearer


def _products(count: int, degree: int) -> np.ndarray:
    """List the terms as `terms_at` reads them: 1, the powers up to a degree, and the departures themselves."""
    powers = [own for n in range(degree + 1) for own in itertools.combinations_with_replacement(range(count), n)]
    if degree == 1:
        powers += [(k, k) for k in range(count)]
    numbers = {own: number for number, own in enumerate(powers)}
    pairs = [(0, 0), *((numbers[own[:-1]], own[-1]) for own in powers[1:]), *((0, count + k) for k in range(count))]
    return np.array(pairs, np.int64)


class _Region:
    """Points where the marginal cost is low. Draws from the mode's Gaussian would never reach a funnel's neck."""

    def __init__(self, mode: Hierarchical, marginal: Marginal, first: MeasuredConditional) -> None:
        self._mode, self._marginal, self.points = mode, marginal, [first]
        self._highest = first.cost + stats.chi2.isf(_LEFT_OUT, mode.upper.size) / 2 + 1

    def _try(self, base: MeasuredConditional, step: np.ndarray) -> bool:
        here = self._marginal.at(base.x[self._mode.upper] + step, base.x)
        if is_inside := here is not None and here.converged and here.cost < self._highest:
            self.points.append(here)
        return is_inside

    def reach_out(self) -> None:
        """Go to the edge along each unknown. The others follow it in the first step, but not along a neck."""
        covariance = self._mode.root @ self._mode.root.T
        for row, axis in zip(covariance, np.eye(len(covariance)), strict=True):
            sd = np.sqrt(row @ axis)
            for side in (_STRIDE, -_STRIDE):
                is_inside = self._try(self.points[0], side * row / sd)
                for _ in range(_MOST_STRIDES):
                    is_inside = is_inside and self._try(self.points[-1], side * sd * axis)

    def fill(self, count: int, rng: np.random.Generator) -> None:
        """Add points up to a count, by steps as long as those between earlier ones."""
        upper = self._mode.upper
        for _ in range(_TRIES_A_POINT * count):
            if len(self.points) < count:
                base, one, other = (self.points[i] for i in rng.integers(len(self.points), size=3))
                step = self._mode.root @ rng.normal(size=upper.size) + rng.random() * (one.x - other.x)[upper]
                self._try(base, step / upper.size**0.25)


def _sparse(here: MeasuredConditional) -> SparsePrecision:
    assert isinstance(here.precision, SparsePrecision)
    return here.precision


def _fitted(mode: Hierarchical, points: list[MeasuredConditional], products: np.ndarray) -> Following:
    """Fit by least squares. A mean must be the more exact, the narrower its Gaussian is."""
    at_mode, rates = _sparse(points[0]), 0.5 / np.linalg.norm(mode.root, axis=1).clip(1)
    slots = np.flatnonzero(at_mode.places != STATE)
    design = np.array([terms_at((here.x - mode.mean)[mode.upper], rates, products) for here in points])

    def coefficients(values: np.ndarray, weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
        weighted = design * weights[:, None] * terms
        sizes = np.linalg.norm(weighted, axis=0).clip(1e-300)
        found = (np.linalg.pinv(weighted / sizes, 1e-7) * weights / sizes[:, None] * terms[:, None]) @ (
            values - values[0]
        )
        found[0] += values[0]
        return found

    log_sd = np.array([-np.log(_sparse(here).pivots[slots]) / 2 for here in points])
    even, all_terms = np.ones(len(points)), np.ones(len(products))
    # L has no terms that grow without bound, since a solve along a record would then grow exponentially.
    bounded = 1.0 * (products[:, 1] < max(mode.upper.size, 1))
    parts = [
        coefficients(np.array([own.x[at_mode.places[slots]] for own in points]), np.exp(-log_sd.mean(1)), all_terms),
        coefficients(log_sd, even, all_terms),
        coefficients(np.array([_sparse(here).factor[2] for here in points]), even, bounded),
    ]
    return Following(
        mean=mode.mean,
        upper=mode.upper,
        root=mode.root,
        lower=at_mode.places[slots],
        slots=slots,
        starts=at_mode.factor[0],
        rows=at_mode.factor[1],
        rates=rates,
        products=products,
        coefficients=np.hstack(parts),
    )


def _misfit(mode: Hierarchical, points: list[MeasuredConditional], products: np.ndarray) -> float:
    """Fit to most of the points. Return the mean distance at the others, between the frame's draw and their own."""
    frame = _fitted(mode, [here for number, here in enumerate(points, 1) if number % _TESTED], products)
    rng, distances = np.random.default_rng(0), []
    for here in points[_TESTED - 1 :: _TESTED] or points:
        z = rng.normal(size=here.x.size)
        z[frame.upper] = np.linalg.solve(frame.root, (here.x - frame.mean)[frame.upper])
        with np.errstate(all="ignore"):
            distances.append(np.linalg.norm((_sparse(here).whiten(frame.colour(z) - here.x) - z)[frame.lower]))
    return float(np.nan_to_num(np.mean(distances), nan=np.inf))


def fit_following(mode: Hierarchical, rng: np.random.Generator) -> Following:
    """Raise the degree until the frame is good at points that it has not seen, or gets no better."""
    marginal, size = mode.new_marginal(), mode.upper.size
    points = [MeasuredConditional(mode.mean, np.nan, mode.mean, True, mode.precision)]
    if not size or (first := marginal.condition(mode.mean)) is None:
        return _fitted(mode, points, _products(size, 0))
    region, best = _Region(mode, marginal, first), _products(size, 1)
    region.reach_out()
    for degree in range(2, _HIGHEST_DEGREE + 1):
        region.fill(max(_POINTS_A_TERM * len(best), _FEWEST_POINTS), rng)
        if len(higher := _products(size, degree)) > _MOST_TERMS or _misfit(mode, region.points, best) < _GOOD_FIT:
            break
        region.fill(_POINTS_A_TERM * len(higher), rng)
        if _misfit(mode, region.points, higher) < _WORTH_A_DEGREE * _misfit(mode, region.points, best):
            best = higher
    return _fitted(mode, region.points, best)
