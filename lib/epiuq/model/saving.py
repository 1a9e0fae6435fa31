"""Writing a model as TOML, in the expression language that the parser reads."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import sympy as sp
import tomli_w
from sympy.printing.str import StrPrinter

from epiuq.checks import InputError
from epiuq.model.algebra import at_start
from epiuq.model.display import Display
from epiuq.model.parts import Count, Flow, Table
from epiuq.writing import write_whole


class _Printer(StrPrinter):
    """sympy's own text, where the parser reads that, with every digit of a number."""

    def __init__(self, names: Collection[str]) -> None:
        super().__init__()
        self.names = names

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: sp.Expr) -> str:
        return "exp(1)"

    def _print_Pi(self, _: sp.Expr) -> str:
        return "(4*atan(1))" if "pi" in self.names else "pi"

    def _print_Not(self, condition: sp.Not) -> str:
        return f"(not ({self._print(condition.args[0])}))"

    def _print_ITE(self, condition: sp.ITE) -> str:
        return f"({self._print(condition.to_nnf(simplify=False))})"

    def _print_Heaviside(self, step: sp.Heaviside) -> str:
        return f"heaviside({self._print(step.args[0])})"

    def written(self, expression: sp.Expr) -> str | float:
        if expression.is_Integer and abs(expression) < 2**63:
            return int(expression)
        return float(expression) if expression.is_Float else self.doprint(expression)

    def table(self, expressions: Mapping[str, sp.Expr]) -> dict[str, str | float]:
        return {name: self.written(expression) for name, expression in expressions.items()}

    def flow(self, flow: Flow) -> dict[str, Any]:
        return _filled({"from": flow.source, "to": flow.target}) | {"rate": self.written(flow.rate)}

    def count(self, count: Count) -> dict[str, Any]:
        if count.flow:
            ends = _filled(dict(zip(("from", "to"), count.flow)))
            return ends | {"over": count.over, "fraction": self.written(count.fraction)}
        return {"rate": self.written(count.rate), "over": count.over}


def _table(table: Table) -> dict[str, Any]:
    series = table.series
    return {"interpolation": table.interpolation, "times": series.index.tolist(), "values": series.tolist()}


def _filled(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if value}


def _display(display: Display) -> dict[str, Any]:
    given = {field.name: getattr(display, field.name) for field in dataclasses.fields(Display)}
    given["labels"] = {str(name): str(label) for name, label in display.labels.items()}
    if display.start_year is not None:
        given["start_year"] = float(display.start_year)
    return {key: value for key, value in given.items() if value != getattr(Display(), key)}


def _lowest_format(model: Any) -> int:
    tables = (model.equations, model.initial, model.definitions, model.outputs, *model.noise.values())
    expressions = [expression for table in tables for expression in table.values()]
    expressions += [count.rate for count in model.counts.values()]
    if model.volumes or sp.Tuple(*expressions).has(at_start):
        return 4
    if any(count.flow for count in model.counts.values()):
        return 3
    return 2 if model.counts or model.tables or model.display.start_date else 1


def _document(model: Any) -> dict[str, Any]:
    printer = _Printer([*model.inputs, *model.variables, *model.definitions, *model.tables])
    counts = {name: printer.count(count) for name, count in model.counts.items()}
    tables = {name: _table(table) for name, table in model.tables.items()}
    return _filled(
        {
            "format": _lowest_format(model),
            "name": str(model.name),
            "signed": list(model.signed),
            "flows": [printer.flow(flow) for flow in model.flows],
            "equations": None if model.flows else printer.table(model.equations),
            "parameters": dict(model.parameters),
            "initial": printer.table(model.initial),
            "definitions": printer.table(model.definitions),
            "outputs": printer.table(model.outputs),
            "volumes": printer.table(model.volumes),
            "noise": {motion: printer.table(terms) for motion, terms in model.noise.items()},
            "counts": counts,
            "display": _display(model.display),
            "tables": tables,
        }
    )


def save_model(model: Any, path: Path) -> None:
    if path.suffix.lower() in (".xml", ".sbml"):
        raise InputError(f"models are saved as TOML, not SBML; use a name such as {path.stem}.toml")
    write_whole(path, tomli_w.dumps(_document(model)).encode())
