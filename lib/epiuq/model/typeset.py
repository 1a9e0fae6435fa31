"""Models and equations as text and as LaTeX."""

from collections.abc import Iterable
from typing import Any

import sympy as sp


def latex(expression: Any) -> str:
    return sp.latex(expression, min=-5, max=7)


def aligned(rows: Iterable[tuple[str, str]]) -> str:
    body = r" \\ ".join(f"{left} &= {right}" for left, right in rows)
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"


def per_head(rate: sp.Expr, source: str | None) -> str:
    """An arrow's label: by convention, the rate for each member of the source compartment."""
    if source and sp.Symbol(source) in sp.Mul.make_args(rate):
        rate = rate / sp.Symbol(source)
    # matplotlib cannot typeset cases, so the label shows where they stand.
    return latex(rate.replace(sp.Piecewise, lambda *_: sp.Symbol("c(t)")))


def _noise_on(model: Any, state: str) -> list[tuple[str, sp.Expr]]:
    return [(motion, terms[state]) for motion, terms in model.noise.items() if state in terms]


def _short(value: sp.Expr) -> str:
    return f"{float(value):.7g}" if value.is_Number else sp.sstr(value, full_prec=False)


def _number(value: float) -> str:
    digits, _, exponent = f"{value:.7g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits


def as_text(model: Any) -> str:
    lines = [
        f"d{state}/dt = {_short(rate)}"
        + "".join(f" + ({_short(g)}) d{w}/dt" for w, g in _noise_on(model, state))
        for state, rate in model.equations.items()
    ]
    lines += [
        f"{name} = {_short(value)}" for name, value in (*model.definitions.items(), *model.outputs.items())
    ]
    lines.append(", ".join(f"{state}(0) = {_short(start)}" for state, start in model.initial.items()))
    lines.append(", ".join(f"{name} = {value:.7g}" for name, value in model.parameters.items()))
    return "\n  ".join([f"Model {model.name}".strip(), *filter(None, lines)])


def as_latex(model: Any) -> str:
    def name(text: str) -> str:
        return latex(sp.Symbol(text))

    rows = []
    for state, rate in model.equations.items():
        if model.noise:
            noise = "".join(rf" + \left({latex(g)}\right) d{name(w)}" for w, g in _noise_on(model, state))
            rows.append((f"d{name(state)}", rf"\left({latex(rate)}\right) dt{noise}"))
        else:
            rows.append((f"{name(state)}'", latex(rate)))
    rows += [(name(k), latex(v)) for k, v in (*model.definitions.items(), *model.outputs.items())]
    values = [f"{name(state)}(0) = {latex(start)}" for state, start in model.initial.items()]
    values += [f"{name(k)} = {_number(v)}" for k, v in model.parameters.items()]
    lines = r" \\ ".join(r",\quad ".join(values[i : i + 5]) for i in range(0, len(values), 5))
    return (
        aligned(rows).removesuffix("$$").replace("$$", r"$$\begin{gathered}")
        + rf" \\[1ex] {lines}\end{{gathered}}$$"
    )


class Equations(tuple):
    """sympy equations that Jupyter typesets one below the other. Slices do the same."""

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Equations(found) if isinstance(index, slice) else found

    def __repr__(self) -> str:
        return "\n".join(f"{equation.lhs} = {_short(equation.rhs)}" for equation in self)

    def _repr_latex_(self) -> str:
        rows = []
        for equation in self:
            terms = [latex(term) for term in equation.rhs.as_ordered_terms()]
            lines = [terms[0]]
            for term in terms[1:]:
                signed = term if term.startswith("-") else f"+ {term}"
                if len(lines[-1]) + len(signed) > 330:
                    lines.append(signed)
                else:
                    lines[-1] += f" {signed}"
            rows.append((latex(equation.lhs), r" \\ &\quad ".join(lines)))
        return aligned(rows)
