"""A procedure as the text of an LLVM module.

Each loop is a function of its own whose pointers are declared not to alias, which is what lets LLVM
vectorise it. Constant arrays and other kernels are reached through the kernel's record, so the text holds
no address and can serve as the key of the disk cache.
"""

import functools
import itertools
import math
import struct

import llvmlite.binding as llvm
import numpy as np

from bayesda.kernels._abi import RAISED, Kernel
from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._scalars import STRICT, Expr
from bayesda.kernels._special import SPECIAL_FUNCTIONS

_SPECIAL = {name for name, _ in SPECIAL_FUNCTIONS.values()}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "round", "exp", "log", "sin", "cos", "pow")
_COMPARISONS = ("olt", "ogt", "ole", "oge", "oeq", "une")
_CONVERSIONS = {
    "float32": ("fptrunc", "float", "fpext"),
    "bits": ("bitcast", "i64", "sitofp"),
    "from_bits": ("fptosi", "i64", "bitcast"),
}
LANES = 8
_SHORT_LOOP, _LONG_ROW = 16, 400
_METADATA = """
!0 = !{!"llvm.loop.unroll.disable"}
!1 = !{!"llvm.loop.interleave.count", i32 2}
!2 = !{!"llvm.loop.vectorize.predicate.enable", i1 true}
!3 = !{!"llvm.loop.vectorize.width", i32 1}
"""


def fits_lanes(procedure: Procedure) -> bool:
    """Whether it can run in vector lanes: all lanes must take the same path, and use the same places in memory."""
    for statement in procedure.statements:
        if any(buffer.start is None for buffer in statement.buffers):
            return False
        if isinstance(statement, Call):
            reads_constants = any(buffer.root.data is not None for buffer in statement.buffers)
            if statement.repeat_while or reads_constants or not isinstance(statement.callee, Procedure):
                return False
            if not fits_lanes(statement.callee):
                return False
            continue
        offsets = [
            arg for part in statement.value.walk() + statement.target.walk() if part.op == "load" for arg in part.args
        ]
        if any(part.op == "load" and part.data.buffer.data is None for offset in offsets for part in offset.walk()):
            return False
    return True


class Module:
    """The text of a procedure and those that it calls, and what its record must point to."""

    def __init__(self, procedure: Procedure, lanes: int = 1) -> None:
        self.lanes = lanes
        self.number = self.of("double")
        self.closure: dict[Buffer | Kernel, int] = {}
        self.declarations: dict[str, None] = {}
        self.metadata: list[str] = []
        self._functions: list[str] = []
        self._procedures: dict[Procedure, str] = {}
        self._loops: dict[str, str] = {}
        self._define(procedure, "@kernel", "")
        self.text = "\n".join([*self.declarations, *self._functions, _METADATA, *self.metadata])

    def of(self, kind: str) -> str:
        """The type of one value of this kind in each lane."""
        return kind if self.lanes == 1 else f"<{self.lanes} x {kind}>"

    def slot(self, item: Buffer | Kernel) -> int:
        return self.closure.setdefault(item, len(self.closure) + 1)

    def procedure_name(self, procedure: Procedure) -> str:
        if procedure not in self._procedures:
            name = self._procedures[procedure] = f"@procedure{len(self._procedures)}"
            self._define(procedure, name, "internal")
        return self._procedures[procedure]

    def loop_name(self, loop: Loop) -> str:
        body = _LoopFunction(self, loop)
        if body.key not in self._loops:
            name = self._loops[body.key] = f"@loop{len(self._loops)}"
            self._functions.append(body.text(name))
        return self._loops[body.key]

    def _define(self, procedure: Procedure, name: str, linkage: str) -> None:
        arguments = "".join(f", ptr noalias %a{i}" for i in range(len(procedure.arguments)))
        arguments = "ptr %self, ptr noalias %work" + arguments + ("" if procedure.order is None else ", ptr %rows")
        body = _ProcedureFunction(self, procedure)
        if len(procedure.chapters) == 1:
            body.write(procedure.statements)
        else:
            names = [f"{name}.{number}" for number in range(len(procedure.chapters))]
            for own, statements in zip(names, procedure.chapters, strict=True):
                (chapter := _ProcedureFunction(self, procedure)).write(statements)
                self._functions.append(chapter.text(f"define internal i32 {own}({arguments}) nounwind noinline"))
            body.call_in_turn(names, arguments)
        self._functions.append(body.text(f"define {linkage} i32 {name}({arguments}) nounwind"))


