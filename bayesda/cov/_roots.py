"""Linear maps that act alike on numbers and on tensors, so that a model compiles them."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
import scipy.fft
import scipy.sparse
from pytensor.graph import Variable
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bayesda._compat import operator_parts
from bayesda._sparse import product
from bayesda.errors import InputError
from bayesda.kernels import _transforms
from bayesda.kernels._graphs import interpreted, is_random, pullback
from bayesda.kernels._linear import LinearSolver

Rows: TypeAlias = np.ndarray | Variable  # a vector in each row
Setting: TypeAlias = float | Variable

_DOT_PRODUCT_TOLERANCE = 1e-5  # single precision passes


def count_of(rows: Rows) -> int:
    return rows.type.shape[0] if isinstance(rows, Variable) else len(rows)


def joined(parts: Sequence[Rows]) -> Rows:
    """Lay the vectors of several parts end to end."""
    return (pt if any(isinstance(part, Variable) for part in parts) else np).concatenate(parts, axis=1)


def spread(rows: Rows, places: np.ndarray, size: int) -> Rows:
    """Put each row's numbers in these places of a longer one, with zeros elsewhere."""
    if isinstance(rows, Variable):
        return pt.zeros((count_of(rows), size))[:, places].inc(rows)
    longer = np.zeros((len(rows), size))
    longer[:, places] = rows
    return longer


def hartley(fields: Rows, axes: tuple[int, ...]) -> Rows:
    """Apply a real Fourier transform that is orthogonal and symmetric, and so its own inverse."""
    if isinstance(fields, Variable):
        return _transforms.hartley(fields, axes)
    spectrum = scipy.fft.fftn(fields, axes=axes, norm="ortho")
    return spectrum.real - spectrum.imag


class Root(LinearOperator):
    """A real operator, given by what it and its transpose do to each row of a matrix.

    Parameters
    ----------
    shape : (int, int)
    apply : callable
        It takes numbers or a tensor. A model derives the transpose from it.
    transpose : callable
        It takes numbers.
    uses : sequence
        The settings and the other roots that `apply` uses. If a tensor is among them, `apply` is given only tensors.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        apply: Callable[[Rows], Rows],
        transpose: Callable[[np.ndarray], np.ndarray],
        uses: Sequence[object] = (),
    ) -> None:
        super().__init__(np.float64, shape)
        self._apply, self._transposed = apply, transpose
        self.tensors: list[Variable] = [used for used in uses if isinstance(used, Variable)]
        self.tensors += [tensor for used in uses if isinstance(used, Root) for tensor in used.tensors]

    def forward(self, rows: Rows) -> Rows:
        shape = (count_of(rows), int(self.shape[0]))
        if isinstance(rows, Variable):
            return pt.specify_shape(self._apply(rows).reshape(shape), shape)
        if self.tensors:
            return np.array([self._at_present[0](row) for row in rows])
        return self._apply(rows).reshape(shape)

    def backward(self, rows: np.ndarray) -> np.ndarray:
        if self.tensors:
            return np.array([self._at_present[1](row) for row in rows])
        return self._transposed(rows).reshape(len(rows), self.shape[1])

    @functools.cached_property
    def _at_present(self) -> tuple[Callable[[np.ndarray], np.ndarray], ...]:
        """Give the two products for whatever values `pm.Data` has when they are called."""
        if any(map(is_random, self.tensors)):
            raise InputError(
                "This covariance depends on an unknown, so it has no numbers of its own. Use it in a Background or "
                "as the correlation of observe; or build it again from the numbers in analysis.point."
            )
        x, v = (pt.tensor(dtype="float64", shape=(size,)) for size in self.shape)
        field = self.forward(v[None])[0]
        transposed = interpreted([v, x], pullback([field], [v], [x])[0])
        return interpreted([v], field), functools.partial(transposed, np.zeros(self.shape[1]))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_at_present"}

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        return self.forward(np.asarray(columns, dtype=float).T).T

    def _rmatmat(self, columns: np.ndarray) -> np.ndarray:
        return self.backward(np.asarray(columns, dtype=float).T).T

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        return self._matmat(v.reshape(-1, 1))

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._rmatmat(x.reshape(-1, 1))


def scaled(factors: np.ndarray | Setting, root: Root) -> Root:
    """Multiply each value that `root` gives by a factor."""
    return Root(
        root.shape, lambda v: factors * root.forward(v), lambda x: root.backward(factors * x), uses=[factors, root]
    )


def identity(size: int) -> Root:
    return Root((size, size), lambda v: v, lambda x: x)


def as_root(operator: object) -> Root:
    """Make a root of a matrix, of SciPy's sums and products of operators, or of any other operator."""
    operator = getattr(operator, "_as_built", operator)  # a `Balance` only wraps its parts
    if isinstance(operator, Root):
        return operator
    linear = aslinearoperator(operator)
    kind, parts = operator_parts(linear)
    if kind == "matrix":
        return _of_a_matrix(parts[0])
    if kind == "multiple":
        return scaled(parts[1], as_root(parts[0]))
    if kind is None:
        return _in_python(linear)
    first, second = roots = [as_root(part) for part in parts]
    if kind == "product":
        return Root(
            linear.shape,
            lambda v: first.forward(second.forward(v)),
            lambda x: second.backward(first.backward(x)),
            uses=roots,
        )
    return Root(
        linear.shape,
        lambda v: first.forward(v) + second.forward(v),
        lambda x: first.backward(x) + second.backward(x),
        uses=roots,
    )


def times(matrix: np.ndarray | scipy.sparse.sparray | Variable, rows: Rows) -> Rows:
    """Multiply each row by a matrix."""
    if not isinstance(rows, Variable):
        return (matrix @ rows.T).T
    multiply = product if scipy.sparse.issparse(matrix) else pt.dot
    return multiply(matrix, rows[0])[None] if count_of(rows) == 1 else multiply(matrix, rows.T).T


def _of_a_matrix(matrix: np.ndarray | scipy.sparse.sparray) -> Root:
    matrix = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    return Root(matrix.shape, functools.partial(times, matrix), functools.partial(times, matrix.T))


def _in_python(operator: LinearOperator) -> Root:
    """Wrap someone else's operator, which a compiled model calls back. It is only ever given flat vectors."""

    def apply(rows: Rows) -> Rows:
        if not isinstance(rows, Variable):
            return np.array([operator.matvec(row) for row in rows])
        _require_transpose(operator)
        return LinearSolver(operator, count_of(rows)).apply(rows.ravel())

    return Root(operator.shape, apply, lambda rows: np.array([operator.rmatvec(row) for row in rows]))


def _require_transpose(operator: LinearOperator) -> None:
    rng = np.random.default_rng(0)
    v, x = rng.normal(size=operator.shape[1]), rng.normal(size=operator.shape[0])
    try:
        forward, backward = operator.matvec(v), operator.rmatvec(x)
    except NotImplementedError as error:
        raise InputError("A covariance's square root has no transpose. Give its operator an rmatvec.") from error
    if not abs(forward @ x - v @ backward) <= _DOT_PRODUCT_TOLERANCE * np.linalg.norm(forward * x):
        raise InputError("A covariance's square root fails the dot-product test. Make rmatvec its transpose.")
