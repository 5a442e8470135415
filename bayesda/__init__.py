"""Bayesian data assimilation: 4D-Var and the full posterior from one PyMC model."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Names are imported on first use, so that the command line answers without loading PyMC.
_HOMES = {
    "ODE": "forward.systems",
    "Discrete": "forward.systems",
    "Forcing": "forward.forcing",
    "External": "forward.external",
    "Background": "terms.background",
    "Huber": "terms.huber",
    "Penalty": "terms.penalty",
    "find_map": "variational.analysis",
    "Analysis": "variational.analysis",
    "sample": "sampling.sample",
    "AdaptiveMetropolis": "sampling.step_method",
    "compare": "diagnostics.comparison",
    "check_adjoint": "diagnostics.adjoint",
    "read_observations": "observations.reading",
    "prepare_observations": "observations.preparation",
    "write_roms_observations": "observations.roms",
    "observe": "terms.observe",
    "DigitalFilter": "terms.digital_filter",
    "cycle": "variational.cycling",
    "forecast": "sampling.forecast",
    "choose_weight": "variational.regularisation",
    "diagnose": "diagnostics.innovations",
    "observation_impact": "diagnostics.innovations",
    "BayesdaError": "errors",
    "BayesdaWarning": "errors",
    "InputError": "errors",
    "NumericalError": "errors",
}
_NAMESPACES = ("cov", "dynamics", "ocean", "plot")

__all__ = [*_HOMES, *_NAMESPACES]


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"bayesda.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesda' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"bayesda.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
