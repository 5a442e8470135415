"""New model errors for a forecast, drawn from their prior beyond the last time of a step `Forcing`."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors

from bayesda._compat import axis_and_operands, plain
from bayesda.density._density import Density
from bayesda.density._prediction import Draws, evaluate_on_draws, predictive_draws
from bayesda.errors import InputError, warn
from bayesda.forward._integrator import Integrator
from bayesda.forward._trace import Knots
from bayesda.kernels._graphs import shape_of

_NAME = "model_error"
_FEWEST_OF_A_NOISE = 10  # values of a Forcing in params; with fewer, it is a parameter that changes a few times
_TRIALS, _SURE = 200, 5.0  # redraws that tell whether errors are independent and alike, and the standard errors allowed


@dataclass(frozen=True)
class Renewed:
    """A run with further model errors, whose input u reads the `extra` values, a row for each draw."""

    solver: Integrator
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

    def redrawn(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Return values by draw, time and element."""
        fresh = {rv: predictive_draws(self.density, rv, draws, rng) for rv in self.sources}
        own = {name: values for name, values in draws.items() if name in self.density.graph.slices}
        values = evaluate_on_draws(self.density, [self.values], own or draws, fresh)[0]
        return values.reshape(-1, len(self.knots.times), self.knots.size)

    def is_white(self, draws: Draws, rng: np.random.Generator) -> bool:
        """Say whether the errors of different steps are independent, and have one mean and one variance."""
        one = {name: np.repeat(values[:1], _TRIALS, axis=0) for name, values in draws.items()}
        values = self.redrawn(one, rng)
        values = values[..., np.ptp(values, axis=(0, 1)) > 0]
        ranks = values.reshape(-1, values.shape[-1]).argsort(axis=0).argsort(axis=0).reshape(values.shape)
        signed = (2 * ranks + 1) / math.prod(values.shape[:2]) - 1  # uniform on (-1, 1), whatever their tails
        together = (signed[:, 1:] * signed[:, :-1]).mean(axis=(0, 1)) * 3 * np.sqrt(signed[:, 1:, 0].size)
        means, sizes = signed.mean(axis=0) * np.sqrt(3), (np.abs(signed).mean(axis=0) - 0.5) * np.sqrt(12)
        allowed = _SURE + np.sqrt(2 * np.log(means.size + 1)) / 2
        return (
            max(np.abs(own).max(initial=0) for own in (together, *np.sqrt(_TRIALS) * np.array([means, sizes])))
            < allowed
        )


def _is_drawn(prior: _Prior, draws: Draws, choice: str, rng: np.random.Generator) -> bool:
    """Say whether a forcing gets new values, and warn where that is in doubt."""
    is_an_error = prior.knots.name == _NAME
    if choice == "draw" or not (is_an_error or len(prior.knots.times) >= _FEWEST_OF_A_NOISE):
        return choice == "draw"
    try:
        is_white = prior.is_white(draws, rng)
    except (NotImplementedError, InputError):  # an improper prior, or unknowns that were not stored
        is_white = False
    if is_an_error and not is_white:
        warn(
            "The model error keeps its last value, since its prior could not be seen to be the same and independent at "
            'each step. If it is a bias, pass model_error="hold". Otherwise give its Forcing times that cover the '
            'forecast, and fit again; or pass model_error="draw" to go on with new draws of the whole series.'
        )
    if is_white and not is_an_error:
        warn(
            f"{prior.knots.name} keeps its last value, though its prior is independent at each step. If it is noise, "
            'pass model_error="draw" for new values; if it is a parameter that lasts, pass model_error="hold".'
        )
    return is_white and is_an_error


def renewed(
    density: Density, run: Apply, end: float, draws: Draws, choice: str, rng: np.random.Generator
) -> Renewed | None:
    """Return the run with new errors up to `end`. None if it needs none, or if its last ones are to be held."""
    solver, u, free = run.op.solver, run.inputs[0], density.graph.model.free_RVs
    trace, pieces, extra = solver.trace, [u], {}
    for knots in solver.trace.forcings if choice != "hold" and isinstance(solver, Integrator) else ():
        if knots.linear or (count := len(knots.times)) < 2:
            continue
        step, place = (
            knots.times[-1] - knots.times[-2],
            next(p for p in trace.parameters if p.symbol.name == knots.name),
        )
        further, values = math.ceil((end - knots.times[-1]) / step - 1e-9) - 1, _piece_at(u, trace.size + place.offset)
        sources = [rv for rv in ancestors([values], free) if rv in free and math.prod(shape_of(plain(rv))) >= count]
        if (
            further < 1
            or not sources
            or not _is_drawn(prior := _Prior(density, values, sources, knots), draws, choice, rng)
        ):
            continue
        fresh = np.concatenate([prior.redrawn(draws, rng) for _ in range(-(-further // count))], axis=1)[:, :further]
        added = pt.tensor(dtype="float64", shape=(further * knots.size,))
        pieces, extra[added] = [*pieces, values, added], fresh.reshape(len(fresh), -1)
        longer = replace(knots, times=(*knots.times, *(knots.times[-1] + step * np.arange(1, further + 1))))
        moved = replace(place, offset=trace.parameter_size)
        trace = replace(
            trace,
            parameters=tuple(moved if own is place else own for own in trace.parameters),
            parameter_size=trace.parameter_size + len(longer.times) * knots.size,
            forcings=tuple(longer if own is knots else own for own in trace.forcings),
        )
    return Renewed(Integrator(trace, solver.method, solver.label), pt.concatenate(pieces), extra) if extra else None
