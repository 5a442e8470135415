"""Figures. Each function returns a Matplotlib figure."""

from bayesda.report._assessment import gain, profile, validation
from bayesda.report._cycle import cycle
from bayesda.report._fit import fit
from bayesda.report._maps import eddies, fields, single_observation
from bayesda.report._posterior import corner, traces
from bayesda.report._variational import forecast, history

__all__ = [
    "corner",
    "cycle",
    "eddies",
    "fields",
    "fit",
    "forecast",
    "gain",
    "history",
    "profile",
    "single_observation",
    "traces",
    "validation",
]
