"""A program as machine code, `void f(double *scalars, double *x, double *p, double *out)`.

It goes to LLVM directly, which takes milliseconds. numba would first infer the type of every operation.
A program that repeats takes the number of repetitions and of samples as its first two scalars.
"""

import ctypes
import math
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from epiuq.checks import Array
from epiuq.compiled.program import CONDITIONS, Operation

_WIDTH = 8  # samples in a vector; LLVM splits it on narrower processors
_LONG_PROGRAM = 30_000  # operations; optimising more than these takes longer than it is likely to save
_CACHE_LINE = 64
_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(64)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_ON_BITS = {"wrapping_add": "add", "xor": "xor", "or_": "or_", "shl": "shl", "lshr": "lshr"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INSTRUCTIONS = {"sqrt": "llvm.sqrt", "abs": "llvm.fabs", "floor": "llvm.floor"}
_C_NAMES = {"power": "pow", "arctan": "atan"}
SIGNATURE = ir.FunctionType(ir.VoidType(), [_DOUBLE.as_pointer()] * 4)
_RELEASING_GIL = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()


def whole_vectors(samples: int) -> int:
    """The lanes of the smallest block that holds so many samples."""
    return _WIDTH * math.ceil(samples / _WIDTH)


def aligned(rows: int, size: int) -> Array:
    """Zeros that start on a cache line, so that no vector of samples straddles two."""
    memory = np.zeros(rows * size + _CACHE_LINE // 8)
    skip = -memory.ctypes.data % _CACHE_LINE // 8
    return memory[skip : skip + rows * size].reshape(rows, size)


class _Writer:
    """What is the same for all samples is computed once, and the rest in a loop over vectors of samples."""

    def __init__(self, lanes: int, repeats: bool) -> None:
        self.lanes = lanes
        self.repeats = repeats
        self.kind = _DOUBLE if lanes == 1 else ir.VectorType(_DOUBLE, _WIDTH)
        self.module = ir.Module()
        function = ir.Function(self.module, SIGNATURE, "formula")
        self.arrays = dict(zip(("scalar", "state", "input", "out"), function.args))
        for name in ("scalar", "input"):
            self.arrays[name].add_attribute("noalias")

        def new_block() -> Any:
            return ir.IRBuilder(function.append_basic_block())

        self.entry = new_block()
        self.once = new_block()  # in each repetition
        self.loop = new_block()  # for each vector of samples
        self.again = new_block()
        self.end = new_block()
        self.repetition = self.once.phi(_DOUBLE)
        self.lane = self.loop.phi(_INDEX)
        self.firsts = {name: self.loop.gep(array, [self.lane]) for name, array in self.arrays.items()}
        self.spread: dict[int, Any] = {}

    def write(self, operations: Sequence[Operation], results: Sequence[int]) -> ir.Module:
        values: list[Any] = []
        varying: set[int] = set()
        for place, operation in enumerate(operations):
            if operation.name in ("state", "input") or varying.intersection(operation.operands):
                varying.add(place)
            parts = [values[operand] for operand in operation.operands]
            if place in varying:
                values.append(self.operation(self.loop, operation, [self.for_all(part) for part in parts]))
            else:
                values.append(self.operation(self.once, operation, parts))
        for row, place in enumerate(results):
            self.loop.store(self.for_all(values[place]), self.row("out", row), align=8)
        self.close_loops()
        return self.module

    def close_loops(self) -> None:
        repetitions = _DOUBLE(1)
        samples = _INDEX(self.lanes)
        if self.repeats:
            repetitions = self.scalar(self.entry, 0)
            samples = self.entry.fptosi(self.scalar(self.entry, 1), _INDEX)
        self.entry.branch(self.once.block)
        self.once.branch(self.loop.block)

        next_lane = self.loop.add(self.lane, _INDEX(_WIDTH))
        self.lane.add_incoming(_INDEX(0), self.once.block)
        self.lane.add_incoming(next_lane, self.loop.block)
        self.loop.cbranch(self.loop.icmp_signed("<", next_lane, samples), self.loop.block, self.again.block)

        done = self.again.fadd(self.repetition, _DOUBLE(1))
        self.repetition.add_incoming(_DOUBLE(0), self.entry.block)
        self.repetition.add_incoming(done, self.again.block)
        self.again.cbranch(self.again.fcmp_ordered("<", done, repetitions), self.once.block, self.end.block)
        self.end.ret_void()

    def scalar(self, builder: Any, row: int) -> Any:
        return builder.load(builder.gep(self.arrays["scalar"], [_INDEX(row)]))

    def row(self, array: str, row: int) -> Any:
        pointer = self.loop.gep(self.firsts[array], [_INDEX(row * self.lanes)])
        return self.loop.bitcast(pointer, self.kind.as_pointer())

    def for_all(self, value: Any) -> Any:
        if self.lanes == 1 or isinstance(value.type, ir.VectorType):
            return value
        if isinstance(value, ir.Constant):
            return ir.VectorType(value.type, _WIDTH)([value] * _WIDTH)
        if id(value) not in self.spread:
            blank = ir.VectorType(value.type, _WIDTH)(ir.Undefined)
            first = self.once.insert_element(blank, value, _INDEX(0))
            zeros = ir.VectorType(ir.IntType(32), _WIDTH)(None)
            self.spread[id(value)] = self.once.shuffle_vector(first, blank, zeros)
        return self.spread[id(value)]

    def operation(self, builder: Any, operation: Operation, parts: list[Any]) -> Any:
        name = operation.name
        if name == "constant":
            return _DOUBLE(operation.detail)
        if name == "scalar":
            return self.scalar(builder, operation.detail)
        if name == "repetition":
            return self.repetition
        if name == "integer":
            return _INDEX(operation.detail)
        if name in _ON_BITS:
            return getattr(builder, _ON_BITS[name])(*parts)
        if name in ("as_bits", "as_float"):
            element = _INDEX if name == "as_bits" else _DOUBLE
            return builder.bitcast(*parts, element if self.lanes == 1 else ir.VectorType(element, _WIDTH))
        if name in ("state", "input"):
            return builder.load(self.row(name, operation.detail), align=8)
        if name in _ARITHMETIC:
            # Fused multiply-add is the only liberty: NaN must survive so that failed paths can be counted.
            return getattr(builder, _ARITHMETIC[name])(*parts, flags=["contract"])
        if name in CONDITIONS:
            return self.condition(builder, name, parts)
        if name == "negative":
            return builder.fneg(*parts)
        if name == "where":
            return builder.select(*parts)
        if name in ("minimum", "maximum"):
            first, second = parts
            wins = builder.fcmp_ordered("<" if name == "minimum" else ">", first, second)
            undefined = self.condition(builder, "isnan", [first])
            return builder.select(undefined, first, builder.select(wins, first, second))
        if name == "lookup":
            return self.lookup(builder, operation.detail, *parts)
        if name in _INSTRUCTIONS:
            suffix = "f64" if parts[0].type == _DOUBLE else f"v{_WIDTH}f64"
            return self.call(builder, f"{_INSTRUCTIONS[name]}.{suffix}", parts)
        return self.call_for_each(builder, _C_NAMES.get(name, name), parts)

    def condition(self, builder: Any, name: str, parts: list[Any]) -> Any:
        if name == "isnan":
            return builder.fcmp_unordered("uno", *parts, *parts)
        if name in _COMPARISONS:
            return builder.fcmp_ordered(_COMPARISONS[name], *parts)
        return builder.and_(*parts) if name == "logical_and" else builder.or_(*parts)

    def call(self, builder: Any, name: str, parts: list[Any]) -> Any:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(parts[0].type, [part.type for part in parts]), name)
        return builder.call(self.module.globals[name], parts)

    def call_for_each(self, builder: Any, name: str, parts: list[Any]) -> Any:
        """The C library has no vectors."""
        if parts[0].type == _DOUBLE:
            return self.call(builder, name, parts)
        result = self.kind(ir.Undefined)
        for lane in map(_INDEX, range(_WIDTH)):
            own = self.call(builder, name, [builder.extract_element(part, lane) for part in parts])
            result = builder.insert_element(result, own, lane)
        return result

    def lookup(self, builder: Any, steps: Any, time: Any) -> Any:
        """A binary search in the table's own memory, so that its length hardly adds to the code."""

        def item(array: Any, index: Any) -> Any:
            start = builder.inttoptr(_INDEX(array.ctypes.data), _DOUBLE.as_pointer())
            return builder.load(builder.gep(start, [index]))

        passed = _INDEX(0)  # the knots at or before the time
        left = len(steps.knots)
        while left:
            half = math.ceil(left / 2)
            knot = item(steps.knots, builder.add(passed, _INDEX(half - 1)))
            reached = builder.fcmp_ordered("<=", knot, time)
            passed = builder.select(reached, builder.add(passed, _INDEX(half)), passed)
            left -= half
        return item(steps.values, passed)


class MachineCode:
    """`.address` is valid while this object lives."""

    def __init__(
        self, operations: Sequence[Operation], results: Sequence[int], lanes: int, repeats: bool
    ) -> None:
        self._operations = operations  # they own the tables that the code reads
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=llvm.get_host_cpu_features().flatten(),
            opt=2 if len(operations) < _LONG_PROGRAM else 0,
            jit=True,
        )
        module = llvm.parse_assembly(str(_Writer(lanes, repeats).write(operations, results)))
        self._engine = llvm.create_mcjit_compiler(module, machine)
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("formula")

    def __call__(self, scalars: tuple[float, ...], x: Array, p: Array, out: Array) -> None:
        """Run without the GIL."""
        stored = (ctypes.c_double * len(scalars))(*scalars)
        _RELEASING_GIL(self.address)(stored, x.ctypes.data, p.ctypes.data, out.ctypes.data)
