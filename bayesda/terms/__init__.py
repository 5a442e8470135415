"""Priors, likelihoods and penalties for PyMC models."""
