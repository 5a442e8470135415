"""Statistics of members, which lie in rows. They are compiled, since on a small ensemble NumPy's time is all calls."""

import numpy as np

from bayesda.kernels._abi import compiled


@compiled
def mean_of(members: np.ndarray) -> np.ndarray:
    count, size = members.shape
    total = np.zeros(size)
    for i in range(count):
        for k in range(size):
            total[k] += members[i, k]
    for k in range(size):
        total[k] /= count
    return total


@compiled
def mean_and_sd(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (count, size), mean = members.shape, mean_of(members)
    spread = np.zeros(size)
    for i in range(count):
        for k in range(size):
            spread[k] += (members[i, k] - mean[k]) ** 2
    for k in range(size):
        spread[k] = np.sqrt(spread[k] / (count - 1))
    return mean, spread


@compiled
def mean_and_departures(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (count, size), mean = members.shape, mean_of(members)
    departures = np.empty((count, size))
    for i in range(count):
        for k in range(size):
            departures[i, k] = members[i, k] - mean[k]
    return mean, departures
