"""Where each observation is, and how much it counts at each place. Memory and time grow as the state does.

An observation is at the places that its prediction reads, with the dynamics switched off. So its place does not depend
on how it was written: by `observe`, an index, a matrix or someone else's code.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from pytensor.graph.traversal import toposort
from scipy import sparse

from bayesda._checks import require_feasible
from bayesda.cov._base import Covariance, as_covariance, same_field
from bayesda.cov._explicit import Dense
from bayesda.cycling._transforms import Tapers
from bayesda.cycling._window import Window
from bayesda.errors import InputError
from bayesda.kernels._graphs import operation_name
from bayesda.kernels._ops import Forward
from bayesda.kernels._roles import chooses, jumps, moved_by

_LEAST_TAPER = 1e-3
_TAIL = 1e-6  # a correlation this small may be put down to the wrong place
_SAMPLES = 8  # places at which the correlation's reach is first measured
_MOST_PARTS = 512  # an observation that reads more parts of the state is spread evenly over each of them
_NOISE = 1e-12  # of a prediction: a change this small is rounding, as after a Fourier transform


def _teeth(length: int, reach: int) -> list[np.ndarray]:
    """Split an axis into sets of places that are over twice `reach` apart, even round its ends."""
    count = max(length // (2 * reach + 1), 1)
    starts = np.arange(count) * length // count
    gaps = np.diff(starts, append=length)
    return [(starts + offset)[offset < gaps] for offset in range(gaps.max())]


def _nearest(teeth: np.ndarray, length: int) -> np.ndarray:
    around = np.concatenate([teeth[-1:] - length, teeth, teeth[:1] + length])
    return around[np.searchsorted((around[1:] + around[:-1]) / 2, np.arange(length))] % length


def sparse_correlation(correlation: Covariance) -> sparse.csr_array:
    """Return the entries that matter, by applying the operator to many places at once that are out of reach.

    The reach is measured at a few places, and lengthened until a product with a random field comes out right.
    """
    shape, size, rng = correlation.field_shape, correlation.shape[0], np.random.default_rng(0)
    reach = np.zeros(len(shape), int)
    for place in rng.integers(size, size=_SAMPLES):
        column = np.abs(correlation @ np.eye(1, size, place)[0]).reshape(shape)
        apart = np.abs(np.argwhere(column > _TAIL * column.max()) - np.unravel_index(place, shape))
        reach = np.maximum(reach, np.minimum(apart, shape - apart).max(axis=0, initial=0))
    expected = correlation @ (field := rng.uniform(-1, 1, size))
    while True:
        combs, parts, product = [_teeth(*own) for own in zip(shape, reach, strict=True)], [], np.zeros(size)
        for teeth in itertools.product(*combs):
            comb = np.zeros(shape)
            comb[np.ix_(*teeth)] = 1
            values = correlation @ comb.ravel()
            owners = np.ravel_multi_index(np.ix_(*map(_nearest, teeth, shape)), shape).ravel()
            product += values * field[owners]
            kept = np.flatnonzero(np.abs(values) > _LEAST_TAPER / 2 * np.abs(values).max())
            parts.append((values[kept], kept.astype(np.int32), owners[kept].astype(np.int32)))
            if len(parts) == 1:
                floats = 3 * kept.size * np.prod([len(own) for own in combs], dtype=float)
                require_feasible("This localization", "Shorten its length.", floats=floats)
        is_whole = all(len(own) == length for own, length in zip(combs, shape, strict=True))
        if is_whole or np.abs(product - expected).max() < _LEAST_TAPER / 10 * np.abs(expected).max():
            values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
            return sparse.csr_array((values, (rows, columns)), shape=(size, size))
        reach = 2 * reach + 1


def footprints(change: Callable[[np.ndarray], np.ndarray], places: int, count: int) -> sparse.csr_array:
    """Return how strongly each of `count` predictions reads each place, with a column for each.

    `change` tells how far they move when some places are disturbed. The places are halved again and again, and parts
    that no one prediction reads together are disturbed at once, so predictions at points take 2 log₂(places) calls.
    """
    found, width = [], 1 << (places - 1).bit_length()
    sizes = change(np.ones(places, bool))
    readers = np.flatnonzero(sizes)
    parts, sizes = np.zeros(readers.size, int), sizes[readers]
    while width > 1 and readers.size:
        half, twice, halves = width // 2, readers.repeat(2), (2 * parts[:, None] + [0, 1]).ravel()
        period = int(np.bincount(twice).max())
        while not np.diff(np.sort(twice * period + halves % period)).all():
            period += 1 + period // 8
        moved, sets = np.zeros(twice.size), np.arange(places) // half % period
        for own in np.unique(halves % period):
            is_chosen = (halves % period == own) & (halves * half < places)
            moved[is_chosen] = change(sets == own)[twice[is_chosen]]
        live = np.bincount(twice[moved > 0], minlength=count)
        stops = ((live == 0) | (live > _MOST_PARTS))[readers]  # none is live if only a sum crosses a threshold
        found.append((readers[stops], parts[stops], sizes[stops], width))
        kept = (moved > 0) & ~stops.repeat(2)
        readers, parts, sizes, width = twice[kept], halves[kept], moved[kept], half
    total = sparse.csr_array((places, count))
    for own, their_parts, their_sizes, span in [*found, (readers, parts, sizes, width)]:
        rows = (their_parts[:, None] * span + np.arange(span if own.size else 0)).ravel()
        values, columns, inside = (their_sizes / span).repeat(span), own.repeat(span), rows < places
        total += sparse.csr_array((values[inside], (rows[inside], columns[inside])), shape=total.shape)
    return total


class Localization:
    """`neutral` makes a window's inputs from states."""

    def __init__(self, given: object, window: Window, neutral: Callable[[np.ndarray], np.ndarray]) -> None:
        statement, trial = window.statement, window.statement.state.trial
        self._given = as_covariance(Dense(given) if isinstance(given, np.ndarray) else given, "localization")
        own, shape = self._given.field_shape, statement.state.shape
        if not any(same_field(shape[axis:], own) for axis in range(len(shape))):
            raise InputError(f"The localization's shape, {own}, is not the end of the state's, {shape}.")
        self.places, self._size, self._neutral, self._trial = self._given.shape[0], trial.size, neutral, trial
        responses = statement.stilled([term.response for term in statement.likelihoods])
        self._respond, self._step = window.function(responses), trial - statement.state.first
        nodes = [own.owner for own in moved_by(statement.inputs, toposort(responses)) if own.owner is not None]
        # If so, the places that an observation reads cannot change with the state.
        self._is_smooth = not any(
            jumps(node)
            or (chooses(node) and operation_name(node.op) != "Switch")
            or (isinstance(node.op, Forward) and not node.op.solver.linear)
            for node in nodes
        )
        self._known: tuple[np.ndarray, np.ndarray, Tapers] | None = None

    @functools.cached_property
    def _correlation(self) -> sparse.csr_array:
        return sparse_correlation(self._given)

    def _responses(self, inputs: np.ndarray) -> np.ndarray:
        found = self._respond(inputs)
        return found if np.isfinite(found).all() else np.nan_to_num(found, nan=0, posinf=0, neginf=0)

    def _tapers(self, centre: np.ndarray, extremes: np.ndarray, members: int) -> tuple[np.ndarray, Tapers]:
        """Disturb the inputs `centre` by putting in parts of the `extremes` of the state.

        Return which residuals have a place, and their tapers.
        """
        usual, rows = self._responses(centre[None]), np.tile(centre, (len(extremes), 1))

        def change(chosen: np.ndarray) -> np.ndarray:
            rows[:, : self._size] = np.where(np.tile(chosen, self._size // self.places), extremes, centre[: self._size])
            moved = np.abs(self._responses(rows) - usual).sum(axis=0)
            return np.where(moved > _NOISE * np.abs(usual[0]), moved, 0.0)

        tapers = self._correlation @ footprints(change, self.places, usual.size)
        peaks = np.zeros(usual.size)
        np.maximum.at(peaks, tapers.indices, tapers.data)
        tapers.data /= peaks.clip(1e-300)[tapers.indices]
        tapers.data[tapers.data <= _LEAST_TAPER] = 0
        tapers.eliminate_zeros()
        tapers.sort_indices()
        return peaks > 0, Tapers(tapers, members)

    def tapers(self, inputs: np.ndarray, residuals: np.ndarray) -> Tapers:
        """Return those of the loaded window, whose members have these inputs and residuals."""
        states = inputs[:, : self._size]
        if self._is_smooth:  # a fixed state serves, and its predictions show whether the observations have moved
            key = self._responses(centre := self._neutral(self._trial[None]))
            if self._known is None or not np.array_equal(key, self._known[0]):
                uneven = 1.5 + np.cos(np.arange(self._size) ** 2.0)  # so that no difference or sum cancels
                disturbed = self._trial + uneven * (np.abs(self._step).mean() or 1.0)
                self._known = key, *self._tapers(centre[0], disturbed[None], len(inputs))
            if self._known[1].all() or not np.ptp(residuals[:, ~self._known[1]], axis=0).any():
                return self._known[2]
        return self._tapers(inputs.mean(axis=0), np.array([states.min(axis=0), states.max(axis=0)]), len(inputs))[1]
