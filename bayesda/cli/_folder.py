"""The folder that takes a run's results."""

import contextlib
import itertools
import tempfile
from pathlib import Path
from typing import Any

from bayesda._files import move, write_netcdf
from bayesda.errors import InputError

_RESULTS = ("posterior.nc", "analysis.nc", "summary.csv", "validation.csv", "report.html")
CHECKPOINT = "checkpoint.sqlite"


def choose_folder(out: Path | None, name: str, overwrite: bool) -> Path:
    def taken(folder: Path) -> list[str]:
        return [] if overwrite else [file for file in _RESULTS if (folder / file).exists()]

    if out is None:
        numbered = (Path("results") / (name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
        return next(folder for folder in numbered if not taken(folder))
    if out.exists() and not out.is_dir():
        raise InputError(f"--out must be a folder, but {out} is a file.")
    if files := taken(out):
        raise InputError(f"{out} already holds {', '.join(files)}. Choose another --out, or give --overwrite.")
    return out


def _exchange(scratch: Path, folder: Path) -> None:
    """All earlier results go before any new one comes, so that a file that is open leaves no mixture of two runs."""
    with contextlib.ExitStack() as undo:
        for file in _RESULTS:
            if (folder / file).is_file():
                move(folder / file, scratch / f"earlier-{file}", named=folder / file)
                undo.callback(move, scratch / f"earlier-{file}", folder / file)
        for file in _RESULTS:
            if (scratch / file).exists():
                move(scratch / file, folder / file)
                undo.callback((folder / file).unlink)
        undo.pop_all()


def write_results(results: Any, folder: Path) -> None:
    """All files are finished in a scratch folder before any takes the place of an earlier one."""
    from bayesda._compat import groups_of
    from bayesda.report._page import render
    from bayesda.report._summary import write_summary

    with tempfile.TemporaryDirectory(dir=folder, prefix=".part-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        if results.posterior is not None:
            write_netcdf(groups_of(results.posterior), scratch / "posterior.nc", "posterior")
        if results.analysis is not None:
            results.analysis.to_netcdf(scratch / "analysis.nc")
        write_summary(results.summary, scratch / "summary.csv")
        if results.validation is not None:
            write_summary(results.validation.table, scratch / "validation.csv")
        (scratch / "report.html").write_text(render(results), encoding="utf-8")
        _exchange(scratch, folder)
    if results.posterior is not None:
        (folder / CHECKPOINT).unlink(missing_ok=True)
