"""What the experiments' commands share: reading their tables, and reporting bad input."""

import csv
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import bayesda as bd


def read(
    path: Path,
    numbers: Sequence[str],
    labels: Sequence[str] = (),
    values: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> pd.DataFrame:
    """Return these columns, with the rows in the file's order. Only rows that lack one of `values` are left out."""
    try:
        table = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig", dtype=str, skipinitialspace=True)
    except (OSError, ValueError, csv.Error) as error:
        raise bd.InputError(f"{path} cannot be read as a table: {error}") from error
    table = table.rename(columns=str.strip)
    if missing := [name for name in (*labels, *numbers, *values) if name not in table]:
        raise bd.InputError(f"{path} has no column {missing}. It needs {[*labels, *numbers, *values]}.")
    numbers = [*numbers, *(name for name in optional if name in table)]
    try:
        table = table[[*labels, *numbers, *values]].astype(dict.fromkeys([*numbers, *values], float))
    except ValueError as error:
        raise bd.InputError(f"{path} must have numbers in {[*numbers, *values]}: {error}") from error
    table = table.dropna(subset=list(values), ignore_index=True)
    if table.empty or table.isna().any(axis=None) or np.isinf(table[[*numbers, *values]]).any(axis=None):
        raise bd.InputError(f"{path} must have rows, each with its {', '.join(table)}.")
    return table


def run(main: Callable[[], None]) -> None:
    """Run a command, and end with the message alone if its input is at fault."""
    try:
        main()
    except (bd.InputError, FileNotFoundError) as error:
        sys.exit(str(error))
