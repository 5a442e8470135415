"""The example problems. A wheel holds them here; a checkout has them in models/, beside the package."""

import importlib
from pathlib import Path
from typing import Any

if not (Path(__file__).parent / "predator_prey.py").exists():
    __path__.append(str(Path(__file__).parents[2] / "models"))


def __getattr__(name: str) -> Any:
    if not any((Path(folder) / f"{name}.py").exists() for folder in __path__):
        raise AttributeError(f"There is no model {name!r}; `bayesda list` shows them.")
    return importlib.import_module(f"{__name__}.{name}")
