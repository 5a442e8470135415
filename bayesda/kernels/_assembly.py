"""A procedure as the text of an LLVM module.

Each loop is a function of its own whose pointers are declared not to alias, which is what lets LLVM
vectorise it. Constant arrays and other kernels are reached through the kernel's record, so the text holds
no address and can serve as the key of the disk cache.
"""

import itertools
import math
import struct

import numpy as np

from bayesda.kernels._abi import RAISED, Kernel
from bayesda.kernels._arrays import Buffer
from bayesda.kernels._procedure import Call, Loop, Procedure
from bayesda.kernels._scalars import Expr

SPECIAL_FUNCTIONS = ("psi", "erfcx")
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "exp", "log", "sin", "cos", "pow")
_COMPARISONS = ("olt", "ogt", "ole", "oge", "oeq", "une")
_SHORT_LOOP = 16
_METADATA = """
!0 = !{!"llvm.loop.unroll.disable"}
!1 = !{!"llvm.loop.interleave.count", i32 2}
"""


class Module:
    """The text of a procedure and those that it calls, and what its record must point to."""

    def __init__(self, procedure: Procedure) -> None:
        self.closure: dict[Buffer | Kernel, int] = {}
        self.declarations: dict[str, None] = {}
        self.metadata: list[str] = []
        self._functions: list[str] = []
        self._procedures: dict[Procedure, str] = {}
        self._loops: dict[str, str] = {}
        self._define(procedure, "@kernel", "")
        self.text = "\n".join([*self.declarations, *self._functions, _METADATA, *self.metadata])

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
        body = _ProcedureFunction(self, procedure)
        arguments = "".join(f", ptr noalias %a{i}" for i in range(len(procedure.arguments)))
        head = f"define {linkage} i32 {name}(ptr %self, ptr noalias %work{arguments}) nounwind {{"
        self._functions.append("\n".join([head, *body.stack, *body.lines, "}"]))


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

    def offset(self, pointer: str, offset: int | str) -> str:
        return self.emit(f"getelementptr inbounds double, ptr {pointer}, i64 {offset}") if offset else pointer

    def shift(self, pointer: str, by: Expr) -> str:
        return self.offset(pointer, self.emit(f"fptosi double {self.value(by)} to i64"))

    def address(self, load: Expr) -> str:
        pointer = self.offset(self.pointer(load.data.buffer), load.data.offset)
        for loop, stride in load.data.strides:
            pointer = self.offset(pointer, self.emit(f"mul nsw i64 %i{loop}, {stride}"))
        return self.shift(pointer, load.args[0]) if load.args else pointer

    def value(self, expr: Expr) -> str:
        for part in expr.walk():
            if part not in self.values:
                self.values[part] = self._compute(part, [self.values[arg] for arg in part.args])
        return self.values[expr]

    def _compute(self, expr: Expr, args: list[str]) -> str:
        if expr.op == "literal":
            return "0x" + struct.pack(">d", expr.data).hex().upper()
        if expr.op == "load":
            return self.emit(f"load double, ptr {self.address(expr)}")
        if expr.op in ("fadd", "fmul", "fdiv", "fneg"):
            return self.emit(f"{expr.op} {self.flags} double {', '.join(args)}")
        if expr.op in _COMPARISONS:
            holds = self.emit(f"fcmp {expr.op} double {args[0]}, {args[1]}")
            return self.emit(f"uitofp i1 {holds} to double")
        if expr.op == "select":
            holds = self.emit(f"fcmp une double {args[0]}, 0.0")
            return self.emit(f"select i1 {holds}, double {args[1]}, double {args[2]}")
        name, typed = expr.op, [f"double {arg}" for arg in args]
        if name in _INTRINSICS:
            name = f"llvm.{name}.f64"
        elif name in SPECIAL_FUNCTIONS:
            name, typed = f"bayesda_{name}", [*typed, "i32 0"]  # Cython's skip_dispatch argument
        kinds = ", ".join(argument.split()[0] for argument in typed)
        self.module.declarations[f"declare double @{name}({kinds}) nounwind willreturn memory(none)"] = None
        return self.emit(f"call double @{name}({', '.join(typed)})")


