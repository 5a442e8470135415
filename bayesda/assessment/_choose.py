"""`choose_observations`: which measurements to make next."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from bayesda._checks import numbers, require_count, require_feasible
from bayesda._workers import one_blas_thread
from bayesda.assessment._covariance import covariance_of
from bayesda.assessment._greedy import DRAWS, SEED, Design, exact_root
from bayesda.assessment._groups import paired
from bayesda.density._datasets import Layout
from bayesda.density._density import Density
from bayesda.density._jacobian import linearised
from bayesda.errors import InputError, warn
from bayesda.terms._labels import Coords, labels_of
from bayesda.variational._analysis import Analysis, coords_of, solution_of
from bayesda.variational._search import Options, choose_method, default_limits, search
from bayesda.variational._solution import Solution

_MOST_EXACT = 2500  # unknowns or candidates, whichever are fewer; each takes a product with the covariance
_MOST_EXACT_NUMBERS = 3e7  # in the root of that covariance


@dataclass(frozen=True)
class Choice:
    """The observations to make next. `choose_observations` makes it.

    Attributes
    ----------
    chosen : ndarray
        Flat indices of the candidates, or labels of their groups, best first.
    table : pandas.DataFrame
        A row for each choice: where it lies; its `gain`, given those before it, which is the fall in the target's
        variance or else the information; its `information` in nats; and the `target_sd` that is left after it. For a
        target of several elements these are the mean variance and its root.
    gain : xarray.DataArray
        What each candidate, or its group, would gain if it were the only one taken.
    order : xarray.DataArray
        In the same shape: 1 for the first choice, 2 for the second, and 0 where none falls.
    target_sd : float
        Before any is taken. NaN without a target.
    is_exact : bool
        If not, random draws screened the candidates, and gave `gain` and the sd of a target of over 64 elements.
        The gains in `table` are exact either way.
    """

    chosen: np.ndarray
    table: pd.DataFrame
    gain: xr.DataArray
    order: xr.DataArray
    target_sd: float
    is_exact: bool

    def __repr__(self) -> str:
        lines = [self.table.to_string(float_format="{:.4g}".format, max_rows=30)]
        if not np.isnan(self.target_sd):
            lines.append(f"The target's sd falls from {self.target_sd:.3g} to {self.table['target_sd'].iloc[-1]:.3g}.")
        if not self.is_exact:
            lines.append("Random draws screened the candidates, so one that is a little better may have been missed.")
        return "\n".join(lines)


def _of_the_prior(model: pm.Model) -> Solution:
    """Return the Laplace approximation of the priors in PyMC's unconstrained space, where each has a mode."""
    if model.observed_RVs:
        raise InputError("The model has observations. Pass its analysis from find_map, which takes them into account.")
    density = Density.of(model, jacobian=True)
    method = choose_method(density, "lbfgs")[0]
    found = search(
        density, method, default_limits(method), np.random.default_rng(0), Options(starts=1, progressbar=False)
    )
    return Solution(density, found.minima[0], found.starts.scale)


def _labelled(density: Density, coords: Coords, candidates: str | Variable, value: np.ndarray) -> xr.DataArray:
    """Return the candidates' values with their axes, and NaN on land."""
    model = density.graph.model
    layout = Layout(model, coords, (), ["candidate"])
    layout.add(
        "candidate", value, labels_of([density.graph.quantity(candidates)], model, coords, density.fixed_value)[0]
    )
    return layout.dataset()["candidate"].drop_attrs(deep=False)


def _sets(like: xr.DataArray, is_usable: np.ndarray, groups: ArrayLike | None) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the label of each set of candidates that are taken together, and its flat indices."""
    if groups is None:
        return np.flatnonzero(is_usable), list(np.flatnonzero(is_usable)[:, None])
    labels = pd.Series(paired(groups, like, "The groups of the candidates").ravel())[is_usable].dropna().infer_objects()
    by_label = labels.index.groupby(labels)
    return pd.Index(list(by_label), tupleize_cols=False).to_numpy(), [own.to_numpy() for own in by_label.values()]


def _design(
    solution: Solution,
    quantities: list[str | Variable],
    weights: np.ndarray,
    sets: list[np.ndarray],
    exact: bool | None,
) -> Design:
    """`quantities` are the candidates and any target. The candidates' `weights` put them in units of their errors."""
    parts = [linearised(solution.density, quantity, solution.minimum.x) for quantity in quantities]
    covariance, count, unknowns = covariance_of(solution), weights.size, solution.density.size
    weights = np.append(weights, np.ones(sum(value.size for value, _, _ in parts[1:])))

    def tangent(direction: np.ndarray) -> np.ndarray:
        return np.where(weights > 0, weights * np.concatenate([own(direction) for _, own, _ in parts]), 0)

    def product(vector: np.ndarray) -> np.ndarray:
        pieces = zip(parts, np.split(weights * vector, [count]), strict=False)
        gradient = sum((adjoint(piece) for (_, _, adjoint), piece in pieces if piece.any()), np.zeros(unknowns))
        return tangent(covariance.multiply(gradient))

    side = min(unknowns, weights.size)
    if not (side <= _MOST_EXACT and side * weights.size <= _MOST_EXACT_NUMBERS if exact is None else exact):
        rng, draws = np.random.default_rng(SEED), max(DRAWS, 4 * max(map(len, sets)))
        root = np.column_stack([tangent(covariance.draw(rng)) for _ in range(draws)]) / np.sqrt(draws)
        return Design(sets, count, root, product)
    require_feasible(
        f"An exact choice among {count:,} candidates", "Leave exact out.", floats=4.0 * side * weights.size
    )
    if weights.size <= unknowns:
        return Design(sets, count, exact_root(product, weights.size))
    return Design(sets, count, np.column_stack([tangent(own) for own in exact_root(covariance.multiply, unknowns).T]))


