"""`Analysis`: a minimum in the user's own variables, with its history."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesda._checks import names_or, require_count, require_feasible, require_repeats
from bayesda._compat import inference_data
from bayesda._files import write_netcdf
from bayesda._workers import one_blas_thread
from bayesda.density._datasets import data_groups, layout_of, to_dataset
from bayesda.density._linearisation import term_costs
from bayesda.density._terms import KINDS
from bayesda.errors import InputError
from bayesda.terms._labels import Coords
from bayesda.variational._corrected_evidence import LaplaceCheck, checked_evidence
from bayesda.variational._evidence import log_mass, modes_of
from bayesda.variational._gaussian import Hierarchical
from bayesda.variational._integration import draws_in_two_levels
from bayesda.variational._maps import add_trajectories, backgrounds, described
from bayesda.variational._search import Search
from bayesda.variational._solution import Solution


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
        J, Jb (priors), Jo (observations) and Jc (penalties) at the background (or `initvals`), and after each
        iteration or outer loop. If only another start reached the best minimum, the iterations are that start's.
    inner_history : pandas.DataFrame
        The same for each inner iteration, by the quadratic model, with its outer loop. Empty for L-BFGS.
    minima : pandas.DataFrame
        The distinct minima, best first: `cost`, `converged`, how many `starts` led there, and the `point`.
    starts : int
        How many were tried in all.
    decisions : list of str
        What was chosen by default, such as the minimiser and the number of starts, and why.
    probe_error : float
        With `integrate` on a large field, the standard error that random probes leave in the other variables, as a
        share of their posterior standard deviations. It is 0 where no probes were needed.
    """

    def __init__(self, found: Search, rank: int | None = None) -> None:
        best, graph = found.minima[0], found.density.graph
        self._density, self._solution = found.density, Solution(found.density, best, found.starts.scale, rank)
        self._search, self._coords = found, dict(graph.model.coords)  # pm.set_data may relabel the model later
        self.method, self.converged, self.starts = found.method, best.converged, len(found.runs)
        self.point, self.probe_error = self._point(best.x, None), best.probing.mode_error if best.probing else 0.0
        self.decisions, costs = list(found.decisions), term_costs(self._density, best.x)
        self.cost = float(costs.sum())
        self.cost_by_term = pd.Series(costs, [term.name for term in graph.terms], name="cost")

        shown = found.from_background if found.from_background and best.converged else best
        history = np.array([*shown.history[:-1], best.history[-1]])
        membership = np.array([[term.kind == kind for kind in KINDS] for term in graph.terms])
        if self.method in ("lbfgs", "newton"):
            history = (history - history[-1] + costs) @ membership
        if not np.array_equal(background := found.starts.points[0], best.x):
            later = history[1:] if len(history) > 1 else history
            history = np.vstack([term_costs(self._density, background) @ membership, later])
        self.history = _cost_table(history).rename_axis("iteration")
        inner = np.array(shown.inner_history).reshape(-1, 4)
        self.inner_history = _cost_table(inner[:, 1:]).assign(outer=inner[:, 0].astype(int))
        self.inner_history.index = pd.RangeIndex(1, len(inner) + 1, name="iteration")
        minima = [m for m in found.minima if m.converged or m is best]
        self.minima = pd.DataFrame(
            {
                "cost": [self.cost + minimum.cost - best.cost for minimum in minima],
                "converged": [minimum.converged for minimum in minima],
                "starts": [minimum.starts for minimum in minima],
                "point": [self._point(minimum.x, list(graph.slices)) for minimum in minima],
            }
        )

    def _point(self, x: np.ndarray, names: list[str] | None) -> dict[str, np.ndarray]:
        return {name: values[0, ...] for name, values in self._density.variables(x[None], names).items()}

    def _dataset(self, values: dict[str, np.ndarray], leading: Sequence[str] = ()) -> xr.Dataset:
        return to_dataset(self._density, values, leading, self._coords)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        lines = [f"Analysis by {self.method}: {state} after {len(self.history) - 1} iterations, J = {self.cost:.6g}"]
        if self.starts > 1:
            lines[0] += f", reached from {self.minima['starts'][0]} of {self.starts} starts"
        if self.probe_error:
            lines.append(f"  Random probes leave an error of {self.probe_error:.2g} posterior standard deviations.")
        with np.printoptions(precision=5, threshold=8, edgeitems=2):
            for name in self._density.graph.headline_names:
                value = self.point[name]
                lines.append(f"  {name}: {np.array2string(value) if value.ndim < 2 else f'array {value.shape}'}")
        return "\n".join(lines)

    @property
    def ill_posed(self) -> list[str]:
        """The variables along which the cost has no curvature: unconstrained, or at a bound or a kink."""
        return self._solution.ill_posed

    @functools.cached_property
    def _modes(self) -> list[Solution]:
        minima = [m for m in self._search.minima if m.converged or m is self._solution.minimum]
        with one_blas_thread():
            return modes_of(self._search, minima, self._solution.rank)

    @functools.cached_property
    def _log_masses(self) -> list[float]:
        with one_blas_thread():
            return [log_mass(mode) for mode in self._modes]

    def check_laplace(self, draws: int = 2000, *, random_seed: Any = 0) -> LaplaceCheck:
        """Correct `log_evidence` by draws from the Gaussian that are weighted by the true density.

        The members of a population are weighted one by one, so their number does not spoil the weights. A long
        nonlinear record does, and then there is a warning.

        Returns
        -------
        LaplaceCheck
            With the corrected `log_evidence`, its standard `error`, and the `correction`.
        """
        require_count("draws", draws, 100)
        with one_blas_thread():
            return checked_evidence(self._modes, draws, np.random.default_rng(random_seed))

    @property
    def log_evidence(self) -> float:
        """Laplace's estimate of the log marginal likelihood, with all constants, summed over the modes that were found.

        It is taken in PyMC's unconstrained space, and is exact if the posterior is Gaussian there. It compares models
        only if their priors are proper. ``sample(method="smc")`` needs no Gaussian.
        """
        return float(logsumexp(self._log_masses))

    def sample(self, draws: int = 1000, *, random_seed: Any = None, var_names: Sequence[str] | None = None) -> Any:
        """Draws from the Laplace approximation, as one chain in the container that `pm.sample` returns.

        The Gaussian lives in PyMC's unconstrained space, so every draw respects the priors' bounds. Variables that
        were integrated out are drawn given each draw of the others; if that is slow, 100 or more of those are shared.
        """
        require_count("draws", draws)
        require_feasible(f"{draws:,} draws", "Ask for fewer.", floats=3 * int(draws) * int(self._density.size))
        rng, gaussian = np.random.default_rng(random_seed), self._solution.gaussian
        if isinstance(gaussian, Hierarchical):
            with one_blas_thread():
                points = draws_in_two_levels(gaussian, draws, rng)
        else:
            points = gaussian.colour(rng.normal(size=(draws, self._density.size)))
        values = self._density.variables(points, names_or(var_names, self._density.graph.named))
        posterior = self._dataset({n: v[None] for n, v in values.items()}, ("chain", "draw"))
        posterior.attrs |= {"method": "laplace", "approximate": 1}
        return inference_data({"posterior": posterior, **data_groups(self._density, self._coords)})

    def sd(self, quantity: Any, *, draws: int | None = None, random_seed: Any = 0) -> np.ndarray:
        """The Laplace standard deviation of a variable, by linear propagation and without a dense matrix.

        It is exact for that Gaussian unless the quantity is derived and both it and the control have more than
        5,000 elements. Then it comes from 400 draws, to about 3.5%. So does that of over 400 elements, if a
        `Trajectory` is of a field.

        Parameters
        ----------
        quantity : str or tensor
            The name of a variable or deterministic, or a tensor built from the model's variables.
        draws : int, optional
            Estimate it from this many draws, to a relative error of (2 draws)^-½, each a linear assimilation of
            perturbed data. That needs no eigenpairs, so it suits data that determine thousands of directions.
        random_seed : int or numpy.random.Generator
        """
        if draws is not None:
            require_repeats("draws", draws)
        return np.asarray(np.sqrt(self._solution.variances(quantity, draws, np.random.default_rng(random_seed))))

    def to_dataset(
        self, *, increment: bool = False, sd: bool | Sequence[str] = False, trajectory: Any = False
    ) -> xr.Dataset:
        """Return `point` with the model's dimensions and coordinates. Fields keep their units, and are NaN on land.

        Parameters
        ----------
        increment : bool
            Add ``name_increment``, the analysis less the background, for each `Background` and each other prior with
            a known centre.
        sd : bool or sequence of str
            Add the Laplace ``name_sd`` of these variables; if True, of each `Background` and each other unknown.
        trajectory : bool or array_like
            Add `trajectory`, the system's run from the analysis: at the model's times, or at these times or dates.
            Several runs are numbered.
        """
        density, x = self._density, self._solution.minimum.x
        layout = layout_of(density, self.point, labelled=self._coords)
        if trajectory is not False and trajectory is not None:
            if "trajectory" in self.point:
                raise InputError("The model has its own variable 'trajectory'. Rename it, or leave trajectory out.")
            add_trajectories(layout, density, x, trajectory, self._coords)
        dataset, added = layout.dataset(), {}
        for name, background in backgrounds(density, x).items() if increment else ():
            added[f"{name}_increment"] = described(dataset[name], self.point[name] - background, "analysis increment")
        for name in density.graph.headline_names if sd is True else names_or(sd or None, ()):
            spread = self.sd(name)
            added[f"{name}_sd"] = described(dataset[name], spread, "standard deviation", "standard_error")
            dataset[name].attrs["ancillary_variables"] = f"{name}_sd"
        if taken := sorted(set(added) & set(dataset.variables)):
            raise InputError(f"The model has its own {taken}, which this would replace. Rename those.")
        dataset = dataset.assign(added)
        if set(dataset) != set(self.point):
            dataset.attrs["Conventions"] = "CF-1.8"
        return dataset.assign_attrs(
            method=self.method, converged=int(self.converged), cost=self.cost, starts=self.starts
        )

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write `point` at the root, and the costs, histories and minima as groups."""
        points = {name: np.array([p[name] for p in self.minima["point"]]) for name in self.minima["point"][0]}
        root = self.to_dataset()

        def free(dim: str) -> str:
            """Groups inherit the root's dimensions, so theirs must not be among the model's names."""
            return free(f"{dim}_") if dim in root.variables else dim

        tables = {
            "cost_by_term": self.cost_by_term.to_frame().rename_axis(free("term")),
            "history": self.history.rename_axis(free("iteration")),
            "inner_history": self.inner_history.rename_axis(free("iteration")),
            "minima": self.minima.drop(columns="point").astype({"converged": int}).rename_axis(free("minimum")),
        }
        groups = {"/": root} | {f"bayesda/{name}": table.to_xarray() for name, table in tables.items()}
        groups["bayesda/minima_points"] = self._dataset(points, [free("minimum")])
        write_netcdf(groups, path, "analysis")


def _cost_table(costs: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"J": costs.sum(axis=1), **dict(zip(KINDS, costs.T, strict=True))})


def solution_of(analysis: Any) -> Solution:
    if not isinstance(analysis, Analysis):
        raise InputError(f"Expected the analysis that find_map returns, but got {type(analysis).__name__}.")
    return analysis._solution


def coords_of(analysis: Analysis) -> Coords:
    """Return the model's coordinates as they were when the analysis was found."""
    return analysis._coords


def search_of(analysis: Analysis) -> Search:
    return analysis._search
