"""Kriging about the mean, as a baseline. Its covariance is chosen afresh without each group of withheld values."""

import itertools

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

_NEIGHBOURS = 24  # from which a value is predicted
_MOST_TO_TUNE = 200  # values, whose likelihood chooses the covariance
_LENGTHS = np.geomspace(0.01, 1, 7)  # as shares of the data's extent
_NUGGETS = np.geomspace(1e-3, 10, 7)  # the noise's variance over the signal's
_BATCH = 2000


def _matern(distances: np.ndarray) -> np.ndarray:
    return (1 + distances) * np.exp(-distances)


class Kriging:
    """A Matérn 3/2 covariance, with a length for each of the given sets of coordinates, such as space and time."""

    def __init__(self, coordinates: list[np.ndarray], values: np.ndarray, series: np.ndarray | None = None) -> None:
        """Values of different `series` are taken to be independent."""
        self._values, self._parts = values, [own / np.ptp(own, axis=0).max() for own in coordinates]
        self._apart = [] if series is None else [1e3 * series[:, None]]
        self._sample = np.sort(np.random.default_rng(0).permutation(values.size)[:_MOST_TO_TUNE])
        lengths = _LENGTHS[:: len(coordinates)]
        self._lengths = list(itertools.product(lengths, repeat=len(coordinates)))
        inverses, self._log_determinants = [], np.zeros((len(self._lengths), _NUGGETS.size))
        for number, own in enumerate(self._lengths):
            points = self._points(own)[self._sample]
            spectrum, vectors = np.linalg.eigh(_matern(cdist(points, points)))
            spectra = spectrum.clip(0) + _NUGGETS[:, None]
            inverses.append(vectors / spectra[:, None] @ vectors.T)
            self._log_determinants[number] = np.log(spectra).sum(axis=1)
        self._inverses = np.concatenate(inverses)
        self._centre = values[self._sample].mean()  # it only keeps digits, and cancels
        self._columns = np.column_stack([values[self._sample] - self._centre, np.ones(self._sample.size)])
        self._solved = self._inverses @ self._columns

    def _points(self, lengths: tuple[float, ...]) -> np.ndarray:
        return np.hstack([*(own / length for own, length in zip(self._parts, lengths, strict=True)), *self._apart])

    def _tuned(self, is_kept: np.ndarray, mean: float) -> tuple[tuple[float, ...], float]:
        """Return the lengths and the nugget under which the kept values of the sample are likeliest."""
        out, departure = np.flatnonzero(~is_kept[self._sample]), np.array([1, self._centre - mean])
        solved, block = self._solved @ departure, self._inverses[:, out[:, None], out]
        squares = solved @ (self._columns @ departure)
        squares -= (solved[:, out] * np.linalg.solve(block, solved[:, out, None])[..., 0]).sum(axis=1)
        costs = (self._sample.size - out.size) * np.log(squares.clip(1e-300))
        best = np.argmin(costs + self._log_determinants.ravel() + np.linalg.slogdet(block)[1])
        return self._lengths[best // _NUGGETS.size], _NUGGETS[best % _NUGGETS.size]

    def __call__(self, is_kept: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        values = self._values[is_kept]
        lengths, nugget = self._tuned(is_kept, mean := values.mean())
        points, count, found = self._points(lengths), min(_NEIGHBOURS, values.size), []
        known, tree = points[is_kept], cKDTree(points[is_kept], balanced_tree=False)
        for batch in np.array_split(wanted, -(-wanted.size // _BATCH)):
            distances, nearest = (own.reshape(batch.size, count) for own in tree.query(points[batch], count))
            among = np.sqrt(sum((axis[nearest][:, None] - axis[nearest][..., None]) ** 2 for axis in known.T))
            weights = np.linalg.solve(_matern(among) + nugget * np.eye(count), _matern(distances)[..., None])[..., 0]
            found.append(mean + (weights * (values[nearest] - mean)).sum(axis=1))
        return np.concatenate(found)
