"""Altimetry, ocean balance and eddies."""

from bayesda.ocean._altimetry import cell_sizes, coriolis, sea_level, smooth
from bayesda.ocean._eddies import detect_eddies, eddy_table
from bayesda.ocean._thermal_wind import balance, terrain_levels

__all__ = ["balance", "cell_sizes", "coriolis", "detect_eddies", "eddy_table", "sea_level", "smooth", "terrain_levels"]
