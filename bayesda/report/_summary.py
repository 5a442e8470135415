"""The table of a run's results."""

import os
from typing import Any

import numpy as np
import pandas as pd

from bayesda.density._datasets import to_array
from bayesda.density._draws import element_labels, stored_draws
from bayesda.diagnostics._comparison import Comparison
from bayesda.diagnostics._mixing import rhat_and_ess
from bayesda.variational._analysis import Analysis, solution_of


def analysis_summary(analysis: Analysis) -> pd.DataFrame:
    density, tables = solution_of(analysis).density, []
    for name in density.graph.headline_names:
        value = to_array(density, name, analysis.point[name])
        sd = np.nan if analysis.ill_posed else np.where(value.isnull(), np.nan, analysis.sd(name)).ravel()
        tables.append(pd.DataFrame({"map": value.to_numpy().ravel(), "laplace_sd": sd}, element_labels(name, value)))
    return pd.concat(tables).rename_axis("variable")


def posterior_summary(posterior: Any, names: list[str], comparison: Comparison | None) -> pd.DataFrame:
    tables = []
    for name, variable in stored_draws(posterior, names).items():
        draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
        columns = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
        columns |= dict(zip(("q05", "q50", "q95"), np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1)), strict=True))
        columns |= dict(zip(("r_hat", "ess_bulk"), rhat_and_ess(draws), strict=True))
        tables.append(pd.DataFrame(columns, element_labels(name, variable)))
    table = pd.concat(tables).rename_axis("variable")
    if comparison is not None:
        for column in ("map", "distance", "laplace_sd", "sd_ratio"):
            table[column] = comparison.table[column].to_numpy()
    return table


def write_summary(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """A spreadsheet would run a name that starts like a formula, so an apostrophe keeps it text."""
    safe = table.rename(lambda name: f"'{name}" if isinstance(name, str) and name.lstrip()[:1] in "=+-@" else name)
    safe.to_csv(path, encoding="utf-8")
