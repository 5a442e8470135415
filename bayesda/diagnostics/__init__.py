"""Judging chains, analyses and gradients."""
