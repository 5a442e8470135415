"""The example problems. A wheel holds them here; a checkout has them in models/, beside the package."""

from pathlib import Path

if not (Path(__file__).parent / "predator_prey.py").exists():
    __path__.append(str(Path(__file__).parents[2] / "models"))
