"""A quadratic term of the cost that is neither a prior nor a likelihood."""

import math
from typing import Any

import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor.math import Sum

from bayesda._checks import finite, require_count
from bayesda.errors import InputError
from bayesda.kernels._graphs import is_random, shape_of


def Penalty(name: str, residual: Any, weight: Any, *, rank: int | None = None) -> Variable:
    """Add ``weight / 2 * ‖residual‖²`` to the cost.

    Parameters
    ----------
    name : str
    residual : tensor
    weight : float, array_like or tensor
        Not negative. If it is a random variable, the term is normalised as a Gaussian density of precision
        `weight`, by adding ``rank / 2 * log(weight)`` to the log density. That is exact when the residual is
        linear in the unknowns and those have flat priors otherwise.
    rank : int, optional
        With a random weight: how many elements of the residual are independent. By default, all.
    """
    residual = pt.as_tensor(residual).astype("float64")
    if not isinstance(weight, Variable):
        numbers = finite(weight, f"The weight of {name!r}")
        if (numbers < 0).any():
            raise InputError(f"The weight of {name!r} must not be negative, but is {numbers.min():g}.")
        # As data, the weight can be varied without compiling again.
        weight = pytensor.shared(numbers, name=f"{name}_weight", shape=numbers.shape)
    if weight.ndim > residual.ndim:
        raise InputError(f"The weight of {name!r} has more axes than its residual. Give one number.")
    term = pt.mul(-0.5, pt.sum(pt.sqr(pt.mul(pt.sqrt(weight), residual))))
    if is_random(weight):
        rank = math.prod(shape_of(residual)) if rank is None else rank
        require_count("rank", rank)
        term = term + 0.5 * rank * pt.mean(pt.log(weight))
    return pm.Potential(name, term)


def _operands(variable: Variable, kind: type) -> list[Variable]:
    """The inputs of the operation that made `variable`, if it is of this kind."""
    while variable.owner is not None:
        op = variable.owner.op
        scalar_op = getattr(op, "scalar_op", None)
        if isinstance(op, kind) or (isinstance(scalar_op, kind) and not isinstance(op, Sum)):
            return variable.owner.inputs
        if not isinstance(scalar_op, ps.Identity) and not isinstance(op, pt.elemwise.DimShuffle):
            break
        variable = variable.owner.inputs[0]
    return []


def weighted_residual(potential: Variable) -> Variable | None:
    """z, if the potential is -½ Σ z². The graph is read, since a note on it would not survive a copy."""
    match _operands(potential, ps.Mul):
        case [Constant() as half, total] if half.ndim == 0 and half.data == -0.5 and total.ndim == 0:
            squared = [z for squares in _operands(total, Sum) for z in _operands(squares, ps.Sqr)]
            return squared[0] if squared else None
    return None


def adjustable_weight(potential: Variable) -> SharedVariable | None:
    """The weight of a `Penalty`, if it is one number held as data."""
    z = weighted_residual(potential)
    factors = [] if z is None else _operands(z, ps.Mul)
    weights = _operands(factors[0], ps.Sqrt) if factors else []
    return weights[0] if weights and isinstance(weights[0], SharedVariable) and weights[0].ndim == 0 else None
