"""Observations taken one set at a time, each the best given those before it.

A vector here holds the candidates, each in units of its error, and then the target. K is its posterior covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayesda.assessment._problem import stacked
from bayesda.density._jacobian import Product

SEED = 2**40 + 1  # a small one may be that of a simulated model, whose numbers the draws would then repeat
DRAWS = 64  # that screen the candidates, where K is not formed; each variance is then known to about a fifth
_LEAST_SHARE = 1 - 3 * np.sqrt(2 / DRAWS)  # of a variance from the draws, below which the true one seldom lies
_TARGET_PROBES = 64  # random sums that stand for a larger target in that screening
_EXAMINED = 16  # the most new candidates whose exact gains are found for each choice


def _root(covariance: np.ndarray) -> np.ndarray:
    """Return F, with as few columns as will do, for which F Fᵀ is the covariance."""
    sd = np.sqrt(np.diag(covariance).clip(1e-300))
    upper, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance / sd / sd[:, None])
    return sd[:, None] * np.triu(upper)[: max(rank, 1), np.argsort(order)].T


def exact_root(product: Product, size: int) -> np.ndarray:
    """Return a root of the covariance by which `product` multiplies."""
    return _root(stacked(product, range(size), size))


class Gain(NamedTuple):
    information: float  # in nats
    reduction: float  # of the target's variance, summed over its elements
    update: np.ndarray  # U, where K becomes K - U Uᵀ
    factor: np.ndarray  # the lower Cholesky factor of the innovations' covariance


@dataclass
class Design:
    """It starts from a `root` of K, or from draws over the root of their number, with K's exact `product`."""

    sets: Sequence[np.ndarray]
    count: int  # of the candidates
    root: np.ndarray
    product: Product | None = None

    def __post_init__(self) -> None:
        self.taken, self._updates = list[int](), np.zeros((0, len(self.root)))
        self._columns = dict[int, np.ndarray]()
        sizes = np.array([len(own) for own in self.sets])
        alike = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
        self._batches = [(numbers, np.array([self.sets[number] for number in numbers.tolist()])) for numbers in alike]
        target = self.root[self.count :]
        self._is_target_probed = self.product is not None and len(target) > _TARGET_PROBES
        if self._is_target_probed:
            signs = np.random.default_rng(SEED).choice([-1, 1], (len(target), _TARGET_PROBES))
            self._probes = signs / np.sqrt(_TARGET_PROBES)
        else:
            self._probes = np.linalg.qr(target)[0] if len(target) > target.shape[1] else np.eye(len(target))
        if self.product is None:
            self._with_target = self.root @ (target.T @ self._probes)
        else:
            padded = np.vstack([np.zeros((self.count, self._probes.shape[1])), self._probes])
            self._with_target = np.reshape([self.product(own) for own in padded.T], (-1, len(self.root))).T

    @property
    def has_target(self) -> bool:
        return len(self.root) > self.count

    @property
    def target_variance(self) -> float:
        """Summed over its elements."""
        if self._is_target_probed:
            return float((self.root[self.count :] ** 2).sum())
        return float((self._with_target[self.count :] * self._probes).sum())

    def screened(self, variance_share: float = 1.0) -> np.ndarray:
        """Return every set's gain by the root, with the candidates' variances taken at this share of what it says."""
        gains = np.zeros(len(self.sets))
        for numbers, members in self._batches:
            if members.shape[1] == 1:
                variances = variance_share * np.einsum("ij,ij->i", self.root, self.root)[members[:, 0]]
                squares = np.einsum("ij,ij->i", self._with_target, self._with_target)[members[:, 0]]
                gains[numbers] = squares / (1 + variances) if self.has_target else np.log1p(variances) / 2
                continue
            rows = self.root[members]
            innovations = variance_share * (rows @ rows.mT) + np.eye(members.shape[1])
            if self.has_target:
                cross = self._with_target[members]
                gains[numbers] = (cross * np.linalg.solve(innovations, cross)).sum(axis=(1, 2))
            else:
                gains[numbers] = np.linalg.slogdet(innovations)[1] / 2
        return gains

    def gain(self, number: int) -> Gain:
        members = self.sets[number]
        if self.product is None:
            columns = self.root @ self.root[members].T
        else:
            if number not in self._columns:
                units = (np.eye(1, len(self.root), member)[0] for member in members)
                self._columns[number] = np.column_stack([self.product(unit) for unit in units])
            columns = self._columns[number] - self._updates.T @ self._updates[:, members]
        factor = np.linalg.cholesky(columns[members] + np.eye(members.size))
        update = np.dot(columns, np.linalg.inv(factor).T)
        return Gain(np.log(np.diag(factor)).sum(), (update[self.count :] ** 2).sum(), update, factor)

    def best(self) -> tuple[int, Gain]:
        """Find the exact gains of the sets that look best, until none that is left could well be better."""
        has_bound = self.product is None or (self.has_target and not self._is_target_probed)
        hopes = self.screened(_LEAST_SHARE if has_bound and self.product is not None else 1.0)
        hopes[self.taken] = -np.inf
        order = np.argsort(-hopes, kind="stable")[: len(self.sets) - len(self.taken)].tolist()
        best, spent = (order[0], self.gain(order[0])), 0.0
        for number in order[1:]:
            spent += 0 if number in self._columns else np.sqrt(self.sets[number].size)  # large sets are screened better
            if spent > _EXAMINED or (has_bound and hopes[number] <= self._worth(best[1])):
                break
            best = max(best, (number, self.gain(number)), key=lambda pair: self._worth(pair[1]))
        return best

    def _worth(self, gain: Gain) -> float:
        return gain.reduction if self.has_target else gain.information

    def take(self, number: int, gain: Gain) -> None:
        """Update the root as a square-root filter does, which serves draws too."""
        members, size = self.sets[number], len(gain.factor)
        self.root -= np.dot(gain.update, np.linalg.solve(gain.factor + np.eye(size), self.root[members]))
        self._with_target -= np.dot(gain.update, gain.update[self.count :].T @ self._probes)
        self._updates = np.vstack([self._updates, gain.update.T])
        self.taken.append(number)
