"""The Jacobian of a function with respect to the state: its sparsity, its entries, and the factors of ``shift I - J``.

Columns that share no row are given one colour, and one tangent finds all the columns of a colour. A few rows that are
far fuller than the rest, such as a total, would make every column differ; each is found by an adjoint instead.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayesda.forward._functions import Function
from bayesda.kernels import _arrays as arrays, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._factors import factorisation
from bayesda.kernels._procedure import Procedure
from bayesda.kernels._sparsity import sparsity


def _full_rows(pattern: sparse.csr_array) -> np.ndarray:
    """The fullest rows, as many as leave the fewest passes: one for each, and one for each entry of the next."""
    counts = np.diff(pattern.indptr)
    fullest = np.argsort(-counts, kind="stable")
    passes = 2 * np.arange(len(counts)) + counts[fullest]
    best = int(np.argmin(passes))
    return fullest[:best] if passes[best] + 8 < passes[0] / 2 else fullest[:0]


def colour_columns(pattern: sparse.csr_array) -> np.ndarray:
    """Greedily: each column takes the first colour that none of its rows has yet."""
    n = pattern.shape[1]
    if np.diff(pattern.indptr).max(initial=0) > n / 2:
        return np.arange(n)
    columns, colours = pattern.tocsc(), np.zeros(n, int)
    used = [0] * pattern.shape[0]  # for each row, a bit for each colour
    for column, rows in enumerate(np.split(columns.indices, columns.indptr[1:-1])):
        taken = functools.reduce(int.__or__, (used[row] for row in rows), 0)
        first_free = ~taken & (taken + 1)
        colours[column] = first_free.bit_length() - 1
        for row in rows:
            used[row] |= first_free
    return colours


class Jacobian:
    def __init__(self, function: Function, careful: bool = False) -> None:
        self._function, n = function, function.trace.size
        *_, direction, result = function.state_tangent.arguments
        pattern = sparsity(function.state_tangent, direction, result) + sparse.eye_array(n, dtype=bool, format="csr")
        # For each row that is found whole, which pass finds it; -1 for the others.
        full, self._row_passes = _full_rows(pattern), np.full(n, -1)
        self._row_passes[full] = np.arange(len(full))
        self.colours = colour_columns(pattern[self._row_passes < 0])
        self._colour_count = int(self.colours.max()) + 1
        self.value_count = (self._colour_count + len(full)) * n
        self.pattern = entries = pattern.tocoo()
        rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        by_row = (self._colour_count + self._row_passes[rows]) * n + columns
        #: Where each entry of `pattern` lies in the values.
        self.sources = np.where(self._row_passes[rows] < 0, self.colours[columns] * n + rows, by_row)
        self.factors = factorisation(entries, self.sources, self.value_count, careful)

    def _passes(self, product: Procedure, members: np.ndarray) -> Procedure:
        """``(t, context, p, x, values, left)``: one pass, on the unit vectors of the members of number ``left - 1``."""
        body, trace = Procedure(), self._function.trace
        point = [body.argument(shape) for shape in ((), (trace.context_size,), (trace.parameter_size,), trace.shape)]
        values, left = body.argument(((int(members.max()) + 1) * trace.size,)), body.argument(())
        number = body.store(left - arrays.full((), 1))
        seed = arrays.elementwise(scalars.ARITHMETIC["EQ"], arrays.constant(members), number)
        start = ((left - arrays.full((), 1)) * trace.size).at(())
        body.call(product, [*point, seed], [arrays.window(values, 0, (trace.size,), start)])
        body.assign(left, number)
        return body

    @functools.cached_property
    def _sweeps(self) -> list[tuple[Procedure, int]]:
        sweeps = [(self._passes(self._function.state_tangent, self.colours), self._colour_count)]
        if count := int(self._row_passes.max()) + 1:
            sweeps.append((self._passes(self._function.state_adjoint, self._row_passes), count))
        return sweeps

    def write_values(self, procedure: Procedure, point: Sequence[Array], values: Array) -> None:
        """Add to `procedure` the evaluation at `point`, which is ``(t, context, p, x)``."""
        n, start = self._function.trace.size, 0
        for body, count in self._sweeps:
            left = procedure.temporary(())
            procedure.assign(left, arrays.full((), count))
            procedure.call(body, point, [arrays.window(values, start, (count * n,)), left], repeat_while=left)
            start += count * n

    @functools.cached_property
    def values(self) -> Procedure:
        """``(t, context, p, x, values)``"""
        procedure, trace = Procedure(), self._function.trace
        shapes = ((), (trace.context_size,), (trace.parameter_size,), trace.shape, (self.value_count,))
        *point, values = map(procedure.argument, shapes)
        self.write_values(procedure, point, values)
        return procedure

    def write_factors(self, procedure: Procedure, point: Sequence[Array], shift: Array, factors: Array) -> None:
        values = procedure.temporary((self.value_count,))
        self.write_values(procedure, point, values)
        procedure.call(lambda: self.factors.factorise, [values, shift], [factors])

    @functools.cached_property
    def factorise(self) -> Procedure:
        """``(t, context, p, x, shift, factors)``"""
        procedure, trace = Procedure(), self._function.trace
        shapes = ((), (trace.context_size,), (trace.parameter_size,), trace.shape, (), (self.factors.size,))
        *point, shift, factors = map(procedure.argument, shapes)
        self.write_factors(procedure, point, shift, factors)
        return procedure
