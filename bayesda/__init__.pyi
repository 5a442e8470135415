from . import cov, dynamics, ocean, plot, transforms
from .assessment._choose import choose_observations
from .assessment._profile import profile
from .assessment._validate import validate
from .cycling._assimilate import assimilate
from .cycling._cycle import cycle
from .diagnostics._adjoint import check_adjoint
from .diagnostics._comparison import compare
from .diagnostics._innovations import diagnose, observation_impact
from .errors import BayesdaError, BayesdaWarning, InputError, NumericalError
from .forward._equations._solve import solve
from .forward._events import Event
from .forward._external import External
from .forward._forcing import Forcing
from .forward._systems import ODE, Discrete
from .observations._preparation import prepare_observations
from .observations._reading import read_observations
from .observations._roms import write_roms_observations
from .sampling._forecast import forecast
from .sampling._sample import sample
from .sampling._step_method import AdaptiveMetropolis
from .terms._background import Background
from .terms._digital_filter import DigitalFilter
from .terms._huber import Huber
from .terms._observe import observe
from .terms._penalty import Penalty
from .terms._trajectory import Trajectory
from .variational._analysis import Analysis
from .variational._find_map import find_map
from .variational._regularisation import choose_weight

__version__: str

__all__ = [
    "AdaptiveMetropolis",
    "Analysis",
    "Background",
    "BayesdaError",
    "BayesdaWarning",
    "DigitalFilter",
    "Discrete",
    "Event",
    "External",
    "Forcing",
    "Huber",
    "InputError",
    "NumericalError",
    "ODE",
    "Penalty",
    "Trajectory",
    "assimilate",
    "check_adjoint",
    "choose_observations",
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
    "profile",
    "read_observations",
    "sample",
    "solve",
    "transforms",
    "validate",
    "write_roms_observations",
]
