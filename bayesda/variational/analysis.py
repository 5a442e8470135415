"""`find_map`, and the analysis that it returns."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesda._compat import inference_data
from bayesda._files import write_netcdf
from bayesda.density.datasets import data_groups, to_dataset
from bayesda.density.density import Density
from bayesda.density.linearisation import Jacobian, term_costs
from bayesda.density.terms import KINDS
from bayesda.errors import NumericalError, require_count, require_positive, warn
from bayesda.variational.gaussian import Curvature, Gaussian
from bayesda.variational.laplace import DENSE_LIMIT, curvature_at, linear_draws
from bayesda.variational.search import Search, choose_method, default_limits, search

_EXACT_PRODUCTS = 5000
_SD_DRAWS = 400
_NOTABLE_NEGLECT = 0.1


class Analysis:
    """The minimum of the cost, and the Gaussian (Laplace) approximation about it. `find_map` makes it.

    Attributes
    ----------
    point : dict of str to ndarray
        The model's own variables at the minimum, with the deterministics.
    converged : bool
    method : str
    cost : float
        J. A term whose scale is known counts as in 4D-Var, without its constant: half its squared
        standardised residuals, if it is Gaussian. Any other term counts as its negative log density.
    cost_by_term : pandas.Series
    history : pandas.DataFrame
        J, Jb (priors), Jo (observations) and Jc (penalties) at the start and after each iteration or outer loop.
    inner_history : pandas.DataFrame
        The same for each inner iteration, by the quadratic model, with its outer loop. Empty for L-BFGS.
    minima : pandas.DataFrame
        The distinct minima, best first: `cost`, `converged`, how many `starts` led there, and the `point`.
    """

    def __init__(self, found: Search, rank: int | None = None) -> None:
        self._density, self._best, self._rank = found.density, found.minima[0], rank
        self._scale, graph = found.starts.scale, found.density.graph
        self.method, self.converged = found.method, self._best.converged
        self.point = self._point(self._best.x, None)
        costs = term_costs(self._density, self._best.x)
        self.cost = float(costs.sum())
        self.cost_by_term = pd.Series(costs, [term.name for term in graph.terms], name="cost")

        history = np.array(self._best.history)
        if self.method == "lbfgs":
            membership = np.array([[term.kind == kind for kind in KINDS] for term in graph.terms])
            history = (history - history[-1] + costs) @ membership
        self.history = _cost_table(history).rename_axis("iteration")
        inner = np.array(self._best.inner_history).reshape(-1, 4)
        self.inner_history = _cost_table(inner[:, 1:]).assign(outer=inner[:, 0].astype(int))
        self.inner_history.index = pd.RangeIndex(1, len(inner) + 1, name="iteration")
        minima = [m for m in found.minima if m.converged or m is self._best]
        self.minima = pd.DataFrame(
            {
                "cost": [self.cost + minimum.cost - self._best.cost for minimum in minima],
                "converged": [minimum.converged for minimum in minima],
                "starts": [minimum.starts for minimum in minima],
                "point": [self._point(minimum.x, list(graph.slices)) for minimum in minima],
            }
        )

    def _point(self, x: np.ndarray, names: list[str] | None) -> dict[str, np.ndarray]:
        return {name: values[0, ...] for name, values in self._density.variables(x[None], names).items()}

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        lines = [f"Analysis by {self.method}: {state} after {len(self.history) - 1} iterations, J = {self.cost:.6g}"]
        with np.printoptions(precision=5, threshold=8, edgeitems=2):
            for name in self._density.graph.headline_names:
                value = self.point[name]
                lines.append(f"  {name}: {np.array2string(value) if value.ndim < 2 else f'array {value.shape}'}")
        return "\n".join(lines)

    @functools.cached_property
    def _curvature(self) -> Curvature:
        known = self._best.curvature if self._rank is None else None
        curvature = known or curvature_at(self._density, self._best.x, self._scale, self._rank)
        if curvature.gaussian is None:
            return curvature
        if curvature.neglected > _NOTABLE_NEGLECT:
            warn(
                f"The Laplace approximation was cut at rank {len(curvature.gaussian.vectors)}, leaving out "
                f"eigenvalues that sum to {curvature.neglected:.3g}, so its variances are too large in the "
                "directions that it misses. Pass a larger rank= to find_map, or use sd(..., draws=)."
            )
        return replace(curvature, gaussian=replace(curvature.gaussian, mean=self._best.x))

    @property
    def ill_posed(self) -> list[str]:
        """The variables along which the cost has no curvature: unconstrained, or at a bound or a kink."""
        flat = self._curvature.flat
        return [] if flat is None else self._density.graph.owners(flat, 0.01 / flat.sum())

    def _gaussian(self) -> Gaussian:
        if self._curvature.gaussian is None:
            raise NumericalError(f"There is no Laplace approximation. {_no_curvature(self.ill_posed)}")
        return self._curvature.gaussian

    def sample(self, draws: int = 1000, *, random_seed: Any = None, var_names: Sequence[str] | None = None) -> Any:
        """Draws from the Laplace approximation, as one chain in the container that `pm.sample` returns.

        The Gaussian lives in PyMC's unconstrained space, so every draw respects the priors' bounds.
        """
        require_count("draws", draws)
        z = np.random.default_rng(random_seed).normal(size=(draws, self._density.size))
        values = self._density.variables(self._gaussian().colour(z), var_names)
        posterior = to_dataset(self._density.graph.model, {n: v[None] for n, v in values.items()}, ("chain", "draw"))
        posterior.attrs |= {"method": "laplace", "approximate": 1}
        return inference_data({"posterior": posterior, **data_groups(self._density)})

    def sd(self, quantity: Any, *, draws: int | None = None, random_seed: Any = 0) -> np.ndarray:
        """The Laplace standard deviation of a variable, by linear propagation and without a dense matrix.

        It is exact for that Gaussian unless the quantity is derived and both it and the control have more than
        5,000 elements. Then it comes from 400 draws, to about 3.5%.

        Parameters
        ----------
        quantity : str or tensor
            The name of a variable or deterministic, or a tensor built from the model's variables.
        draws : int, optional
            Estimate it from this many draws, to a relative error of (2 draws)^-½, each a linear assimilation of
            perturbed data. That needs no eigenpairs, so it suits data that determine thousands of directions.
        random_seed : int or numpy.random.Generator
        """
        graph, n, rng = self._density.graph, self._density.size, np.random.default_rng(random_seed)
        jacobian = Jacobian.of_quantity(self._density, quantity)
        linear = jacobian.at(self._best.x)
        if linear is None:
            raise NumericalError("The forward model fails for this quantity at the analysis.")
        (value,), tangent, adjoint = linear
        if draws is not None:
            require_count("draws", draws)
            squares = sum(
                tangent(departure) ** 2 for departure in linear_draws(self._density, self._best.x, draws, rng)
            )
            return np.sqrt(squares / draws).reshape(jacobian.forward.shapes[1][0])
        gaussian = self._gaussian()
        variances: Any
        if n > DENSE_LIMIT and graph.is_elementwise(quantity):
            variances = tangent(np.sqrt(gaussian.variances())) ** 2
        elif value.size < n and value.size <= _EXACT_PRODUCTS:
            rows = (adjoint(np.eye(1, value.size, i)[0]) for i in range(value.size))
            variances = np.array([np.sum(gaussian.spread_transposed(row) ** 2) for row in rows])
        elif n <= _EXACT_PRODUCTS:
            variances = sum(tangent(gaussian.spread(np.eye(1, n, i)[0])) ** 2 for i in range(n))
        else:
            variances = sum(tangent(gaussian.spread(rng.normal(size=n))) ** 2 for _ in range(_SD_DRAWS)) / _SD_DRAWS
        return np.sqrt(variances).reshape(jacobian.forward.shapes[1][0])

    def to_dataset(self) -> xr.Dataset:
        """`point`, with the model's dimensions and coordinates."""
        dataset = to_dataset(self._density.graph.model, self.point)
        return dataset.assign_attrs(method=self.method, converged=int(self.converged), cost=self.cost)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write `point` at the root, and the costs, histories and minima as groups."""
        points = {name: np.array([p[name] for p in self.minima["point"]]) for name in self.minima["point"][0]}
        summary = self.minima.drop(columns="point").astype({"converged": int}).rename_axis("minimum")
        groups = {
            "/": self.to_dataset(),
            "bayesda/cost_by_term": self.cost_by_term.rename_axis("term").to_frame().to_xarray(),
            "bayesda/history": self.history.to_xarray(),
            "bayesda/inner_history": self.inner_history.to_xarray(),
            "bayesda/minima": summary.to_xarray(),
            "bayesda/minima_points": to_dataset(self._density.graph.model, points, ["minimum"]),
        }
        write_netcdf(groups, path, "analysis")


def _cost_table(costs: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"J": costs.sum(axis=1), **dict(zip(KINDS, costs.T, strict=True))})


def _no_curvature(names: list[str]) -> str:
    return (
        f"The cost has no curvature along {names}: either the problem is ill-posed there, with neither prior nor "
        "data to constrain it, or the minimum lies on a bound, a kink or a spike. Add a prior or a Penalty, or "
        "use sample for the uncertainty."
    )


def find_map(
    model: pm.Model | None = None,
    *,
    method: str = "auto",
    max_iterations: int | None = None,
    random_seed: Any = None,
    inner_iterations: int = 300,
    tolerance: float | None = None,
    starts: int | None = None,
    initvals: Mapping[str, Any] | None = None,
    stages: int | Sequence[float] = 1,
    rank: int | None = None,
    executor: Any = None,
    progressbar: bool | None = None,
) -> Analysis:
    """The 4D-Var analysis: the minimum of the cost in the model's own variables, with no Jacobian term.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    method : {"auto", "lbfgs", "incremental", "dual"}
        "auto" is incremental for over 100 unknowns, if the model's terms allow it, and otherwise L-BFGS.
    max_iterations : int, optional
        L-BFGS iterations (2,000) or outer loops (100), for each start and stage.
    random_seed : int or numpy.random.Generator, optional
        For the starts.
    inner_iterations : int
        The most conjugate-gradient iterations in an outer loop.
    tolerance : float, optional
        How far from the minimum to stop, in posterior standard deviations. By default it aims for 1e-7
        (1e-3 above 2,000 unknowns), and accepts 1e-3.
    starts : int, optional
        The initial point, then draws from the priors. 24 for L-BFGS on up to 100 unknowns; otherwise 1.
    initvals : dict, optional
        Values of free variables for the first start.
    stages : int or sequence of float
        Lengthen the window in this many equal stages, or through these end times, each stage starting from
        the last one's answer. It keeps a long chaotic window out of false minima; errors should no more than
        about double from one stage to the next.
    rank : int, optional
        The most eigenpairs in the Laplace approximation. Without it, up to 400 unknowns have the full Hessian.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the starts run.
    progressbar : bool, optional
        By default, shown on a terminal.

    Warns
    -----
    BayesdaWarning
        If the search did not converge, or if the cost is flat in some direction.
    """
    density = Density.of(model, jacobian=False)
    method = choose_method(density, method)
    limits = default_limits(method)
    iterations = limits.iterations if max_iterations is None else max_iterations
    for name, count in {
        "max_iterations": iterations,
        "inner_iterations": inner_iterations,
        "rank": 1 if rank is None else rank,
    }.items():
        require_count(name, count)
    if tolerance is not None:
        require_positive("tolerance", tolerance)
    limits = replace(limits, iterations=iterations, inner_iterations=inner_iterations, tolerance=tolerance)
    options = {"starts": starts, "initvals": initvals, "stages": stages, "executor": executor}
    found = search(density, method, limits, np.random.default_rng(random_seed), progressbar=progressbar, **options)
    return checked(Analysis(found, rank), iterations)


def checked(analysis: Analysis, iterations: int) -> Analysis:
    """Warn of whatever makes an analysis doubtful."""
    priors = analysis._density.graph.priors
    if not analysis.converged:
        remedy = (
            "Raise max_iterations (or inner_iterations), or loosen tolerance."
            if len(analysis.history) > iterations
            else "The cost may have no minimum, as in a centred hierarchical model, or may not be smooth: "
            "check_adjoint tests the gradient, and sample does not need a minimum."
        )
        warn(f"The minimisation did not converge in {len(analysis.history) - 1} iterations. {remedy}")
    elif analysis._density.size <= DENSE_LIMIT and not all(term.standard for term in priors):
        sparse = {term.name for term in priors if term.family == "laplace"}
        if set(analysis.ill_posed) - sparse:
            warn(_no_curvature(analysis.ill_posed))
    return analysis
