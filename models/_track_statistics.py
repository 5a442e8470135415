"""Covariances of altimeter measurements as a sum of parts, with their sizes and scales chosen by the evidence."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

_MOST_POINTS = 1800  # for the evidence, whose cost goes as their cube
_PRIOR_WIDTH = 1.5  # of each logarithm, about its first guess


@dataclass(frozen=True)
class Part:
    """Gaussian in distance, and (1 + s) exp(-s) in time."""

    sd: float  # m
    length: float  # km
    days: float

    def __str__(self) -> str:
        return f"{100 * self.sd:.2f} cm over {self.length:.0f} km and {self.days:.2g} days"


class Lags:
    """Between two tables with columns x, y and day."""

    def __init__(self, first: pd.DataFrame, second: pd.DataFrame) -> None:
        self.squares = cdist(first[["x", "y"]], second[["x", "y"]], "sqeuclidean")
        self.days = cdist(first[["day"]], second[["day"]])

    def of(self, part: Part) -> np.ndarray:
        s = self.days / part.days
        return part.sd**2 * (1 + s) * np.exp(np.maximum(-s - self.squares / (2 * part.length**2), -40))


@dataclass(frozen=True)
class Statistics:
    parts: dict[str, Part]
    white: float

    def only(self, *names: str) -> "Statistics":
        return replace(self, parts={name: self.parts[name] for name in names})

    def between(self, first: pd.DataFrame, second: pd.DataFrame) -> np.ndarray:
        return sum(map(Lags(first, second).of, self.parts.values()), np.zeros(1))

    def root(self, points: pd.DataFrame) -> np.ndarray:
        return np.linalg.cholesky(self.between(points, points) + self.white**2 * np.eye(len(points)))

    def interpolate(
        self, used: pd.DataFrame, values: np.ndarray, points: pd.DataFrame
    ) -> tuple[np.ndarray, np.ndarray]:
        """Optimal interpolation: the mean and the sd of a measurement at each point."""
        root, whole = self.root(used), self.white**2 + sum(part.sd**2 for part in self.parts.values())
        whitened, means, variances = solve_triangular(root, values, lower=True), [], []
        for start in range(0, len(points), 2000):
            gain = solve_triangular(root, self.between(used, points[start : start + 2000]), lower=True)
            means.append(whitened @ gain)
            variances.append(whole - (gain**2).sum(axis=0))
        return np.concatenate(means), np.sqrt(np.concatenate(variances))

    def _from_logs(self, logs: np.ndarray) -> "Statistics":
        rows = np.exp(logs[:-1]).reshape(-1, 3)
        return Statistics({name: Part(*row) for name, row in zip(self.parts, rows, strict=True)}, np.exp(logs[-1]))

    def tuned(self, used: pd.DataFrame, values: np.ndarray) -> "Statistics":
        """At the greatest evidence. Many points are split into strips of longitude, which are taken as independent."""
        strips = np.array_split(np.argsort(used["x"].to_numpy()), -(-len(used) // _MOST_POINTS))
        groups = [(Lags(used.iloc[rows], used.iloc[rows]), values[rows]) for rows in strips]
        guess = np.log([*(value for part in self.parts.values() for value in vars(part).values()), self.white])

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            costs, gradients = zip(*(self._from_logs(logs)._surprise(*group) for group in groups), strict=True)
            departure = (logs - guess) / _PRIOR_WIDTH
            return sum(costs) + departure @ departure / 2, sum(gradients) + departure / _PRIOR_WIDTH

        bounds = np.column_stack([guess - 3, guess + 3])
        return self._from_logs(minimize(cost, guess, jac=True, bounds=bounds, options={"ftol": 2e-5}).x)

    def _surprise(self, lags: Lags, values: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log evidence, and its gradient in the logarithms of the settings."""
        matrices, identity = [lags.of(part) for part in self.parts.values()], np.eye(values.size)
        factor = cho_factor(sum(matrices, self.white**2 * identity))
        inverse = cho_solve(factor, identity)
        weights = inverse @ values
        pull, gradient = (inverse - np.outer(weights, weights)) / 2, []
        for part, matrix in zip(self.parts.values(), matrices, strict=True):
            own, s = pull * matrix, lags.days / part.days
            gradient += [2 * own.sum(), np.vdot(own, lags.squares) / part.length**2, np.vdot(own, s**2 / (1 + s))]
        gradient.append(2 * self.white**2 * np.trace(pull))
        return values @ weights / 2 + np.log(np.diag(factor[0])).sum(), np.array(gradient)
