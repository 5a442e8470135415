"""What one window hands to the next."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bayesda.cycling._models import Model, Pool
from bayesda.cycling._record import SLACK, Span

Row = dict[str, Any]  # a window's results, by name


@dataclass(frozen=True)
class Estimate:
    """At a window's start. Each array has a row for each member; in 4D-Var, the first row is the analysis itself."""

    time: float
    states: np.ndarray
    learnt: np.ndarray
    errors: dict[float, np.ndarray]  # the model's, at those times in the window that are still to come
    learnt_root: np.ndarray = field(default_factory=lambda: np.zeros(0))  # 4D-Var's; a vector if it is diagonal

    def paths(self, model: Model, times: list[float], pool: Pool | None) -> dict[float, np.ndarray]:
        if not self.errors and times[-1] == self.time:
            return {self.time: self.states}
        return model.paths(self.time, times, self.states, self.learnt, self.errors, pool)

    def moved_to(self, time: float, model: Model, pool: Pool | None) -> "Estimate":
        slack = SLACK * (time - self.time)
        errors = {time if abs(own - time) <= slack else own: error for own, error in self.errors.items()}
        states = model.paths(self.time, [time], self.states, self.learnt, errors, pool)[time]
        return Estimate(
            time, states, self.learnt, {own: e for own, e in errors.items() if own > time}, self.learnt_root
        )

    def pack(self) -> dict[str, Any]:
        return vars(self) | {"errors": np.array(list(self.errors.values())), "error_times": list(self.errors)}

    @classmethod
    def unpack(cls, arrays: dict[str, np.ndarray]) -> "Estimate":
        own: dict[str, Any] = {field.name: arrays[field.name] for field in fields(cls)}
        own["errors"] = dict(zip(arrays["error_times"].tolist(), arrays["errors"], strict=True))
        return replace(cls(**own), time=float(arrays["time"]))


def innovation_statistics(span: Span, before: np.ndarray, after: np.ndarray) -> Row:
    """From the misses of the background and of the analysis, which are zero where a value is missing."""
    count = span.count
    share = 1 / count if count else np.nan
    return {
        "observations": count,
        "innovation_mean": -before.sum() * share,
        "innovation_rms": (before @ before * share) ** 0.5,
        "residual_rms": (after @ after * share) ** 0.5,
        "desroziers": before @ after * share,
    }


def misses(span: Span, paths: dict[float, np.ndarray]) -> np.ndarray:
    """A row for each member."""
    if len(span.observed) == 1:
        return span.observed[0].misses(paths[span.observed[0].time])
    nothing = np.zeros((len(paths[span.end]), 0))
    return np.concatenate([nothing, *(item.misses(paths[item.time]) for item in span.observed)], axis=1)