class _Function:
    """Instructions in order, with a register for each expression."""

    def __init__(self, module: Module, flags: str) -> None:
        self.module, self.flags = module, flags
        self.lines: list[str] = []
        self.values: dict[Expr, str] = {}
        self._numbers = itertools.count()

    def emit(self, instruction: str) -> str:
        register = f"%r{next(self._numbers)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def pointer(self, buffer: Buffer) -> str:
        raise NotImplementedError

    def offset(self, pointer: str, offset: int | str, kind: str | None = None) -> str:
        step = kind or self.module.number
        return self.emit(f"getelementptr inbounds {step}, ptr {pointer}, i64 {offset}") if offset else pointer

    def _stored_kind(self, buffer: Buffer) -> str:
        """Constants are stored once for all lanes."""
        return self.module.number if buffer.root.data is None else "double"

    def shift(self, pointer: str, by: Expr, kind: str | None = None) -> str:
        return self.offset(pointer, self.emit(f"fptosi double {self._lane(self.value(by), 0)} to i64"), kind)

    def address(self, load: Expr) -> str:
        kind = self._stored_kind(load.data.buffer)
        pointer = self.offset(self.pointer(load.data.buffer), load.data.offset, kind)
        for loop, stride in load.data.strides:
            pointer = self.offset(pointer, self.emit(f"mul nsw i64 %i{loop}, {stride}"), kind)
        return self.shift(pointer, load.args[0], kind) if load.args else pointer

    def value(self, expr: Expr) -> str:
        for part in expr.walk():
            if part not in self.values:
                self.values[part] = self._compute(part, [self.values[arg] for arg in part.args])
        return self.values[expr]

    def _lane(self, value: str, lane: int) -> str:
        return (
            value if self.module.lanes == 1 else self.emit(f"extractelement {self.module.number} {value}, i32 {lane}")
        )

    def _from_lanes(self, values: list[str]) -> str:
        vector = values[0] if self.module.lanes == 1 else "poison"
        for lane, value in enumerate(values if self.module.lanes > 1 else ()):
            vector = self.emit(f"insertelement {self.module.number} {vector}, double {value}, i32 {lane}")
        return vector

    def _literal(self, value: float) -> str:
        text = "0x" + struct.pack(">d", value).hex().upper()
        return text if self.module.lanes == 1 else f"splat (double {text})"

    def _compute(self, expr: Expr, args: list[str]) -> str:
        number, truth, zero = self.module.number, self.module.of("i1"), self._literal(0)
        if expr.op == "literal":
            return self._literal(expr.data)
        if expr.op == "load":
            kind = self._stored_kind(expr.data.buffer)
            loaded = self.emit(f"load {kind}, ptr {self.address(expr)}, align 8")
            return loaded if kind == number else self._from_lanes([loaded] * self.module.lanes)
        if expr.op in ("fadd", "fmul", "fdiv", "fneg"):
            return self.emit(f"{expr.op} {'' if expr.data is STRICT else self.flags} {number} {', '.join(args)}")
        if expr.op == "unless_zero":
            result, *factors = args
            for factor in factors:
                is_zero = self.emit(f"fcmp oeq {number} {factor}, {zero}")
                result = self.emit(f"select {truth} {is_zero}, {number} {zero}, {number} {result}")
            return result
        if expr.op in ("first_int32", "second_int32"):
            pair = self.emit(f"bitcast double {args[0]} to <2 x i32>")
            half = self.emit(f"extractelement <2 x i32> {pair}, i32 {int(expr.op == 'second_int32')}")
            return self.emit(f"sitofp i32 {half} to double")
        if expr.op in _CONVERSIONS:
            there, kind, back = _CONVERSIONS[expr.op]
            converted = self.emit(f"{there} {number} {args[0]} to {self.module.of(kind)}")
            return self.emit(f"{back} {self.module.of(kind)} {converted} to {number}")
        if expr.op in _COMPARISONS:
            holds = self.emit(f"fcmp {expr.op} {number} {args[0]}, {args[1]}")
            return self.emit(f"uitofp {truth} {holds} to {number}")
        if expr.op == "select":
            holds = self.emit(f"fcmp une {number} {args[0]}, {zero}")
            return self.emit(f"select {truth} {holds}, {number} {args[1]}, {number} {args[2]}")
        if expr.op in _INTRINSICS:
            suffix = "f64" if self.module.lanes == 1 else f"v{self.module.lanes}f64"
            return self._call_function(f"llvm.{expr.op}.{suffix}", number, [(number, arg) for arg in args])
        # Cython's functions take a further argument, skip_dispatch.
        name, extra = (f"bayesda_{expr.op}", [("i32", "0")]) if expr.op in _SPECIAL else (expr.op, [])
        by_lane = [[("double", self._lane(arg, lane)) for arg in args] for lane in range(self.module.lanes)]
        return self._from_lanes([self._call_function(name, "double", own + extra) for own in by_lane])

    def _call_function(self, name: str, result: str, arguments: list[tuple[str, str]]) -> str:
        kinds = ", ".join(kind for kind, _ in arguments)
        self.module.declarations[f"declare {result} @{name}({kinds}) nounwind willreturn memory(none)"] = None
        return self.emit(f"call {result} @{name}({', '.join(map(' '.join, arguments))})")


