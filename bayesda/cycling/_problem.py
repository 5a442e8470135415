"""A window as the PyMC model that 4D-Var minimises, with its background and its priors as data."""

import functools
import threading
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.sparse.linalg import LinearOperator, cg

from bayesda.cov._base import Covariance
from bayesda.cov._roots import as_root
from bayesda.cycling._estimate import Estimate
from bayesda.cycling._likelihoods import Likelihood
from bayesda.cycling._moments import standard_draws
from bayesda.cycling._options import Options
from bayesda.cycling._rewriting import Rewriter
from bayesda.cycling._unknowns import Unknown, moments
from bayesda.cycling._window import Window, slices_of
from bayesda.density._density import Density, Objective
from bayesda.density._linearisation import LeastSquares, refusal, term_costs
from bayesda.density._starts import initial_point, prior_draws
from bayesda.density._structure import Structure
from bayesda.kernels._abi import Shape
from bayesda.kernels._graphs import end_to_end
from bayesda.terms._background import Background
from bayesda.terms._huber import Huber
from bayesda.terms._rows import data
from bayesda.variational._finishing import finish
from bayesda.variational._gauss_newton import gauss_newton
from bayesda.variational._lbfgs import descend
from bayesda.variational._result import Limits, Minimum

MOST_NARROWED = 50  # carried numbers; each costs one more linear solve in every window
DRAWS = 50  # give a background's sd to a tenth, and exactly for a linear problem with fewer unknowns
_CARRIED, _INPUTS = "the carried unknowns", "the inputs"
_STEP = 1e-5  # in prior sd, for differences of the gradient


def _parts(unknowns: list[Unknown], flat: Variable) -> dict[Variable, Variable]:
    places = slices_of([own.mean.size for own in unknowns])
    return {own.symbol: flat[part].reshape(own.symbol.type.shape) for own, part in zip(unknowns, places, strict=True)}


def _declare(own: Likelihood, residual: Variable, resolve: Rewriter) -> None:
    """A term with a residual becomes the standard distribution of its family, observed at zero."""
    name, zero = own.term.name, np.zeros(own.size)
    if own.log_density is not None:
        pm.Potential(name, resolve(own.log_density))
    elif own.term.family == "huber":
        Huber(name, residual, 1.0, own.shape_parameter, observed=zero)
    elif own.term.family == "student":
        pm.StudentT(name, own.shape_parameter, mu=residual, sigma=1.0, observed=zero)
    else:
        (pm.Laplace if own.term.family == "laplace" else pm.Normal)(name, residual, 1.0, observed=zero)


class _Latest(LinearOperator):
    """The root of whatever covariance a problem has now. It passes by SciPy's checks, which take as long as it does."""

    def __init__(self, problem: "Problem") -> None:
        super().__init__(np.float64, problem.cov.sqrt.shape)
        self._problem = problem

    def matvec(self, v: np.ndarray) -> np.ndarray:
        return self._problem.cov.sqrt.forward(v.reshape(1, -1))[0]

    def rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._problem.cov.sqrt.backward(x.reshape(1, -1))[0]

    _matvec, _rmatvec = matvec, rmatvec


