"""Scalar expressions: what one pass through a loop body computes.

Every value is a float64. Truth values are 0 and 1, and integers are whole numbers.
"""

import functools
import math
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

from bayesda.kernels._special import SPECIAL_FUNCTIONS

# The `data` of arithmetic that rounds as written: it is not fused, and a quotient does not become a product.
STRICT = "strict"


@dataclass(frozen=True, eq=False, slots=True)
class Expr:
    """An operation on other expressions; `data` is a literal's value, a load's address, or `STRICT`."""

    op: str
    args: tuple["Expr", ...] = ()
    data: Any = None

    def equals(self, value: float) -> bool:
        return self.op == "literal" and self.data == value

    def walk(self, passed: Container["Expr"] = ()) -> list["Expr"]:
        """Each distinct subexpression once, operands first, without going into operands that are `passed`."""
        order: dict[Expr, None] = {}
        pending = [self]
        while pending:
            missing = [arg for arg in pending[-1].args if arg not in order and arg not in passed]
            if missing:
                pending.extend(missing)
            else:
                order[pending.pop()] = None
        return list(order)


def literal(value: float) -> Expr:
    return Expr("literal", data=float(value))


ZERO, ONE = literal(0), literal(1)


def primitive(op: str) -> Callable[..., Expr]:
    def apply(*args: Expr) -> Expr:
        return Expr(op, args)

    return apply


def add(*terms: Expr) -> Expr:
    kept = [term for term in terms if not term.equals(0)]
    return functools.reduce(primitive("fadd"), kept) if kept else ZERO


def multiply(*factors: Expr) -> Expr:
    if any(factor.equals(0) for factor in factors):
        return ZERO
    kept = [factor for factor in factors if not factor.equals(1)]
    return functools.reduce(primitive("fmul"), kept) if kept else ONE


def negate(x: Expr) -> Expr:
    return literal(-x.data) if x.op == "literal" else Expr("fneg", (x,))


def subtract(x: Expr, y: Expr) -> Expr:
    return add(x, negate(y))


def divide(x: Expr, y: Expr) -> Expr:
    return x if x.equals(0) or y.equals(1) else Expr("fdiv", (x, y))


def strict(expr: Expr, known: dict[Expr, Expr]) -> Expr:
    """`expr` with all its arithmetic `STRICT`. `known` keeps shared parts shared from one call to the next."""
    for part in [] if expr in known else expr.walk(known):
        if part not in known:
            args = tuple(known[arg] for arg in part.args)
            data = STRICT if part.op in ("fadd", "fmul", "fdiv") else part.data
            known[part] = part if args == part.args and data is part.data else Expr(part.op, args, data)
            known[known[part]] = known[part]
    return known[expr]


def _is_ordinary(x: Expr) -> bool:
    return x.op == "literal" and math.isfinite(x.data)


def absorbing_product(*factors: Expr) -> Expr:
    """A product that is zero if any factor is, even beside an infinity or a NaN."""
    product, doubtful = multiply(*factors), [factor for factor in factors if not _is_ordinary(factor)]
    return product if len(doubtful) < 2 or product.equals(0) else Expr("unless_zero", (product, *doubtful))


def absorbing_quotient(x: Expr, y: Expr) -> Expr:
    """A quotient that is zero if `x` is."""
    if x.op == "literal" or (_is_ordinary(y) and y.data):
        return divide(x, y)
    return Expr("unless_zero", (divide(x, y), x))


