"""The Hessian of the cost in the lower level of a hierarchy, with the upper level held.

It is kept as small blocks in some basis, and is the identity outside it. For independent members the basis is their
own unknowns, and one product gives a column of every block. For a field it is the leading eigenvectors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bayesda._heuristics import LARGEST_MEMBER
from bayesda.density._density import Objective
from bayesda.variational._eigenpairs import leading_eigenpairs

Product = Callable[[np.ndarray], np.ndarray]  # of the Hessian with a flat vector

_SHARES_MOVED = np.geomspace(0.5, 0.02, 80)
_MOST_RANK = 500
_NEGLIGIBLE = 0.03


@dataclass(frozen=True)
class Basis:
    """Either `places` in the flat vector, a row for each block and padded with `size`; or `vectors`, one a block."""

    size: int
    places: np.ndarray
    vectors: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.vectors), 1) if self.places.size == 0 else self.places.shape

    def gather(self, flat: np.ndarray) -> np.ndarray:
        return np.append(flat, 0.0)[self.places] if self.places.size else (self.vectors @ flat)[:, None]

    def scatter(self, blocks: np.ndarray) -> np.ndarray:
        """The transpose of `gather`."""
        if not self.places.size:
            return blocks[:, 0] @ self.vectors
        flat = np.zeros(self.size + 1)
        flat[self.places] = blocks
        return flat[:-1]

    def apply(self, matrices: np.ndarray, flat: np.ndarray) -> np.ndarray:
        """Each block's matrix, and the identity outside them."""
        own = self.gather(flat)
        return flat + self.scatter(np.einsum("mij,mj->mi", matrices, own) - own)

    def measure(self, product: Product, widths: np.ndarray) -> np.ndarray:
        """The Hessian's blocks, by differences on the scale of `widths`, which has the basis's shape."""
        if not self.places.size:
            pairs = zip(self.vectors, widths[:, 0], strict=True)
            return np.array([vector @ product(width * vector) / width for vector, width in pairs]).reshape(-1, 1, 1)
        identity = np.eye(self.shape[1])
        columns = [self.gather(product(self.scatter(widths * unit))) for unit in identity]
        blocks = np.stack(columns, axis=2) / widths[:, None, :] + identity * (self.places == self.size)[:, None]
        return (blocks + blocks.mT) / 2


@dataclass(frozen=True)
class Precision:
    """Each block by its eigenvalues and eigenvectors. One that is not positive counts as its size."""

    basis: Basis
    values: np.ndarray
    axes: np.ndarray
    neglected: float = 0.0

    @classmethod
    def of(cls, basis: Basis, blocks: np.ndarray, neglected: float = 0.0) -> "Precision":
        return cls(basis, *np.linalg.eigh(blocks), neglected)

    @classmethod
    def of_eigenpairs(cls, is_lower: np.ndarray, values: np.ndarray, own: np.ndarray, neglected: float) -> "Precision":
        """Make it from the eigenpairs of the data's part, whose vectors are on the lower level alone."""
        kept = np.abs(values) > 1e-7 * min(np.abs(values).max(initial=0), 1)
        vectors = np.zeros((kept.sum(), is_lower.size))
        vectors[:, is_lower] = own[kept]
        basis = Basis(is_lower.size, np.zeros((0, 1), np.int64), vectors)
        return cls.of(basis, 1 + values[kept, None, None], neglected)

    def with_values(self, values: np.ndarray) -> np.ndarray:
        return (self.axes * values[:, None, :]) @ self.axes.mT

    def power(self, exponent: float) -> np.ndarray:
        return self.with_values(np.abs(self.values).clip(1e-8) ** exponent)

    def solve(self, flat: np.ndarray) -> np.ndarray:
        return self.basis.apply(self.power(-1), flat)

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.abs(self.values).clip(1e-8)).sum())

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of each element of a block, with the others held."""
        return np.einsum("mii->mi", self.power(1)) ** -0.5

    def directions(self) -> Iterator[np.ndarray]:
        """Columns of a root of the covariance. Those of independent members are added together."""
        root, basis = self.power(-0.5), self.basis
        if basis.places.size:
            return (basis.scatter(root[:, :, column]) for column in range(basis.shape[1]))
        return (width * vector for width, vector in zip(root[:, 0, 0], basis.vectors, strict=True))


def independent_members(objective: Objective, x: np.ndarray, scale: np.ndarray) -> Basis | None:
    """The blocks of the coordinates that have a `scale`, if there are small ones.

    When some coordinates move, the gradient changes in their blocks and stays the same to the last bit in all others.
    So coordinates of one block have the same record of changes over many random moves.
    """
    lower, rng = np.flatnonzero(scale), np.random.default_rng(0)
    x = x + 0.03 * scale * rng.normal(size=x.size)
    gradient, groups = objective(x)[1], [lower]
    if lower.size > 4:
        moves = (1e-2 * scale * rng.normal(size=x.size) * (rng.random(x.size) < share) for share in _SHARES_MOVED)
        changes = np.array([objective(x + move)[1] != gradient for move in moves]).T[lower]
        labels = np.unique(np.packbits(changes, axis=1), axis=0, return_inverse=True)[1].ravel()
        groups = np.split(lower[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])
        for _ in range(3):  # a chain of neighbours has records that differ, but is one block
            chosen = rng.random(len(groups)) < 0.5
            moved = np.isin(np.arange(x.size), lower[chosen[labels]])
            if (objective(x + 1e-2 * scale * moved)[1] != gradient)[lower[~chosen[labels]]].any():
                groups = [lower]
                break
    if (longest := max(map(len, groups))) > LARGEST_MEMBER:
        return None
    places = np.array([np.pad(group, (0, longest - len(group)), constant_values=x.size) for group in groups])
    return Basis(x.size, places, np.zeros((0, x.size)))


def leading_directions(product: Product, is_lower: np.ndarray, rank: int | None) -> Precision:
    def of_the_data(own: np.ndarray) -> np.ndarray:
        length, flat = np.linalg.norm(own), np.zeros(is_lower.size)
        flat[is_lower] = own / length
        return length * product(flat)[is_lower] - own

    size = int(is_lower.sum())
    return Precision.of_eigenpairs(
        is_lower, *leading_eigenpairs(of_the_data, size, rank or _MOST_RANK, False, _NEGLIGIBLE)
    )
