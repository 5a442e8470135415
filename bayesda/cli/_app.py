"""The commands and their options. Heavy libraries are imported only once a command runs."""

import enum
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesda
from bayesda.cli import _catalogue as catalogue
from bayesda.cli._assimilate import run_cycle
from bayesda.cli._eddies import write_eddies
from bayesda.cli._observations import show
from bayesda.cli._run import run as run_model
from bayesda.errors import BayesdaError, BayesdaWarning
from bayesda.sampling._samplers import sampler_names

app = typer.Typer(
    help="Bayesian data assimilation: 4D-Var and the full posterior from one PyMC model.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


Method: Any = enum.StrEnum("Method", [*sampler_names(), "map"])  # type: ignore[misc]


def _reading(*flags: str, help: str) -> Any:
    return typer.Option(*flags, help=help, rich_help_panel="If a table is ambiguous", show_default=False)


Time = Annotated[str | None, _reading(help="The column of times.")]
Dayfirst = Annotated[bool | None, _reading("--dayfirst/--monthfirst", help="How to read 01/02/2024.")]
Decimal = Annotated[str | None, _reading(help="The decimal mark, . or ,")]
Encoding = Annotated[str | None, _reading(help="Such as cp1251 or big5.")]
Sheet = Annotated[str | None, _reading(help="The worksheet.")]
Variable = Annotated[str | None, _reading(help="In a long table, the column of names.")]
Value = Annotated[str | None, _reading(help="In a long table, the column of values.")]
Missing = Annotated[list[str] | None, _reading(help="A mark of a missing value; may be repeated.")]
Text = Annotated[list[str] | None, _reading(help="A column of labels; may be repeated.")]
_READING = ("time", "dayfirst", "decimal", "encoding", "sheet", "variable", "value", "missing", "text")


def _reading_options(context: typer.Context) -> dict[str, Any]:
    return {name: context.params[name] for name in _READING if context.params[name] not in (None, (), [])}


@app.command()
def run(
    context: typer.Context,
    model: Annotated[str, typer.Argument(help="A Python file with build(obs), or a name from `bayesda list`.")],
    obs: Annotated[Path | None, typer.Option(help="The observations: a table or NetCDF.")] = None,
    method: Annotated[Method, typer.Option(help="A sampler, or map for 4D-Var alone.")] = Method["nuts"],
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for results. By default a new one in results/.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")] = False,
    draws: Annotated[int | None, typer.Option(min=1, help="Stored draws in each chain.")] = None,
    tune: Annotated[int | None, typer.Option(min=0, help="Tuning steps in each chain.")] = None,
    chains: Annotated[int, typer.Option(min=1, help="How many chains.")] = 4,
    thin: Annotated[int, typer.Option(min=1, help="Steps for each stored draw.")] = 1,
    block: Annotated[int | None, typer.Option(min=1, help="Steps between checkpoints.")] = None,
    target_accept: Annotated[float | None, typer.Option(help="Raise it against divergences.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    validate: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Withhold each label in this column of the observations in turn."),
    ] = None,
    after: Annotated[
        str | None, typer.Option(metavar="TIME", help="With --validate on the times, withhold all that is later.")
    ] = None,
    time: Time = None,
    dayfirst: Dayfirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    variable: Variable = None,
    value: Value = None,
    missing: Missing = None,
    text: Text = None,
) -> None:
    """Fit a model, and write the posterior, the analysis, a summary and a report.

    After an interruption, the same command resumes.
    """
    options = {
        "random_seed": seed,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "thin": thin,
        "block": block,
        "target_accept": target_accept,
    }
    run_model(model, obs, _reading_options(context), method.value, out, overwrite, scheduler, options, validate, after)


@app.command()
def assimilate(
    context: typer.Context,
    model: Annotated[Path, typer.Argument(help="A Python file with build(x0, obs, start) and settings.")],
    obs: Annotated[Path, typer.Option(help="The observations: a table or NetCDF.")],
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for results. By default results/MODEL.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Start again, in place of earlier results.")] = False,
    time: Time = None,
    dayfirst: Dayfirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    variable: Variable = None,
    value: Value = None,
    missing: Missing = None,
    text: Text = None,
) -> None:
    """Assimilate window after window, and write the results and a report.

    The same command resumes after an interruption, and goes on when there are later observations.
    """
    run_cycle(model, obs, _reading_options(context), out, overwrite, {} if seed is None else {"random_seed": seed})


@app.command("list")
def list_models() -> None:
    """Show the models that ship with bayesda."""
    described = {name: catalogue.describe(file) for name, file in catalogue.shipped().items()}
    for builds, heading in (
        (True, "Models, for `bayesda run NAME`:"),
        (False, "\nExperiments, for `python -m bayesda.models.NAME`:"),
    ):
        print(heading)
        for name, (summary, has_build) in described.items():
            if has_build == builds:
                print(f"  {name if builds else name.replace('-', '_'):<22}{summary}")


@app.command("obs")
def show_observations(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="A table or a NetCDF file.")],
    time: Time = None,
    dayfirst: Dayfirst = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    variable: Variable = None,
    value: Value = None,
    missing: Missing = None,
    text: Text = None,
) -> None:
    """Show how an observation file is read."""
    show(bayesda.read_observations(file, **_reading_options(context)))


@app.command()
def eddies(
    file: Annotated[Path, typer.Argument(help="A NetCDF file with sea level on a latitude-longitude grid.")],
    var: Annotated[str, typer.Option(help="The variable.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write: amplitudes in m, areas in square km.")],
    highpass: Annotated[float | None, typer.Option(metavar="KM", help="Take out longer wavelengths first.")] = None,
    threshold: Annotated[float, typer.Option(help="The anomaly that bounds an eddy, in m.")] = 0.01,
    min_amplitude: Annotated[float, typer.Option(help="The data's error, in m.")] = 0.02,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier file.")] = False,
) -> None:
    """Find the eddies in a map of sea level, or in each map of a series."""
    write_eddies(
        file, var, out, overwrite, {"highpass": highpass, "threshold": threshold, "min_amplitude": min_amplitude}
    )


def _show_version(wanted: bool) -> None:
    if wanted:
        print(bayesda.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name must not crash a terminal that cannot show it
            stream.reconfigure(errors="backslashreplace")
    usual = warnings.formatwarning

    def brief(message: Any, category: type[Warning], *details: Any) -> str:
        return f"Warning: {message}\n" if issubclass(category, BayesdaWarning) else usual(message, category, *details)

    warnings.formatwarning = brief  # type: ignore[assignment]
    try:
        app(prog_name="bayesda")
    except (BayesdaError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