class Problem:
    """Its control holds the state, the carried unknowns, the model errors and the window's own unknowns.

    With members, `cov` is replaced in each window by another of its shape.
    """

    def __init__(self, window: Window, options: Options, cov: Covariance) -> None:
        self.window, self.options, self.cov, self._local = window, options, cov, threading.local()
        self._data: dict[str, Variable] = {}
        with pm.Model(model=None) as model:
            resolve = self._declare_priors(model)
            for term, part in zip(window.statement.likelihoods, window.parts, strict=True):
                noise = self._datum("noise", (window.parts[-1].stop,))[part] if options.members else 0.0
                _declare(term, resolve(term.residual) - noise, resolve)
            inputs = [resolve(own) for own in window.statement.inputs if 0 not in own.type.shape]
            pm.Deterministic(_INPUTS, end_to_end(inputs))
        self._structure = Structure(model, standardise=True)
        self._solvers = [solver for solver in self._structure.graph.solvers if solver in window.settings]
        self._shared = {variable: view for variable, view in window.views.items() if variable in self._structure.data}
        self._is_least_squares = refusal(self.density, "incremental") is None

    def _datum(self, name: str, shape: Shape) -> Variable:
        return self._data.setdefault(name, data(np.zeros(shape)))

    def _declare_priors(self, model: pm.Model) -> Rewriter:
        """Return what puts the model's variables in place of the window's inputs."""
        statement, has_members = self.window.statement, self.options.members > 0
        cov = Covariance(_Latest(self)) if has_members else self.cov
        state = Background("the state", self._datum("state", statement.state.shape), cov)
        resolve = Rewriter({statement.held: state.reshape(statement.held.type.shape)})
        if count := moments(statement.carried)[0].size:
            root = self._datum("root", (count, count) if count <= MOST_NARROWED else (count,))
            v = pm.Normal(_CARRIED, shape=count)
            values = self._datum("carried", (count,)) + (root @ v if root.ndim == 2 else root * v)
            resolve.known |= _parts(statement.carried, values)
        if has_members and (sd := moments(statement.fresh)[1]).size:  # each member has its own background of them
            v = pm.Normal("the other unknowns", shape=sd.size)
            resolve.known |= _parts(statement.fresh, self._datum("fresh", sd.shape) + sd * v)
        if (error_cov := self.options.model_error_cov) is not None:
            v = pm.Normal("the model errors", shape=(statement.slots, error_cov.sqrt.shape[1]))
            new = self._datum("sizes", (statement.slots,))[:, None] * as_root(error_cov.sqrt).forward(v)
            resolve.known[statement.errors] = self._datum("errors", statement.errors.type.shape) + new
        for own in () if has_members else statement.fresh:
            node = own.prior.owner
            rv = node.clone_with_new_inputs(list(map(resolve, node.inputs))).outputs[own.prior.index]
            model.register_rv(rv, own.symbol.name, default_transform=own.transform, initval=own.initial)
            resolve.known[own.symbol] = pt.specify_shape(rv, own.symbol.type.shape)
        return resolve

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.window, self.options, self.cov)

    def snapshot(self) -> tuple[Any, ...]:
        return self.window.snapshot(), self.cov

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        self.window.restore(snapshot[0])
        self.cov = snapshot[1]

    @property
    def density(self) -> Density:
        """This thread's."""
        if not hasattr(self._local, "density"):
            values = {variable: variable.get_value() for variable in self._structure.data}
            self._local.density, self._local.squares = Density(self._structure, values, jacobian=False), None
            self._local.density.changing = {*self.window.changing, *self._data.values()}
        return self._local.density

    def pose(self, background: Estimate, sizes: dict[float, float], noise: np.ndarray | None = None) -> None:
        """Set the data to the loaded window's, with a background of one row and the factors on the new model errors."""
        for solver in self._solvers:
            solver.move_to(self.window.settings[solver])
        given = {"state": background.states.reshape(self.window.statement.state.shape)}
        given |= {"carried": background.carried[0], "root": background.carried_root, "fresh": background.fresh[0]}
        self._local.error_times = times = sorted({*background.errors, *sizes})
        if slots := self.window.statement.slots:
            given |= {"errors": np.zeros((slots, background.states.size)), "sizes": np.zeros(slots)}
            for slot, time in enumerate(times):
                given["errors"][slot], given["sizes"][slot] = background.errors.get(time, 0.0), sizes.get(time, 0.0)
        if self.options.members:
            given["noise"] = np.zeros(self.window.parts[-1].stop) if noise is None else noise
        self.density.refill(self._shared | {variable: given[name] for name, variable in self._data.items()})

    @property
    def _squares(self) -> LeastSquares:
        self._local.squares = self._local.squares or LeastSquares(self.density)
        return self._local.squares

    @functools.cached_property
    def start(self) -> np.ndarray:
        return initial_point(self.density, None)

    def draws(self, rng: np.random.Generator) -> np.ndarray:
        """Return controls that are spread as the background is."""
        graph, standard = self._structure.graph, standard_draws(DRAWS, self.start.size, [], rng)
        if graph.all_standard:
            return standard
        return np.where(graph.mask(lambda term: term.standard), standard, self._prior_draws)

    @functools.cached_property
    def _prior_draws(self) -> np.ndarray:
        return prior_draws(self.density, DRAWS, np.random.default_rng(0))

    def inputs(self, x: np.ndarray) -> np.ndarray:
        """Return the window's inputs at a control."""
        return self.density.run(self.density.variables_kernel([_INPUTS]), x)[0]

    def estimate(self, background: Estimate, x: np.ndarray) -> Estimate:
        size, count, flat = background.states.size, background.carried.size, self.inputs(x)[None]
        errors = {time: flat[:, (1 + k) * size : (2 + k) * size] for k, time in enumerate(self._local.error_times)}
        others = flat[:, (1 + self.window.statement.slots) * size :]
        return replace(
            background, states=flat[:, :size], errors=errors, carried=others[:, :count], fresh=others[:, count:]
        )

    def minimise(self, tolerance: float) -> Minimum:
        """Gauss-Newton if the terms allow it, and otherwise L-BFGS with as many iterations as that could have had."""
        limits = Limits(self.options.max_iterations, self.options.inner_iterations, tolerance)
        if self._is_least_squares:
            return gauss_newton(self._squares, self.start, limits, record=False)
        limits = replace(limits, iterations=limits.iterations * limits.inner_iterations)
        scale = np.ones(self.start.size)
        found = finish(self.density, descend(self.density, self.start, scale, limits.iterations), scale, limits)
        return replace(found, cost=float(term_costs(self.density, found.x).sum()) if found.cost < np.inf else np.inf)

    def carried_covariance(self, x: np.ndarray) -> np.ndarray:
        """Return that of the carried part of the control, with all else integrated out by Laplace's method."""
        if self._is_least_squares and (linear := self._squares(x)) is not None:
            product = linear.hessian
        else:
            objective = Objective(self.density)

            def product(direction: np.ndarray) -> np.ndarray:
                step = _STEP / (np.linalg.norm(direction) or 1.0)
                return (objective(x + step * direction)[1] - objective(x - step * direction)[1]) / (2 * step)

        hessian, part = LinearOperator((x.size, x.size), product, dtype=float), self._structure.graph.slices[_CARRIED]
        units = (np.eye(1, x.size, k)[0] for k in range(part.start, part.stop))
        block = np.array([cg(hessian, unit, rtol=1e-6, maxiter=300)[0][part] for unit in units])
        return (block + block.T) / 2