@functools.cache
def _masks_are_cheap() -> bool:
    """Without AVX-512, a masked store costs several plain ones."""
    return bool(llvm.get_host_cpu_features().get("avx512f"))


def _vector_hints(loop: Loop) -> str:
    lengths = list(loop.lengths.values())
    if len(lengths) < 2 or math.prod(lengths) <= _SHORT_LOOP:
        return "!0, !1"
    if abs(dict(loop.target.data.strides).get(max(loop.lengths), 0)) > _SHORT_LOOP:
        return "!0, !3"  # the edge of a field, where gathers are slower than single loads
    accesses = [part for part in loop.value.walk() + loop.target.walk() if part.op == "load"]
    if any(abs(dict(part.data.strides).get(max(loop.lengths), 0)) == 2 for part in accesses):
        return "!0, !1"  # real and imaginary parts in turn, which under a mask would be gathered and scattered
    if lengths[-1] < _LONG_ROW < math.prod(lengths):  # on many short rows, a scalar remainder is much of the work
        return "!0, !2" if _masks_are_cheap() else "!0"
    return "!0, !1"


class _LoopFunction(_Function):
    def __init__(self, module: Module, loop: Loop) -> None:
        self.short = math.prod(loop.lengths.values()) <= _SHORT_LOOP
        # Only in a long loop does multiplying by a reciprocal pay.
        super().__init__(module, "contract" if self.short else "contract arcp")
        self.buffers = loop.buffers
        self._range = "" if loop.cut is None else ", i64 %start, i64 %stop"
        self._block, self._hints = "%entry", dict[int, str]()
        self._vector_hints = _vector_hints(loop)
        self._nest(loop, list(loop.lengths))
        self.key = "\n".join([*self.lines, str(self.short), self._vector_hints])

    def pointer(self, buffer: Buffer) -> str:
        return f"%b{self.buffers.index(buffer)}"

    def _nest(self, loop: Loop, counters: list[int]) -> None:
        number = self.module.number
        if not counters:
            self.lines.append(f"store {number} {self.value(loop.value)}, ptr {self.address(loop.target)}, align 8")
            return
        k = counters[0]
        start, stop = ("%start", "%stop") if k == loop.cut else (0, loop.lengths[k])
        in_register = loop.is_sum and len(counters) == 1 and not loop.target.args
        in_register = in_register and k not in dict(loop.target.data.strides)
        before, self._block = self._block, f"%head{k}"
        initial = self.value(loop.target) if in_register else ""
        self.lines += [f"br label %head{k}", f"head{k}:", f"%i{k} = phi i64 [{start}, {before}], [%n{k}, %tail{k}]"]
        if in_register:
            self.lines.append(f"%partial = phi {number} [{initial}, {before}], [%sum, %tail{k}]")
            # A long sum is split among vector lanes even if it is strict: NumPy does not add in order either.
            flags = "reassoc contract" if loop.value.data is not STRICT else "" if self.short else "reassoc"
            self.lines.append(f"%sum = fadd {flags} {number} %partial, {self.value(loop.value.args[1])}")
        else:
            self._nest(loop, counters[1:])
        self.lines += [
            f"br label %tail{k}",
            f"tail{k}:",
            f"%n{k} = add nuw nsw i64 %i{k}, 1",
            f"%more{k} = icmp slt i64 %n{k}, {stop}",
            f"br i1 %more{k}, label %head{k}, label %done{k}",
        ]
        if not self.short:
            self._hints[len(self.lines) - 1] = "!0" if in_register else self._vector_hints
        self.lines.append(f"done{k}:")
        self._block = f"%done{k}"
        if in_register:
            self.lines.append(f"store {number} %sum, ptr {self.address(loop.target)}, align 8")

    def text(self, name: str) -> str:
        lines = list(self.lines)
        for branch, hints in self._hints.items():  # each loop needs a metadata node of its own
            node = f"!{len(self.module.metadata) + 4}"
            self.module.metadata.append(f"{node} = distinct !{{{node}, {hints}}}")
            lines[branch] += f", !llvm.loop {node}"
        arguments = ", ".join(f"ptr noalias %b{i}" for i in range(len(self.buffers)))
        inlining = "alwaysinline" if self.short else "noinline"
        head = f"define internal void {name}({arguments}{self._range}) nounwind {inlining} {{"
        return "\n".join([head, "entry:", *lines, "ret void", "}"])


