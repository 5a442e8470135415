"""`validate`: how well an analysis predicts data that it has not seen."""

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesda import _heuristics as heuristics
from bayesda._progress import progress
from bayesda._workers import one_blas_thread, workers
from bayesda.assessment._baselines import Baseline, Given, from_the_data, from_the_prior, from_the_user
from bayesda.assessment._families import Law
from bayesda.assessment._groups import Fold, Observed, folds_after, folds_of_groups, observed, observed_terms
from bayesda.assessment._predictive import covered, scores, squared_deviates
from bayesda.assessment._problem import Problem
from bayesda.assessment._verdict import judge
from bayesda.assessment._withholding import Prediction, Withholding
from bayesda.errors import warn
from bayesda.variational._analysis import Analysis, coords_of, solution_of

OVERALL = "all"
_LEAST_SECONDS_FOR_THREADS = 0.1  # of a fit; shorter refits spend their time in Python, and would wait for one another
_MOST_NAMED = 6  # groups in a message


@dataclass(frozen=True)
class Validation:
    """How withheld values were predicted. `validate` makes it.

    Attributes
    ----------
    predictions : xarray.Dataset
        For each variable, in the shape and the order given: the prediction ``name``; ``name_sd``, which includes the
        observation's error; ``name_observed``; and each baseline's prediction, such as ``name_mean``. Predictions are
        NaN where a value is missing or was never withheld.
    table : pandas.DataFrame
        A row for each variable and group, and one for the group "all": the `count`; the `rmse`; the `log_score`, which
        is the mean log density of the single values; the `cover` of the 95% intervals; whether it was `refitted`; and
        each baseline's error, such as ``rmse_mean``.
    verdict : str
    has_skill : bool
        Whether the model beats every baseline by more than chance, in every variable.
    is_honest : bool
        Whether nothing speaks against its intervals.
    refitted : list
        The groups for which one step from the analysis did not do.
    learnt : list of str
        The unknowns, such as a correlation length, that stayed as they were learnt from all the data.
    """

    predictions: xr.Dataset
    table: pd.DataFrame
    verdict: str
    has_skill: bool
    is_honest: bool
    refitted: list[Hashable]
    learnt: list[str]

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.3g}'.format, max_rows=30, na_rep='')}\n{self.verdict}"


def _listed(labels: Sequence[Hashable]) -> str:
    return ", ".join(map(str, labels[:_MOST_NAMED])) + (", ..." if len(labels) > _MOST_NAMED else "")


def _predict(
    problem: Problem, folds: list[Fold], executor: Executor | None, progressbar: bool | None
) -> tuple[list[Prediction], list[int]]:
    """Return each fold's prediction, and which were refitted."""
    found, density = dict[int, Prediction](), problem.density
    threads = density.thread_safe and heuristics.seconds_a_start(density.effort) > _LEAST_SECONDS_FOR_THREADS
    with workers(executor, threads) as pool, progress("Groups", len(folds), progressbar) as advance:
        withholding = Withholding(problem)
        for number, fold in enumerate(folds):
            if (step := withholding.by_one_step(fold.withheld, repr(fold.label))) is not None:
                found[number] = step
                advance(1)
        doubtful = [number for number in range(len(folds)) if number not in found]
        refits = pool.map(withholding.by_refit, [folds[number].withheld for number in doubtful])
        for number, refit in zip(doubtful, refits, strict=True):
            found[number] = refit
            advance(1)
    return [found[number] for number in range(len(folds))], doubtful


