"""The declaration of a model, from which every method starts."""

import copy
import graphlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self, TypeAlias

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, as_number, check_choice, listed, quoted
from epiuq.model import typeset
from epiuq.model.algebra import TIME, written_out
from epiuq.model.parser import NAME, RESERVED, parse
from epiuq.model.system import System, start_symbol
from epiuq.results.display import Display

Source: TypeAlias = str | float | sp.Expr


@dataclass(frozen=True)
class Flow:
    """Movement from one state to another at a total `rate`. None stands for the outside.

    >>> recovery = eq.Flow("I", "R", "gamma*I")
    >>> births = eq.Flow(None, "S", "mu*N")
    """

    source: str | None
    target: str | None
    rate: Source


@contextmanager
def reading(where: str, source: Any) -> Iterator[None]:
    """Say which expression an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in {where}, {quoted(source)}: {error}") from None


def _table(given: Any, what: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(f"{what} must map names to values, got {quoted(given)}")
    table = {str(key): value for key, value in given.items()}
    for name in table:
        if not NAME.fullmatch(name) or name in (*RESERVED, "time"):
            raise InputError(
                f"{quoted(name)} in {what} cannot be a name: use letters, digits and _, "
                f"and none of {listed((*RESERVED, 'time'))}"
            )
    return table


class Model:
    """The Itô equation dx = f(t, x, θ) dt + Σ g_w(t, x, θ) dW_w; without `noise`, an ODE.

    Expressions are text or sympy, and `t` is time. `initial` holds at t = 0 and may use parameters.
    `definitions` name sub-expressions, and `outputs` are reported beside the states. States are
    compartments, which should not go negative, unless they are listed in `signed`.

    >>> eq.Model({"x": "-k*x"}, parameters={"k": 0.5}, initial={"x": 1})
    Model
      dx/dt = -k*x
      x(0) = 1
      k = 0.5
    """

    def __init__(
        self,
        equations: Mapping[str, Source],
        parameters: Mapping[str, float] | None = None,
        initial: Mapping[str, Source] | None = None,
        definitions: Mapping[str, Source] | None = None,
        outputs: Mapping[str, Source] | None = None,
        noise: Mapping[str, Mapping[str, Source]] | None = None,
        *,
        name: str = "",
        signed: Collection[str] = (),
        display: Display | None = None,
    ) -> None:
        rates, starts = _table(equations, "equations"), _table(initial, "initial")
        named, reported = _table(definitions, "definitions"), _table(outputs, "outputs")
        self._values = {
            k: as_number(v, f"parameter {k}") for k, v in _table(parameters, "parameters").items()
        }
        self.name, self.signed, self.display = name, tuple(signed), display or Display()
        self.states = tuple(rates)
        self.flows: tuple[Flow, ...] = ()
        if not rates:
            raise InputError("a model needs at least one equation")
        if twice := [
            n for n, count in Counter([*rates, *self._values, *named, *reported]).items() if count > 1
        ]:
            raise InputError(
                f"{listed(twice)}: declared twice among states, parameters, definitions and outputs"
            )
        for state in [*starts, *self.signed]:
            check_choice(state, self.states, "state")
        if missing := [state for state in rates if state not in starts]:
            raise InputError(f"initial has no value for {listed(missing)}")

        self._symbols = dict.fromkeys([*rates, *self._values, *named, *reported, "t"])
        self._equations = self._parse(rates, "the equation for")
        self._initial = self._parse({state: starts[state] for state in rates}, "the initial value of")
        self._definitions = self._parse(named, "the definition of")
        self._outputs = self._parse(reported, "the output")
        self._noise = self._parse_noise(noise)
        self._write_out()

    def _parse_noise(self, noise: Mapping[str, Mapping[str, Source]] | None) -> dict[str, dict[str, sp.Expr]]:
        return {
            motion: self._parse(_table(terms, f"noise {motion}"), f"noise {motion} on")
            for motion, terms in _table(noise, "noise").items()
        }

    def _parse(self, sources: Mapping[str, Source], where: str) -> dict[str, sp.Expr]:
        parsed = {}
        for name, source in sources.items():
            with reading(f"{where} {name}", source):
                parsed[name] = parse(source, self._symbols)
        return parsed

    def _write_out(self) -> None:
        named = {sp.Symbol(k): v for k, v in (self._definitions | self._outputs).items()}
        needs = {symbol: expression.free_symbols & named.keys() for symbol, expression in named.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise InputError(
                f"definitions refer to each other in a circle: {listed(error.args[1])}"
            ) from None
        self._named: dict[sp.Symbol, sp.Expr] = {}
        for symbol in order:
            self._named[symbol] = self.expression(named[symbol], f"the definition of {symbol}")
        self._drift = tuple(self.expression(v, f"the equation for {k}") for k, v in self._equations.items())
        self._starts = {k: self._start(k, v) for k, v in self._initial.items()}
        for state in (state for terms in self._noise.values() for state in terms):
            check_choice(state, self.states, "state in noise:")
        self._diffusion = tuple(
            tuple(self.expression(terms.get(state, 0), f"noise {motion}") for state in self.states)
            for motion, terms in self._noise.items()
        )

    def _start(self, state: str, source: sp.Expr) -> sp.Expr:
        with reading(f"the initial value of {state}", source):
            start = written_out(written_out(source, self._named), {TIME: sp.S.Zero})
            if start.has(*map(sp.Symbol, self.states)):
                raise InputError("it may use parameters, but not states")
        return start

    @classmethod
    def from_flows(
        cls,
        flows: Iterable[Flow],
        parameters: Mapping[str, float] | None = None,
        initial: Mapping[str, Source] | None = None,
        definitions: Mapping[str, Source] | None = None,
        outputs: Mapping[str, Source] | None = None,
        noise: Mapping[str, Mapping[str, Source]] | None = None,
        **options: Any,
    ) -> Self:
        """A model whose equations are inflow minus outflow. States are ordered as in `initial`.

        >>> eq.Model.from_flows([eq.Flow("A", "B", "k*A")], {"k": 1}, {"A": 1, "B": 0}).equations["B"]
        A*k
        """
        zero = dict.fromkeys(_table(initial, "initial"), 0)
        if not zero:
            raise InputError("initial must give a value for every state of the flows")
        model = cls(zero, parameters, initial, definitions, outputs, noise, **options)
        for flow in flows:
            if not isinstance(flow, Flow) or flow.source == flow.target:
                raise InputError(f"expected a Flow between two different places, got {quoted(flow)}")
            (rate,) = model._parse({f"{flow.source} to {flow.target}": flow.rate}, "the flow from").values()
            model.flows += (Flow(flow.source, flow.target, rate),)
            for state, sign in ((flow.source, -1), (flow.target, 1)):
                if state is not None:
                    check_choice(state, model.states, "state (each needs an initial value):")
                    model._equations[state] += sign * rate
        model._write_out()
        return model

    parameters = property(lambda self: MappingProxyType(self._values), doc="Values by name.")
    equations = property(lambda self: MappingProxyType(self._equations), doc="dx/dt by state, in sympy.")
    initial = property(lambda self: MappingProxyType(self._initial), doc="x(0) by state, in sympy.")
    definitions = property(lambda self: MappingProxyType(self._definitions), doc="Named sub-expressions.")
    outputs = property(lambda self: MappingProxyType(self._outputs), doc="Reported expressions.")
    noise = property(lambda self: {k: dict(v) for k, v in self._noise.items()}, doc="g by motion and state.")

    @property
    def variables(self) -> tuple[str, ...]:
        """What every method reports: states, then outputs."""
        return (*self.states, *self._outputs)

    @property
    def inputs(self) -> tuple[str, ...]:
        """What can be set, drawn or estimated: parameters, then states for their initial values."""
        return (*self._values, *self.states)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """A copy with other values. A state's name sets its initial value.

        >>> sir.with_values({"beta": 2.0, "I": 5}).parameters["beta"]
        2.0
        """
        model = copy.copy(self)
        for name, given in _table(values, "values").items():
            check_choice(name, self.inputs, "parameter or state")
            value = as_number(given, f"the value of {name}")
            if name in self._values:
                model._values = model._values | {name: value}
            else:
                model._initial = model._initial | {name: sp.Float(value)}
                model._starts = model._starts | {name: sp.Float(value)}
        return model

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """A copy with further parameters, for use in `perturb` or in an error model.

        >>> noisy = sir.with_parameters({"theta": 0.1}).perturb("beta", "theta")
        """
        values = _table(values, "values")
        if taken := values.keys() & self._symbols:
            raise InputError(f"the model already has {listed(sorted(taken))}; change it with with_values")
        model = copy.copy(self)
        model._values = self._values | {name: as_number(value, name) for name, value in values.items()}
        model._symbols = self._symbols | dict.fromkeys(values)
        return model

    def perturb(self, parameter: str, intensity: float | str) -> Self:
        """Add white noise to a parameter: θ dt becomes θ dt + intensity dW, so g = intensity ∂f/∂θ.

        A number becomes the new parameter `sigma_<parameter>`; text is an expression in the model's names.

        >>> sir.perturb("gamma", intensity=0.01).noise
        {'W_gamma': {'I': -I*sigma_gamma}}
        """
        check_choice(parameter, self._values, "parameter")
        symbol, motion = sp.Symbol(parameter), f"W_{parameter}"
        slopes = {
            state: rate.diff(symbol) for state, rate in zip(self.states, self._drift) if rate.has(symbol)
        }
        if not slopes or any(slope.has(symbol) for slope in slopes.values()):
            raise InputError(
                f"white noise on {parameter} has a meaning only if the equations are linear in it; "
                f"to make it uncertain but constant, pass it in random="
            )
        if motion in self._noise:
            raise InputError(f"{parameter} is already perturbed; change the intensity with with_values")
        if isinstance(intensity, str):
            model, size = copy.copy(self), self.expression(intensity, "intensity")
        else:
            model, size = (
                self.with_parameters({f"sigma_{parameter}": intensity}),
                sp.Symbol(f"sigma_{parameter}"),
            )
        model._noise = self._noise | {motion: {state: size * slope for state, slope in slopes.items()}}
        model._write_out()
        return model

    def with_change(self, name: str, factor: float, start: float) -> Self:
        """Multiply a parameter or definition by `factor` from time `start` on.

        The two numbers become the parameters `<name>_factor` and `<name>_start`.

        >>> lockdown = sir.with_change("beta", factor=0.3, start=4)
        """
        check_choice(name, [*self._values, *self._definitions], "parameter or definition")
        model = self.with_parameters({f"{name}_factor": factor, f"{name}_start": start})
        step = model.expression(f"{name}_factor if t >= {name}_start else 1", "the change")

        def changed(table: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
            return {
                key: value.xreplace({sp.Symbol(name): sp.Symbol(name) * step}) for key, value in table.items()
            }

        model._equations, model._definitions = changed(self._equations), changed(self._definitions)
        model._outputs = changed(self._outputs)
        model._noise = {motion: changed(terms) for motion, terms in self._noise.items()}
        rates = changed({str(i): flow.rate for i, flow in enumerate(self.flows)}).values()
        model.flows = tuple(Flow(flow.source, flow.target, rate) for flow, rate in zip(self.flows, rates))
        model._write_out()
        return model

    def with_noise(self, noise: Mapping[str, Mapping[str, Source]]) -> Self:
        """A copy with these Brownian motions added, or in place of those with the same names.

        >>> sir.with_noise({"W": {"I": "sqrt(gamma*I)"}}).noise
        {'W': {'I': sqrt(I*gamma)}}
        """
        model = copy.copy(self)
        model._noise = self._noise | self._parse_noise(noise)
        model._write_out()
        return model

    def without_noise(self) -> Self:
        """The ODE that is left when the noise is dropped.

        >>> eq.load_model("spain_adults").without_noise().noise
        {}
        """
        model = copy.copy(self)
        model._noise, model._diffusion = {}, ()
        return model

    def expression(self, source: Source, where: str = "the expression", extra: Iterable[str] = ()) -> sp.Expr:
        """Parse an expression in the model's names, and `extra` ones, with definitions written out.

        >>> sir.expression("R/N")
        (-I + N - S)/N
        """
        with reading(where, source):
            return written_out(parse(source, self._symbols | dict.fromkeys(extra)), self._named)

    def system(self, varied: Collection[str] = ()) -> System:
        """The structure that solvers compile. Numeric and `varied` initial values become inputs."""
        initial = tuple(
            start_symbol(state) if start.is_number or state in varied else start
            for state, start in self._starts.items()
        )
        inputs = (*map(sp.Symbol, self._values), *map(start_symbol, self.states))
        outputs = tuple(self._named[sp.Symbol(name)] for name in self._outputs)
        return System(
            tuple(map(sp.Symbol, self.states)), inputs, self._drift, initial, outputs, self._diffusion
        )

    def input_values(self, varied: Mapping[str, Any] | None = None) -> Array:
        """Values of the system's inputs, shaped (input, sample), with a sample for each `varied` value."""
        varied = varied or {}
        starts = [float(start) if start.is_number else np.nan for start in self._starts.values()]
        samples = max((np.size(value) for value in varied.values()), default=1)
        values = np.repeat(np.array([*self._values.values(), *starts])[:, None], samples, axis=1)
        for name, value in varied.items():
            values[self.inputs.index(name)] = value
        return values

    def diagram(self, ax: Any = None, positions: Mapping[str, tuple[float, float]] | None = None) -> Any:
        """Draw the compartments and flows of a model built from flows, and return the axes.

        >>> ax = eq.load_model("valencia_children").diagram()
        """
        from epiuq.results.diagram import draw_diagram  # matplotlib loads only when something is drawn

        if not self.flows:
            raise InputError("only a model built from flows has a diagram; see Model.from_flows")
        boxes = {state: typeset.latex(sp.Symbol(state)) for state in self.states}
        arrows = [(flow.source, flow.target, typeset.per_head(flow.rate, flow.source)) for flow in self.flows]
        return draw_diagram(boxes, arrows, ax, positions)

    def __repr__(self) -> str:
        return typeset.as_text(self)

    def _repr_latex_(self) -> str:
        return typeset.as_latex(self)


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, got {quoted(model)}; build one with Model or load_model")
