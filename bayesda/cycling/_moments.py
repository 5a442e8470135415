"""Statistics of members, which lie in rows. On a small ensemble NumPy's `mean` and `std` take several times as long."""

import functools

import numpy as np


@functools.lru_cache(maxsize=8)
def _shares(count: int) -> np.ndarray:
    return np.full(count, 1 / count)


def mean_of(members: np.ndarray) -> np.ndarray:
    return _shares(len(members)).dot(members)


def mean_and_departures(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = mean_of(members)
    return mean, members - mean


def mean_and_sd(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, departures = mean_and_departures(members)
    return mean, np.sqrt(np.vecdot(departures.T, departures.T) / (len(members) - 1))


def standard_draws(count: int, size: int, others: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """With a mean of zero. Where there are members enough, their covariance is exactly I, and that with `others` 0."""
    draws = rng.normal(size=(count, size))
    if not 0 < size < count:
        return draws - draws.mean(axis=0)
    taken = [own - own.mean(axis=0) for own in others] if size + sum(own.shape[1] for own in others) < count else []
    basis, triangle = np.linalg.qr(np.hstack([np.ones((count, 1)), *taken, draws]))
    return (count - 1) ** 0.5 * (basis * np.sign(np.diag(triangle)))[:, basis.shape[1] - size :]