def _scored(
    problem: Problem, variable: Observed, folds: list[Fold], found: list[Prediction], baselines: dict[str, Baseline]
) -> pd.DataFrame:
    """Return a row for each withheld value of a variable, indexed by its place among the values."""
    rows, size = variable.block.rows, variable.values.size
    parts, groups, theirs = np.zeros((4, size)), np.full(size, -1), {name: np.full(size, np.nan) for name in baselines}
    for number, (fold, prediction) in enumerate(zip(folds, found, strict=True)):
        if not (own := fold.scored[(rows.start <= fold.scored) & (fold.scored < rows.stop)]).size:
            continue
        wanted, is_kept = own - rows.start, np.ones(problem.y.size, bool)
        parts[:, wanted] = np.array([*prediction.law, prediction.variance])[:, fold.withheld.searchsorted(own)]
        groups[wanted], is_kept[fold.withheld] = number, False
        for name, baseline in baselines.items():
            theirs[name][wanted] = baseline(is_kept[rows], wanted)
    chosen = np.flatnonzero(groups >= 0)
    values, own = variable.values[chosen], parts[:, chosen]
    ours = scores(variable.block.family, problem.y[rows][chosen], Law(*own[:3]), own[3])
    columns = {"group": groups[chosen], "mean": ours.mean, "sd": ours.sd, "error": ours.mean - values}
    columns |= {"log_score": ours.log_score, "cover": covered(ours), "deviate": squared_deviates(ours)}
    columns |= {f"error_{name}": own[chosen] - values for name, own in theirs.items() if np.isfinite(own[chosen]).all()}
    return pd.DataFrame(columns, chosen)


def _baselines_in(scored: pd.DataFrame) -> list[str]:
    return [column.removeprefix("error_") for column in scored if column.startswith("error_")]


def _table(scored: pd.DataFrame, folds: list[Fold], refitted: list[int]) -> pd.DataFrame:
    errors = {column: column.replace("error", "rmse", 1) for column in scored if column.startswith("error")}
    both = pd.concat([scored, scored.assign(group=len(folds))])
    both = both.assign(**{column: both[column] ** 2 for column in errors}).groupby("group")
    means = both.mean()
    table = (means[list(errors)] ** 0.5).rename(columns=errors)
    table.insert(0, "count", both.size())
    table.insert(2, "log_score", means["log_score"])
    table.insert(3, "cover", means["cover"])
    table.insert(4, "refitted", table.index.isin(refitted))
    table.loc[len(folds), "refitted"] = table["refitted"].any()
    labels = [*(fold.label for fold in folds), OVERALL]
    return table.set_axis(pd.Index([labels[number] for number in table.index], object, tupleize_cols=False))


def _dataset(variables: list[Observed], scored: dict[str, pd.DataFrame]) -> xr.Dataset:
    dataset = xr.Dataset()
    for variable in variables:
        name, own = variable.name, scored[variable.name].reindex(range(variable.values.size))
        arrays = {f"{name}_{baseline}": own[f"error_{baseline}"] + variable.values for baseline in _baselines_in(own)}
        arrays = {name: own["mean"], f"{name}_sd": own["sd"], f"{name}_observed": variable.values} | arrays
        part = xr.Dataset({key: variable.as_given(np.asarray(array)) for key, array in arrays.items()})
        shared = {*part.dims, *part.coords} & {*dataset.dims, *dataset.variables}
        if not all(part[key].variable.equals(dataset[key].variable) for key in shared):
            part = part.rename({key: f"{name}_{key}" for key in shared})
        dataset = dataset.merge(part, compat="override", join="exact")
    return dataset


