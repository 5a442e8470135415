"""Ready systems. Each is written as a user would write it, and has no adjoint of its own."""

from bayesda.dynamics._barotropic import Barotropic
from bayesda.dynamics._columns import heat, sea_temperature
from bayesda.dynamics._low_order import lorenz63, lorenz96, predator_prey
from bayesda.dynamics._primitive._system import PrimitiveEquations
from bayesda.dynamics._quasi_geostrophic import QuasiGeostrophic
from bayesda.dynamics._shallow_water import ShallowWater
from bayesda.forward._diffusion import implicit_diffusion

__all__ = [
    "Barotropic",
    "PrimitiveEquations",
    "QuasiGeostrophic",
    "ShallowWater",
    "heat",
    "implicit_diffusion",
    "lorenz63",
    "lorenz96",
    "predator_prey",
    "sea_temperature",
]
