"""A cycle's results as a dataset."""

from typing import Any

import numpy as np
import xarray as xr

from bayesda.cycling._estimate import Estimate
from bayesda.cycling._method import Method
from bayesda.cycling._record import Timetable
from bayesda.errors import warn

_FIELDS = ("initial", "analysis", "background", "spread")
RESERVED = {
    *_FIELDS,
    *("time", "start", "member", "ensemble", "cost", "converged", "observations"),
    *("innovation_mean", "innovation_rms", "residual_rms", "desroziers"),
}
_RECENT = 20  # windows
_LOST = 2.5  # the innovations' size over what the ensemble's spread and the observations' errors would give


def shapes_of(method: Method) -> dict[str, tuple[int, ...]]:
    """Of one window's results that are not single numbers."""
    parameters = dict.fromkeys(("learnt", "learnt_sd"), method.learnt.sd.shape)
    return dict.fromkeys(_FIELDS, method.background.shape) | parameters


def _warn_of_trouble(result: xr.Dataset) -> None:
    if failures := int((~result["converged"]).sum()):
        warn(
            f"{failures} of {result.sizes['time']} windows did not converge; `converged` marks them. Raise "
            "max_iterations or inner_iterations, or shorten the window."
        )
    recent = result[["cost", "observations"]].isel(time=slice(-_RECENT, None)).sum()
    if (
        "spread" in result
        and recent["observations"] > 2 * _RECENT
        and 2 * recent["cost"] > _LOST**2 * recent["observations"]
    ):
        warn(
            "The ensemble seems to have lost the truth: its last innovations are far larger than its spread and sd "
            "allow. Raise inflation or members, or add localization or model_error_cov."
        )


def as_dataset(results: dict[str, Any], method: Method, last: Estimate, timetable: Timetable, like: Any) -> xr.Dataset:
    shape = method.background.shape
    labelled = like is not None and like.shape == shape
    dims = like.dims if labelled else tuple(f"state_dim_{axis}" for axis in range(len(shape)))
    starts = timetable.start(np.arange(len(results["cost"])))
    coords = {name: c for name, c in like.coords.items() if c.ndim} if labelled else {}
    variables: dict[str, Any] = {}

    def add_parameters(along: str, values: np.ndarray, suffix: str) -> None:
        for name, own in method.learnt.split(values).items():
            variables[name + suffix] = (along, *(f"{name}_dim_{axis}" for axis in range(own.ndim - 1))), own

    for name, values in results.items():
        if name.startswith("learnt"):
            add_parameters("time", values, name.removeprefix("learnt"))
        elif name in _FIELDS:
            variables[name] = xr.Variable(("time", *dims), values)
        else:
            variables[name] = "time", values.astype({"converged": bool, "observations": int}.get(name, float))
    if method.members:
        states, learnt = method.ensemble(last, last.time + timetable.window)
        variables["ensemble"] = ("member", *dims), states.reshape(-1, *shape)
        add_parameters("member", learnt, "_ensemble")
    result = xr.Dataset(variables, coords | {"time": starts + timetable.window, "start": ("time", starts)})
    _warn_of_trouble(result)
    return result
