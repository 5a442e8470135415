"""Statistics of members, which lie in rows. On a small ensemble NumPy's `mean` and `std` take several times as long."""

import numpy as np


def mean_of(members: np.ndarray) -> np.ndarray:
    return np.add.reduce(members) / len(members)


def mean_and_departures(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = mean_of(members)
    return mean, members - mean


def mean_and_sd(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, departures = mean_and_departures(members)
    return mean, np.sqrt(np.vecdot(departures.T, departures.T) / (len(members) - 1))
