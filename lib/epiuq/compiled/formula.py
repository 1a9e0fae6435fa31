"""A vector function of time, states and inputs, which NumPy can run and LLVM can compile."""

import functools
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from epiuq.checks import Array
from epiuq.compiled.machine import MachineCode
from epiuq.compiled.program import SOURCES, Program, Value, larger
from epiuq.compiled.translate import Translator
from epiuq.model.algebra import TIME
from epiuq.model.system import System, jacobian

# On single numbers these are ten times as fast as NumPy's functions.
_OPERATORS: dict[str, Any] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
}
_building = threading.RLock()


def built_once(method: Callable[[Any], "Formula"]) -> Any:
    """A cached property. Two threads must not both build it: one's code would be freed while it runs."""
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
        self.operations, self.results = program.needed_for(results)
        self.size = len(self.results)
        self._code: dict[int, MachineCode] = {}

    def __call__(self, t: Any, x: Any, p: Any) -> Array:
        """Evaluate by NumPy, without compiling. Rows of x and p broadcast against each other and t."""
        sources: dict[str, Any] = {
            "scalar": [np.float64(t)],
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
                    values.append(function(*[values[place] for place in operands]))
        out = np.empty((self.size, *np.broadcast_shapes(np.shape(t), np.shape(x)[1:], np.shape(p)[1:])))
        for row, place in enumerate(self.results):
            out[row] = values[place]
        return out

    def code(self, lanes: int) -> MachineCode:
        """The machine code that evaluates a block of `lanes` samples."""
        with _building:
            if lanes not in self._code:
                self._code[lanes] = MachineCode(self.operations, self.results, lanes, self.repeats)
        return self._code[lanes]

    def address(self, lanes: int = 1) -> int:
        """Where that code is, for as long as this formula lives."""
        return self.code(lanes).address

    def _replay(self, t: Value, x: Sequence[Value], p: Sequence[Value]) -> list[Value]:
        sources = {"scalar": [t], "state": x, "input": p}
        values: list[Value] = []
        for name, operands, detail in self.operations:
            if name in sources:
                values.append(sources[name][detail])
            else:
                values.append(t.program.apply(name, *(values[place] for place in operands), detail=detail))
        return values

    def within(self, t: Value, x: Sequence[Value], p: Sequence[Value]) -> list[Value]:
        """Evaluate as a part of the larger program that t, x and p belong to."""
        values = self._replay(t, x, p)
        return [values[place] for place in self.results]

    def gross(self, t: Value, x: Sequence[Value], p: Sequence[Value]) -> list[Value]:
        """Like `within`, but the size that each result's rounding error is relative to.

        It is far above the result's own size where large terms cancel.
        """
        values = self._replay(t, x, p)
        sizes: list[Value] = []
        for (name, operands, _), value in zip(self.operations, values):
            parts = [values[place] for place in operands]
            sizes.append(_gross(name, value, parts, [sizes[place] for place in operands]))
        return [sizes[place] for place in self.results]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_code": {}}


def _gross(name: str, value: Value, parts: list[Value], sizes: list[Value]) -> Value:
    """One step of a running error analysis, to first order (Higham, 2002, section 3.3)."""
    apply = value.program.apply
    if name in ("negative", "abs"):
        return sizes[0]
    if name in ("add", "subtract"):
        return sizes[0] + sizes[1]
    if name == "where":
        return apply("where", parts[0], sizes[1], sizes[2])
    if name in ("minimum", "maximum"):
        return apply("where", apply("equal", value, parts[0]), *sizes)
    if name in ("floor", "lookup") or all(size == abs(part) for size, part in zip(sizes, parts)):
        return abs(value)
    if name == "multiply":
        return larger(sizes[0] * abs(parts[1]), abs(parts[0]) * sizes[1])
    if name == "divide":
        return larger(sizes[0], abs(value) * sizes[1]) / abs(parts[1])
    if name in ("sqrt", "power"):
        return apply("where", abs(parts[0]) > 0, abs(value) * sizes[0] / abs(parts[0]), 0)
    if name == "log":
        return abs(value) + sizes[0] / abs(parts[0])
    if name == "exp":
        return value * (1 + sizes[0])
    return abs(value) + sizes[0]


@functools.lru_cache(maxsize=512)
def formula(
    expressions: Sequence[sp.Expr], states: Sequence[sp.Symbol], inputs: Sequence[sp.Symbol]
) -> Formula:
    """The arguments are tuples."""
    program = Program()
    values = {TIME: program.apply("scalar", detail=0)}
    values |= dict(zip(inputs, program.rows("input", len(inputs))))
    values |= dict(zip(states, program.rows("state", len(states))))
    translate = Translator(program, values, moving=(TIME, *states))
    return Formula(program, [translate(sp.S(expression)) for expression in expressions])


def jacobian_at(system: System, t: Any, x: Array, p: Array) -> Array:
    """∂f/∂x at x[state, point], shaped (point, equation, state)."""
    slopes = formula(tuple(jacobian(system.drift, system.states)), system.states, system.inputs)
    return slopes(t, x, p).T.reshape(-1, len(x), len(x))
