"""The command line: arguments in, files out."""

from bayesda.cli.app import main

__all__ = ["main"]
