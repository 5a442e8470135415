"""What one window hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from bayesda.cycling._record import SLACK

Row = dict[str, np.ndarray | np.number | float]  # a window's results, by name
FIELDS = ("initial", "analysis", "background", "spread")  # those that have the state's shape
_FIRST_RELAXATION = 0.5


@dataclass
class Estimate:
    """At a window's start. Each array has a row for each member; in 4D-Var, the first row is the analysis itself."""

    time: float
    states: np.ndarray
    carried: np.ndarray
    fresh: np.ndarray  # the unknowns that are the window's own
    errors: dict[float, np.ndarray] = field(default_factory=dict)  # the model's, at times that are still to come
    carried_root: np.ndarray = field(default_factory=lambda: np.zeros(0))  # 4D-Var's; a vector if it is diagonal
    relaxation: float = _FIRST_RELAXATION  # the share of the lost spread that adaptive inflation gives back
    latest: np.ndarray | None = None  # the last analysis at its window's end, which persistence would keep
    ahead: np.ndarray | None = None  # the states at the next start, if they cannot be had without the window's rows

    def inputs(self, slots: int) -> np.ndarray:
        """Return a window's inputs for each member."""
        if not (slots or self.carried.size or self.fresh.size):
            return self.states
        errors = [self.errors[time] for time in sorted(self.errors)]
        unused = np.zeros((len(self.states), (slots - len(errors)) * self.states.shape[1]))
        return np.hstack([self.states, *errors, unused, self.carried, self.fresh])

    def rows(self, rows: slice) -> "Estimate":
        errors = {time: error[rows] for time, error in self.errors.items()}
        return replace(
            self, states=self.states[rows], carried=self.carried[rows], fresh=self.fresh[rows], errors=errors
        )

    def moved(self, time: float, states: np.ndarray) -> "Estimate":
        errors = {own: error for own, error in self.errors.items() if own > time + SLACK * (time - self.time)}
        return Estimate(time, states, self.carried, self.fresh, errors, self.carried_root, self.relaxation, self.latest)

    def pack(self) -> dict[str, object]:
        """Give the arrays that a checkpoint stores, under the names of its first version."""
        own = {name.replace("carried", "learnt"): value for name, value in vars(self).items() if value is not None}
        return own | {"errors": np.array(list(self.errors.values())), "error_times": list(self.errors)}

    @classmethod
    def unpack(cls, arrays: Mapping[str, np.ndarray]) -> "Estimate":
        stored = {own.name: arrays.get(own.name.replace("carried", "learnt")) for own in fields(cls)}
        given: dict = {name: v if v.ndim else float(v) for name, v in stored.items() if v is not None}
        given["errors"] = dict(zip(arrays["error_times"].tolist(), arrays["errors"], strict=True))
        given.setdefault("fresh", np.zeros((len(arrays["states"]), 0)))
        return cls(**given)
