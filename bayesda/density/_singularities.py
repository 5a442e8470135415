"""Saying where a gradient stops being finite although the density is."""

from collections.abc import Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from bayesda.density._density import Density
from bayesda.kernels import _graphs as graphs, _roles as roles
from bayesda.kernels._ops import Forward

_SPOKEN = {"Pow": "power", "TrueDiv": "division", "Sqrt": "sqrt (square root)", "Mul": "product"}
_REACHES = 10.0 ** np.arange(-6, 1)


def is_singular_at(density: Density, x: np.ndarray) -> bool:
    return np.isfinite(density.logp(x[None])[0]) and not np.isfinite(density.run(density.gradient_kernel, x)[1]).all()


def _spoken(nodes: Iterable[Apply]) -> str:
    names = dict.fromkeys(graphs.operation_name(node.op) for node in nodes)
    return " or ".join(_SPOKEN.get(name, name.lower()) for name in names)


def _operation(nodes: list[Apply]) -> str:
    """The likeliest of the nodes that take in a finite cotangent and may have passed on one that is not."""
    for node in nodes:
        if isinstance(node.op, Forward):
            inner = _spoken(filter(roles.has_an_edge, roles.all_nodes(node.op.solver.graphs)))
            return f"{inner} in {node.op.solver.label!r}" if inner else f"the adjoint of {node.op.solver.label!r}"
    return _spoken(list(filter(roles.has_an_edge, nodes)) or nodes)


def _culprits(density: Density, share: Variable, x: np.ndarray) -> tuple[str, list[Apply]] | None:
    """From a variable whose gradient is not finite, follow such cotangents up to where they begin."""
    coordinates = density.graph.coordinates
    readers: dict[Variable, list[Apply]] = {variable: [] for variable in coordinates}
    for node in toposort([share]):
        if read := [variable for variable in roles.value_inputs(node) if variable in readers]:
            outputs = node.outputs[:1] if isinstance(node.op, Forward) else node.outputs
            readers |= {v: [] for v in outputs if isinstance(v.type, pt.TensorType) and v.dtype.startswith("float")}
            for variable in read:
                readers[variable].append(node)
    function = density.compile_now([graphs.pullback([share], list(readers), [pt.ones(())])])
    cotangents = function.split(0, density.run(function, x)[0])
    spoilt = [variable for variable, bar in zip(readers, cotangents, strict=True) if not np.isfinite(bar).all()]
    if not spoilt or spoilt[0] not in coordinates:
        return None
    variable = spoilt[0]
    while later := [output for node in readers[variable] for output in node.outputs if output in spoilt]:
        variable = later[0]
    return spoilt[0].name, readers[variable]


def singularity(density: Density, points: Iterable[np.ndarray]) -> str | None:
    """The cause and the remedy, at the first of `points` where the density is finite and its gradient is not."""
    x = next((point for point in points if is_singular_at(density, point)), None)
    if x is None:
        return None
    for term, share in zip(density.graph.terms, density.graph.log_density[1:], strict=True):
        if found := _culprits(density, share, x):
            return (
                f"The density is finite, but the gradient of the term {term.name!r} with respect to {found[0]!r} is "
                f"not: the slope of {_operation(found[1])} is infinite or undefined there. Keep its argument clear of "
                'that point, as in sqrt(x + 1e-12), or use sample(method="am"), which needs no gradient.'
            )
    return None


def singularity_near(density: Density, x: np.ndarray, scale: np.ndarray) -> str | None:
    """A search stops at the edge of a region with no gradient, so look a little way to each side."""
    moves = np.random.default_rng(0).normal(size=(len(_REACHES), x.size)) * scale * _REACHES[:, None]
    return singularity(density, [x, *(x + side * move for move in moves for side in (1, -1))])
