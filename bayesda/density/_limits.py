"""Tensors that a result has taken too far: positions to the grid's edge or onto land, lengths beyond its range."""

import numpy as np

from bayesda.density._density import Density
from bayesda.terms._interpolating import tagged
from bayesda.terms._observe import known_values

_PRESSED = 1e-3  # of a cell: a minimiser that the edge has stopped ends far closer
_CUT = 2.5  # a margin's mean, in its sd, when the limit takes about 1% off a Gaussian


def _first_beyond(density: Density, points: np.ndarray, cells: float, sds: float) -> str | None:
    model = density.graph.model
    margins = tagged(model.observed_RVs, "limit")
    for margin, values in (density.variables(points, margins) if margins else {}).items():
        if not np.isfinite(values).all():  # the run failed, which has its own message
            continue
        spread = values.std(axis=0)
        if (beyond := np.flatnonzero(values.mean(axis=0) < cells + sds * spread)).size:
            name, place = margin.tag.limit
            known = known_values(model, model.name_for(name))
            return f"observation {beyond[0] if known is None else np.flatnonzero(known)[beyond[0]]} of {name!r} {place}"
    return None


def stray_at(density: Density, point: np.ndarray, within: float = _PRESSED) -> str | None:
    """Say which position is beyond a limit at this point, or within so many cells of one."""
    found = _first_beyond(density, point[None], within, 0)
    return found and f"the model carries {found}. Extend the grid, or drop that observation"


def cut_by_a_limit(density: Density, points: np.ndarray) -> list[str]:
    """Warn of draws that press against a limit."""
    found = _first_beyond(density, points, 0, _CUT)
    return [f"The posterior is cut off where it would carry {found}. Extend the grid, or drop that."] if found else []


def unresolved_lengths(density: Density, points: np.ndarray) -> list[str]:
    """Warn of each covariance's length whose median over these points is beyond what its grid resolves."""
    model = density.graph.model
    lengths = tagged([*model.basic_RVs, *model.potentials, *model.deterministics], "resolved")
    values = density.variables(points, lengths) if lengths else {}
    complaints = (length.tag.resolved.complaint(np.median(own)) for length, own in values.items())
    return list(dict.fromkeys(filter(None, complaints)))
