"""sympy expressions as straight-line code, run by NumPy or compiled by numba.

The code holds only names made here and numbers. No text from a model reaches it.
"""

import functools
import hashlib
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epiuq.checks import Array, InputError
from epiuq.compiled.cache import c_function
from epiuq.model.algebra import ELEMENTARY, TIME

# Samples in a block. Row i of a block is at [i * LANES, (i + 1) * LANES), so loops over samples vectorise.
LANES = 64

_NAMES = [function.__name__ for function in ELEMENTARY] + ["sqrt"]
_NUMPY = {name: getattr(np, name) for name in _NAMES} | {
    "min": np.minimum,
    "max": np.maximum,
    "select": np.where,
}
_compiling = threading.Lock()


@intrinsic
def _select(typing_context: Any, condition: Any, yes: Any, no: Any) -> Any:
    signature = types.float64(types.boolean, types.float64, types.float64)
    return signature, lambda context, builder, signature, arguments: builder.select(*arguments)


_NUMBA = {name: getattr(math, name) for name in _NAMES} | {"floor": np.floor, "select": _select}


def _call(typing_context: Any, address: Any, t: Any, x: Any, p: Any, out: Any) -> Any:
    """Call a compiled formula by its address, so that one compiled solver serves every model."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = [
            context.make_array(k)(context, builder, a).data for k, a in zip(signature.args[2:], arguments[2:])
        ]
        kind = ir.FunctionType(ir.VoidType(), [ir.DoubleType(), *(pointer.type for pointer in data)])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1], *data])
        return context.get_dummy_value()

    return types.void(types.int64, types.float64, x, p, out), generate


call: Any = intrinsic(_call)


class _Writer:
    """Gives each distinct sub-expression one statement."""

    def __init__(self, loads: dict[sp.Symbol, str]) -> None:
        self.loads = loads
        self.names: dict[sp.Basic, str] = {TIME: "t", sp.true: "True", sp.false: "False"}
        self.lines: list[str] = []

    def name(self, expression: Any) -> str:
        if expression.is_Number or expression.is_NumberSymbol:
            return f"({float(expression)!r})"
        if expression not in self.names:
            code = self.loads[expression] if expression.is_Symbol else self.code(expression)
            self.names[expression] = f"v{len(self.lines)}"
            self.lines.append(f"{self.names[expression]} = {code}")
        return self.names[expression]

    def code(self, e: Any) -> str:
        if e.is_Mul and e.args[0] is sp.S.NegativeOne:
            return f"-{self.name(-e)}"
        if e.is_Mul:
            below = [self.name(1 / f) for f in e.args if f.is_Pow and f.exp.is_negative]
            above = [self.name(f) for f in e.args if not (f.is_Pow and f.exp.is_negative)]
            return " / ".join([" * ".join(above) or "1.0", *below])
        if e.is_Pow and e.exp.is_negative:
            return f"1.0 / {self.name(1 / e)}"
        if e.is_Pow:
            base, exponent = self.name(e.base), int(e.exp) if e.exp.is_Integer else self.name(e.exp)
            return f"sqrt({base})" if e.exp is sp.S.Half else f"{base} ** {exponent}"
        if isinstance(e, sp.Piecewise):
            code = "nan"
            for value, condition in reversed(e.args):
                chosen = self.name(value)
                code = chosen if condition is sp.true else f"select({self.name(condition)}, {chosen}, {code})"
            return code
        parts = [self.name(part) for part in e.args]
        for kind, sign in ((sp.Add, "+"), (sp.And, "&"), (sp.Or, "|")):
            if isinstance(e, kind):
                return f" {sign} ".join(parts)
        if isinstance(e, sp.Min | sp.Max):
            return functools.reduce(lambda a, b: f"{e.func.__name__.lower()}({a}, {b})", parts)
        if e.is_Relational:
            return f" {e.rel_op} ".join(parts)
        if isinstance(e, sp.Not):
            return f"{parts[0]} ^ True"
        if isinstance(e, sp.Heaviside):  # this and the next arise as derivatives of min and max
            return f"select({parts[0]} > 0.0, 1.0, select({parts[0]} < 0.0, 0.0, 0.5))"
        if isinstance(e, sp.DiracDelta):
            return "0.0"
        if e.func in ELEMENTARY:
            return f"{e.func.__name__}({parts[0]})"
        raise InputError(f"{e} cannot be computed as a real number")


@dataclass(frozen=True)
class Formula:
    """A vector function of time t, states x and inputs p. It pickles as its text."""

    body: tuple[str, ...]
    size: int

    def __call__(self, t: Any, x: Any, p: Any) -> Array:
        """Evaluate by NumPy, without compiling. Rows of x and p broadcast against each other and t."""
        out = np.empty((self.size, *np.broadcast_shapes(np.shape(t), np.shape(x)[1:], np.shape(p)[1:])))
        with np.errstate(all="ignore"):
            _interpreted(self)(np.float64(t), x, p, out)
        return out

    def address(self, lanes: int = 1) -> int:
        """Where the machine code is that evaluates a block of `lanes` samples."""
        with _compiling:
            return int(_compiled(self, lanes).address)


@functools.lru_cache(maxsize=512)
def formula(
    expressions: Sequence[sp.Expr], states: Sequence[sp.Symbol], inputs: Sequence[sp.Symbol]
) -> Formula:
    """The arguments are tuples. In the body, `@` stands where a row's index is completed."""
    writer = _Writer(
        {s: f"p[{i}@]" for i, s in enumerate(inputs)} | {s: f"x[{i}@]" for i, s in enumerate(states)}
    )
    stores = [f"out[{i}@] = {writer.name(sp.S(expression))}" for i, expression in enumerate(expressions)]
    return Formula((*writer.lines, *stores, "pass"), len(expressions))


def _define(lines: Sequence[str], functions: dict[str, Any]) -> tuple[Any, str]:
    body = "\n    ".join(lines)
    name = "formula_" + hashlib.sha256(body.encode()).hexdigest()[:24]  # linked names must differ
    source = f"def {name}(t, x, p, out):\n    {body}"
    scope = functions | {"__name__": __name__, "nan": math.nan, "inf": math.inf}
    exec(source, scope)
    return scope[name], source


@functools.lru_cache(maxsize=512)
def _interpreted(formula: Formula) -> Any:
    return _define([line.replace("@", "") for line in formula.body], _NUMPY)[0]


@functools.cache  # never evicted: a running solver may hold the address
def _compiled(formula: Formula, lanes: int) -> Any:
    rows = ["    " + line.replace("@", f" * {lanes} + j") for line in formula.body]
    return c_function(*_define([f"for j in range({lanes}):", *rows], _NUMBA))