class _ProcedureFunction(_Function):
    def __init__(self, module: Module, procedure: Procedure) -> None:
        super().__init__(module, "")
        self.stack: list[str] = []
        self._offsets, self._callee_work = procedure.placement
        self._pointers = {buffer: f"%a{i}" for i, buffer in enumerate(procedure.arguments)}
        self._order, self._status = procedure.order, "0"

    def write(self, statements: list[Loop | Call]) -> None:
        if self._order is None:
            self._in_sequence(statements)
        else:
            self._by_table(statements, self._order)

    def call_in_turn(self, functions: list[str], arguments: str) -> None:
        for number, function in enumerate(functions):
            self._note(self.emit(f"call i32 {function}({arguments})"), number)
        self._finish()

    def text(self, head: str) -> str:
        return "\n".join([f"{head} {{", *self.stack, *self.lines, "}"])

    def _note(self, outcome: str, number: int) -> None:
        """Add a call's status to the function's, and leave at once if an exception is being raised."""
        self._status = self.emit(f"or i32 {self._status}, {outcome}")
        raised = self.emit(f"icmp uge i32 {self._status}, {RAISED}")
        self.lines += [f"br i1 {raised}, label %abort, label %next{number}", f"next{number}:"]

    def _finish(self) -> None:
        self.lines += [f"ret i32 {self._status}", "abort:", f"ret i32 {RAISED}"]

    def _arguments(self, statement: Loop | Call) -> str:
        return ", ".join(f"ptr {self.pointer(buffer)}" for buffer in statement.buffers)

    def _loop_call(self, loop: Loop, span: str = "") -> str:
        return f"call void {self.module.loop_name(loop)}({self._arguments(loop)}{span})"

    def _by_table(self, statements: list[Loop | Call], order: np.ndarray) -> None:
        """The table is data, so the code does not grow with the number of bands."""
        arguments = [self._arguments(statement) for statement in statements]
        table = self._closed_over(Buffer(order.size, np.ascontiguousarray(order, np.int64)))
        first, end = (self.emit(f"load i64, ptr {self.offset('%rows', place)}") for place in (0, 1))
        self.stack += ["%status = alloca i32", "store i32 0, ptr %status"]
        self.lines += ["br label %before", "before:", "br label %row", "row:"]
        self.lines.append(f"%at = phi i64 [{first}, %before], [%following, %after]")
        row = self.offset(table, "%at", "[3 x i64]")
        for column, name in enumerate(("number", "start", "stop")):
            self.lines.append(f"%{name} = load i64, ptr {self.offset(row, column)}")
        cases = " ".join(f"i64 {number}, label %case{number}" for number in range(len(statements)))
        self.lines.append(f"switch i64 %number, label %after [{cases}]")
        for number, (statement, pointers) in enumerate(zip(statements, arguments, strict=True)):
            self.lines.append(f"case{number}:")
            if isinstance(statement, Loop):
                span = "" if statement.cut is None else ", i64 %start, i64 %stop"
                self.lines += [self._loop_call(statement, span), "br label %after"]
                continue
            status = self.emit(f"or i32 {self._call(statement, pointers)}, {self.emit('load i32, ptr %status')}")
            self.lines.append(f"store i32 {status}, ptr %status")
            self.lines.append(f"br i1 {self.emit(f'icmp uge i32 {status}, {RAISED}')}, label %end, label %after")
        self.lines += ["after:", "%following = add i64 %at, 1", f"%more = icmp slt i64 %following, {end}"]
        self.lines += ["br i1 %more, label %row, label %end", "end:"]
        self.lines.append(f"ret i32 {self.emit('load i32, ptr %status')}")

    def _in_sequence(self, statements: list[Loop | Call]) -> None:
        for number, statement in enumerate(statements):
            if isinstance(statement, Loop):
                self.lines.append(self._loop_call(statement))
                continue
            pointers = self._arguments(statement)
            outcome = (
                self._repeat(statement, pointers, number) if statement.repeat_while else self._call(statement, pointers)
            )
            self._note(outcome, number)
        self._finish()

    def _repeat(self, call: Call, pointers: str, number: int) -> str:
        assert call.repeat_while is not None
        flag, test, body, end = self.pointer(call.repeat_while), f"test{number}", f"body{number}", f"end{number}"
        self.lines += [f"br label %{test}", f"{test}:"]
        is_set = self.emit(f"fcmp une double {self.emit(f'load double, ptr {flag}')}, 0.0")
        self.lines += [f"br i1 {is_set}, label %{body}, label %{end}", f"{body}:"]
        outcome = self._call(call, pointers)
        succeeded = self.emit(f"icmp eq i32 {outcome}, 0")
        self.lines += [f"br i1 {succeeded}, label %{test}, label %{end}", f"{end}:"]
        return self.emit(f"phi i32 [0, %{test}], [{outcome}, %{body}]")

    def _closed_over(self, item: Buffer | Kernel) -> str:
        return self.emit(f"load ptr, ptr {self.offset('%self', self.module.slot(item), 'ptr')}")

    def _call(self, call: Call, pointers: str) -> str:
        if isinstance(call.target, Procedure):
            function, record = self.module.procedure_name(call.target), "%self"
        else:
            record = self._closed_over(call.target)
            function = self.emit(f"load ptr, ptr {record}")
        work = self.offset("%work", self._callee_work)
        return self.emit(f"call i32 {function}(ptr {record}, ptr {work}, {pointers})")

    def pointer(self, buffer: Buffer) -> str:
        if buffer not in self._pointers:
            if buffer.parent is not None:
                pointer = self.offset(self.pointer(buffer.parent), buffer.offset, self._stored_kind(buffer))
                pointer = pointer if buffer.shift is None else self.shift(pointer, buffer.shift)
            elif buffer.data is not None:
                pointer = self._closed_over(buffer)
            elif buffer in self._offsets:
                pointer = self.offset("%work", self._offsets[buffer])
            else:
                pointer = f"%s{len(self.stack)}"
                self.stack.append(f"{pointer} = alloca [{buffer.size} x {self.module.number}]")
            self._pointers[buffer] = pointer
        return self._pointers[buffer]
