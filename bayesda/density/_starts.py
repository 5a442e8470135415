"""Points from which to start, and the scale of each coordinate, from the priors."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayesda.density._density import Density
from bayesda.density._limits import stray_at
from bayesda.errors import InputError, NumericalError
from bayesda.kernels._graphs import graph_lock
from bayesda.kernels._ops import forward_nodes
from bayesda.terms._trajectory import TrajectoryRV, transition_of

_BATCH = 32
_MOST_DRAWS = 2048


@dataclass(frozen=True)
class Starts:
    points: np.ndarray  # with a finite density; the model's initial point comes first if it has one
    centre: np.ndarray
    scale: np.ndarray

    def more(self, density: Density, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Up to `count` further points, from a Gaussian like the priors, which is far quicker to draw from."""
        centre = np.where(density.graph.mask(lambda term: term.family == "flat"), self.points[0], self.centre)
        found: list[np.ndarray] = []
        for _ in range(_BATCH):
            if len(found) < count:
                draws = centre + self.scale * rng.normal(size=(count - len(found), density.size))
                found += list(draws[np.isfinite(density.logp(draws))])
        return found


def prior_draws(density: Density, count: int, rng: np.random.Generator) -> np.ndarray:
    structure = density.structure
    with graph_lock, np.errstate(all="ignore"):
        if (at_once := structure.independent_sampler) is not None:
            return at_once(count, rng)
        return np.array([structure.flatten(structure.prior_point(int(s))) for s in rng.integers(2**30, size=count)])


def initial_point(density: Density, initvals: Mapping[str, Any] | None) -> np.ndarray:
    if unknown := set(initvals or {}) - set(density.graph.slices):
        raise InputError(f"initvals names {sorted(unknown)}, but the free variables are {list(density.graph.slices)}.")
    if not initvals:
        return density.structure.first_point
    with graph_lock, np.errstate(all="ignore"):
        return density.structure.flatten(density.structure.point_function(overrides=dict(initvals))(0))


def _size_of_errors(density: Density, trajectory: Variable, x: np.ndarray) -> np.ndarray:
    """A trajectory is not drawn from, so its scale is that of one interval's error, in its own units."""
    transition = transition_of(trajectory)
    sd = transition.sd * pt.ones(transition.mean.type.shape)
    if transition.root is not None:
        sd *= pt.sqrt((transition.root**2).sum(axis=1)).reshape(transition.mean.type.shape[1:])
    found = density.run(
        density.compiled(("errors", trajectory), lambda: density.compile_now([density.graph.translate([sd])])), x
    )[0]
    return np.where((found > 0) & (found < np.inf), found, 1.0)


def find_starts(
    density: Density, count: int, rng: np.random.Generator, initvals: Mapping[str, Any] | None = None
) -> Starts:
    """Up to `count` points with a finite density: the initial point, and then draws from the priors."""
    graph, first = density.graph, initial_point(density, initvals)
    centre, scale = np.zeros(density.size), np.ones(density.size)
    draws = np.empty((0, density.size))
    if not graph.all_standard:
        draws = prior_draws(density, _BATCH, rng)
        with np.errstate(invalid="ignore"):
            low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
            usable = np.isfinite(high - low) & (high > low)
        # The jitter that stands in for a flat prior says nothing of scale.
        usable &= graph.mask(lambda term: not term.standard and term.family != "flat")
        centre[usable], scale[usable] = middle[usable], (high[usable] - low[usable]) / 2

    for term in graph.priors:
        if isinstance(term.variable.owner.op, TrajectoryRV):
            centre[graph.slices[term.name]] = first[graph.slices[term.name]]
            scale[graph.slices[term.name]] = _size_of_errors(density, term.variable, centre)

    def finite(points: np.ndarray) -> list[np.ndarray]:
        """Keep those with a finite density, and evaluate no more of them than are needed."""
        usable = (x for x in points if np.isfinite(x).all() and np.isfinite(density.logp(x[None])[0]))
        return list(itertools.islice(usable, count - len(found)))

    found, tried = list[np.ndarray](), 0
    found += finite(first[None])
    most = _MOST_DRAWS if density.size < 1000 else 2 * _BATCH + count
    while len(found) < count and tried < most:
        if not len(draws):
            size = min(_BATCH, 4 * count)
            draws = rng.normal(size=(size, density.size)) if graph.all_standard else prior_draws(density, size, rng)
        found += finite(draws)
        if not found and tried > most // 2:  # vague priors may never hit the finite region; draw nearer
            found += finite(first + (draws - first) * 10 ** rng.uniform(-4, 0, (len(draws), 1)))
        tried, draws = tried + len(draws), draws[:0]
    if not found:
        raise NumericalError(_no_start(density, first, tried))
    return Starts(np.array(found), centre, scale)


def _failure(density: Density, point: np.ndarray) -> str:
    """What the first solver to fail says of it."""
    for node in sorted(density.graph.runs, key=lambda node: len(forward_nodes(node.inputs))):
        u, setting = (values[0] for values in density.variables(point[None], node.inputs).values())
        try:
            node.op.solver.evaluate(u, setting)
        except NumericalError as error:
            return str(error)
    return "It overflows."


def _no_start(density: Density, point: np.ndarray, tried: int) -> str:
    values, succeeded = density.each(density.value_kernel, point[None])
    culprits = [
        term.name for term, share in zip(density.graph.terms, values[0, 1:], strict=True) if not np.isfinite(share)
    ]
    cause = (
        f"the log density of {culprits} is not finite. Look for NaN in the data, and for data or states "
        "outside the distribution's support, such as a zero under a LogNormal"
        if succeeded[0]
        else f"the forward model fails. {_failure(density, point)} Narrow the priors"
    )
    cause = stray_at(density, point, within=0) or cause
    return (
        f"No finite starting point was found among the initial point and {tried} draws from the priors. "
        f"At the initial point, {cause}; or give initvals."
    )
