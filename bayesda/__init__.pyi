from . import cov, dynamics, ocean, plot
from .diagnostics.adjoint import check_adjoint
from .diagnostics.comparison import compare
from .diagnostics.innovations import diagnose, observation_impact
from .errors import BayesdaError, BayesdaWarning, InputError, NumericalError
from .forward.external import External
from .forward.forcing import Forcing
from .forward.systems import ODE, Discrete
from .observations.preparation import prepare_observations
from .observations.reading import read_observations
from .observations.roms import write_roms_observations
from .sampling.forecast import forecast
from .sampling.sample import sample
from .sampling.step_method import AdaptiveMetropolis
from .terms.background import Background
from .terms.digital_filter import DigitalFilter
from .terms.huber import Huber
from .terms.observe import observe
from .terms.penalty import Penalty
from .variational.analysis import Analysis
from .variational.cycling import cycle
from .variational.find_map import find_map
from .variational.regularisation import choose_weight

__version__: str

__all__ = [
    "AdaptiveMetropolis",
    "Analysis",
    "Background",
    "BayesdaError",
    "BayesdaWarning",
    "DigitalFilter",
    "Discrete",
    "External",
    "Forcing",
    "Huber",
    "InputError",
    "NumericalError",
    "ODE",
    "Penalty",
    "check_adjoint",
    "choose_weight",
    "compare",
    "cov",
    "cycle",
    "diagnose",
    "dynamics",
    "find_map",
    "forecast",
    "observation_impact",
    "observe",
    "ocean",
    "plot",
    "prepare_observations",
    "read_observations",
    "sample",
    "write_roms_observations",
]
