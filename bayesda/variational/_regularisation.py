"""`choose_weight`: the weight of a penalty, from the data."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from scipy.optimize import brentq

from bayesda._checks import require_choice, require_positive
from bayesda.density._density import Density
from bayesda.density._linearisation import LeastSquares
from bayesda.density._starts import find_starts
from bayesda.errors import InputError, NumericalError, warn
from bayesda.terms._penalty import adjustable_weight
from bayesda.variational._analysis import Analysis
from bayesda.variational._find_map import checked
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._result import Limits, Minimum
from bayesda.variational._search import Search

_LIMITS = Limits(100, 1000, tolerance=1e-4)
_POINTS_A_DECADE = 4


@dataclass(frozen=True)
class WeightChoice:
    """A chosen weight.

    Attributes
    ----------
    weight : float
    analysis : Analysis
        At that weight.
    curve : pandas.DataFrame
        For each weight tried: the `misfit` 2 Jo, the `norm` of the penalised residual, and `converged`.
    """

    weight: float
    analysis: Analysis
    curve: pd.DataFrame


def _corner(curve: pd.DataFrame) -> float:
    """The weight at which log norm against log misfit bends most sharply towards the origin."""
    x, y, t = 0.5 * np.log(curve["misfit"].to_numpy()), np.log(curve["norm"].to_numpy()), np.log(curve.index)
    dx, dy = np.gradient(x, t), np.gradient(y, t)
    speed = np.hypot(dx, dy)
    # Where the points crowd together, the curvature is that of rounding errors.
    bend = (
        np.where(speed > 1e-3 * speed.max(), dx * np.gradient(dy, t) - dy * np.gradient(dx, t), 0)
        / speed.clip(1e-99) ** 3
    )
    if bend[1:-1].max() <= 0:
        raise NumericalError('The L-curve has no corner within bounds. Widen them, or use rule="morozov".')
    return float(curve.index[1 + bend[1:-1].argmax()])


def choose_weight(
    penalty: str,
    model: pm.Model | None = None,
    *,
    rule: str = "morozov",
    bounds: tuple[float, float] | None = None,
    safety: float = 1.0,
) -> WeightChoice:
    """Choose the weight of a `Penalty`. The model is left as it is, and is compiled once.

    Parameters
    ----------
    penalty : str
        The penalty's name. Its weight must be one positive number.
    model : pymc.Model, optional
        It must suit ``find_map(method="incremental")``.
    rule : {"morozov", "l-curve"}
        Morozov's principle fits the observations exactly as well as their errors allow: 2 Jo is their number.
        The L-curve's corner needs no error level, and is a heuristic.
    bounds : (low, high), optional
        By default, from 1e-6 to 1e6 times the weight in the model.
    safety : float
        For Morozov: aim for this multiple of the errors. Noise may exceed its expected size, and the misfit
        then has no root, so 1.1 or so is usual with few observations.
    """
    require_choice("rule", rule, ("morozov", "l-curve"))
    density = Density.of(model, jacobian=False)
    weights = {p.name: w for p in density.graph.model.potentials if (w := adjustable_weight(p)) is not None}
    if penalty not in weights:
        raise InputError(f"{penalty!r} is not a Penalty whose weight is one number. The model has {list(weights)}.")
    given = float(density.data[weights[penalty]]) or 1.0
    low, high = bounds or (1e-6 * given, 1e6 * given)
    for name, value in {"safety": safety, "the lower bound": low, "the upper bound less the lower": high - low}.items():
        require_positive(name, value)
    starts = find_starts(density, 1, np.random.default_rng(0))
    solved: dict[float, tuple[Density, Minimum]] = {}
    rows = {}

    @functools.cache
    def excess(log_weight: float) -> float:
        """The log of the misfit over its target; each search starts from that of the nearest weight."""
        weight = float(np.exp(log_weight))
        own = density.with_data({weights[penalty]: weight})
        problem = LeastSquares(own)
        nearest = min(solved, key=lambda other: abs(np.log(other) - log_weight)) if solved else None
        minimum = gauss_newton(problem, starts.points[0] if nearest is None else solved[nearest][1].x, _LIMITS)
        linear = problem(minimum.x)
        assert linear is not None
        misfit, norm = 2 * linear.costs[1], np.linalg.norm(problem.by_term(linear.residual)[penalty]) / weight**0.5
        solved[weight], rows[weight] = (own, minimum), (misfit, norm, minimum.converged)
        return float(np.log(misfit / (safety**2 * max(1, int(np.sum(linear.kinds == 1))))))

    def curve() -> pd.DataFrame:
        table = pd.DataFrame.from_dict(rows, "index", columns=["misfit", "norm", "converged"])
        return table.sort_index().rename_axis("weight")

    steps = int(np.log10(high / low) * (_POINTS_A_DECADE if rule == "l-curve" else 1)) + 1
    grid = np.linspace(np.log(high), np.log(low), max(steps, 5))
    if rule == "l-curve":
        for log_weight in grid:
            excess(log_weight)
        weight = _corner(curve())
    else:
        below = next((i for i, log_weight in enumerate(grid) if excess(log_weight) < 0), None)
        if not below:
            cause = (
                "even the largest weight fits within the errors" if below == 0 else "no weight fits within the errors"
            )
            raise NumericalError(
                f"Between {low:g} and {high:g}, {cause}. Check the observations' sd, or change bounds or safety."
            )
        excess(root := brentq(excess, grid[below], grid[below - 1], xtol=1e-4))
        weight = float(np.exp(root))
    own, minimum = solved[weight]
    if minimum.converged and not curve()["converged"].all():
        warn("The minimisation did not converge at some weights, which curve marks. Narrow bounds to leave them out.")
    found = Search(own, "incremental", [minimum], starts, [minimum])
    return WeightChoice(weight, checked(Analysis(found), _LIMITS.iterations), curve())
