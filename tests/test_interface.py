"""The public interface is kept for good. interface.txt records it, so that no change to it goes unseen.

A new name, or a new argument with a default, is added there. Nothing that it holds may go or change its meaning.
"""

import dataclasses
import inspect
import re
from pathlib import Path

import typer

import bayesda as bd
from bayesda.assessment._choose import Choice
from bayesda.assessment._validate import Validation
from bayesda.cli._app import app
from bayesda.diagnostics._adjoint import AdjointCheck
from bayesda.diagnostics._comparison import Comparison
from bayesda.diagnostics._innovations import Diagnostics
from bayesda.variational._corrected_evidence import LaplaceCheck
from bayesda.variational._regularisation import WeightChoice

RESULTS = (
    bd.Analysis,
    AdjointCheck,
    Comparison,
    Diagnostics,
    LaplaceCheck,
    WeightChoice,
)  # returned, and never built by a user
RESULTS += (Choice, Validation)
PYMC_HOOKS = {"rv_op", "logp", "support_point", "name", "default_blocked", "stats_dtypes_shapes", "step", "competence"}
PYMC_HOOKS |= {"reset_tuning", "vars", "blocked", "rng", "tune", "rv_type"}


def call(name, function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(parameters)}"


def members(name, kind):
    listed_already = bd.cov.Covariance if kind is not bd.cov.Covariance else None
    own = [base for base in kind.__mro__ if base.__module__.startswith("bayesda") and base is not listed_already]
    names = {member for base in own for member in vars(base)}
    names |= {member for base in own for member in re.findall(r"\bself\.(\w+)(?=[^(\n]* = )", inspect.getsource(base))}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for member in sorted(names - (PYMC_HOOKS if kind in (bd.Huber, bd.AdaptiveMetropolis) else set())):
        if not member.startswith("_") or member == "__call__":
            value = getattr(kind, member, None)
            yield call(f"{name}.{member}", value) if callable(value) else f"{name}.{member}"


def interface():
    for namespace in (bd, bd.cov, bd.dynamics, bd.ocean, bd.plot, bd.transforms):
        for short in sorted(namespace.__all__):
            name, value = f"{namespace.__name__}.{short}", getattr(namespace, short)
            if not inspect.isclass(value):
                yield call(name, value) if callable(value) else name
            elif value not in RESULTS:
                plain = issubclass(value, Exception) or value is bd.Huber
                yield name if plain else call(name, value.__init__)
                yield from members(name, value)
    for kind in RESULTS:
        yield from members(kind.__name__, kind)
    for name, command in typer.main.get_command(app).commands.items():
        yield " ".join(["bayesda", name, *(flag for p in command.params for flag in p.opts + p.secondary_opts)])


def test_the_interface_is_as_recorded():
    assert list(interface()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_the_eddies_command_has_the_defaults_of_its_function():
    """It spells them out, so that its help needs no heavy import."""
    flags = {p.name: p.default for p in typer.main.get_command(app).commands["eddies"].params}
    assert bd.ocean.detect_eddies.__kwdefaults__.items() <= flags.items()


def test_every_other_module_is_private():
    package = Path(bd.__file__).parent
    found = {str(file.relative_to(package)) for file in package.rglob("[!_]*.py") if file.parent.name != "models"}
    assert found == {"errors.py", "plot.py"}
