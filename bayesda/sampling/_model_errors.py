"""New model errors for a forecast, drawn from their prior beyond the last time of a step `Forcing`."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from bayesda._compat import axis_and_operands, plain
from bayesda.density._density import Density
from bayesda.density._prediction import Draws, evaluate_on_draws, predictive_draws
from bayesda.errors import InputError, warn
from bayesda.forward._integrator import Integrator
from bayesda.forward._members._population import Population
from bayesda.forward._trace import Knots
from bayesda.kernels._graphs import shape_of

_NAME = "model_error"
_FEWEST_OF_A_NOISE = 10  # values of a Forcing in params; with fewer, it is a parameter that changes a few times
_TRIALS, _SURE = 200, 5.0  # redraws that tell whether errors are independent and alike, and the standard errors allowed


@dataclass(frozen=True)
class Renewed:
    """A run with further model errors, whose input u reads the `extra` values, a row for each draw."""

    solver: Integrator | Population
    u: Variable
    extra: dict[Variable, np.ndarray]


def _piece_at(u: Variable, offset: int) -> Variable:
    pieces = axis_and_operands(u.owner, 0)[1]
    return pieces[np.cumsum([0, *(shape_of(piece)[0] for piece in pieces)]).searchsorted(offset, "right") - 1]


@dataclass(frozen=True)
class _Prior:
    """That of a model error's values, given each draw of the unknowns that do not vary from step to step."""

    density: Density
    values: Variable
    sources: list[Variable]
    knots: Knots
    members: int  # that each have their own values; otherwise 1

    def _by_time(self, values: np.ndarray) -> np.ndarray:
        by_member = values.reshape(len(values), self.members, len(self.knots.times), self.knots.size)
        return by_member.swapaxes(1, 2).reshape(len(values), len(self.knots.times), -1)

    def redrawn(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Return values by draw, time and element."""
        fresh = {rv: predictive_draws(self.density, rv, draws, rng) for rv in self.sources}
        own = {name: values for name, values in draws.items() if name in self.density.graph.slices}
        values = evaluate_on_draws(self.density, [self.values], own or draws, fresh)[0]
        return self._by_time(values)

    def kind(self, draws: Draws, rng: np.random.Generator) -> Literal["white", "walk", "other"]:
        """Say whether the errors are independent and alike from step to step, or else whether their changes are."""
        one = {name: np.repeat(values[:1], _TRIALS, axis=0) for name, values in draws.items()}
        try:
            values = self.redrawn(one, rng)
        except (NotImplementedError, InputError):  # an improper prior, or unknowns that were not stored
            return "other"
        if _is_white(values):
            return "white"
        return "walk" if values.shape[1] > 2 and _is_white(np.diff(values, axis=1)) else "other"

    def carried_on(self, draws: Draws, count: int, is_a_walk: bool, rng: np.random.Generator) -> np.ndarray:
        """Return so many further values for each draw."""
        parts: list[np.ndarray] = []
        while sum(part.shape[1] for part in parts) < count:
            parts.append(np.diff(self.redrawn(draws, rng), int(is_a_walk), axis=1))
        fresh = np.concatenate(parts, axis=1)[:, :count]
        if not is_a_walk:
            return fresh
        fitted = evaluate_on_draws(self.density, [self.values], draws)[0]
        return self._by_time(fitted)[:, -1:] + fresh.cumsum(axis=1)


def _is_white(values: np.ndarray) -> bool:
    """Test the signs and the sizes of draws, by ranks, whatever their tails: for a trend, and for any persistence."""
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    (trials, steps, size), scores = values.shape, []
    ranks = values.reshape(trials * steps, size).argsort(axis=0).argsort(axis=0).reshape(values.shape)
    signed = (2 * ranks + 1) / (trials * steps) - 1  # uniform on (-1, 1)
    for standard in (np.sqrt(3) * signed, np.sqrt(12) * (np.abs(signed) - 0.5)):
        for lag in (1, 2, 3)[: steps - 1]:
            scores.append((standard[:, lag:] * standard[:, :-lag]).mean(axis=(0, 1)) * np.sqrt(trials * (steps - lag)))
        half = np.sign(np.arange(steps) - (steps - 1) / 2)[:, None]
        scores += [
            standard.mean(axis=0) * np.sqrt(trials),
            (standard * half).mean(axis=(0, 1)) * np.sqrt(trials * steps),
        ]
    return max(np.abs(own).max(initial=0) for own in scores) < _SURE + np.sqrt(2 * np.log(steps * size + 1)) / 2


def _kind_to_draw(prior: _Prior, draws: Draws, choice: str, rng: np.random.Generator) -> str | None:
    """Say how a forcing gets new values, if it does, and warn where that is in doubt."""
    name, is_an_error = prior.knots.name, prior.knots.name == _NAME
    if choice == "auto" and not is_an_error and len(prior.knots.times) < _FEWEST_OF_A_NOISE:
        return None
    kind, remedy = prior.kind(draws, rng), "give its Forcing times that cover the forecast, and fit again"
    if choice == "draw" and kind == "other":
        raise InputError(
            f"{name} cannot be given new values: neither they nor their changes could be seen to be independent and "
            f'alike under its prior. Pass model_error="hold", or {remedy}.'
        )
    if choice == "draw" or (kind == "white" and is_an_error):
        return kind
    if is_an_error:
        otherwise = 'pass model_error="draw" to carry it on as a random walk' if kind == "walk" else remedy
        warn(
            "The model error keeps its last value, since its prior could not be seen to be the same and independent at "
            f'each step. If it is a bias, pass model_error="hold". Otherwise {otherwise}.'
        )
    elif kind == "white":
        warn(
            f"{name} keeps its last value, though its prior is independent at each step. If it is noise, pass "
            'model_error="draw" for new values; if it is a parameter that lasts, pass model_error="hold".'
        )
    return None


def renewed(
    density: Density, run: Apply, end: float, draws: Draws, choice: str, rng: np.random.Generator
) -> Renewed | None:
    """Return the run with new errors up to `end`. None if it needs none, or if its last ones are to be held."""
    solver, u, free = run.op.solver, run.inputs[0], density.graph.model.free_RVs
    trace, pieces, shapes, extra = solver.trace, [], [], {}
    for knots in solver.trace.forcings if choice != "hold" else ():
        if knots.linear or (count := len(knots.times)) < 2:
            continue
        step, place = (
            knots.times[-1] - knots.times[-2],
            next(p for p in trace.parameters if p.symbol.name == knots.name),
        )
        start, stride = (
            solver.inputs.sources[trace.size + place.offset]
            if isinstance(solver, Population)
            else (trace.size + place.offset, 0)
        )
        further, values = math.ceil((end - knots.times[-1]) / step - 1e-9) - 1, _piece_at(u, start)
        sources = [rv for rv in ancestors([values], free) if rv in free and math.prod(shape_of(plain(rv))) >= count]
        prior = _Prior(density, values, sources, knots, solver.member_count if stride else 1)
        if further < 1 or not sources or not (kind := _kind_to_draw(prior, draws, choice, rng)):
            continue
        fresh = prior.carried_on(draws, further, kind == "walk", rng).reshape(-1, further, prior.members, knots.size)
        added, length = (
            pt.tensor(dtype="float64", shape=(prior.members, further * knots.size)),
            (count + further) * knots.size,
        )
        extra[added] = fresh.swapaxes(1, 2).reshape(len(fresh), prior.members, -1)
        pieces.append(pt.concatenate([values.reshape((prior.members, -1)), added], axis=1).ravel())
        shapes.append((prior.members, length) if stride else (length,))
        longer = replace(knots, times=(*knots.times, *(knots.times[-1] + step * np.arange(1, further + 1))))
        moved = replace(place, offset=trace.parameter_size)
        trace = replace(
            trace,
            parameters=tuple(moved if own is place else own for own in trace.parameters),
            parameter_size=trace.parameter_size + length,
            forcings=tuple(longer if own is knots else own for own in trace.forcings),
        )
    if not extra:
        return None
    if not isinstance(solver, Population):
        return Renewed(Integrator(trace, solver.method, solver.label), pt.concatenate([u, *pieces]), extra)
    inputs, events = solver.inputs, sum(map(math.prod, solver.inputs.shapes))  # members' own events come last
    population = Population(
        Integrator(trace, solver.integrator.method, solver.label), [*inputs.shapes, *shapes], inputs.own_counts
    )
    return Renewed(population, pt.concatenate([u[:events], *pieces, u[events:]]), extra)
