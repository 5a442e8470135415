"""Steinebach's Rosenbrock scheme Rodas5P: L-stable, of order 5, with one factorisation a step and no iteration.

With J and f_t taken at the start, stage i solves

    (I / (γ h) - J) k_i = f(t + c_i h, x + Σ a_ij k_j) + Σ C_ij k_j / h + d_i h f_t,

and x_new = x + Σ b_i k_i. The factors go on the tape, so neither derivative factorises. Both need the derivative of
J k_i + d_i h f_t, which is a second derivative of f.
"""

import functools
from dataclasses import replace

import numpy as np
from pytensor.gradient import NullTypeGradError

from bayesda.forward._functions import Function
from bayesda.forward._jacobian import Jacobian
from bayesda.forward._method import Method
from bayesda.forward._step import StepWriter, WrittenStep
from bayesda.forward._trace import Trace
from bayesda.kernels import _arrays as arrays, _graphs as graphs, _scalars as scalars
from bayesda.kernels._arrays import Array
from bayesda.kernels._roles import depends_on
from bayesda.kernels._scalars import Expr

# fmt: off
_GAMMA = 0.21193756319429014
_FRACTIONS = (0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1)
_D = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_B = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946, 1, 1, 1)
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _B[:5],
    _B[:6],
    _B[:7],
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)
# The interpolant is x + θ (x_new - x) + θ (1 - θ) (H₁ + θ H₂ + θ² H₃) k.
_H = np.array([
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
])
# fmt: on
_CURVE = np.array([_B + _H[0], _H[1] - _H[0], _H[2] - _H[1], -_H[2]])
_STAGES = len(_B)
# A very stiff element ends a step of any length in the right place, but is interpolated badly. So this share of the
# interpolant's last term counts as an error.
_CURVE_ERROR = 0.02


def _error(x: Expr, sixth: Expr, seventh: Expr, last: Expr) -> Expr:
    """The last three stages are Newton steps at the step's end, so the last is the error if they are shrinking.

    If they are not, J is far larger at the start than beyond it, as for a root near zero, and the state is stuck.
    """
    size, scaled = scalars.ARITHMETIC["Abs"], lambda value, factor: scalars.multiply(value, scalars.literal(factor))
    spread = scalars.add(size(scalars.subtract(sixth, last)), size(scalars.subtract(seventh, last)))
    stuck = scalars.less(scalars.maximum(scaled(spread, 100), scaled(size(x), 1e-8)), size(last))
    return scalars.select(stuck, scalars.divide(scalars.multiply(last, last), spread), last)


def _larger(first: Expr, second: Expr) -> Expr:
    return scalars.maximum(*map(scalars.ARITHMETIC["Abs"], (first, second)))


class Rodas5P(WrittenStep):
    name, stiff, error_order, curve_degree = "rodas5p", True, 5, 4

    @classmethod
    def preference(cls, trace: Trace, method: Method) -> float | None:
        """A fixed step has no error estimate to notice where J misleads, and a solver has no second derivative."""
        if method.dt is not None or trace.solvers:
            return None
        try:
            change = Function(trace, trace.result).directional.result
            unknowns = [trace.state, *(parameter.symbol for parameter in trace.parameters if parameter.active)]
            graphs.pullback([change], unknowns, [trace.state.type()])
        except (NullTypeGradError, NotImplementedError):
            return None
        return 2

    @functools.cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.tendency)

    @functools.cached_property
    def _linear_part(self) -> Function:
        """J dx + f_t dt. Where that is not finite it counts as zero, as it does in the factors."""
        return replace(self.tendency.directional, finite=True)

    @property
    def slot_size(self) -> int:
        return (1 + _STAGES) * self.trace.size + self._jacobian.factors.size

    def _slot(self, writer: StepWriter) -> tuple[Array, list[Array], Array, Array]:
        """The start, the k_i, the factors, and 1 / h."""
        x, *stages = writer.vectors(writer.slot, 1 + _STAGES)
        factors = arrays.window(writer.slot, (1 + _STAGES) * writer.size, (self._jacobian.factors.size,))
        return x, stages, factors, writer.store(arrays.elementwise(scalars.divide, arrays.full((), 1), writer.length))

    def write_advance(self, writer: StepWriter, x_new: Array, error: Array, curve: list[Array]) -> None:
        x, stages, factors, rate = self._slot(writer)
        self._jacobian.write_factors(writer, [*writer.point(0), x], rate * (1 / _GAMMA), factors)
        drift = arrays.full(x.shape, 0)
        if depends_on([self.trace.result], self.trace.time):
            drift = writer.apply(self._linear_part.value, 0, [x, arrays.full(x.shape, 0), writer.length])
        for i, stage in enumerate(stages):
            slope = writer.apply(self.tendency.value, _FRACTIONS[i], [x + writer.combination(_A[i], stages)])
            writer.assign(stage, slope + writer.combination(_C[i], stages, rate) + drift * _D[i])
            writer.call(lambda: self._jacobian.factors.solve, [factors], [stage])
        writer.assign(x_new, x + writer.combination(_B, stages))
        estimate = arrays.elementwise(_error, x, *stages[-3:])
        for vector, row in zip(curve, _CURVE, strict=False):
            writer.assign(vector, writer.combination(row, stages))
        writer.assign(error, arrays.elementwise(_larger, estimate, curve[-1] * _CURVE_ERROR) if curve else estimate)

    def write_tangent(self, writer: StepWriter, dp: Array, dx: Array, d_curve: list[Array]) -> None:
        (x, stages, factors, rate), moves = self._slot(writer), list[Array]()
        for i, stage in enumerate(stages):
            here, moved = x + writer.combination(_A[i], stages), dx + writer.combination(_A[i], moves)
            slope = writer.apply(self.tendency.tangent, _FRACTIONS[i], [here, dp, moved])
            bend = writer.apply(self._linear_part.tangent, 0, [x, stage, writer.length * _D[i], dp, dx])
            moves.append(writer.store(slope + bend + writer.combination(_C[i], moves, rate)))
            writer.call(lambda: self._jacobian.factors.solve, [factors], [moves[-1]])
        for vector, row in zip(d_curve, _CURVE, strict=False):
            writer.assign(vector, writer.combination(row, moves))
        writer.assign(dx, writer.combination(_B, moves), scalars.add)

    def write_adjoint(self, writer: StepWriter, p_bar: Array, x_bar: Array, curve_bar: list[Array]) -> None:
        x, stages, factors, rate = self._slot(writer)
        state_bars, multipliers, bend_bars = list[Array](), list[Array](), list[Array]()  # of the later stages
        for i in reversed(range(_STAGES)):
            from_results = writer.combination([_B[i], *_CURVE[:, i]], [x_bar, *curve_bar])
            from_states = writer.combination([row[i] for row in _A[i + 1 :]], state_bars)
            from_sides = writer.combination([row[i] for row in _C[i + 1 :]], multipliers, rate)
            multiplier = writer.store(from_results + from_states + from_sides)
            writer.call(lambda: self._jacobian.factors.solve_transposed, [factors], [multiplier])
            here = x + writer.combination(_A[i], stages)
            multipliers.insert(0, multiplier)
            state_bars.insert(0, writer.apply(self.tendency.adjoint, _FRACTIONS[i], [here, multiplier], [p_bar]))
            inputs = [x, stages[i], writer.length * _D[i], multiplier]
            bend_bars.append(writer.apply(self._linear_part.adjoint, 0, inputs, [p_bar]))
        writer.assign(x_bar, arrays.elementwise(scalars.add, *state_bars, *bend_bars), scalars.add)
