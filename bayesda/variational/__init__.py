"""Minimising the cost, and the Gaussian approximation about its minimum."""
