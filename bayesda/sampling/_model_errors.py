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


def renewed(
    density: Density, run: Apply, end: float, draws: Draws, choice: str, rng: np.random.Generator
) -> Renewed | None:
    """Return the run with new errors up to `end`. None if it needs none, or if its last one is to be held."""
    solver, u = run.op.solver, run.inputs[0]
    knots = next((own for own in solver.trace.forcings if own.name == _NAME), None)
    if choice == "hold" or knots is None or knots.linear or len(knots.times) < 2:
        return None
    trace, count, step = solver.trace, len(knots.times), knots.times[-1] - knots.times[-2]
    further = math.ceil((end - knots.times[-1]) / step - 1e-9) - 1
    (place,) = (parameter for parameter in trace.parameters if parameter.symbol.name == _NAME)
    values, free = _piece_at(u, trace.size + place.offset), density.graph.model.free_RVs
    sources = [rv for rv in ancestors([values], free) if rv in free and math.prod(shape_of(plain(rv))) >= count]
    if further < 1 or not sources:
        return None
    prior = _Prior(density, values, sources, knots)
    try:
        is_white = choice == "draw" or prior.is_white(draws, rng)
    except (NotImplementedError, InputError):  # an improper prior, or unknowns that were not stored
        is_white = False
    if not is_white:
        warn(
            "The model error keeps its last value, since its prior could not be seen to be the same and independent at "
            'each step. If it is a bias, pass model_error="hold". Otherwise give its Forcing times that cover the '
            'forecast, and fit again; or pass model_error="draw" to go on with new draws of the whole series.'
        )
        return None
    fresh = np.concatenate([prior.redrawn(draws, rng) for _ in range(-(-further // count))], axis=1)[:, :further]
    added = pt.tensor(dtype="float64", shape=(further * knots.size,))
    longer = replace(knots, times=(*knots.times, *(knots.times[-1] + step * np.arange(1, further + 1))))
    trace = replace(
        trace,
        parameters=tuple(
            replace(own, offset=trace.parameter_size) if own is place else own for own in trace.parameters
        ),
        parameter_size=trace.parameter_size + len(longer.times) * knots.size,
        forcings=tuple(longer if own is knots else own for own in trace.forcings),
    )
    extra = {added: fresh.reshape(len(fresh), -1)}
    return Renewed(Integrator(trace, solver.method, solver.label), pt.concatenate([u, values, added]), extra)
