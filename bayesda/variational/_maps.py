"""What an analysis can add to its dataset: increments, standard deviations and the trajectory."""

from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from bayesda.density._datasets import Coords, Layout
from bayesda.density._density import Density
from bayesda.errors import InputError, NumericalError
from bayesda.forward._arguments import as_numbers
from bayesda.forward._integrator import runs_behind
from bayesda.terms._dates import Calendar, as_dates, times_of
from bayesda.terms._labels import holder_of, labels_of


def backgrounds(density: Density, x: np.ndarray) -> dict[str, np.ndarray]:
    """Return each `Background`, and each other prior with a known centre, at that centre; the rest are as at `x`."""
    graph, found = density.graph, {}
    for term, name in zip(graph.priors, graph.headline_names, strict=True):
        if term.standard:
            centred = x.copy()
            centred[graph.slices[term.name]] = 0
            found[name] = density.variables(centred[None])[name][0]
    return found


def described(field: xr.DataArray, values: np.ndarray, what: str, modifier: str | None = None) -> xr.DataArray:
    """Lay out a quantity that has the units and the land of `field`. `modifier` is CF's, for its standard name."""
    attrs = {key: field.attrs[key] for key in ("units",) if key in field.attrs}
    attrs["long_name"] = f"{what} of {field.attrs.get('long_name', field.name)}"
    if modifier and "standard_name" in field.attrs:
        attrs["standard_name"] = f"{field.attrs['standard_name']} {modifier}"
    return xr.DataArray(np.where(field.isnull(), np.nan, values), field.coords, field.dims, attrs=attrs)


def add_trajectories(layout: Layout, density: Density, x: np.ndarray, times: Any, coords: Coords) -> None:
    """Add each run of the model at `x`, at its own times if `times` is True."""
    model = density.graph.model
    runs = runs_behind([*model.basic_RVs, *model.deterministics, *model.potentials])
    if not runs:
        raise InputError(
            "The model has no run of an ODE or a Discrete system, so it has no trajectory to add. "
            "A Trajectory is in the result already, under its own name."
        )
    for number, run in enumerate(runs):
        (labels,) = labels_of([holder_of(model, run.outputs[0])], model, coords, density.fixed_value)
        path: Variable = run.outputs[0]
        if times is not True:
            start, *own = density.fixed_value(run.inputs[1])
            calendar, dates = Calendar.of(np.array(own), labels.axis(0)), as_dates(times)
            numbers = np.atleast_1d(as_numbers(times, "trajectory")) if dates is None else times_of(dates, calendar)
            path = run.op.solver.apply(run.inputs[0], np.append(start, numbers))
            labels = labels.at_times(0, numbers if calendar is None else calendar.dates(numbers))
        values = density.variables(x[None], [path])[path][0]
        if np.isinf(values).any():
            raise NumericalError("The analysis overflows before the trajectory's last time. Ask for earlier times.")
        layout.add("trajectory" if len(runs) == 1 else f"trajectory_{number}", values, labels)