def _where(like: xr.DataArray, chosen: np.ndarray) -> dict[str, np.ndarray]:
    indices = zip(like.dims, np.unravel_index(chosen, like.shape), strict=True)
    return {
        str(dim).replace("candidate_dim_", "axis_"): like[dim].to_numpy()[own]
        for dim, own in indices
        if like.ndim > 1 or dim != "candidate_dim_0"
    }


def choose_observations(
    analysis: Analysis | pm.Model,
    candidates: str | Variable,
    sd: ArrayLike,
    count: int,
    *,
    target: str | Variable | None = None,
    groups: ArrayLike | None = None,
    exact: bool | None = None,
) -> Choice:
    """Choose the measurements that would most cut a target's variance, or bring the most information.

    Each is the best given those before it, by the Laplace approximation and the model linearised at the analysis.

    Parameters
    ----------
    analysis : Analysis or pymc.Model
        A model with no observations stands for its priors, which designs an experiment.
    candidates : str or tensor
        What could be measured, by name or built from the model's variables, such as a run to later times. Land is
        left out.
    sd : float or array_like
        The error of each, which is independent of all others. NaN or infinity rules a candidate out.
    count : int
        How many to choose. None is chosen twice.
    target : str or tensor, optional
        What should become better known. The mean variance of its elements is cut. Without it, the information on all
        the unknowns is maximised.
    groups : array_like, optional
        A label for each candidate; it may broadcast. Those with one label, such as a mooring's whole record, are
        chosen together. None or NaN rules a candidate out.
    exact : bool, optional
        Whether to find every candidate's gain exactly, which takes a product for each candidate or each unknown. By
        default it does if either are no more than 2,500. Otherwise draws pick a few for each choice to be examined.

    Returns
    -------
    Choice
        With `.chosen` and `.table`. `plot.gain` draws it.

    Examples
    --------
    ``choose_observations(analysis, system(x0, [1, 2], t0=0), 0.1, 5, target=system(x0, [9], t0=0)[0, 3])``
    """
    require_count("count", count)
    if isinstance(analysis, pm.Model):
        solution, coords = _of_the_prior(analysis), analysis.coords
    else:
        solution, coords = solution_of(analysis), coords_of(analysis)
    if not solution.minimum.converged:
        warn("The minimisation did not converge, and the choice is made from where it stopped.")
    quantities = [candidates] if target is None else [candidates, target]
    if not all(isinstance(quantity, str | Variable) for quantity in quantities):
        raise InputError(
            "candidates and target must each be a name or one tensor of the model. Join several by pt.stack."
        )
    values = [np.atleast_1d(linearised(solution.density, own, solution.minimum.x)[0]) for own in quantities]
    like = _labelled(solution.density, coords, candidates, values[0])
    errors = numbers(paired(sd, like, "The sd of the candidates"), "sd").ravel()
    if (errors <= 0).any() or not all(np.isfinite(own).all() for own in values[1:]):
        raise InputError("sd must be positive." if (errors <= 0).any() else "The target is not finite at the analysis.")
    is_usable = np.isfinite(errors) & np.isfinite(like.to_numpy().ravel())
    labels, sets = _sets(like, is_usable, groups)
    if count > len(sets):
        raise InputError(f"count is {count}, but there are only {len(sets)} to choose from.")

    size, rows, gain, order = values[-1].size, [], np.full(like.size, np.nan), np.zeros(like.size, int)
    with one_blas_thread():
        design = _design(solution, quantities, np.where(is_usable, 1 / errors, 0), sets, exact)
        if not (np.isfinite(design.root).all() and design.root[: like.size].any()):
            raise InputError("The candidates have no finite slope in the model's unknowns. Build them from those.")
        before = np.nan if target is None else float(np.sqrt(design.target_variance / size))
        gain[np.concatenate(sets)] = design.screened().repeat(list(map(len, sets))) / (1 if target is None else size)
        for rank in range(1, count + 1):
            number, own = design.best()
            design.take(number, own)
            order[sets[number]] = rank
            rows.append((own.reduction / size, own.information, np.sqrt(max(design.target_variance, 0) / size)))
    chosen = labels[design.taken]
    table = pd.DataFrame(rows, pd.Index(chosen, name="chosen"), ["gain", "information", "target_sd"])
    table = table.assign(gain=table["information"]).drop(columns="target_sd") if target is None else table
    if groups is None:
        table = pd.concat([pd.DataFrame(_where(like, chosen), table.index), table], axis=1)
    meaning = "information (nats)" if target is None else "fall in the target's variance"
    gains = like.copy(data=gain.reshape(like.shape)).rename("gain").assign_attrs(long_name=meaning)
    orders = like.copy(data=order.reshape(like.shape)).rename("order")
    return Choice(chosen, table, gains, orders, before, design.product is None)
