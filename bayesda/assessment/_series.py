"""Which values belong to one series in time, where `observe` was not told. The baselines need it to be fair."""

import numpy as np
import pandas as pd
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs

from bayesda.assessment._groups import Observed
from bayesda.density._density import Density
from bayesda.errors import warn
from bayesda.forward._members._population import Population
from bayesda.kernels._ops import forward_nodes

TIMES = ("time", "t", "step", "day", "hour", "year", "date")  # names of an axis
_SELDOM = 1 / 3  # of rows at which the time steps back, if records follow one another; shuffled rows do at half


def labelled_times(variable: Observed) -> np.ndarray | None:
    """Return each value's rank in time, if a coordinate holds dates or is named as a time."""
    for name, own in variable.like.coords.items():
        if own.ndim == 1 and (own.dtype.kind in "Mm" or (str(name).lower() in TIMES and own.dtype.kind in "fiuO")):
            ranks = own.copy(data=pd.factorize(own.to_numpy(), sort=True)[0]).variable.set_dims(variable.like.sizes)
            return ranks.to_numpy()[variable.places >= 0]
    return None


def _across_time(is_there: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Number the places along all axes but that of time, which is the one whose lines have the most distinct times."""
    indices, counts, choices = np.nonzero(np.atleast_1d(is_there)), [], []
    for axis in range(len(indices)):
        others = [0 * own if number == axis else own for number, own in enumerate(indices)]
        choices.append(np.ravel_multi_index(others, np.atleast_1d(is_there).shape))
        counts.append(len(pd.MultiIndex.from_arrays([choices[-1], times]).unique()) - np.unique(choices[-1]).size)
    return np.unique(choices[int(np.argmax(counts))], return_inverse=True)[1]


def _labels_of_rows(density: Density, variable: Observed) -> list[np.ndarray]:
    """Return all that may name each value's series: coordinates, the members of an `each`, and the model's indices."""
    is_there, rv = np.atleast_1d(variable.places >= 0), variable.block.term.variable
    parameters = graph_inputs(rv.owner.inputs)
    values = [density.data.get(own, own.data if isinstance(own, Constant) else None) for own in parameters]
    by_row = [own for own in values if isinstance(own, np.ndarray) and own.dtype.kind in "iub"]
    for run in forward_nodes([rv]):
        if isinstance(run.op.solver, Population):
            by_row.append(run.op.solver.owners(density.fixed_value(run.inputs[1]))[0])
    rows = np.nonzero(is_there)[0]
    labels = [own[rows] for own in by_row if own.shape == is_there.shape[:1]]
    labels += [own for own in by_row if own.shape == rows.shape != is_there.shape[:1]]
    coords = [own.variable.set_dims(variable.like.sizes).to_numpy() for own in variable.like.coords.values()]
    return labels + [np.atleast_1d(own)[is_there] for own in coords]


def series_of(density: Density, variable: Observed, times: np.ndarray) -> np.ndarray:
    """Number the series, so that none has two values at one time. The order of the rows is the last resort."""
    table = pd.DataFrame({"series": _across_time(variable.places >= 0, times), "time": times})
    if not table.duplicated().any():
        return table["series"].to_numpy()

    def split_by(labels: np.ndarray | pd.Series) -> np.ndarray:
        return table.assign(own=labels).groupby(["series", "own"], dropna=False).ngroup().to_numpy()

    splits = [own for own in map(split_by, _labels_of_rows(density, variable)) if own.max() < own.size / 2]
    if splits := [own for own in splits if not table.assign(series=own).duplicated().any()]:
        return min(splits, key=np.max)
    steps_back, at_one_time = table.groupby("series")["time"].diff() < 0, table.groupby(["series", "time"])
    if 0 < steps_back.mean() < _SELDOM:
        return split_by(steps_back.cumsum())
    if steps_back.any() or at_one_time.size().nunique() > 1:
        warn(
            f"{variable.name!r} has several values at one time, and nothing says which belong to one series. So the "
            "last value may be too weak a baseline. Give observe a DataArray with a coordinate for the series."
        )
    return split_by(at_one_time.cumcount())
