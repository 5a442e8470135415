"""Figures. Each function returns a Matplotlib figure."""

from bayesda.report.fit import fit
from bayesda.report.maps import fields
from bayesda.report.posterior import corner, traces
from bayesda.report.variational import forecast, history

__all__ = ["corner", "fields", "fit", "forecast", "history", "traces"]
