"""The samplers. Each is a file here, named for its method, that defines a `SAMPLER`; nothing lists them."""

import functools
import importlib
import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the command line asks for the names, and must not wait for PyMC
    from bayesda.sampling._chain import Sampler


def sampler_names() -> list[str]:
    return sorted(found.name.lstrip("_") for found in pkgutil.iter_modules(__path__))


@functools.cache
def samplers() -> "dict[str, Sampler]":
    return {name: importlib.import_module(f"{__name__}._{name}").SAMPLER for name in sampler_names()}