class _LoopFunction(_Function):
    def __init__(self, module: Module, loop: Loop) -> None:
        self.short = math.prod(loop.lengths.values()) <= _SHORT_LOOP
        # Long loops may multiply by a reciprocal; short ones hold the arithmetic on times, which stays exact.
        super().__init__(module, "contract" if self.short else "contract arcp")
        self.buffers = loop.buffers
        self._range = "" if loop.cut is None else ", i64 %start, i64 %stop"
        self._block = "%entry"
        self._nest(loop, list(loop.lengths))
        self.key = "\n".join(self.lines)

    def pointer(self, buffer: Buffer) -> str:
        return f"%b{self.buffers.index(buffer)}"

    def _nest(self, loop: Loop, counters: list[int]) -> None:
        if not counters:
            self.lines.append(f"store double {self.value(loop.value)}, ptr {self.address(loop.target)}")
            return
        k = counters[0]
        start, stop = ("%start", "%stop") if k == loop.cut else (0, loop.lengths[k])
        in_register = loop.is_sum and len(counters) == 1 and not loop.target.args
        in_register = in_register and k not in dict(loop.target.data.strides)
        before, self._block = self._block, f"%head{k}"
        initial = self.value(loop.target) if in_register else ""
        self.lines += [f"br label %head{k}", f"head{k}:", f"%i{k} = phi i64 [{start}, {before}], [%n{k}, %tail{k}]"]
        if in_register:
            self.lines.append(f"%partial = phi double [{initial}, {before}], [%sum, %tail{k}]")
            self.lines.append(f"%sum = fadd reassoc contract double %partial, {self.value(loop.value.args[1])}")
        else:
            self._nest(loop, counters[1:])
        hints = "" if self.short else f", !llvm.loop <{'' if in_register else ', !1'}>"
        self.lines += [
            f"br label %tail{k}",
            f"tail{k}:",
            f"%n{k} = add nuw nsw i64 %i{k}, 1",
            f"%more{k} = icmp slt i64 %n{k}, {stop}",
            f"br i1 %more{k}, label %head{k}, label %done{k}{hints}",
            f"done{k}:",
        ]
        self._block = f"%done{k}"
        if in_register:
            self.lines.append(f"store double %sum, ptr {self.address(loop.target)}")

    def text(self, name: str) -> str:
        lines = []
        for line in self.lines:
            instruction, _, hints = line.partition("<")
            if hints:  # each loop needs a metadata node of its own
                node = f"!{len(self.module.metadata) + 2}"
                self.module.metadata.append(f"{node} = distinct !{{{node}, !0{hints[:-1]}}}")
                instruction += node
            lines.append(instruction)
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
        if procedure.order is None:
            self._in_sequence(procedure.statements)
        else:
            self._by_table([loop for loop in procedure.statements if isinstance(loop, Loop)], procedure.order)

    def _arguments(self, statement: Loop | Call) -> str:
        return ", ".join(f"ptr {self.pointer(buffer)}" for buffer in statement.buffers)

    def _loop_call(self, loop: Loop, span: str = "") -> str:
        return f"call void {self.module.loop_name(loop)}({self._arguments(loop)}{span})"

    def _by_table(self, loops: list[Loop], order: np.ndarray) -> None:
        """The table is data, so the code does not grow with the number of bands."""
        calls = [self._loop_call(loop, "" if loop.cut is None else ", i64 %start, i64 %stop") for loop in loops]
        table = self._closed_over(Buffer(order.size, np.ascontiguousarray(order, np.int64)))
        self.lines += ["br label %before", "before:", "br label %row", "row:"]
        self.lines.append("%at = phi i64 [0, %before], [%following, %after]")
        for column, name in enumerate(("number", "start", "stop")):
            self.lines.append(f"%{name} = load i64, ptr {self.offset(self.offset(table, '%at'), column)}")
        cases = " ".join(f"i64 {number}, label %loop{number}" for number in range(len(loops)))
        self.lines.append(f"switch i64 %number, label %after [{cases}]")
        for number, call in enumerate(calls):
            self.lines += [f"loop{number}:", call, "br label %after"]
        self.lines += ["after:", "%following = add i64 %at, 3", f"%more = icmp slt i64 %following, {order.size}"]
        self.lines += ["br i1 %more, label %row, label %end", "end:", "ret i32 0"]

    def _in_sequence(self, statements: list[Loop | Call]) -> None:
        status = "0"
        for number, statement in enumerate(statements):
            if isinstance(statement, Loop):
                self.lines.append(self._loop_call(statement))
                continue
            status = self.emit(f"or i32 {status}, {self._call(statement, self._arguments(statement))}")
            raised = self.emit(f"icmp uge i32 {status}, {RAISED}")
            self.lines += [f"br i1 {raised}, label %abort, label %next{number}", f"next{number}:"]
        self.lines += [f"ret i32 {status}", "abort:", f"ret i32 {RAISED}"]

    def _closed_over(self, item: Buffer | Kernel) -> str:
        return self.emit(f"load ptr, ptr {self.offset('%self', self.module.slot(item))}")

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
                pointer = self.offset(self.pointer(buffer.parent), buffer.offset)
                pointer = pointer if buffer.shift is None else self.shift(pointer, buffer.shift)
            elif buffer.data is not None:
                pointer = self._closed_over(buffer)
            elif buffer in self._offsets:
                pointer = self.offset("%work", self._offsets[buffer])
            else:
                pointer = f"%s{len(self.stack)}"
                self.stack.append(f"{pointer} = alloca [{buffer.size} x double]")
            self._pointers[buffer] = pointer
        return self._pointers[buffer]
