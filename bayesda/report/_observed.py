"""Where a field was observed."""

import numpy as np
from pytensor.graph.traversal import ancestors

from bayesda.density._density import Density
from bayesda.density._prediction import Draws, evaluate_on_draws
from bayesda.terms._interpolating import tagged


def observed_places(density: Density, name: str, shape: tuple[int, ...], draws: Draws) -> np.ndarray:
    """Return the fractional rows and columns at which `observe` read this field, or others made of it on its grid.

    Positions that are unknowns are given by their mean over the draws.
    """
    model, found = density.graph.model, [np.zeros((2, 0))]
    for rv in model.observed_RVs:
        if len(shape) < 2 or model[name] not in ancestors([rv]):
            continue
        for tensor in tagged([rv], "places"):
            places = tensor.tag.places
            if places.shape == shape[-2:] and places.positions is not None:
                found.append(places.positions)
            elif places.shape == shape[-2:]:
                found.append(evaluate_on_draws(density, [tensor], draws)[0].mean(axis=0))
    return np.unique(np.hstack(found), axis=1)
