"""The models that ship, and a user's own model file."""

import ast
import runpy
import sys
import warnings
from pathlib import Path
from typing import Any

from bayesda import models
from bayesda.errors import InputError


def shipped() -> dict[str, Path]:
    files = sorted(file for folder in models.__path__ for file in Path(folder).glob("[!_]*.py"))
    return {file.stem.replace("_", "-"): file for file in files}


def describe(file: Path) -> tuple[str, bool]:
    """A file's first line of documentation, and whether it defines `build`; without running it."""
    tree = ast.parse(file.read_bytes())
    builds = any(isinstance(node, ast.FunctionDef) and node.name == "build" for node in tree.body)
    return (ast.get_docstring(tree) or "").partition("\n")[0], builds


def locate(model: str) -> Path:
    if Path(model).is_file():
        return Path(model)
    if (name := model.replace("_", "-")) in shipped():
        return shipped()[name]
    raise InputError(f"{model!r} is neither a file nor one of the models that `bayesda list` shows.")


def load(file: Path, wanted: str = "build(obs), which must return a pymc.Model") -> dict[str, Any]:
    """Run a model's file, which may import its neighbours."""
    if file.suffix != ".py":
        raise InputError(f"{file} is not a Python file. Give the model first, and the data with --obs.")
    if file not in shipped().values():
        sys.path.insert(0, str(file.resolve().parent))
    contents = runpy.run_path(str(file))
    if not callable(contents.get("build")):
        script = f" It is an experiment: python -m bayesda.models.{file.stem}" if file in shipped().values() else ""
        raise InputError(f"{file.name} does not define {wanted}.{script}")
    return contents


def build(contents: dict[str, Any], observations: Any) -> Any:
    import pymc as pm

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)  # here they drop out instead
            model = contents["build"](observations)
    except (KeyError, TypeError, AttributeError) as error:
        if observations is None and "NoneType" in str(error):
            raise InputError("This model needs observations. Give their file with --obs.") from error
        if observations is not None and isinstance(error, KeyError) and not isinstance(error, InputError):
            wanted = str(error.args[0]).split(". ")[0].removeprefix("No variable named ")
            raise InputError(
                f"The model asks for {wanted}, but the file holds {list(observations.variables)}."
            ) from error
        raise
    if not isinstance(model, pm.Model):
        raise InputError(f"build(obs) must return a pymc.Model, but returned {type(model).__name__}.")
    return model
