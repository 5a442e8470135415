"""Python's operators on a driver's numbers. Whole numbers have 64 bits, and a float divided by zero is infinite."""

import ast
import functools

from bayesda.kernels._drivers._values import BOOL, FLOAT, INT, Code, Unsupported, Value, constant

_ARITHMETIC: dict[type, str] = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_BITWISE: dict[type, str] = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"}
_SHIFTS: dict[type, str] = {ast.LShift: "shl", ast.RShift: "ashr"}
# For whole numbers and for floats. As in Python, a NaN is unequal to everything, and fails every other comparison.
_COMPARISONS: dict[type, tuple[str, str]] = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}


def compare(code: Code, operator: type, left: Value, right: Value) -> Value:
    if operator not in _COMPARISONS:
        raise Unsupported(f"the comparison {operator.__name__}")
    (left, right), (whole, real) = code.common(left, right), _COMPARISONS[operator]
    return code.emit(BOOL, f"{f'fcmp {real}' if left.kind == FLOAT else f'icmp {whole}'} {left.typed[0]}, {right}")


def _floor_division(code: Code, left: Value, right: Value) -> tuple[Value, Value]:
    """The quotient and the remainder. The processor rounds towards zero, and Python downwards."""
    quotient, rest = (code.emit(INT, f"{name} i64 {left}, {right}") for name in ("sdiv", "srem"))
    signs_differ = compare(code, ast.Lt, binary(code, ast.BitXor, rest, right), constant(0))
    rounded_up = binary(code, ast.BitAnd, signs_differ, code.convert(rest, BOOL))
    remainder = code.select(rounded_up, binary(code, ast.Add, rest, right), rest)
    return binary(code, ast.Sub, quotient, rounded_up), remainder


def binary(code: Code, operator: type, left: Value, right: Value) -> Value:
    if operator is ast.Pow and right.kind == INT and str(right) in ("2", "3", "4"):
        return functools.reduce(functools.partial(binary, code, ast.Mult), [left] * int(str(right)))
    if operator is ast.Pow:
        return code.library_call("llvm.pow.f64", left, right)
    left, right = code.common(left, right, FLOAT if operator is ast.Div else BOOL if operator in _BITWISE else INT)
    operands = f"{left.typed[0]}, {right}"
    if left.kind == FLOAT and operator in (*_ARITHMETIC, ast.Div):
        return code.emit(FLOAT, f"f{_ARITHMETIC.get(operator, 'div')} {code.flags} {operands}")
    if left.kind == INT and operator in _ARITHMETIC:
        return code.emit(INT, f"{_ARITHMETIC[operator]} nsw {operands}")
    if left.kind != FLOAT and operator in _BITWISE | _SHIFTS:
        return code.emit(left.kind, f"{(_BITWISE | _SHIFTS)[operator]} {operands}")
    if left.kind == INT and operator in (ast.FloorDiv, ast.Mod):
        return _floor_division(code, left, right)[operator is ast.Mod]
    raise Unsupported(f"{operator.__name__} of a {left.kind.name}")


def unary(code: Code, operator: type, value: Value) -> Value:
    if operator is ast.Not:
        return code.emit(BOOL, f"xor i1 {code.convert(value, BOOL)}, true")
    if operator is not ast.USub:
        raise Unsupported(f"the operator {operator.__name__}")
    return (
        code.emit(FLOAT, f"fneg double {value}") if value.kind == FLOAT else binary(code, ast.Sub, constant(0), value)
    )
