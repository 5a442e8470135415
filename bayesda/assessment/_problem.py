"""An analysis's cost in two parts, so that any of its values can be withheld with nothing compiled again.

The model gives each observed value's location and scale, and the likelihood is taken of those here. All else, which is
mostly the priors, is the *rest*. Sizes, such as a correlation length, may be `held` as the analysis learnt them.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from bayesda.assessment._errors import Withheld, precision_of
from bayesda.assessment._families import SUPPORTED, Family, Law, Likelihood, Normal, Slopes, likelihood_of
from bayesda.density._compiled import Compiled
from bayesda.density._density import Density
from bayesda.density._jacobian import Jacobian, Product
from bayesda.density._terms import Term
from bayesda.errors import InputError, NumericalError
from bayesda.terms._trajectory import TrajectoryRV, transition_of

_NO_INFLUENCE = 1e-8  # in the errors' standard deviations, for one of the prior's; it is above rounding
_FEWEST_TO_RELEARN = 4  # values that must be left to a noise, whose mode may otherwise be zero
_STEP = 1e-4  # of differences, in standard deviations
_LINEAR = 1e-8  # the relative departure from a straight line that rounding may cause


@dataclass(frozen=True)
class Block:
    """The values of one observed variable or penalty, as `rows` of the whole."""

    term: Term
    family: Family
    rows: slice
    values: np.ndarray  # in the variable's own shape


@dataclass(frozen=True)
class Point:
    """The model at one value of the unknowns that are free. The tangent and the adjoint are of the locations."""

    x: np.ndarray
    law: Law
    tangent: Product
    scale_tangent: Product
    pullback: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of cotangents of the locations and the scales

    def adjoint(self, cotangent: np.ndarray) -> np.ndarray:
        return self.pullback(cotangent, np.zeros(cotangent.size))


def stacked(product: Product, units: Iterable[int], size: int) -> np.ndarray:
    """Return a row for the product with each of some unit vectors."""
    return np.array([product(np.eye(1, size, unit)[0]) for unit in units])


def _read(term: Term) -> Likelihood | None:
    if term.kind == "Jc":
        return Likelihood(Normal(), term.centre) if term.has_residual else None
    return likelihood_of(term.variable) if term.kind == "Jo" else None


def _centre(prior: Term) -> Variable | None:
    return transition_of(prior.variable).mean if isinstance(prior.variable.owner.op, TrajectoryRV) else prior.centre


class Problem:
    """Its vectors hold the coordinates that are `free`. `whole` is the analysis, and `scale` that of the priors."""

    def __init__(self, density: Density, whole: np.ndarray, scale: np.ndarray, relearnt: Sequence[str] = ()) -> None:
        self.relearnt = list(relearnt)
        self.density, self._whole, self._whole_scale, graph = density, whole, scale, density.graph
        if kinked := [term.name for term in graph.priors if term.family == "laplace"]:
            raise InputError(f"{kinked[0]!r} has a Laplace prior, which has no curvature. Use a StudentT in its place.")
        read = [(term, _read(term)) for term in graph.terms]
        self._likelihoods = [(term, own) for term, own in read if own is not None]
        if not self._likelihoods:
            raise InputError(f"This needs observations with one of the distributions {SUPPORTED}.")
        self._others = [term for term, own in read if own is None and term.kind != "Jb"]
        self._jacobian = Jacobian(density, "locations and scales", self._graphs)
        self._read_values()
        self.held = [name for name in self._sizes() if name not in relearnt]
        self.free = np.flatnonzero(graph.mask(lambda term: term.name not in self.held))
        self.start, self.scale = whole[self.free], scale[self.free]
        self._require_known_shapes()

    def __reduce__(self) -> tuple[type, tuple[Density, np.ndarray, np.ndarray, list[str]]]:
        return Problem, (self.density, self._whole, self._whole_scale, self.relearnt)

    def relearning(self, folds: Sequence[np.ndarray]) -> "Problem":
        """Free each noise that a refit would learn again, and that keeps enough values without any of these sets."""
        graph = self.density.graph
        if self.density.structure.integrated or not self.held or (here := self.at(self._whole)) is None:
            return self

        def is_supported(place: int) -> bool:
            is_set = here.scale_tangent(np.eye(1, graph.size, place)[0]) != 0
            return bool(is_set.sum() - max(is_set[rows].sum() for rows in folds) >= _FEWEST_TO_RELEARN)

        shaping = {name for _, own in self._likelihoods for name in self._shaped_by(own)}
        places = {name: range(graph.size)[graph.slices[name]] for name in self.held if name not in shaping}
        names = [name for name, own in places.items() if all(map(is_supported, own))]
        return Problem(self.density, self._whole, self._whole_scale, names) if names else self

    def _graphs(self) -> list[list[Variable]]:
        graph = self.density.graph
        values, locations, scales, shapes, forms = [], [], [], [], list[Variable]()
        for term, own in self._likelihoods:
            given = graph.model.rvs_to_values[term.variable] if term.kind == "Jo" else pt.zeros_like(own.location)
            values.append(given.astype("float64"))
            zeros = pt.zeros_like(values[-1])
            locations.append(own.location + zeros)
            scales.append(own.scale + zeros)
            shapes.append(own.shape + zeros)
            forms += own.correlation
        flat, count = graph.translate([*locations, *scales, *values, *shapes, *forms]), len(values)
        return [flat[: 2 * count], flat[2 * count :]]

    @property
    def location_graphs(self) -> Sequence[Variable]:
        return self._graphs()[0][: len(self.blocks)]

    def _read_values(self) -> None:
        if (linear := self._jacobian.at(self._whole)) is None:
            raise NumericalError("The forward model fails at the analysis.")
        fixed, count = self._jacobian.forward.split(2, linear[0][1]), len(self._likelihoods)
        forms, precisions, self.blocks, end = iter(fixed[2 * count :]), [], list[Block](), 0
        for (term, own), values in zip(self._likelihoods, fixed, strict=False):
            self.blocks.append(Block(term, own.family, slice(end, end := end + values.size), values))
            form = [next(forms).astype(float if "float" in part.dtype else int) for part in own.correlation]
            precisions.append(precision_of(term.variable.owner.op, form, values.shape))
        self.y = np.concatenate([block.family.on_axis(block.values.ravel()) for block in self.blocks])
        self._shapes = np.concatenate([shape.ravel() for shape in fixed[count : 2 * count]])
        self.precision = sparse.csr_array(sparse.block_diag(precisions))
        self.all_kept = Withheld(self.precision, np.zeros(0, int))

    def _sizes(self) -> list[str]:
        """Name the unknowns that say how large the errors or the integrated variables are, and move no location.

        A field's size or length moves none while the field is at its background, so that is where this looks.
        """
        graph, lower = self.density.graph, self.density.structure.integrated
        if lower:
            candidates = {term.variable for term in graph.priors}
            centres = [own for term in graph.priors if not term.standard and (own := _centre(term)) is not None]
        else:
            parts = [part for _, own in self._likelihoods for part in (own.scale, own.shape, *own.correlation)]
            candidates = set(ancestors([part for part in parts if isinstance(part, Variable)]))
            centres = [part for term in [*graph.priors, *self._others] for part in term.variable.owner.inputs]
        candidates -= set(ancestors(centres, [term.variable for term in graph.priors]))
        names = [term.name for term in graph.priors if term.variable in candidates and term.name not in lower]
        if not names:
            return []
        here = self.at(self._whole)
        assert here is not None
        at_rest = self.at(np.where(graph.mask(lambda term: term.name in lower and term.standard), 0, self._whole))
        probe = self.roots(here) * np.random.default_rng(0).normal(size=self.y.size)
        influence = np.abs((at_rest or here).adjoint(probe)) * self._whole_scale
        return [name for name in names if (influence[graph.slices[name]] < _NO_INFLUENCE).all()]

    def _shaped_by(self, likelihood: Likelihood) -> list[str]:
        """Name the unknowns in its shape and its correlation."""
        read = set(
            ancestors([part for part in (likelihood.shape, *likelihood.correlation) if isinstance(part, Variable)])
        )
        return [term.name for term in self.density.graph.priors if term.variable in read]

    def _require_known_shapes(self) -> None:
        for term, own in self._likelihoods:
            if shared := [name for name in self._shaped_by(own) if name not in self.held]:
                raise InputError(
                    f"{shared[0]!r} sets both predictions and the shape or the correlation of the errors of "
                    f"{term.name!r}. Give the errors an unknown of their own, or fix it."
                )

    def whole(self, x: np.ndarray) -> np.ndarray:
        """Return the flat vector with the sizes in it."""
        if x.size == self.density.size:
            return x
        whole = self._whole.copy()
        whole[self.free] = x
        return whole

    def spread_out(self, direction: np.ndarray) -> np.ndarray:
        """Return a direction of the flat vector, along which the sizes stay."""
        if direction.size == self.density.size:
            return direction
        whole = np.zeros(self.density.size)
        whole[self.free] = direction
        return whole

    def at(self, x: np.ndarray) -> Point | None:
        """Take the free coordinates, or the whole flat vector. Return None where the model fails."""
        if (linear := self._jacobian.at(self.whole(x))) is None or not np.isfinite(linear[0][0]).all():
            return None
        (moved, _), tangent, adjoint = linear
        free = slice(None) if x.size == self.density.size else self.free  # a slice makes no copy
        count = self.y.size

        def tangent_of(rows: slice) -> Product:
            if all(solver.has_tangent for solver in self.density.graph.solvers):
                return lambda direction: tangent(self.spread_out(direction))[rows]
            matrix = functools.cache(lambda: stacked(adjoint, range(2 * count)[rows], 2 * count)[:, free])
            return lambda direction: matrix() @ direction

        return Point(
            x,
            Law(moved[:count], moved[count:], self._shapes),
            tangent_of(slice(count)),
            tangent_of(slice(count, None)),
            lambda by_location, by_scale: adjoint(np.concatenate([by_location, by_scale]))[free],
        )

    def law_of(self, block: Block, point: Point) -> Law:
        return Law(*(own[block.rows] for own in point.law))

    def roots(self, point: Point) -> np.ndarray:
        """Return D, with which the information in the values about their locations is D Q D."""
        parts = [block.family.information(self.y[block.rows], self.law_of(block, point)) for block in self.blocks]
        return np.sqrt(np.concatenate(parts).clip(1e-200))

    @functools.cached_property
    def is_plain(self) -> np.ndarray:
        """Which coordinates enter the rest only as independent standard Gaussians."""
        graph = self.density.graph
        readers = [*self._others, *(term for term in graph.priors if not term.standard)]
        read = set(ancestors([part for term in readers for part in term.variable.owner.inputs]))
        is_plain = graph.mask(lambda term: term.standard and term.gaussian and term.variable not in read)
        return is_plain[self.free] & ~self.is_noise

    @functools.cached_property
    def is_noise(self) -> np.ndarray:
        return self.density.graph.mask(lambda term: term.name in self.relearnt)[self.free]

    def rest_graphs(self) -> list[list[Variable]]:
        """Return the rest's log density, and its gradient."""
        graph = self.density.graph
        others = {term.variable for term in self._others}
        shares = [own for term, own in zip(graph.terms, graph.log_density[1:], strict=True) if term.variable in others]
        total = pt.add(graph.log_prior_and_likelihood[0], *shares, 0.0)
        return [[total], graph.pullback([total], [pt.ones(())])]

    @functools.cached_property
    def _rest_kernel(self) -> Compiled:
        return self.density.compiled("rest", lambda: self.density.compile_now(self.rest_graphs()))

    @functools.cached_property
    def _is_standard(self) -> bool:
        """A LogNormal prior is standard too, but its mode is not at zero."""
        skewed = self.density.graph.mask(lambda term: term.family == "lognormal" and not term.floating)
        return bool(self.is_plain.all() and not skewed[self.free].any())

    def rest(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return its cost and gradient."""
        if self._is_standard:
            return float(x @ x / 2), x
        value, gradient = self._rest_kernel.allocate()
        if self._rest_kernel.kernel(self.whole(x), self.density.flat_data, value, gradient):
            return np.inf, np.full(x.size, np.nan)
        return -value.item(), -gradient[self.free]

    def rest_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Multiply by its Hessian a direction that is about a standard deviation long."""
        ahead, behind = (self.rest(x + side * _STEP * direction)[1] for side in (1, -1))
        return (ahead - behind) / (2 * _STEP)

    def cost(self, point: Point, withheld: Withheld) -> tuple[float, np.ndarray]:
        """Return the cost without the withheld values, and its gradient. It is infinite where there is none."""
        with np.errstate(all="ignore"):
            parts = [block.family.slopes(self.y[block.rows], self.law_of(block, point)) for block in self.blocks]
            slopes = Slopes(*np.where(withheld.is_kept, np.hstack(parts), 0))
            errors, scale = self.errors(point), point.law.scale
            excess = withheld.weighted(errors) - np.where(withheld.is_kept, errors, 0)  # that correlations make
            cost, gradient = self.rest(point.x)
            cost += slopes.cost.sum() + excess @ errors / 2
            if np.isfinite(cost):
                by_location, by_scale = slopes.by_location - excess / scale, slopes.by_scale - excess * errors / scale
                gradient = gradient + point.pullback(by_location, by_scale)
        return (float(cost), gradient) if np.isfinite(cost) and np.isfinite(gradient).all() else (np.inf, gradient)

    def errors(self, point: Point) -> np.ndarray:
        return (self.y - point.law.location) / point.law.scale

    def is_quadratic(self, here: Point) -> bool:
        """Say whether the errors are Gaussian, and locations and the rest's gradient follow straight lines far away."""
        if not all(block.family.is_gaussian for block in self.blocks):
            return False
        for step in 3 * self.scale * np.random.default_rng(0).normal(size=(2, here.x.size)):
            if (there := self.at(here.x + step)) is None or not np.array_equal(there.law.scale, here.law.scale):
                return False
            first, middle, last = (self.scale * self.rest(here.x + share * step)[1] for share in (0, 0.3, 1))
            change = (there.law.location - here.law.location) / here.law.scale
            pairs = (change, here.tangent(step) / here.law.scale), (middle - first, 0.3 * (last - first))
            if not all(np.linalg.norm(a - b) <= _LINEAR * (1 + np.linalg.norm(a)) for a, b in pairs):
                return False
        return True
