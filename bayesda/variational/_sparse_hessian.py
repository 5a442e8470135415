"""Finding that a lower level's Hessian is sparse, and measuring it by a few differences of the gradient."""

import functools
from collections.abc import Callable

import numpy as np

from bayesda._heuristics import LARGEST_MEMBER, LEAST_FOR_RICCATI
from bayesda.density._compiled import lower_groups
from bayesda.density._density import Density, Objective
from bayesda.density._pattern import Pattern, dependence, pattern_of
from bayesda.density._shooting import Shooting
from bayesda.kernels._graphs import building_graphs
from bayesda.variational._laplace import hessian_product
from bayesda.variational._riccati import RiccatiHessian, Stages
from bayesda.variational._sparse_factor import Factoriser, SparsePrecision


class DirectHessian:
    """One thread uses it. Its differences are on the scale of the last Hessian's widths, times `reach`."""

    def __init__(self, density: Density, scale: np.ndarray, pattern: Pattern) -> None:
        self.pattern, self._factorise, self._objective = (
            pattern,
            Factoriser(pattern, scale[pattern.places]),
            Objective(density),
        )
        self._scale, self._widths = scale, np.zeros(0)

    @property
    def description(self) -> str:
        sizes = self.pattern.member_sizes
        if sizes.size > 1:
            return f"as {sizes.size} independent members of up to {sizes.max()} unknowns"
        return f"by their sparse Hessian, which has {self.pattern.rows.size:,} entries"

    def __call__(self, x: np.ndarray, reach: float = 1.0) -> SparsePrecision:
        product = functools.partial(hessian_product, self._objective, x)
        for _ in range(1 if self._widths.size else 2):
            widths = reach * self._widths if self._widths.size else 0.1 * self._scale[self.pattern.places]
            precision = self._factorise(self.pattern.entries(product, widths, x.size))
            self._widths = precision.widths
        return precision


SparseHessian = DirectHessian | RiccatiHessian


def hessian_pattern(density: Density, places: np.ndarray) -> Pattern | None:
    """Read it from the loops of the compiled gradient. Return None if it is not sparse."""
    graph = density.graph
    with building_graphs():
        coordinates = dict(zip(graph.coordinates, graph.shapes, strict=True))
        procedure = lower_groups([coordinates, density.data_group], [graph.gradient], density.data).procedure
    if (found := dependence(procedure, places)) is None:
        return None
    fullest = np.diff(found[places].indptr).max()
    if graph.mask(lambda term: term.standard)[places].all() and fullest > max(LARGEST_MEMBER, places.size / 2):
        return None  # a field, whose data's part may have a low rank
    return pattern_of(found[places][:, places], places)


def _structure(density: Density, scale: np.ndarray, is_lower: np.ndarray, x: np.ndarray) -> Pattern | Stages | None:
    if (pattern := hessian_pattern(density, np.flatnonzero(is_lower))) is not None:
        return pattern
    return _stages(density, scale, is_lower, x) if is_lower.sum() >= LEAST_FOR_RICCATI else None


def riccati_hessian(density: Density, scale: np.ndarray, is_lower: np.ndarray, x: np.ndarray) -> RiccatiHessian | None:
    """Return one however short the record is, if the model has that form."""
    stages = _stages(density, scale, is_lower, x)
    return None if stages is None else RiccatiHessian(density, scale, is_lower, stages)


def _stages(density: Density, scale: np.ndarray, is_lower: np.ndarray, x: np.ndarray) -> Stages | None:
    if (shooting := Shooting.of(density, is_lower)) is None:
        return None
    stages = Stages.of(shooting, is_lower)
    nearby = x + 0.01 * scale * np.random.default_rng(0).normal(size=x.size)
    return stages if stages and RiccatiHessian(density, scale, is_lower, stages).agrees(nearby) else None


def sparse_hessian(
    density: Density, scale: np.ndarray, is_lower: np.ndarray, x: np.ndarray
) -> Callable[[], SparseHessian] | None:
    """Return what makes one for each thread, or None if it is not sparse. The cost must be finite at x."""
    key, kernel, known = ("sparse", is_lower.tobytes()), density.gradient_kernel, density.structure.derivatives
    if key not in known or known[key][0] is not kernel:  # data that serve as indices give another kernel
        known[key] = kernel, _structure(density, scale, is_lower, x)
    found = known[key][1]
    if isinstance(found, Stages):
        return functools.partial(RiccatiHessian, density, scale, is_lower, found)
    return found and functools.partial(DirectHessian, density, scale, found)
