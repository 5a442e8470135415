"""Reading the draws back out of a result."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesda._compat import groups_of
from bayesda.errors import InputError


def element_labels(name: str, draws: xr.DataArray) -> list[str]:
    """``name[label, ...]`` for each element, in C order."""
    coordinates = [draws[dim].to_numpy() for dim in draws.dims if dim not in ("chain", "draw")]
    axes = [[str(v).removesuffix(".0") if axis.dtype.kind == "f" else str(v) for v in axis] for axis in coordinates]
    return [f"{name}[{', '.join(index)}]" if axes else name for index in itertools.product(*axes)]


def stored_draws(posterior: Any, names: Sequence[str] | None = None) -> dict[str, xr.DataArray]:
    """The draws of those of `names` that the result holds, or of all, with chain and draw as the first axes."""
    try:
        dataset = posterior if isinstance(posterior, xr.Dataset) else groups_of(posterior)["posterior"]
    except (AttributeError, KeyError):
        raise InputError(
            f"Expected what sample returns, with a posterior group; got {type(posterior).__name__}."
        ) from None
    return {name: dataset[name].transpose("chain", "draw", ...) for name in names or dataset if name in dataset}


def pooled_draws(posterior: Any, names: Sequence[str], most: int) -> dict[str, np.ndarray]:
    """Up to `most` evenly spaced draws of all chains together, with the draw as the first axis."""
    stored = stored_draws(posterior, names)
    if not stored:
        raise InputError(f"The posterior holds none of {list(names)}. Is it of this model?")
    pooled = {name: draws.to_numpy().reshape(-1, *draws.shape[2:]) for name, draws in stored.items()}
    total = len(next(iter(pooled.values())))
    chosen = np.linspace(0, total - 1, min(most, total)).astype(int)
    return {name: draws[chosen] for name, draws in pooled.items()}
