"""Adaptive Metropolis as a step method for `pm.sample`."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from bayesda._checks import require_count, require_feasible, require_positive
from bayesda.density._density import Density
from bayesda.density._target import Target
from bayesda.errors import InputError
from bayesda.sampling import _metropolis as metropolis


class AdaptiveMetropolis(BlockedStep):
    """A random walk that learns its proposal's covariance from the chain's own history.

    It needs no gradient, moves its variables together in PyMC's unconstrained space, and works beside other
    step methods. ``bayesda.sample(method="am")`` runs the same algorithm with no Python between the steps.

    Parameters
    ----------
    vars : list, optional
        The continuous variables to move. By default, all of the model's variables.
    initial_cov : float or array_like
        C₀: a variance, a variance for each coordinate, or a matrix.
    initial_steps : int
        How many steps use C₀.
    epsilon : float
        Added to the diagonal of the history's covariance.
    robust : bool
        While tuning, forget the earlier half of the history and tune a scale factor, which rescues a far start
        or a poor C₀. False gives the published algorithm as it stands.
    delayed_rejection : bool
        After a rejection, try once more with a proposal a fifth the size.
    keep_adapting : bool
        Go on learning the covariance after tuning, as the published algorithm does.
    model : pymc.Model, optional
    rng : int or numpy.random.Generator, optional

    Attributes
    ----------
    proposal_cov : ndarray

    Notes
    -----
    The sampler statistics are ``accepted``, ``acceptance_rate``, ``scaling`` and ``lp``.
    """

    name = "adaptive_metropolis"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accepted": (bool, []),
        "acceptance_rate": (np.float64, []),
        "scaling": (np.float64, []),
        "lp": (np.float64, []),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        initial_cov: Any = 0.01,
        initial_steps: int = 100,
        epsilon: float = 1e-6,
        robust: bool = True,
        delayed_rejection: bool = False,
        keep_adapting: bool = False,
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ) -> None:
        require_count("initial_steps", initial_steps, 2)
        require_positive("epsilon", epsilon)
        self._model = model = pm.modelcontext(model)
        self.vars = model.value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        if discrete := [variable.name for variable in self.vars if "float" not in variable.dtype]:
            raise InputError(f"{discrete} are discrete. List the continuous variables: AdaptiveMetropolis([a, b]).")
        self.blocked, self.rng = blocked, get_random_generator(rng)
        self._settings = metropolis.Settings(initial_steps, epsilon, robust, delayed_rejection, keep_adapting)
        graph = Density.of(model, jacobian=True, standardise=False).graph
        names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
        self._layout = dict(zip(names, graph.slices.values(), strict=True))
        self._size = graph.size
        self._moved = np.concatenate([np.arange(graph.size)[self._layout[variable.name]] for variable in self.vars])
        covariance, n = np.asarray(initial_cov, float), self._moved.size
        require_feasible(f"A proposal for {n:,} coordinates", "Use NUTS or pCN.", floats=3 * n**2)
        try:
            covariance = covariance if covariance.ndim == 2 else np.diag(np.broadcast_to(covariance, n))
            self._initial = metropolis.initial_state(np.zeros(self._size), covariance.reshape(n, n))
        except (ValueError, np.linalg.LinAlgError) as error:
            raise InputError(f"initial_cov must be positive definite, for {n} coordinates: {error}") from error
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the history, and read the model's data afresh. PyMC calls it before each chain."""
        self.tune, self._state = True, dict(self._initial)
        self._target: Any = None

    @property
    def proposal_cov(self) -> np.ndarray:
        """The covariance of the next proposal."""
        return metropolis.proposal_covariance(self._state)

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        if self._target is None:
            density = Density.of(self._model, jacobian=True, standardise=False)
            kernel = Target.of(density, gradient=False).kernel
            self._target = kernel, np.empty(kernel.work_size)
        kernel, work = self._target
        state = self._state | {"z": np.concatenate([np.ravel(point[name]) for name in self._layout], dtype=float)}
        self._state, _, statistics = metropolis.walk(
            kernel, state, self._moved, self._settings, 1, self.tune, self.rng, work
        )
        moved = {v.name: self._state["z"][self._layout[v.name]].reshape(np.shape(point[v.name])) for v in self.vars}
        return point | moved, [{name: values[0] for name, values in statistics.items()}]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_target": None}

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.COMPATIBLE if "float" in var.dtype else Competence.INCOMPATIBLE
