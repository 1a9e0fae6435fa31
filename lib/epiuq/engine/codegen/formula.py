"""A vector function of time, states and inputs, which NumPy can run and LLVM can compile."""

import ctypes
import functools
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.engine.codegen.machine import RELEASING_GIL, MachineCode
from epiuq.engine.codegen.program import SOURCES, Program, Value, larger
from epiuq.engine.codegen.translate import Translator
from epiuq.model.algebra import TIME
from epiuq.model.derivatives import stable_jacobian
from epiuq.model.system import System

# On single numbers these are ten times as fast as NumPy's functions.
_OPERATORS: dict[str, Any] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}
_building = threading.RLock()


def cached_formula(method: Callable[[Any], "Formula"]) -> Any:
    """Cache a property under a lock. If two threads built it, one's code would be freed while it runs."""
    cached = functools.cached_property(method)
    cached.attrname = method.__name__

    def get(owner: Any) -> "Formula":
        with _building:
            return cached.__get__(owner)

    return property(get)


class Formula:
    """The part of a program that gives `results`."""

    def __init__(self, program: Program, results: Sequence[Value | float], repeats: bool = False) -> None:
        self.repeats = repeats
        self.operations, self.results = program.eliminate_dead_code(results)
        self.size = len(self.results)
        self._code: dict[int, MachineCode] = {}

    def __call__(self, t: Any, x: Any, p: Any) -> Array:
        """Evaluate by NumPy, without compiling. Rows of x and p broadcast against each other and t."""
        sources: dict[str, Any] = {
            "scalar": [np.asarray(t, float)],
            "state": np.asarray(x, float),
            "input": np.asarray(p, float),
        }
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for name, operands, detail in self.operations:
                if name in SOURCES:
                    values.append(np.float64(detail) if name == "constant" else sources[name][detail])
                else:
                    function = detail.at if name == "lookup" else _OPERATORS.get(name) or getattr(np, name)
                    values.append(function(*[values[index] for index in operands]))
        out = np.empty((self.size, *np.broadcast_shapes(np.shape(t), np.shape(x)[1:], np.shape(p)[1:])))
        for row, index in enumerate(self.results):
            out[row] = values[index]
        return out

    def code(self, lanes: int) -> MachineCode:
        """Return the machine code that evaluates a block of `lanes` samples, compiling it at the first call."""
        with _building:
            if lanes not in self._code:
                self._code[lanes] = MachineCode(self.operations, self.results, lanes, self.repeats)
        return self._code[lanes]

    def address(self, lanes: int = 1) -> int:
        """Return the address of the machine code, which is valid for as long as this formula lives."""
        return self.code(lanes).address

    @cached_formula
    def _unoptimised(self) -> Any:
        return MachineCode(self.operations, self.results, 1, self.repeats, optimise=False)

    def bound(self, x: Array, p: Array, out: Array) -> Callable[[float], None]:
        """Return a function of the time that evaluates one sample in these arrays, which must stay alive.

        Beside the cost of a call from Python the code's own speed hardly matters, so it is not optimised.
        """
        function = RELEASING_GIL(self._unoptimised.address)
        addresses = [array.ctypes.data for array in (x, p, out)]
        return lambda t: function(ctypes.byref(ctypes.c_double(t)), *addresses)

    def replay(self, t: Value, x: Sequence[Value], p: Sequence[Value]) -> list[Value]:
        """Record every operation again in the program that t, x and p belong to, and return all their values."""
        sources = {"scalar": [t], "state": x, "input": p}
        values: list[Value] = []
        for name, operands, detail in self.operations:
            if name in sources:
                values.append(sources[name][detail])
            else:
                values.append(t.program.apply(name, *(values[index] for index in operands), detail=detail))
        return values

    def inline(self, t: Value, x: Sequence[Value], p: Sequence[Value]) -> list[Value]:
        """Evaluate as a part of the larger program that t, x and p belong to."""
        values = self.replay(t, x, p)
        return [values[index] for index in self.results]

    def rounding_error_scale(self, t: Value, x: Sequence[Value], p: Sequence[Value]) -> list[Value]:
        """Record, like `inline`, the size that each result's rounding error is relative to.

        It is far above the result's own size where large terms cancel.
        """
        values = self.replay(t, x, p)
        scales: list[Value] = []
        for (name, operands, _), value in zip(self.operations, values):
            parts = [values[index] for index in operands]
            scales.append(
                _propagate_rounding_error(name, value, parts, [scales[index] for index in operands])
            )
        return [scales[index] for index in self.results]

    def rounding_error_formula(self, states: int, inputs: int) -> "Formula":
        """Return `rounding_error_scale` as a formula of its own, for so many states and inputs."""
        program = Program()
        x = program.rows("state", states)
        p = program.rows("input", inputs)
        return Formula(program, self.rounding_error_scale(program.apply("scalar", detail=0), x, p))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_unoptimised"} | {"_code": {}}


def _propagate_rounding_error(name: str, value: Value, parts: list[Value], scales: list[Value]) -> Value:
    """Take one step of a running error analysis, to first order (Higham, 2002, section 3.3)."""
    apply = value.program.apply
    if name in ("negative", "abs"):
        return scales[0]
    if name in ("add", "subtract"):
        return scales[0] + scales[1]
    if name == "where":
        return apply("where", parts[0], scales[1], scales[2])
    if name in ("minimum", "maximum"):
        return apply("where", apply("equal", value, parts[0]), *scales)
    if name in ("floor", "lookup") or all(size == abs(part) for size, part in zip(scales, parts)):
        return abs(value)
    if name == "multiply":
        return larger(scales[0] * abs(parts[1]), abs(parts[0]) * scales[1])
    if name == "divide":
        return larger(scales[0], abs(value) * scales[1]) / abs(parts[1])
    if name in ("sqrt", "power"):
        return apply("where", abs(parts[0]) > 0, abs(value) * scales[0] / abs(parts[0]), 0)
    if name == "log":
        return abs(value) + scales[0] / abs(parts[0])
    if name == "exp":
        return value * (1 + scales[0])
    return abs(value) + scales[0]


@functools.lru_cache(maxsize=512)
def formula(
    expressions: Sequence[sp.Expr], states: Sequence[sp.Symbol], inputs: Sequence[sp.Symbol]
) -> Formula:
    """Translate a tuple of expressions in time, `states` and `inputs` into a formula, and cache it."""
    program = Program()
    values = {TIME: program.apply("scalar", detail=0)}
    values |= dict(zip(inputs, program.rows("input", len(inputs))))
    values |= dict(zip(states, program.rows("state", len(states))))
    translate = Translator(program, values, variables=(TIME, *states))
    return Formula(program, [translate(sp.S(expression)) for expression in expressions])


@functools.lru_cache(maxsize=64)
def _jacobian_formula(system: System) -> Formula:
    return formula(tuple(stable_jacobian(system.drift, system.states)), system.states, system.inputs)


def jacobian_at(system: System, t: Any, x: Array, p: Array) -> Array:
    """Evaluate ∂f/∂x at x[state, point], shaped (point, equation, state)."""
    entries = _jacobian_formula(system)
    return entries(t, x, p).T.reshape(-1, len(x), len(x))
