"""Breaks in a run: events, and the switches of its tendency. Finding them, making them, and their derivatives."""
