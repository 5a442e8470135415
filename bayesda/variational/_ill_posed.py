"""Words for the directions in which a cost has no curvature, in the user's own variables and labels."""

import numpy as np
import scipy.linalg

from bayesda.density._datasets import to_array
from bayesda.density._density import Density
from bayesda.density._draws import element_labels

_MOST_COMBINATIONS, _MOST_ELEMENTS = 4, 6  # that are named
_NO_PART = 0.01  # of a combination's largest element, in the priors' standard deviations
_STEP = 1e-4  # likewise, of differences


def _simplest(directions: np.ndarray) -> np.ndarray:
    """Return rows that span the same space as these columns, each with one element that no other moves."""
    leading = np.sort(scipy.linalg.qr(directions.T, mode="r", pivoting=True)[1][: directions.shape[1]])
    rows = np.linalg.solve(directions[leading].T, directions.T)
    return np.where(np.abs(rows) > _NO_PART * np.abs(rows).max(axis=1, keepdims=True), rows, 0)


def _changes(density: Density, x: np.ndarray, direction: np.ndarray) -> list[tuple[str, float, float]]:
    """Return the label, the value and the slope of each element that a direction moves."""
    graph, found = density.graph, list[tuple[str, float, float]]()
    values = density.variables(x + _STEP * np.array([direction, -direction]), graph.headline_names)
    for name, own in zip(graph.slices, graph.headline_names, strict=True):
        if not direction[graph.slices[name]].any():
            continue
        ahead, behind = values[own]
        slopes, labels = np.ravel(ahead - behind) / (2 * _STEP), element_labels(own, to_array(density, own, ahead))
        is_moved = direction[graph.slices[name]] != 0 if graph.is_elementwise(own) else slopes != 0
        is_moved = is_moved if is_moved.any() else np.ones(slopes.size, bool)  # on a bound, where nothing moves
        found += [(labels[i], np.ravel(ahead)[i], slopes[i]) for i in np.flatnonzero(is_moved)]
    return found


def _in_words(changes: list[tuple[str, float, float]]) -> str:
    labels, values, slopes = map(np.array, zip(*changes, strict=True))
    more = f", and {len(labels) - _MOST_ELEMENTS} more" if len(labels) > _MOST_ELEMENTS else ""
    if len(labels) == 1 or not slopes[0]:
        return f"{', '.join(labels[:_MOST_ELEMENTS])}{more}{' alone' * (len(labels) == 1)}"
    steps, shares = slopes / slopes[0], slopes / np.where(values, values, np.nan)
    shares = shares / shares[0]

    def is_whole(numbers: np.ndarray) -> bool:
        return bool(np.allclose(numbers, np.round(2 * numbers) / 2, atol=5e-3) and (np.abs(numbers) > 0.1).all())

    is_relative = is_whole(shares) and not is_whole(steps)  # as in a product or a ratio
    sizes = shares if is_relative else steps
    words = ", ".join(
        f"{label} {size:+.3g}{'%' * is_relative}" for label, size in zip(labels[:_MOST_ELEMENTS], sizes, strict=False)
    )
    if len(labels) == 2 and np.isclose(abs(sizes[1]), 1, atol=5e-3):
        sign = ("*/" if is_relative else "+-")[int(sizes[1] > 0)]
        return f"{words} (which keeps {labels[0]} {sign} {labels[1]})"
    return words + more


def free_combinations(density: Density, x: np.ndarray, directions: np.ndarray, scale: np.ndarray) -> str:
    """Say in a sentence which moves leave the cost as it is. They are the columns of `directions`."""
    with np.errstate(all="ignore"):
        rows = _simplest(directions / scale[:, None])
        rows = scale * rows / np.abs(rows).max(axis=1, keepdims=True)
        named = [_in_words(_changes(density, x, row)) for row in rows[:_MOST_COMBINATIONS]]
    more = f"; and {len(rows) - len(named)} more" if len(rows) > len(named) else ""
    return f"The free {'moves are' if len(rows) > 1 else 'move is'}: {'; '.join(named)}{more}."
