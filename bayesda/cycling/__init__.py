"""Assimilation window after window, by 4D-Var or by an ensemble."""