def validate(
    analysis: Analysis,
    groups: Mapping[str, ArrayLike],
    *,
    baselines: Given | None = None,
    after: ArrayLike | None = None,
    executor: Executor | None = None,
    progressbar: bool | None = None,
) -> Validation:
    """Withhold each group of observations in turn, predict it from the rest, and compare with simple baselines.

    A linear Gaussian model needs no refit, and the result is exact. In any other, each group takes one Newton's step
    from the analysis, and is refitted if a check at the step's end leaves doubt. Predictions come from the Laplace
    approximation with Gauss-Newton's Hessian, and use whatever the kept errors say of correlated withheld ones.
    An unknown noise is learnt again. Correlation lengths, and all sizes after `integrate`, stay as they were learnt.

    Parameters
    ----------
    analysis : Analysis
    groups : dict of str to array_like
        For an observed variable, a label for each of its values as they were given, such as its gauge. It may
        broadcast, and a Series or a DataArray is paired by its labels. Values whose label is None, NaN or masked are
        never withheld. Values of several variables that share a label are withheld together.
    baselines : dict, optional
        Further baselines by name. Each is predictions in the shape of the values, or a function that makes them from
        the values, given with NaN where they are withheld. With several variables, it is a dict of those.
    after : number or date, or several, optional
        Test forecasts. `groups` then holds each value's time, and all that is later than `after` is withheld. Each of
        several origins is scored up to the next.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the refits run.
    progressbar : bool, optional
        By default, shown on a terminal.

    Returns
    -------
    Validation
        With `.predictions`, `.table` and `.verdict`.

    Warns
    -----
    BayesdaWarning
        If the analysis or a refit did not converge.

    Examples
    --------
    ``validate(analysis, {"level": gauge})``, or ``validate(analysis, {"level": hours}, after=48)``
    """
    solution = solution_of(analysis)
    graph = solution.density.graph
    terms = observed_terms(graph, groups)
    if not analysis.converged:
        warn("The analysis did not converge, and validate starts from it.")
    problem = Problem(solution.density, solution.minimum.x, solution.scale)
    blocks = {block.term.name: block for block in problem.blocks}
    variables = [observed(graph, coords_of(analysis), name, blocks[terms[name].name]) for name in groups]
    labels = [v.taken_from(groups[v.name], f"The groups of {v.name!r}") for v in variables]
    folds = folds_of_groups(variables, labels) if after is None else folds_after(variables, labels, after)
    theirs = {variable.name: from_the_user(baselines, variable, list(groups)) for variable in variables}
    problem = problem.relearning([fold.withheld for fold in folds])
    found, refitted = _predict(problem, folds, executor, progressbar)

    scored, judgements, is_scored = dict[str, pd.DataFrame](), [], np.zeros(problem.y.size, bool)
    is_scored[np.concatenate([fold.scored for fold in folds])] = True
    for variable, own in zip(variables, labels, strict=True):
        if not is_scored[variable.block.rows].any():
            continue
        times = None if after is None else own
        with one_blas_thread():
            usual = from_the_prior(problem, variable) | from_the_data(problem.density, variable, times)
            table = scored[variable.name] = _scored(problem, variable, folds, found, usual | theirs[variable.name])
        in_order = (
            table.sort_values("group", kind="stable") if times is None else table.iloc[own[table.index].argsort()]
        )
        judgements.append(judge(variable.name, in_order, _baselines_in(table), len(variables)))

    sentences = [judgement.sentence for judgement in judgements]
    doubted = [folds[number].label for number in refitted]
    if doubted:
        sentences.append(f"Groups refitted, as one step was in doubt: {len(doubted)} of {len(folds)}.")
    if unfinished := [fold.label for fold, prediction in zip(folds, found, strict=True) if not prediction.converged]:
        sentences.append(f"The refit did not converge without {_listed(unfinished)}, so those predictions are unsure.")
        warn(f"{sentences[-1]} The other data may leave the model ill-posed: narrow the priors, or withhold less.")
    if problem.relearnt:
        sentences.append(f"Learnt again without each group: {', '.join(problem.relearnt)}.")
    if problem.held:
        sentences.append(f"Learnt from all the data, the withheld included: {', '.join(problem.held)}.")
    if after is not None and (others := [name for name in terms if name not in groups]):
        sentences.append(f"No value of {', '.join(others)} was withheld, however late.")
    return Validation(
        _dataset([variable for variable in variables if variable.name in scored], scored),
        pd.concat(
            {name: _table(own, folds, refitted) for name, own in scored.items()},
            names=["variable", "group"],
            sort=False,
        ),
        " ".join(sentences),
        all(judgement.has_skill for judgement in judgements),
        all(judgement.is_honest for judgement in judgements),
        doubted,
        problem.held,
    )
