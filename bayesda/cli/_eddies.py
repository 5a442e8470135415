"""`bayesda eddies`: from a NetCDF map to a table."""

from pathlib import Path
from typing import Any

import bayesda
from bayesda._files import atomic
from bayesda.errors import InputError


def write_eddies(file: Path, name: str, out: Path, overwrite: bool, options: dict[str, Any]) -> None:
    import pandas as pd

    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or give --overwrite.")
    dataset = bayesda.read_observations(file)
    if name not in dataset:
        raise InputError(f"{file.name} has no variable {name!r}. It holds {list(dataset)}.")
    field = dataset[name]
    if field.sizes.get("time", 1) > 1 and "lat" in field.dims:
        tables = [
            bayesda.ocean.detect_eddies(day, **options).assign(time=day["time"].to_numpy()[()])
            for day in field.transpose("time", ...)
        ]
    else:
        tables = [bayesda.ocean.detect_eddies(field, **options)]
    table = pd.concat(tables)
    out.parent.mkdir(parents=True, exist_ok=True)
    with atomic(out) as scratch:
        table.to_csv(scratch, index=False, float_format="%.6g")
    print(f"{len(table)} eddies, {(table['polarity'] == 'cyclonic').sum()} of them cyclonic, are in {out}")
