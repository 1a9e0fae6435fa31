"""The declaration of a model, from which every method starts."""

import copy
import graphlib
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
import sympy as sp

from epiuq.checks import Array, InputError, as_number, check_choice, listed, quoted, warn
from epiuq.model import typeset
from epiuq.model.algebra import written_out
from epiuq.model.display import Display
from epiuq.model.parser import NAME, RESERVED, parse, reading
from epiuq.model.parts import Count, Flow, Source, Table
from epiuq.model.saving import save_model
from epiuq.model.starts import initial_values, varies_with, with_starts_resolved
from epiuq.model.system import System, start_symbol

Noise = Mapping[str, Mapping[str, Source]]
RESERVED_NAMES = (*RESERVED, "time")


class Infinity(float):
    """An infinite value that a file states on purpose, as SBML's INF does. Any other is refused as a mistake."""


class Lineage(NamedTuple):
    """Where a model comes from. A file does not keep this."""

    root: "Model"  # as it was declared or loaded
    assignments: tuple[tuple[str, float], ...] = ()  # by `with_values`, in order
    is_from_a_file: bool = False
    why_no_flows: str = ""  # as an SBML file's reactions explain it


def _by_name(given: Any, what: str, kind: type = object) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(f"{what} must map names to values, got {quoted(given)}")
    table = {str(key): value for key, value in given.items()}
    for name, value in table.items():
        if not NAME.fullmatch(name) or name in RESERVED_NAMES:
            raise InputError(
                f"{quoted(name)} in {what} cannot be a name: use letters, digits and _, "
                f"and none of {listed(RESERVED_NAMES)}"
            )
        if not isinstance(value, kind):
            raise InputError(f"{name} in {what} must be an eq.{kind.__name__}, got {quoted(value)}")
    return table


