"""The command line: arguments in, files out."""

from bayesda.cli._app import main

__all__ = ["main"]
