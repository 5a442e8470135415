"""Markov chains, as blocks of draws from an explicit state."""