class Model:
    """An ordinary or Itô differential equation with its values. A model never changes.

    Expressions are text or sympy, and `t` is time. Text is parsed as mathematics and never executed.

    Parameters
    ----------
    equations : mapping of str to expression
        dx/dt for each state.
    parameters : mapping of str to float, optional
        Values of the constants.
    initial : mapping of str to expression
        Each state at t = 0, as a number or in terms of the parameters.
    definitions : mapping of str to expression, optional
        Named sub-expressions, in any order.
    outputs : mapping of str to expression, optional
        What every method reports beside the states.
    noise : mapping of str to mapping, optional
        For each Brownian motion, its coefficient on each state.
    counts : mapping of str to Count, optional
        Integrals over trailing windows, reported like states. Outputs may use them.
    tables : mapping of str to Table, optional
        Functions of time that are given as data. Any expression may use them.
    volumes : mapping of str to expression, optional
        For each state that is a concentration, the volume that it fills. A volume cannot change in time,
        and chance events need it to be one.
    name : str, optional
        A title.
    signed : collection of str, optional
        The states that may be negative. Any other is a compartment, and gets a warning if it is.
    display : Display, optional
        How plots are labelled.

    Raises
    ------
    InputError
        If a name is unknown or declared twice, or an expression cannot be read.

    Notes
    -----
    The model is dx = f(t, x, θ) dt + Σ_w g_w(t, x, θ) dW_w, in Itô's sense.

    Examples
    --------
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
        noise: Noise | None = None,
        *,
        counts: Mapping[str, Count] | None = None,
        tables: Mapping[str, Table] | None = None,
        volumes: Mapping[str, Source] | None = None,
        name: str = "",
        signed: Collection[str] = (),
        display: Display | None = None,
    ) -> None:
        equations = _by_name(equations, "equations")
        parameters = _by_name(parameters, "parameters")
        initial = _by_name(initial, "initial")
        definitions = _by_name(definitions, "definitions")
        outputs = _by_name(outputs, "outputs")
        counts = _by_name(counts, "counts", Count)
        if of_flows := [key for key, count in counts.items() if count.flow]:
            raise InputError(f"{listed(of_flows)} counts a flow, so declare the model with Model.from_flows")
        self._tables = _by_name(tables, "tables", Table)
        self.name = name
        self.states = tuple(equations)
        self.signed = tuple(signed)
        self.display = display or Display()
        self.flows: tuple[Flow, ...] = ()
        self._lineage = Lineage(self)

        names = [*equations, *parameters, *definitions, *outputs, *counts, *self._tables]
        self._check_names(names, initial)
        self._symbols = dict.fromkeys([*names, "t"])
        self._values = {
            key: float(value) if isinstance(value, Infinity) else as_number(value, f"parameter {key}")
            for key, value in parameters.items()
        }
        self._equations = self._parse(equations, "the equation for")
        self._initial = self._parse({state: initial[state] for state in self.states}, "the initial value of")
        self._definitions = self._parse(definitions, "the definition of")
        self._outputs = self._parse(outputs, "the output")
        rates = self._parse({key: count.rate for key, count in counts.items()}, "the count")
        self._counts = {key: Count(rates[key], float(count.over)) for key, count in counts.items()}
        self._noise = self._parse_noise(noise)
        self._volumes = self._parse(_by_name(volumes, "volumes"), "the volume of")
        for state in self._volumes:
            check_choice(state, self.states, "state in volumes:")
        self._write_out()

    def _check_names(self, names: list[str], initial: Collection[str]) -> None:
        if not self.states:
            raise InputError("a model needs at least one equation")
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{listed(twice)}: declared twice among states, parameters, definitions, outputs, counts and tables"
            )
        for state in [*initial, *self.signed]:
            check_choice(state, self.states, "state")
        if missing := [state for state in self.states if state not in initial]:
            raise InputError(f"initial has no value for {listed(missing)}")

    def _parse_noise(self, noise: Noise | None) -> dict[str, dict[str, sp.Expr]]:
        parsed = {}
        for motion, terms in _by_name(noise, "noise").items():
            parsed[motion] = self._parse(_by_name(terms, f"noise {motion}"), f"noise {motion} on")
            for state in parsed[motion]:
                check_choice(state, (*self.states, *self._counts), "state in noise:")
        return parsed

    def _parse(self, sources: Mapping[str, Source], where: str) -> dict[str, sp.Expr]:
        parsed = {}
        for name, source in sources.items():
            with reading(f"{where} {name}", source):
                parsed[name] = parse(source, self._symbols)
        return parsed

    def _write_out(self) -> None:
        """Put the definitions and tables into every expression."""
        named = {sp.Symbol(name): value for name, value in (self._definitions | self._outputs).items()}
        needs = {symbol: expression.free_symbols & named.keys() for symbol, expression in named.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            raise InputError(
                f"definitions refer to each other in a circle: {listed(error.args[1])}"
            ) from None
        tables = {sp.Symbol(name): table.expression(name) for name, table in self._tables.items()}
        self._defined: dict[sp.Symbol, sp.Expr] = {}  # with tables still by name, as they are shown and saved
        self._named = dict(tables)
        for symbol in order:
            with reading(f"the definition of {symbol}", named[symbol]):
                defined = self._defined[symbol] = written_out(named[symbol], self._defined)
                self._named[symbol] = written_out(defined, tables) if tables else defined
        self._starts = initial_values(self._initial, self._named, list(self._counts))
        rates = {f"the equation for {state}": rate for state, rate in self._equations.items()}
        rates |= {f"the count {name}": count.rate for name, count in self._counts.items()}
        self._drift = tuple(self._rate(rate, where) for where, rate in rates.items())
        self._diffusion = tuple(map(self._noise_column, self._noise))

    def _noise_column(self, motion: str) -> tuple[sp.Expr, ...]:
        terms = self._noise[motion]
        return tuple(
            self._rate(terms.get(row, 0), f"noise {motion}") for row in (*self.states, *self._counts)
        )

    def _rate(self, source: Source, where: str) -> sp.Expr:
        rate = self.expression(source, where)
        if used := [name for name in self._counts if rate.has(sp.Symbol(name))]:
            raise InputError(
                f"{where} uses the count {listed(used)}, which would make a delay equation; only outputs may"
            )
        return rate

    @classmethod
    def from_flows(
        cls,
        flows: Iterable[Flow],
        parameters: Mapping[str, float] | None = None,
        initial: Mapping[str, Source] | None = None,
        definitions: Mapping[str, Source] | None = None,
        outputs: Mapping[str, Source] | None = None,
        noise: Noise | None = None,
        **options: Any,
    ) -> Self:
        """Declare a model whose equations are inflow minus outflow.

        Parameters
        ----------
        flows : iterable of Flow
            Every movement between states, and from or to the outside.
        parameters, initial, definitions, outputs, noise, **options
            As for `Model`. The states are those of `initial`, in its order.

        Returns
        -------
        Model
            A model that can also draw its `diagram`.

        Examples
        --------
        >>> eq.Model.from_flows([eq.Flow("A", "B", "k*A")], {"k": 1}, {"A": 1, "B": 0}).equations["B"]
        A*k
        """
        zero = dict.fromkeys(_by_name(initial, "initial"), 0)
        if not zero:
            raise InputError("initial must give a value for every state of the flows")
        counts = _by_name(options.pop("counts", None), "counts", Count)
        plain = {name: Count(count.rate, count.over) for name, count in counts.items()}
        model = cls(zero, parameters, initial, definitions, outputs, noise, counts=plain, **options)
        for flow in flows:
            if not isinstance(flow, Flow) or flow.source == flow.target:
                raise InputError(f"expected a Flow between two different places, got {quoted(flow)}")
            with reading(f"the flow from {flow.source} to {flow.target}", flow.rate):
                rate = parse(flow.rate, model._symbols)
            model.flows += (replace(flow, rate=rate),)
            for state, sign in ((flow.source, -1), (flow.target, 1)):
                if state is not None:
                    check_choice(state, model.states, "state (each needs an initial value):")
                    model._equations[state] += sign * rate
        model._counts |= {
            name: model._count_of_flow(name, count) for name, count in counts.items() if count.flow
        }
        model._write_out()
        return model

    def _count_of_flow(self, name: str, count: Count) -> Count:
        """Fill in the rate of a count of events, from the flows that it counts."""
        if not (rates := [flow.rate for flow in self.flows if (flow.source, flow.target) == count.flow]):
            known = listed(dict.fromkeys(f"{flow.source} to {flow.target}" for flow in self.flows))
            wanted = " to ".join(map(str, count.flow or ()))
            raise InputError(f"the count {name} is of a flow from {wanted}, but the flows are from {known}")
        with reading(f"the fraction of the count {name}", count.fraction):
            fraction = parse(count.fraction, self._symbols)
        return replace(count, rate=fraction * sp.Add(*rates), over=float(count.over), fraction=fraction)

    parameters = property(lambda self: MappingProxyType(self._values), doc="Values by name.")
    equations = property(lambda self: MappingProxyType(self._equations), doc="dx/dt by state, in sympy.")
    initial = property(lambda self: MappingProxyType(self._initial), doc="x(0) by state, in sympy.")
    definitions = property(lambda self: MappingProxyType(self._definitions), doc="Named sub-expressions.")
    outputs = property(lambda self: MappingProxyType(self._outputs), doc="Reported expressions.")
    counts = property(lambda self: MappingProxyType(self._counts), doc="Each `Count` by name.")
    tables = property(lambda self: MappingProxyType(self._tables), doc="Each `Table` by name.")
    volumes = property(
        lambda self: MappingProxyType(self._volumes), doc="Of the states that are concentrations."
    )
    noise = property(lambda self: {k: dict(v) for k, v in self._noise.items()}, doc="g by motion and state.")

    @property
    def variables(self) -> tuple[str, ...]:
        """What every method reports: states, then counts, then outputs."""
        return (*self.states, *self._counts, *self._outputs)

    @property
    def inputs(self) -> tuple[str, ...]:
        """What can be set, drawn or estimated: parameters, then states for their initial values."""
        return (*self._values, *self.states)

    def with_values(self, values: Mapping[str, float]) -> Self:
        """Return a copy with other values.

        Parameters
        ----------
        values : mapping of str to float
            By parameter. A state's name sets its initial value.

        Returns
        -------
        Model
            The copy, which shares this model's compiled code.

        Examples
        --------
        >>> sir.with_values({"beta": 2.0, "I": 5}).parameters["beta"]
        2.0
        """
        model = copy.copy(self)
        for name, given in _by_name(values, "values").items():
            check_not_assigned(self, [name])
            check_choice(name, self.inputs, "parameter or state")
            value = as_number(given, f"the value of {name}")
            model._lineage = model._lineage._replace(assignments=(*model._lineage.assignments, (name, value)))
            if name in self._values:
                model._values = model._values | {name: value}
            else:
                model._initial = model._initial | {name: sp.Float(value)}
                model._starts = model._starts | {name: sp.Float(value)}
        return model

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """Return a copy with further parameters, for use in `perturb` or in an error model.

        Parameters
        ----------
        values : mapping of str to float
            The new names and their values.

        Returns
        -------
        Model
            The copy.

        Examples
        --------
        >>> noisy = sir.with_parameters({"theta": 0.1}).perturb("beta", "theta")
        """
        values = _by_name(values, "values")
        if taken := values.keys() & self._symbols:
            raise InputError(f"the model already has {listed(sorted(taken))}; change it with with_values")
        model = copy.copy(self)
        model._values = self._values | {name: as_number(value, name) for name, value in values.items()}
        model._symbols = self._symbols | dict.fromkeys(values)
        return model

    def with_outputs(self, outputs: Mapping[str, Source]) -> Self:
        """Return a copy that reports further expressions beside its states.

        Parameters
        ----------
        outputs : mapping of str to expression
            The new outputs by name. The name of an output that the model has replaces it.

        Returns
        -------
        Model
            The copy. It can be given to any `predict` as `model=`.

        Examples
        --------
        >>> sir.with_outputs({"immune": "R/N"}).variables
        ('S', 'I', 'R', 'immune')
        """
        outputs = _by_name(outputs, "outputs")
        if taken := outputs.keys() & (self._symbols.keys() - self._outputs.keys()):
            raise InputError(f"the model already has {listed(sorted(taken))}; give the output another name")
        model = copy.copy(self)
        model._symbols = self._symbols | dict.fromkeys(outputs)
        model._outputs = self._outputs | model._parse(outputs, "the output")
        model._write_out()
        return model

    def perturb(self, parameter: str, intensity: float | str) -> Self:
        """Return a copy with white noise on a parameter.

        Parameters
        ----------
        parameter : str
            A parameter in which the equations are linear.
        intensity : float or str
            A number becomes the new parameter `sigma_<parameter>`. Text is an expression in the model's names.

        Returns
        -------
        Model
            The copy, with the further Brownian motion `W_<parameter>`.

        Notes
        -----
        θ dt becomes θ dt + intensity dW, so g = intensity ∂f/∂θ. A count whose rate uses θ shares the noise.
        The noise is added to θ, so a later `with_change` of θ leaves it as it is. To scale the noise too, change
        `sigma_<parameter>` as well, or call `with_change` first.

        Examples
        --------
        >>> sir.perturb("gamma", intensity=0.01).noise
        {'W_gamma': {'I': -I*sigma_gamma}}
        """
        check_not_assigned(self, [parameter])
        check_choice(parameter, self._values, "parameter")
        self._check_not_a_volume(parameter)
        symbol = sp.Symbol(parameter)
        motion = f"W_{parameter}"
        declared = self._equations | {name: count.rate for name, count in self._counts.items()}
        rates = {row: written_out(rate, self._defined) for row, rate in declared.items()}
        slopes = {row: rate.diff(symbol) for row, rate in rates.items() if varies_with(rate, symbol)}
        if not slopes or any(varies_with(slope, symbol) for slope in slopes.values()):
            raise InputError(
                f"white noise on {parameter} has a meaning only if the equations are linear in it; "
                f"to make it uncertain but constant, pass it in random="
            )
        if motion in self._noise:
            raise InputError(f"{parameter} is already perturbed; change the intensity with with_values")
        model = copy.copy(self)
        if not isinstance(intensity, str):
            model = self.with_parameters({f"sigma_{parameter}": intensity})
            intensity = f"sigma_{parameter}"
        with reading("intensity", intensity):
            size = written_out(parse(intensity, model._symbols), self._defined)
        model._noise = self._noise | {motion: {row: size * slope for row, slope in slopes.items()}}
        model._write_out()
        return model

    def with_change(self, name: str, factor: float, start: float = 0.0) -> Self:
        """Return a copy in which a rate is multiplied by a factor from some time on.

        Parameters
        ----------
        name : str
            A parameter, definition or table.
        factor : float
            0.7 is a fall of 30%. Several changes of one rate multiply.
        start : float
            When the change begins.

        Returns
        -------
        Model
            The copy. The two numbers are its parameters `<name>_factor` and `<name>_start`; those of a
            second change end in `_2`, and so on.

        Examples
        --------
        >>> lockdown = sir.with_change("beta", factor=0.3, start=4)
        >>> list(lockdown.with_change("beta", factor=2, start=9).parameters)[-2:]
        ['beta_factor_2', 'beta_start_2']
        """
        check_choice(name, [*self._values, *self._definitions, *self._tables], "parameter or definition")
        self._check_not_a_volume(name)
        endings = itertools.chain([""], (f"_{number}" for number in itertools.count(2)))
        pairs = ((f"{name}_factor{ending}", f"{name}_start{ending}") for ending in endings)
        factor_name, start_name = next(pair for pair in pairs if not self._symbols.keys() & pair)
        model = self.with_parameters({factor_name: factor, start_name: start})
        stepped = parse(f"{name}*({factor_name} if t >= {start_name} else 1)", model._symbols)
        changed = {sp.Symbol(name): stepped}
        model._initial = {state: value.xreplace(changed) for state, value in self._initial.items()}
        model._rewrite(lambda expression: expression.xreplace(changed))
        if _acting(model, start_name, start) == _acting(self, start_name, start):
            warn(f"the model does not use {name} from t = {start:g} on, so this change does nothing")
        return model

    def _check_not_a_volume(self, name: str) -> None:
        symbols = sp.Tuple(*(written_out(volume, self._defined) for volume in self._volumes.values()))
        if varies_with(sp.Tuple(symbols, *self._volumes.values()), sp.Symbol(name)):
            raise InputError(
                f"{name} is a volume, and a change of it in time would dilute the concentrations in it, which their "
                f"equations do not do. Set it with with_values, or give the compartment a rule in its SBML file"
            )

    def _rewrite(self, rule: Callable[[sp.Expr], sp.Expr]) -> None:
        """Apply a rule to every expression but the initial values."""

        def rewritten(table: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
            return {key: rule(value) for key, value in table.items()}

        self._equations = rewritten(self._equations)
        self._definitions = rewritten(self._definitions)
        self._outputs = rewritten(self._outputs)
        self._noise = {motion: rewritten(terms) for motion, terms in self._noise.items()}
        self._counts = {
            name: replace(count, rate=rule(count.rate), fraction=rule(sp.S(count.fraction)))
            for name, count in self._counts.items()
        }
        self.flows = tuple(replace(flow, rate=rule(flow.rate)) for flow in self.flows)
        self._write_out()

    def with_noise(self, noise: Noise) -> Self:
        """Return a copy with Brownian motions added, or in place of those with the same names.

        Parameters
        ----------
        noise : mapping of str to mapping
            As for `Model`.

        Returns
        -------
        Model
            The copy.

        Examples
        --------
        >>> sir.with_noise({"W": {"I": "sqrt(gamma*I)"}}).noise
        {'W': {'I': sqrt(I*gamma)}}
        """
        model = copy.copy(self)
        model._noise = self._noise | self._parse_noise(noise)
        model._write_out()
        return model

    def with_demographic_noise(self) -> Self:
        """Return the diffusion approximation of the jump process that the flows define.

        Returns
        -------
        Model
            An Itô model with a further Brownian motion `W_<source>_<target>` for each flow.

        Raises
        ------
        InputError
            If the model was not declared by flows.

        Notes
        -----
        A flow of rate a has about a dt ± √(a dt) events in a short time dt. So it adds √a dW to its target
        and takes the same from its source. This is the chemical Langevin equation (Gillespie, 2000), and it
        holds where the states are numbers of individuals and none is small.

        Examples
        --------
        >>> decay = eq.Model.from_flows([eq.Flow("x", None, "k*x")], {"k": 0.1}, {"x": 100})
        >>> decay.with_demographic_noise().noise
        {'W_x_out': {'x': -sqrt(k*x)}}
        """
        if not self.flows:
            raise InputError(
                "demographic noise comes from the flows, so declare the model with Model.from_flows"
                f"{self._lineage.why_no_flows}"
            )
        check_unit_volumes(self, "demographic noise")
        rates: dict[tuple[str | None, str | None], sp.Expr] = {}
        for flow in self.flows:  # independent flows between the same two states add up to one
            rates[flow.source, flow.target] = rates.get((flow.source, flow.target), 0) + flow.rate
        noise: dict[str, dict[str, sp.Expr]] = {}
        for (source, target), rate in rates.items():
            changes: dict[str, Source] = {state: sign for state, sign in ((source, -1), (target, 1)) if state}
            changes |= {
                name: own.fraction for name, own in self._counts.items() if own.flow == (source, target)
            }
            motion = f"W_{source or 'in'}_{target or 'out'}"
            while motion in noise:
                motion += "_"
            noise[motion] = {row: change * sp.sqrt(rate) for row, change in changes.items()}
        return self.with_noise(noise)

    def without_noise(self) -> Self:
        """Return the ordinary differential equation that is left when the noise is dropped.

        Returns
        -------
        Model
            The copy.

        Examples
        --------
        >>> eq.load_model("spain_adults").without_noise().noise
        {}
        """
        model = copy.copy(self)
        model._noise = {}
        model._diffusion = ()
        return model

    def expression(self, source: Source, where: str = "the expression", extra: Iterable[str] = ()) -> sp.Expr:
        """Parse an expression in the model's names, with the definitions written out.

        Parameters
        ----------
        source : str, float or sympy expression
            What to parse.
        where : str
            What an error calls it.
        extra : iterable of str
            Further names that it may use.

        Returns
        -------
        sympy.Expr
            In terms of the states, the parameters and t.

        Examples
        --------
        >>> sir.expression("R/N")
        (-I + N - S)/N
        """
        with reading(where, source):
            parsed = parse(source, self._symbols | dict.fromkeys(extra))
            return with_starts_resolved(written_out(parsed, self._named), self._starts)

    def system(self, varied: Collection[str] = ()) -> System:
        """Return the structure that solvers compile. Numeric and `varied` initial values become inputs."""
        starts = self._starts.items()
        initial = [start_symbol(x) if start.is_number or x in varied else start for x, start in starts]
        return System(
            states=tuple(map(sp.Symbol, (*self.states, *self._counts))),
            inputs=(*map(sp.Symbol, self._values), *map(start_symbol, self.states)),
            drift=self._drift,
            initial=(*initial, *[sp.S.Zero] * len(self._counts)),
            outputs=tuple(
                with_starts_resolved(self._named[sp.Symbol(name)], self._starts) for name in self._outputs
            ),
            diffusion=self._diffusion,
            signed=tuple(map(sp.Symbol, self.signed)),
            windows=tuple((sp.Symbol(name), count.over) for name, count in self._counts.items()),
        )

    def input_values(self, varied: Mapping[str, Any] | None = None) -> Array:
        """Return the system's inputs, shaped (input, sample), with a sample for each `varied` value."""
        varied = varied or {}
        starts = [float(start) if start.is_number else np.nan for start in self._starts.values()]
        samples = max((np.size(value) for value in varied.values()), default=1)
        values = np.repeat(np.array([*self._values.values(), *starts])[:, None], samples, axis=1)
        for name, value in varied.items():
            values[self.inputs.index(name)] = value
        return values

    def save(self, path: str | Path) -> None:
        """Write the model as a TOML file, from which `load_model` gives it back.

        The file has the lowest format that holds the model: 4 with `at_start` or volumes, 3 with `Count.of_flow`,
        2 with other counts or with tables, and otherwise 1.

        Parameters
        ----------
        path : str or Path
            Where to write. An earlier file there is replaced only once the new one is whole.

        Examples
        --------
        >>> sir.save(folder / "sir.toml")
        >>> eq.load_model(folder / "sir.toml").equations == sir.equations
        True
        """
        save_model(self, Path(path))

    def diagram(self, ax: Any = None, positions: Mapping[str, tuple[float, float]] | None = None) -> Any:
        """Draw the compartments and flows of a model that was built from flows.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default, in a new figure.
        positions : mapping of str to (float, float), optional
            Each state's place. By default, groups such as S1, I1 and S2, I2 get a row each.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.

        Examples
        --------
        >>> ax = eq.load_model("valencia_children").diagram()
        """
        from epiuq.model.diagram import draw_diagram  # matplotlib loads only when something is drawn

        if not self.flows:
            raise InputError("only a model built from flows has a diagram; see Model.from_flows")
        return draw_diagram(self.states, self.flows, ax, positions, self.display)

    def latex(self) -> str:
        r"""Return the equations and values as Jupyter shows them, in LaTeX.

        Returns
        -------
        str
            To paste between \[ and \] in a document that uses amsmath.

        Examples
        --------
        >>> r"\gamma" in sir.latex()
        True
        """
        return typeset.as_latex(self)

    def __repr__(self) -> str:
        return typeset.as_text(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, got {quoted(model)}; build one with Model or load_model")


def _acting(model: Model, start_name: str, start: float) -> System:
    """Return what a model's system is once it is decided whether a change has begun at t = 0."""
    system = replace(model.system(), inputs=())
    decided = {sp.Symbol(start_name): sp.Float(start)}
    parts = {part: getattr(system, part) for part in ("drift", "initial", "outputs")}
    return replace(
        system, **{part: tuple(term.xreplace(decided) for term in terms) for part, terms in parts.items()}
    )


def check_not_assigned(model: Model, names: Iterable[Any]) -> None:
    """Refuse to set, draw or estimate what a formula assigns, and show that formula."""
    formulas = model.definitions | model.outputs
    for name in names:
        if name in formulas:
            raise InputError(
                f"{name} is assigned by the formula {quoted(formulas[name])}, so it has no value of its own; "
                f"use a parameter of that formula"
            )


def check_unit_volumes(model: Model, user: str, varied: Collection[str] = ()) -> None:
    """Refuse chance events among concentrations, unless those are numbers of individuals all the same."""
    values = {sp.Symbol(name): value for name, value in model.parameters.items() if name not in varied}
    for state, volume in model.volumes.items():
        size = sp.S(model.expression(volume).xreplace(values))
        if not (size.is_number and float(size) == 1):
            raise InputError(
                f"{user} needs numbers of individuals, but {state} is a concentration in the volume {volume}; "
                f"fix that volume at 1, or declare the species as an amount"
            )


def lineage_of(model: Model) -> Lineage:
    return model._lineage


def assigned_since(model: Model, earlier: Model) -> set[str] | None:
    """Return the names that `with_values` set on the way from `earlier`, or None if `model` is not from it."""
    shared = earlier._lineage.assignments
    assignments = model._lineage.assignments
    if assignments[: len(shared)] != shared:
        return None
    return {name for name, _ in assignments[len(shared) :]}


def as_loaded(model: Model, why_no_flows: str = "") -> Model:
    """Note that a model comes from a file, which has forgotten what was set on purpose."""
    model._lineage = Lineage(model, is_from_a_file=True, why_no_flows=why_no_flows)
    return model


def window_of(model: Model, variable: str) -> float:
    """Return the longest window among the counts that a variable uses, or zero if it uses none."""
    expression = model.expression(variable)
    return max(
        (count.over for name, count in model.counts.items() if expression.has(sp.Symbol(name))), default=0
    )


def is_counted(model: Model, variable: str) -> bool:
    """Tell whether a variable is a count, or an output that uses one."""
    return window_of(model, variable) > 0
