"""Models and equations as text and as LaTeX."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter

from epiuq.model.groups import families

_LINE_LENGTH = 330  # characters of LaTeX, which fill about the width of a notebook
_VALUES_IN_A_LINE = 5
_SHOWN_IN_FULL = 20  # equations, or twice as many values; beyond that, a family shows its first and last
_LONGEST_SUM = 8  # terms, in such a large model
_GREEK = frozenset(
    [
        "alpha",
        "beta",
        "gamma",
        "delta",
        "epsilon",
        "varepsilon",
        "zeta",
        "eta",
        "theta",
        "vartheta",
        "iota",
        "kappa",
        "lambda",
        "mu",
        "nu",
        "xi",
        "pi",
        "rho",
        "sigma",
        "tau",
        "upsilon",
        "phi",
        "varphi",
        "chi",
        "psi",
        "omega",
        "Gamma",
        "Delta",
        "Theta",
        "Lambda",
        "Xi",
        "Pi",
        "Sigma",
        "Upsilon",
        "Phi",
        "Psi",
        "Omega",
    ]
)
_ELLIPSIS = sp.Symbol(r"\cdots")


def _word(text: str) -> str:
    return rf"\{text}" if text in _GREEK else text


class _Printer(LatexPrinter):
    """Shows names as they were typed. sympy's own printer finds accents and fonts in their endings.

    A number at the end of a name is a subscript, unless one of the other `names` would then look the same.
    """

    def __init__(self, names: Collection[str] = ()) -> None:
        super().__init__({"min": -5, "max": 7})
        self._names = names

    def _deal_with_super_sub(self, string: str, style: str = "plain") -> str:
        if not string.isidentifier():  # one of epiuq's own symbols, such as a kernel's
            return super()._deal_with_super_sub(string, style)
        letters = string.rstrip("0123456789")
        number = string.removeprefix(letters)
        is_numbered = number and "_" not in string and f"{letters}_{number}" not in self._names
        head, *subscripts = (letters, number) if is_numbered else string.split("_")
        if not all([head, *subscripts]):
            return string.replace("_", r"\_")
        return _word(head) + (f"_{{{','.join(map(_word, subscripts))}}}" if subscripts else "")

    def _hprint_Function(self, func: str) -> str:
        name = self._deal_with_super_sub(func)
        is_word = func.isidentifier() and len(name.split("_")[0]) > 1 and not name.startswith("\\")
        return rf"\operatorname{{{name}}}" if is_word else name


def latex(expression: Any, names: Collection[str] = ()) -> str:
    """Typeset an expression. `names` are those that are shown beside it."""
    return _Printer(names).doprint(expression)


def aligned(rows: Iterable[tuple[str, str]]) -> str:
    body = r" \\ ".join(f"{left} &= {right}" if right else f"&{left}" for left, right in rows)
    return rf"\begin{{aligned}} {body} \end{{aligned}}"


def _wrapped(expression: sp.Expr, names: Collection[str]) -> str:
    """Typeset a long sum, broken over several lines."""
    first, *terms = (latex(term, names) for term in expression.as_ordered_terms())
    lines = [first]
    for term in terms:
        signed = term if term.startswith("-") else f"+ {term}"
        if len(lines[-1]) + len(signed) > _LINE_LENGTH:
            lines.append(signed)
        else:
            lines[-1] += f" {signed}"
    return r" \\ &\quad ".join(lines)


def _noise_on(model: Any, state: str) -> list[tuple[str, sp.Expr]]:
    return [(motion, terms[state]) for motion, terms in model.noise.items() if state in terms]


def _short(value: sp.Expr) -> str:
    return f"{float(value):.7g}" if value.is_Number else sp.sstr(value, full_prec=False)


def as_text(model: Any) -> str:
    lines = []
    for state, rate in model.equations.items():
        noise = "".join(f" + ({_short(g)}) d{motion}/dt" for motion, g in _noise_on(model, state))
        lines.append(f"d{state}/dt = {_short(rate)}{noise}")
    lines += [f"{name} = {_short(value)}" for name, value in (model.definitions | model.outputs).items()]
    lines += [f"{name} = {_short(c.rate)} over the last {c.over:g}" for name, c in model.counts.items()]
    lines += [f"{name} = {table!r}" for name, table in model.tables.items()]
    lines.append(", ".join(f"{state}(0) = {_short(start)}" for state, start in model.initial.items()))
    lines.append(", ".join(f"{name} = {value:.7g}" for name, value in model.parameters.items()))
    return "\n  ".join([f"Model {model.name}".strip(), *filter(None, lines)])


def names_in(model: Any) -> set[str]:
    return {*model.variables, *model.parameters, *model.definitions, *model.tables, *model.noise}


def _number(value: float) -> str:
    digits, _, exponent = f"{value:.7g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits


def _abridged(names: Sequence[str], limit: int) -> list[str | None]:
    """Return the names to show, with None where the middle of a family is left out."""
    if len(names) <= limit:
        return list(names)
    shown: list[str | None] = []
    for family in families(names).values():
        shown += family if len(family) <= 3 else [family[0], None, family[-1]]
    return shown


class _Abridging(_Printer):
    """Shows a long sum by its first terms and its last."""

    def _print_Add(self, expression: sp.Add, order: Any = None) -> str:
        terms = expression.as_ordered_terms()
        if len(terms) <= _LONGEST_SUM:
            return super()._print_Add(expression, order)
        return super()._print_Add(sp.Add(*terms[:2], _ELLIPSIS, terms[-1], evaluate=False), "none")


def _rows(model: Any) -> list[tuple[str, str]]:
    large = len(model.states) > _SHOWN_IN_FULL
    show = (_Abridging if large else _Printer)(names_in(model)).doprint
    named = model.definitions | model.outputs

    def row(name: str | None) -> tuple[str, str]:
        if name is None:
            return r"\;\;\vdots", ""
        if name in named:
            return show(sp.Symbol(name)), show(named[name])
        if name in model.tables:
            return show(sp.Symbol(name)), rf"\text{{{model.tables[name]!r}}}"
        if name in model.counts:
            count = model.counts[name]
            return show(sp.Symbol(name)), rf"\int_{{t - {count.over:g}}}^{{t}} {show(count.rate)} \, dt"
        if not model.noise:
            return f"{show(sp.Symbol(name))}'", show(model.equations[name])
        noise = "".join(
            rf" + \left({show(g)}\right) d{show(sp.Symbol(w))}" for w, g in _noise_on(model, name)
        )
        return f"d{show(sp.Symbol(name))}", rf"\left({show(model.equations[name])}\right) dt{noise}"

    parts = (model.states, [*named, *model.counts, *model.tables])
    return [row(name) for names in parts for name in _abridged(names, 0 if large else _SHOWN_IN_FULL)]


def _values(table: Mapping[str, str], suffix: str, names: Collection[str]) -> list[str]:
    shown = _abridged(list(table), 2 * _SHOWN_IN_FULL)
    return [
        f"{latex(sp.Symbol(name), names)}{suffix} = {table[name]}" if name else r"\ldots" for name in shown
    ]


def as_latex(model: Any) -> str:
    names = names_in(model)
    values = _values({state: latex(start, names) for state, start in model.initial.items()}, "(0)", names)
    values += _values({name: _number(value) for name, value in model.parameters.items()}, "", names)
    chunks = (values[i : i + _VALUES_IN_A_LINE] for i in range(0, len(values), _VALUES_IN_A_LINE))
    lines = r" \\ ".join(r",\quad ".join(chunk) for chunk in chunks)
    return rf"\begin{{gathered}}{aligned(_rows(model))} \\[1ex] {lines}\end{{gathered}}"


class Equations(tuple):
    """sympy equations that Jupyter typesets one below the other. Slices do the same."""

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Equations(found) if isinstance(index, slice) else found

    def __repr__(self) -> str:
        return "\n".join(f"{equation.lhs} = {_short(equation.rhs)}" for equation in self)

    def latex(self) -> str:
        """Return the equations as Jupyter shows them, to paste into a display of a document that uses amsmath."""
        names = {str(symbol) for equation in self for symbol in equation.atoms(sp.Symbol)}
        rows = ((latex(equation.lhs, names), _wrapped(equation.rhs, names)) for equation in self)
        return aligned(rows)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
