"""Figures. Each function returns a Matplotlib figure."""

from bayesda.report.fit import fit
from bayesda.report.maps import eddies, fields, single_observation
from bayesda.report.posterior import corner, traces
from bayesda.report.variational import forecast, history

__all__ = ["corner", "eddies", "fields", "fit", "forecast", "history", "single_observation", "traces"]
