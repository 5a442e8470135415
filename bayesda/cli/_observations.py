"""`bayesda obs`: what a file was read as."""

from typing import Any


def _describe(variable: Any) -> str:
    values = variable.to_numpy().ravel()
    known = values[variable.notnull().to_numpy().ravel()]
    if not known.size:
        extent = "no values"
    else:
        extent = f"{known.min()} to {known.max()}" if known.dtype.kind in "fiuMO" else f"{len(set(known))} labels"
    return f"{extent} {variable.attrs.get('units', '')}".rstrip() + f" ({values.size - known.size} missing)"


def show(dataset: Any) -> None:
    print(*dataset.attrs["notes"].splitlines(), sep="\n")
    print("\n" + ", ".join(f"{size} along {dim}" for dim, size in dataset.sizes.items()))
    for name in [*dataset.coords, *dataset.data_vars]:
        print(f"  {name}: {_describe(dataset[name])}")
    if len(dataset.sizes) == 1:
        print("\n" + dataset.to_dataframe().to_string(max_rows=30))
