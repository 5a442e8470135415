"""Fitting a `Transport` to a marginal mode, from the way the lower level's Hessian changes with the upper level."""

import functools

import numpy as np

from bayesda.density._density import Density, Objective
from bayesda.sampling._transport import Basis, Transport
from bayesda.variational._conditional import LowRankPrecision
from bayesda.variational._gaussian import Hierarchical
from bayesda.variational._laplace import hessian_product

_REACH = 0.5  # of the differences, in the upper level's standard deviations
_STEEPEST = 1.5  # a spread or a noise on the logarithmic scale has an exponent of 1


def _blocks(objective: Objective, mode: Hierarchical) -> tuple[Basis, np.ndarray]:
    """Return the members' own unknowns or a field's leading directions, and the Hessian's blocks there."""
    precision, size = mode.precision, mode.mean.size
    if isinstance(precision, LowRankPrecision):
        return Basis(size, np.zeros((0, 1), np.int64), precision.vectors), precision.values[:, None, None]
    pattern = precision.pattern
    order, sizes = np.argsort(pattern.members, kind="stable"), pattern.member_sizes
    places = np.full((sizes.size, sizes.max()), size)
    places[np.arange(sizes.max()) < sizes[:, None]] = pattern.places[order]
    widths, basis = np.ones(size + 1), Basis(size, places, np.zeros((0, size)))
    widths[pattern.places] = precision.widths
    return basis, basis.measure(functools.partial(hessian_product, objective, mode.mean), 10 * widths[places])


def _exponents(
    objective: Objective, basis: Basis, widths: np.ndarray, points: list[np.ndarray], step: float
) -> np.ndarray:
    """Return how fast the root of the data's precision grows, between two points that are two steps apart."""
    blocks = (basis.measure(functools.partial(hessian_product, objective, x), 10 * widths) for x in points)
    diagonals = [np.einsum("mii->mi", own) - 1 for own in blocks]
    usable = np.minimum(*diagonals) > 1e-9
    exponents = np.log(np.divide(diagonals[0], diagonals[1], where=usable, out=np.ones(basis.shape))) / (4 * step)
    typical = [
        np.median(column[known]) if known.any() else 0 for column, known in zip(exponents.T, usable.T, strict=True)
    ]
    return np.where(usable, exponents, typical).clip(-_STEEPEST, _STEEPEST)


def fit_transport(density: Density, mode: Hierarchical, prior_scale: np.ndarray) -> Transport:
    objective, is_lower = Objective(density), ~np.isin(np.arange(density.size), mode.upper)
    basis, blocks = _blocks(objective, mode)
    (values, axes), widths = np.linalg.eigh(blocks), np.abs(np.einsum("mii->mi", blocks)).clip(1e-8) ** -0.5
    data_precision, centre = (axes * (values - 1).clip(0)[:, None, :]) @ axes.mT, basis.gather(mode.mean)

    def times_data(vectors: np.ndarray) -> np.ndarray:
        return np.einsum("mij,mj->mi", data_precision, vectors)

    def outside(flat: np.ndarray) -> np.ndarray:
        return (flat - basis.scatter(basis.gather(flat))) * is_lower

    pull, columns = centre + times_data(centre), []
    for number, sd in enumerate(np.linalg.norm(mode.root, axis=1)):
        step = _REACH * min(sd, prior_scale[mode.upper[number]], 1.0)
        points = [mode.mean + side * step * mode.response[number] for side in (1, -1)]
        exponents, slope = _exponents(objective, basis, widths, points, step), basis.gather(mode.response[number])
        change = slope + times_data(slope + exponents * centre) + exponents * times_data(centre)
        # The pull grows as D does with a spread, and as its square with the data's precision.
        power = min((1.0, 2.0), key=lambda c: np.linalg.norm((change - c * exponents * pull) * widths))
        columns.append((exponents, power, change - power * exponents * pull))
    all_exponents, powers, pull_slopes = zip(*columns, strict=True)
    return Transport(
        mean=mode.mean,
        upper=mode.upper,
        root=mode.root,
        places=basis.places,
        vectors=basis.vectors,
        data_precision=data_precision,
        pull=pull,
        pull_slopes=np.stack(pull_slopes, axis=-1),
        exponents=np.stack(all_exponents, axis=-1),
        pull_powers=np.array(powers),
        outside=outside(mode.mean),
        outside_slopes=np.array([outside(row) for row in mode.response]),
    )
