"""`compare`: was the single answer enough?"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesda._checks import names_or
from bayesda._compat import groups_of, pareto_k
from bayesda.density._datasets import data_groups, same_numbers
from bayesda.density._density import Density
from bayesda.density._draws import element_labels, stored_draws
from bayesda.diagnostics._chains import health_of
from bayesda.errors import InputError
from bayesda.variational._analysis import Analysis, search_of, solution_of
from bayesda.variational._solution import Solution

_LARGEST_DISTANCE, _LARGEST_RATIO, _LARGEST_K = 0.5, 1.25, 0.7
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class Comparison:
    """How far the 4D-Var answer and its Gaussian are from the posterior.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each element of each variable: `map`, the posterior `mean` and `sd`, `distance` between the
        two in posterior sd, `laplace_sd`, and `sd_ratio`, Laplace over posterior.
    pareto_k : float
        The tail shape of the weights that would turn Laplace draws into posterior ones. Above 0.7, the
        posterior has mass where the Gaussian has next to none.
    gaussian_is_enough : bool
        Every distance is at most 0.5, every ratio within a factor of 1.25, `pareto_k` at most 0.7, there is one
        mode, and neither the search nor the chains were in doubt.
    verdict : str
    """

    table: pd.DataFrame
    pareto_k: float
    gaussian_is_enough: bool
    verdict: str

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.4g}".format, max_rows=30)
        return f"{table}\n\nPareto k = {self.pareto_k:.2f}\n{self.verdict}"


def _importance_tail(solution: Solution, random_seed: Any) -> float:
    density, gaussian = solution.density.with_jacobian(), solution.gaussian
    rng, batches = np.random.default_rng(random_seed), 40 if density.size <= 1000 else 8
    draws = (rng.normal(size=(100, density.size)) for _ in range(batches))
    weights = np.concatenate([density.logp(gaussian.colour(z)) + 0.5 * (z**2).sum(axis=1) for z in draws])
    possible = weights[np.isfinite(weights)]
    if possible.size < weights.size / 2:
        return np.inf
    if possible.std() < 0.01:  # equal weights have no tail; a fit would see only rounding error
        return 0.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return float(np.nan_to_num(pareto_k(possible), nan=np.inf))


def _differences(table: pd.DataFrame, k: float, flat: list[str]) -> list[str]:
    found = []
    distance, factor = table["distance"].dropna(), np.exp(np.abs(np.log(table["sd_ratio"].dropna().clip(1e-300))))
    if (distance > _LARGEST_DISTANCE).any():
        found.append(f"the MAP of {distance.idxmax()} lies {distance.max():.2f} posterior sd from its mean")
    if (factor > _LARGEST_RATIO).any():
        ratio = table["sd_ratio"].dropna().iloc[factor.argmax()]
        found.append(f"the Laplace sd of {factor.idxmax()} is {ratio:.2f} times the posterior's")
    if flat:
        found.append(f"the cost has no curvature along {', '.join(flat)}, so there is no Gaussian")
    elif k > _LARGEST_K:
        found.append(f"the posterior reaches where the Gaussian does not (Pareto k {k:.2f}, above {_LARGEST_K})")
    return found


def _doubts(analysis: Analysis, groups: dict[str, xr.Dataset], draws: dict[str, xr.DataArray]) -> list[str]:
    """What the search or the chains, of whichever sampler, leave open."""
    doubts = search_of(analysis).problems if analysis.converged else ["The minimisation did not converge."]
    doubts += groups["posterior"].attrs.get("warnings", "").splitlines()
    if np.any(groups.get("sample_stats", {}).get("diverging", False)) and "divergences" not in " ".join(doubts):
        doubts.append("The chains had divergences.")
    return list(dict.fromkeys(doubts + health_of({name: values.to_numpy() for name, values in draws.items()}).problems))


def _require_same_data(density: Density, posterior: Any) -> None:
    theirs = {} if isinstance(posterior, xr.Dataset) else groups_of(posterior)
    ours = data_groups(density)
    if more := sorted(set(theirs.get("observed_data", {})) - set(ours.get("observed_data", {}))):
        raise InputError(f"The posterior was fitted to {more}, and the analysis was not. Run find_map again.")
    for group, variables in ours.items():
        for name, values in variables.items():
            if name in theirs.get(group, {}) and not same_numbers(values, theirs[group][name]):
                raise InputError(f"The analysis and the posterior were fitted to different data for {name!r}.")


def compare(
    analysis: Analysis, posterior: Any, *, var_names: Sequence[str] | None = None, random_seed: Any = 0
) -> Comparison:
    """Set the 4D-Var analysis and its Laplace approximation beside the posterior.

    Parameters
    ----------
    analysis : Analysis
    posterior : arviz.InferenceData or xarray.DataTree
        From `sample` or `pm.sample`, for the same model.
    var_names : sequence of str, optional
        By default the free variables, with each `Background` as its field.
    random_seed : int or numpy.random.Generator
        For the Laplace draws behind Pareto k.
    """
    if not isinstance(analysis, Analysis):
        raise InputError("compare takes the analysis from find_map first, and the posterior second.")
    solution, var_names = solution_of(analysis), names_or(var_names, ())
    graph = solution.density.graph
    draws = stored_draws(posterior, var_names or graph.headline_names)
    if not draws and not var_names:
        draws = stored_draws(posterior, list(graph.named))
    if not draws or set(var_names) - set(draws):
        raise InputError(f"The posterior does not hold {var_names or graph.headline_names}. Is it of this model?")
    _require_same_data(solution.density, posterior)
    flat, tables = analysis.ill_posed, []
    for name, values in draws.items():
        if name not in analysis.point or values.shape[2:] != analysis.point[name].shape:
            raise InputError(f"{name!r} differs in shape between the analysis and the posterior. Use one model.")
        columns = {
            "map": analysis.point[name],
            "mean": values.mean(("chain", "draw")),
            "sd": values.std(("chain", "draw"), skipna=False),
        }
        columns["laplace_sd"] = np.full(values.shape[2:], np.nan) if flat else analysis.sd(name)
        tables.append(pd.DataFrame({key: np.ravel(v) for key, v in columns.items()}, element_labels(name, values)))
    table = pd.concat(tables).rename_axis("variable")
    table.loc[table["mean"].isna(), ["map", "laplace_sd"]] = np.nan  # land
    spread = table["sd"].where(table["sd"] > 1e-12 * table["mean"].abs())  # land, say, has none
    table.insert(3, "distance", (table["map"] - table["mean"]).abs() / spread)
    table["sd_ratio"] = table["laplace_sd"] / spread

    k = np.inf if flat else _importance_tail(solution, random_seed)
    differences = _differences(table, k, flat)
    groups = {"posterior": posterior} if isinstance(posterior, xr.Dataset) else groups_of(posterior)
    if (count := np.sum(np.atleast_1d(groups["posterior"].attrs.get("mode_weights", 1)) > _LEAST_WEIGHT)) > 1:
        differences.insert(0, f"the posterior has {count} modes")
    doubts = _doubts(analysis, groups, draws)
    if differences:
        verdict = f"The single answer is not enough: {'; '.join(differences)}. Report the posterior."
    elif doubts:
        verdict = "No difference shows, but it is too early to say that there is none."
    else:
        verdict = (
            f"The Gaussian is enough: every MAP lies within {table['distance'].max():.2f} posterior sd of its mean, "
            f"and the Laplace sd is {table['sd_ratio'].min():.2f} to {table['sd_ratio'].max():.2f} times "
            "the posterior's."
        )
    left_out = [name for name in graph.headline_names if name not in draws]
    scope = [f"The table, R-hat and ESS leave out {', '.join(left_out)}."] if left_out else []
    return Comparison(table, k, not differences and not doubts, " ".join([verdict, *doubts, *scope]))
