"""`bayesda run`: from a model's file to a folder of results."""

import gc
import importlib
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from bayesda.cli import _catalogue as catalogue
from bayesda.cli._folder import CHECKPOINT, choose_folder, write_results
from bayesda.errors import BayesdaWarning, InputError
from bayesda.sampling._samplers import samplers


def import_libraries(*modules: str) -> None:
    """Imports make many objects that live to the end, and the collector would walk them over and over."""
    gc.disable()
    try:
        importlib.import_module("matplotlib").use("Agg")
        for module in ("_compat", *modules):  # `_compat` first, as it quietens ArviZ
            importlib.import_module(f"bayesda.{module}")
        gc.freeze()
    finally:
        gc.enable()


def noted_warnings() -> list[str]:
    """Return a list that gains each of bayesda's warnings, as it is shown."""
    noted, show = list[str](), warnings.showwarning

    def keep_and_show(message: Any, category: type[Warning], *details: Any) -> None:
        noted.extend([str(message)] if issubclass(category, BayesdaWarning) else [])
        show(message, category, *details)

    warnings.showwarning = keep_and_show  # type: ignore[assignment]
    return noted


class _Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] = time.perf_counter() - start


def _fit(
    model: Any, method: str, folder: Path, scheduler: str | None, clock: _Clock, options: dict[str, Any]
) -> tuple[Any, Any]:
    import bayesda as bd
    from bayesda.density._density import Density

    with ExitStack() as cleanup:
        common = {"random_seed": options.pop("random_seed"), "progressbar": True}
        if scheduler:
            common["executor"] = cleanup.enter_context(_client(scheduler))
        analysis = posterior = None
        with clock("compiling and 4D-Var"):
            if method == "map" or samplers()[method].needs_gradient or Density.of(model, jacobian=False).has_gradient:
                analysis = bd.find_map(model, **common)
        if method != "map":
            if (folder / CHECKPOINT).exists() and (folder / CHECKPOINT).stat().st_size:
                print(f"Resuming from {folder / CHECKPOINT}", file=sys.stderr)
            try:
                with clock("sampling"):
                    posterior = bd.sample(model, method=method, checkpoint=folder / CHECKPOINT, **common, **options)
            except KeyboardInterrupt:
                print("Interrupted. The same command resumes the run.", file=sys.stderr)
                raise
    return analysis, posterior


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install distributed.") from error
    try:
        return Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error


def _judge(model: Any, analysis: Any, posterior: Any) -> tuple[Any, str]:
    """The summary and the verdict."""
    import bayesda as bd
    from bayesda.density._structure import structure_of
    from bayesda.report._summary import analysis_summary, posterior_summary

    if posterior is None:
        state = "converged" if analysis.converged else "did not converge"
        verdict = f"4D-Var {state}, with J = {analysis.cost:.6g}. Only sampling can say whether that is enough."
        return analysis_summary(analysis), verdict
    comparison = None if analysis is None else bd.compare(analysis, posterior)
    summary = posterior_summary(posterior, structure_of(model).graph.headline_names, comparison)
    if comparison is None:
        return summary, "The model has no gradient, so there is no 4D-Var answer to compare."
    return summary, comparison.verdict


def run(
    model_name: str,
    obs: Path | None,
    reading: dict[str, Any],
    method: str,
    out: Path | None,
    overwrite: bool,
    scheduler: str | None,
    options: dict[str, Any],
    column: str | None = None,
    after: str | None = None,
) -> None:
    if after is not None and column is None:
        raise InputError("--after needs --validate, with the column of times.")
    file, clock, noted = catalogue.locate(model_name), _Clock(), noted_warnings()
    title = file.stem.replace("_", "-")
    folder = choose_folder(out, title, overwrite)
    with clock("importing"):
        import_libraries("report._page", "sampling._sample")
        import bayesda as bd
        from bayesda.cli._validation import groups_by_column, validated
        from bayesda.report._page import Results
    with clock("reading and building"):
        observations = None if obs is None else bd.read_observations(obs, **reading)
        contents = catalogue.load(file)
        model = catalogue.build(contents, observations)
        groups = None if column is None else groups_by_column(model, observations, column, after)
    folder.mkdir(parents=True, exist_ok=True)
    analysis, posterior = _fit(model, method, folder, scheduler, clock, dict(options))
    validation = None
    if groups is not None:
        with clock("validating"):
            validation = validated(analysis, groups)
    with clock("comparing and reporting"):
        summary, verdict = _judge(model, analysis, posterior)
        seed = options["random_seed"] if posterior is None else posterior.posterior.attrs["random_seed"]
        source = obs.name if obs else "no file; simulated or supplied by the model"
        facts = {"method": method, "observations": source, "seed": "none" if seed is None else str(seed)}
        description = (contents.get("__doc__") or "").partition("\n")[0]
        choose_folder(folder, title, overwrite)  # another run may have finished there meanwhile
        facts |= {} if validation is None else {"validated by": f"{column}{f', after {after}' if after else ''}"}
        results = Results(title, description, facts, model, analysis, posterior, summary, verdict, noted, validation)
        write_results(results, folder)
    print(summary.to_string(float_format="{:.4g}".format, max_rows=24), verdict, sep="\n\n")
    if validation is not None:
        print(f"\n{validation!r}")
    print("\nSeconds: " + ", ".join(f"{phase} {seconds:.1f}" for phase, seconds in clock.seconds.items()))
    print(f"Open {folder / 'report.html'}")
