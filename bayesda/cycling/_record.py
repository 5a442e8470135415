"""Observations in order of time, and which of them each window takes."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from bayesda._checks import require_feasible, require_positive
from bayesda.errors import InputError

Numbers = TypeVar("Numbers", float, np.ndarray)
SLACK = 1e-9  # of the shift; times this close are one
_ROUNDINGS = 4  # units in the last place, which a time such as a Julian day may be off besides
_MOST_SLACK = 0.01  # of the shift
_LEAST_WINDOW = 1e-4  # seconds
_ROW_IN_MEMORY, _ROW_STORED = 100, 10  # numbers' worth of a window's results, beside its fields


def precision_of(times: object) -> float:
    """Return how finely times are known, as a share of their size, from the type in which they were given."""
    dtype = np.asarray(times).dtype
    return _ROUNDINGS * float(np.finfo(dtype if dtype.kind == "f" else float).eps)


class Span(NamedTuple):
    """One window, with the rows that no earlier one has reached."""

    start: float
    end: float
    covered: float  # the end of the window before
    following: float  # the start of the next
    rows: slice
    times: np.ndarray  # of those rows


@dataclass(frozen=True)
class Timetable:
    t0: float
    window: float
    shift: float
    precision: float  # of the times, as a share of their size

    @classmethod
    def of(cls, t0: float, window: float, shift: float | None, precision: float) -> "Timetable":
        if shift is None and window == 0:
            raise InputError("With a window of 0, shift must be given: the time from one analysis to the next.")
        require_positive("window", window or 1)
        require_positive("shift", shift := window if shift is None else shift)
        return cls(float(t0), float(window), float(shift), precision)

    @property
    def adjoins(self) -> bool:
        """Whether each window starts where the one before ends."""
        return abs(self.shift - self.window) < SLACK * self.shift

    def slack(self, time: float) -> float:
        """Return how far apart two times near this one may be, and still be one."""
        rounding = self.precision * max(abs(time), abs(self.t0))
        return min(SLACK * self.shift + float(rounding), _MOST_SLACK * self.shift)

    def start(self, numbers: Numbers) -> Numbers:
        return self.t0 + numbers * self.shift

    def require_feasible(self, end: float, kept: int) -> None:
        """Refuse too many windows. `kept` is the size of a state, or 0 if a checkpoint takes the fields."""
        count = max((end - self.t0 - self.window) / self.shift, 0) + 1
        row = _ROW_IN_MEMORY + 6 * kept if kept else _ROW_STORED  # three fields, each once more as they are joined
        require_feasible(
            f"{count:.3g} windows, {self.shift:g} apart from t0 = {self.t0:g} to {end:g},",
            "Check that t0, window and shift are in the unit of times. A checkpoint keeps large results on disk.",
            floats=count * row,
            seconds=count * _LEAST_WINDOW,
        )


class Record(ABC):
    """A time on an edge belongs to the window that ends there. The first window also takes t0."""

    order: np.ndarray  # each row's place in the table as it was given
    has_values: np.ndarray  # for each row
    has_one_row_a_time = True  # so that a row at a stored time is known to be a repeat

    def __init__(self, timetable: Timetable, times: np.ndarray, kept: int) -> None:
        timetable.require_feasible(float(times[-1]), kept)
        self.timetable, slack = timetable, timetable.slack(float(times[-1]))
        self._windows = np.ceil((times - timetable.t0 - timetable.window - slack) / timetable.shift).clip(0).astype(int)
        starts = timetable.start(self._windows)
        ends, self._is_lost = starts + timetable.window, times < starts - slack
        self.times = np.where(times > ends - slack, ends, np.where(times < starts + slack, starts, times))
        self._given_times = times
        self.labels: dict[str, list[str]] = {}  # of each column of text, in the order of their codes
        self.first, self.count = int(self._windows[0]), int(self._windows[-1]) + 1

    def require_none_lost(self) -> None:
        if (lost := self._given_times[self._is_lost & self.has_values]).size:
            raise InputError(
                f"The observations at t = {lost[0]:.15g} fall between two windows, and would be lost. Make window "
                "at least as long as shift; for 3D-Var, make every time t0 plus a whole number of shifts."
            )

    @functools.cached_property
    def _edges(self) -> np.ndarray:
        return self._windows.searchsorted(np.arange(self.count + 1))

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each window."""
        return np.diff(self._edges)

    def span(self, number: int) -> Span:
        table, rows = self.timetable, slice(*self._edges[number : number + 2].tolist())
        start, following = table.start(number), table.start(number + 1)
        covered = table.start(number - 1) + table.window if number else start
        covered = start if abs(covered - start) < table.slack(start) else covered
        return Span(start, start + table.window, covered, following, rows, self.times[rows])

    def observed_times(self, span: Span) -> list[float]:
        return span.times[self.has_values[span.rows]].tolist()

    def blanks(self, span: Span) -> list[float]:
        """Return the times inside a window with no values. Even so, a model may stop at each, and gain its error."""
        return sorted(set(span.times.tolist()).difference(self.observed_times(span), (span.start, span.end)))

    def settings(self) -> dict[str, object]:
        """Return what a checkpoint stores of it."""
        return {name: getattr(self.timetable, name) for name in ("t0", "window", "shift")}

    @property
    @abstractmethod
    def most_errors(self) -> int:
        """The number of model errors that a window can hold, with those of earlier windows that reach into it."""

    @abstractmethod
    def error_intervals(self, span: Span) -> dict[float, float]:
        """Return the times at which a window adds a model error, each with the time over which it has built up."""

    @abstractmethod
    def columns(self, rows: np.ndarray | slice) -> Mapping[str, np.ndarray]:
        """Return these rows of each column but the time."""

    @abstractmethod
    def digest(self, span: Span, until: float = np.inf) -> str:
        """Return a hash of a window's observations up to a time, by which a checkpoint knows them."""