def select(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if condition.op == "literal":
        return then if condition.data else otherwise
    return Expr("select", (condition, then, otherwise))


def _power(x: Expr, y: Expr) -> Expr:
    if y.op == "literal" and y.data in range(-4, 5):
        product = multiply(*[x] * abs(int(y.data)))
        return product if y.data >= 0 else divide(ONE, product)
    return Expr("sqrt", (x,)) if y.equals(0.5) else Expr("pow", (x, y))


def numpy_power(x: Expr, y: Expr) -> Expr:
    """With no more short cuts than NumPy takes, for a result whose last digit shows."""
    return _power(x, y) if y.op == "literal" and y.data in (-1, 0, 0.5, 1, 2) else Expr("pow", (x, y))


# LAPACK writes 32-bit integers, two to the place of a number.
first_int32, second_int32 = primitive("first_int32"), primitive("second_int32")
bits, from_bits = primitive("bits"), primitive("from_bits")  # a number's bits, read as a whole number, and back
at_least = primitive("oge")
_exp, _log1p, _abs = map(primitive, ("exp", "log1p", "fabs"))
less, _greater, _equal, _unequal = map(primitive, ("olt", "ogt", "oeq", "une"))


def maximum(x: Expr, y: Expr) -> Expr:
    return select(_unequal(x, x), x, select(_greater(x, y), x, y))  # NaN wins, as in NumPy


def larger(x: Expr, y: Expr) -> Expr:
    """`maximum` in one instruction, for operands that are known to be numbers."""
    return select(_greater(x, y), x, y)


def minimum(x: Expr, y: Expr) -> Expr:
    return select(_unequal(x, x), x, select(less(x, y), x, y))


def _modulo(x: Expr, y: Expr) -> Expr:
    rest = Expr("fmod", (x, y))
    opposed = select(less(y, ZERO), _greater(rest, ZERO), less(rest, ZERO))
    return select(opposed, add(rest, y), rest)


def _floor_quotient(x: Expr, y: Expr) -> Expr:
    return select(_equal(y, ZERO), Expr("fdiv", (x, y)), Expr("rint", (divide(subtract(x, _modulo(x, y)), y),)))


def is_nan(x: Expr) -> Expr:
    return _unequal(x, x)


def finite_or_zero(x: Expr) -> Expr:
    return x if _is_ordinary(x) else select(less(_abs(x), literal(math.inf)), x, ZERO)


def _log1mexp(x: Expr) -> Expr:
    near_zero = Expr("log", (negate(Expr("expm1", (x,))),))
    return select(less(x, literal(-math.log(2))), _log1p(negate(_exp(x))), near_zero)


def truth(x: Expr) -> Expr:
    return _unequal(x, ZERO)


def _folded(combine: Callable[..., Expr]) -> Callable[..., Expr]:
    def apply(*args: Expr) -> Expr:
        return truth(combine(*map(truth, args)))

    return apply


# Functions of the C library and of scipy.special, by the name of PyTensor's scalar op.
LIBRARY = {
    **{name: name.lower() for name in ("Exp", "Exp2", "Expm1", "Log", "Log2", "Log10", "Log1p")},
    **{name: name.lower() for name in ("Erf", "Erfc")},
    **{name: function for name, (function, _) in SPECIAL_FUNCTIONS.items()},
    **{name: name.lower() for name in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh")},
    **{f"Arc{name}": f"a{name.lower()}" for name in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh", "Tan2")},
    "GammaLn": "lgamma",
    "Gamma": "tgamma",
}

# By the class name of PyTensor's scalar op.
ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "Add": add,
    "Sub": subtract,
    "Mul": multiply,
    "TrueDiv": divide,
    "Neg": negate,
    "Pow": _power,
    "Sqr": lambda x: multiply(x, x),
    "Sqrt": primitive("sqrt"),
    "Reciprocal": lambda x: divide(ONE, x),
    "IntDiv": _floor_quotient,
    "Mod": _modulo,
    "Abs": _abs,
    "Sign": lambda x: select(_unequal(x, x), x, subtract(_greater(x, ZERO), less(x, ZERO))),
    "Floor": primitive("floor"),
    "Ceil": primitive("ceil"),
    "Trunc": primitive("trunc"),
    "RoundHalfToEven": primitive("rint"),
    "RoundHalfAwayFromZero": primitive("round"),
    "Maximum": maximum,
    "Minimum": minimum,
    "Clip": lambda x, low, high: select(less(x, low), low, select(_greater(x, high), high, x)),
    "Switch": select,
    "LT": less,
    "GT": _greater,
    "LE": primitive("ole"),
    "GE": at_least,
    "EQ": _equal,
    "NEQ": _unequal,
    "IsNan": is_nan,
    "IsInf": lambda x: _equal(_abs(x), literal(math.inf)),
    "Identity": lambda x: x,
    "Conj": lambda x: x,
    "Deg2Rad": lambda x: multiply(x, literal(math.pi / 180)),
    "Rad2Deg": lambda x: multiply(x, literal(180 / math.pi)),
    "Sigmoid": lambda x: divide(ONE, add(ONE, _exp(negate(x)))),
    "Softplus": lambda x: add(maximum(x, ZERO), _log1p(_exp(negate(_abs(x))))),
    "Log1mexp": _log1mexp,
}
ARITHMETIC |= {name: primitive(function) for name, function in LIBRARY.items()}

# The same for ops whose result is a truth value; on integers they work bit by bit, and fall back.
LOGIC: dict[str, Callable[..., Expr]] = {
    "AND": _folded(multiply),
    "OR": _folded(add),
    "XOR": _unequal,
    "Invert": lambda x: _equal(x, ZERO),
    "Add": _folded(add),
}

_COSTS = {"literal": 0, "load": 0, "fneg": 0, "unless_zero": 0, "fdiv": 4, "sqrt": 6, "fmod": 20, "pow": 20}
_COSTS |= dict.fromkeys(LIBRARY.values(), 20)


def cost(expr: Expr) -> int:
    """Roughly how many additions evaluating `expr` is worth."""
    return sum(_COSTS.get(part.op, 1) for part in expr.walk())
