"""`bayesda assimilate`: from a window's model and a file of observations to a cycle's results."""

import inspect
from pathlib import Path
from typing import Any

from bayesda._files import atomic, write_netcdf
from bayesda.cli import _catalogue as catalogue
from bayesda.cli._folder import CHECKPOINT, choose_folder
from bayesda.cli._run import import_libraries, noted_warnings
from bayesda.errors import InputError

_RESULTS = "cycle.nc"
_WANTED = "settings, a dict of the arguments of assimilate or a function settings(obs) that returns one"


def _arguments(file: Path, observations: Any, given: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """Give those of `assimilate`, and the file's first line of documentation."""
    import bayesda as bd

    contents = catalogue.load(file, "build(x0, obs, start), the model of one window")
    settings = contents.get("settings")
    settings = settings(observations) if callable(settings) else settings
    if not isinstance(settings, dict):
        raise InputError(f"{file.name} must define {_WANTED}.")
    arguments = {"build": contents["build"], "obs": observations} | settings | given
    try:
        inspect.signature(bd.assimilate).bind(**arguments)
        inspect.signature(arguments["build"]).bind("x0", "obs", "start")
    except TypeError as error:
        raise InputError(f"{file.name} must define build(x0, obs, start) and {_WANTED}: {error}.") from None
    return arguments, (contents.get("__doc__") or "").partition("\n")[0]


def run_cycle(
    file: Path, obs: Path, reading: dict[str, Any], out: Path | None, overwrite: bool, given: dict[str, Any]
) -> None:
    """The checkpoint stays in the folder, so the same command goes on when the file has gained observations."""
    file = catalogue.locate(str(file))
    title = file.stem.replace("_", "-")
    folder = out or Path("results") / title
    choose_folder(folder, title, overwrite or (folder / _RESULTS).exists())
    noted = noted_warnings()
    import_libraries("report._cycle", "cycling._assimilate")
    import bayesda as bd
    from bayesda.report import _cycle as report
    from bayesda.report._page import Heading

    arguments, description = _arguments(file, bd.read_observations(obs, **reading), given)
    if overwrite:
        (folder / CHECKPOINT).unlink(missing_ok=True)
    elif (folder / _RESULTS).exists() and not (folder / CHECKPOINT).exists():
        raise InputError(f"{folder} holds a cycle without its checkpoint. Choose another --out, or give --overwrite.")
    arguments |= {"progressbar": arguments.get("progressbar", True), "checkpoint": folder / CHECKPOINT}
    result = bd.assimilate(**arguments)
    facts = {name: str(arguments[name]) for name in ("method", "members", "window", "shift") if name in arguments}
    heading = Heading(
        title, description, facts | {"observations": obs.name}, report.summary(result), report.verdict(result), noted
    )
    text = report.render(heading, result)
    write_netcdf({"/": result}, folder / _RESULTS, "cycle")
    with atomic(folder / "report.html") as scratch:
        scratch.write_text(text, encoding="utf-8")
    print(heading.summary.to_string(float_format="{:.4g}".format), heading.verdict, sep="\n\n")
    print(f"Open {folder / 'report.html'}")
