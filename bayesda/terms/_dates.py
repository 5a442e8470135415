"""The dates that a run's times stand for, as the labels of its path give them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesda.errors import InputError

_SECOND = np.timedelta64(1, "s")


def as_dates(times: Any) -> np.ndarray | None:
    """Return `times` as a flat array of dates, or None if they are not dates."""
    values = np.atleast_1d(np.asarray(times))
    if values.dtype.kind in "US" or (values.dtype == object and pd.api.types.infer_dtype(values).startswith("date")):
        try:
            return pd.to_datetime(values).to_numpy()
        except ValueError:
            return None
    is_of_a_calendar = values.dtype == object and values.size and hasattr(values.flat[0], "calendar")
    return values if values.dtype.kind == "M" or is_of_a_calendar else None


@dataclass(frozen=True)
class Calendar:
    time: float
    date: Any  # at that time
    unit: float  # seconds

    @classmethod
    def of(cls, times: np.ndarray, labels: np.ndarray | None) -> "Calendar | None":
        """Return the one in which `labels` are the dates of `times`, if they are dates that keep step with them."""
        is_dated = labels is not None and labels.dtype.kind in "MO" and labels.shape == times.shape
        if not is_dated or (dates := as_dates(labels)) is None or not np.ptp(times):
            return None
        seconds = (dates - dates[0]).astype("m8[us]") / _SECOND
        unit = seconds[-1] / (times[-1] - times[0])
        in_step = unit > 0 and np.allclose(seconds, unit * (times - times[0]), rtol=1e-9, atol=1e-3)
        return cls(times[0], dates[0], unit) if in_step else None

    def dates(self, times: np.ndarray) -> np.ndarray:
        elapsed = np.rint(1e6 * self.unit * (times - self.time)).astype("m8[us]")
        return self.date + (elapsed if isinstance(self.date, np.datetime64) else elapsed.astype(object))


def times_of(dates: np.ndarray, calendar: Calendar | None) -> np.ndarray:
    """Return dates in a system's own time."""
    if calendar is None:
        raise InputError(
            "The times are dates, but the model's path has no dates that give its unit of time. Give numbers; or call "
            "the system with two or more times in a DataArray whose coordinate is their dates."
        )
    return calendar.time + (dates - calendar.date).astype("m8[us]") / _SECOND / calendar.unit
