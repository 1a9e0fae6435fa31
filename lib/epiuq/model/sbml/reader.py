"""An SBML document as a model. What a model cannot hold is refused by name."""

import math
import re
from typing import Any
from xml.etree import ElementTree

import sympy as sp

from epiuq.checks import InputError, listed
from epiuq.model.algebra import TIME, at_start, written_out
from epiuq.model.core import RESERVED_NAMES, Infinity, Model, as_loaded

try:
    import libsbml

    from epiuq.model.sbml.events import Event, as_switches, unsupported
    from epiuq.model.sbml.flows import Reacting, as_flows
    from epiuq.model.sbml.mathml import INFINITY, to_condition, to_sympy
except ImportError:
    raise InputError("reading SBML needs python-libsbml: install epiuq with the extra 'sbml'") from None

_OTHER_FORMALISMS = ("fbc",)  # a model of these is no differential equation, though they are not "required"


def _parsed(text: str) -> Any:
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError("SBML has no DOCTYPE or entities")
    document = libsbml.readSBMLFromString(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        is_about_a_package = error.getErrorId() == libsbml.RequiredPackagePresent
        if (error.isFatal() or error.isError()) and not is_about_a_package:
            raise InputError(f"it is not valid SBML: line {error.getLine() - 1}: {error.getShortMessage()}")
    if document.getModel() is None:
        raise InputError("it holds no SBML model")
    return document


def _needed_packages(document: Any, text: str) -> list[str]:
    """Name the packages that the document both uses and requires for its mathematics."""
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    names = [name for element in root.iterfind(".//*") for name in (element.tag, *element.attrib)]
    addresses = [element.get("definitionURL", "") for element in root.iter()]
    needed = []
    for attribute, value in root.attrib.items():
        if attribute.endswith("}required"):
            namespace = attribute[1:].partition("}")[0]
            package = document.getNamespaces().getPrefix(namespace)
            is_used = any(name.startswith(f"{{{namespace}}}") for name in names)
            is_used |= any(f"/{package}/" in address for address in addresses)
            if is_used and (
                value in ("true", "1") or any(f"/{own}/" in namespace for own in _OTHER_FORMALISMS)
            ):
                needed.append(package)
    return needed


def _refuse_the_unsupported(document: Any, text: str) -> None:
    model = document.getModel()
    reactions = model.getListOfReactions()
    found = {
        "level 1": document.getLevel() < 2,
        "algebraic rules": any(rule.isAlgebraic() for rule in model.getListOfRules()),
        "constraints": model.getNumConstraints(),
        "fast reactions": any(reaction.isSetFast() and reaction.getFast() for reaction in reactions),
        "a reaction without a kinetic law": not all(reaction.isSetKineticLaw() for reaction in reactions),
    }
    found |= {f"the package {name}": True for name in _needed_packages(document, text)}
    if features := [what for what, present in found.items() if present]:
        raise InputError(f"it uses {listed(features)}, which epiuq does not support")


class _Reader:
    """A species' symbol is its concentration, unless it has only substance units or no volume."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.functions = {function.getId(): function for function in source.getListOfFunctionDefinitions()}
        self.species = {species.getId(): species for species in source.getListOfSpecies()}
        self.symbols: dict[str, sp.Symbol] = {}
        self.given: dict[sp.Symbol, sp.Expr] = {}  # the values in attributes
        self.definitions: dict[sp.Symbol, sp.Expr] = {}
        self.diluted: dict[sp.Symbol, sp.Expr] = {}  # concentrations in a volume that changes
        self._declare()
        rules = source.getListOfRules()
        self.assigned = self._formulas({rule.getVariable(): rule for rule in rules if rule.isAssignment()})
        self.rates = self._formulas({rule.getVariable(): rule for rule in rules if rule.isRate()})
        self.initial = self._formulas({one.getSymbol(): one for one in source.getListOfInitialAssignments()})
        self._assigned_at_start = set(self.initial)
        self.changes: dict[
            sp.Symbol, dict[str, sp.Expr]
        ] = {}  # by reaction: in each species' amount, for one event
        for reaction in source.getListOfReactions():
            self._add_reaction(reaction)
        self.given[self.symbols[INFINITY]] = sp.oo
        self._starts: dict[sp.Symbol, sp.Expr | None] = {TIME: sp.S.Zero}
        self.changed = [symbol for event in source.getListOfEvents() for symbol in self._changed_by(event)]
        for symbol in self.changed:  # the id goes to the changing value, and the initial one gets a new name
            if self._is_parameter(symbol):
                self.initial[symbol] = self._new_symbol(f"{symbol}_0")
                self.given[self.initial[symbol]] = self.given.pop(symbol)

    def _changed_by(self, event: Any) -> list[sp.Symbol]:
        """Return the parameters that an event sets, refusing one that sets anything else."""
        name = event.getId() or "an event"
        if not event.isSetTrigger() or not event.getTrigger().isSetMath():
            raise unsupported(name, "has no trigger")
        variables = [assignment.getVariable() for assignment in event.getListOfEventAssignments()]
        for variable in variables:
            if (
                self.source.getParameter(variable) is None
                or self.symbols[variable] in self.rates | self.assigned
            ):
                raise unsupported(name, f"changes {variable}, which is not a plain parameter")
        return [self.symbols[variable] for variable in variables]

    def _in_time(self, expression: Any, event: str, depth: int = 0) -> Any:
        """Write an event's formula out in time, the parameters and the quantities that events change."""
        meanings = {}
        for symbol in expression.free_symbols - {TIME, *self.changed}:
            if symbol in self.assigned and depth < len(self.assigned):
                meanings[symbol] = self._in_time(self.assigned[symbol], event, depth + 1)
            elif symbol in self.rates | self.assigned | self.definitions or symbol.name in self.species:
                raise unsupported(event, f"depends on {symbol}, which changes with the model's state")
            else:
                meanings[symbol] = self._kept_from_the_start(symbol)
        return written_out(expression, meanings)

    def _event(self, event: Any) -> Event:
        name = event.getId() or "an event"
        trigger = self._in_time(
            to_condition(event.getTrigger().getMath(), self.symbols, self.functions), name
        )
        if trigger.has(*self.changed):
            raise unsupported(name, "has a trigger that depends on another event")
        delay = sp.S.Zero
        if event.isSetDelay() and event.getDelay().isSetMath():
            delay = self._in_time(to_sympy(event.getDelay().getMath(), self.symbols, self.functions), name)
        if not self._at_file_values(delay).is_zero:
            raise unsupported(name, "has a delay")
        formulas = self._formulas({part.getVariable(): part for part in event.getListOfEventAssignments()})
        return Event(
            name=name,
            trigger=trigger,
            is_true_before_start=self.source.getLevel() < 3 or event.getTrigger().getInitialValue(),
            uses_values_from_trigger_time=event.getUseValuesFromTriggerTime(),
            assignments={symbol: self._in_time(formula, name) for symbol, formula in formulas.items()},
            delay=delay,
        )

    def _at_file_values(self, expression: sp.Basic) -> sp.Basic:
        """Put the file's values into an expression in the parameters and the states' initial values."""
        values = {symbol: value for symbol, value in self.given.items() if self._is_parameter(symbol)}
        frozen = {part: self._at_file_values(self._unfrozen(part)) for part in expression.atoms(at_start)}
        return sp.S(expression.xreplace(values | frozen))

    def _unfrozen(self, frozen: sp.Expr) -> sp.Expr:
        (value,) = frozen.args
        return value.xreplace(
            {state: self._initial_value(state) for state in filter(self._is_state, value.free_symbols)}
        )

    def _switches(self) -> dict[sp.Symbol, sp.Expr]:
        events = list(map(self._event, self.source.getListOfEvents()))
        initial = {symbol: self._kept_from_the_start(symbol) for symbol in self.changed}
        return as_switches(events, initial, self._at_file_values)

    def _new_symbol(self, name: str) -> sp.Symbol:
        while name in RESERVED_NAMES or name in self.symbols or self.source.getElementBySId(name) is not None:
            name += "_"
        return self.symbols.setdefault(name, sp.Symbol(name))

    def _attribute_values(self) -> dict[str, float]:
        """Return the values of compartments, parameters and named stoichiometries; NaN where none is set."""
        values = {}
        for compartment in self.source.getListOfCompartments():
            values[compartment.getId()] = compartment.getSize() if compartment.isSetSize() else math.nan
        for parameter in self.source.getListOfParameters():
            values[parameter.getId()] = parameter.getValue() if parameter.isSetValue() else math.nan
        for reaction in self.source.getListOfReactions():
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if self._is_named(reference):
                    values[reference.getId()] = reference.getStoichiometry()
        return values

    def _is_named(self, reference: Any) -> bool:
        return reference.isSetId() and self.source.getLevel() > 2

    def _declare(self) -> None:
        source = self.source
        values = self._attribute_values()
        if clashing := self.species.keys() & RESERVED_NAMES:
            raise InputError(f"a species cannot be called {listed(clashing)}; rename it")
        for name in (*values, *self.species, *(reaction.getId() for reaction in source.getListOfReactions())):
            self.symbols[name] = self._new_symbol(name) if name in RESERVED_NAMES else sp.Symbol(name)
        self.given = {
            self.symbols[name]: sp.Float(value) for name, value in values.items() if not math.isnan(value)
        }
        self.symbols[INFINITY] = self._new_symbol("INF")
        self.quantities = [self.symbols[name] for name in values]

    def _formulas(self, elements: dict[str, Any]) -> dict[sp.Symbol, sp.Expr]:
        if unknown := elements.keys() - self.symbols.keys():
            raise InputError(f"a rule or assignment sets {listed(unknown)}, which the model does not define")
        return {
            self.symbols[k]: to_sympy(one.getMath(), self.symbols, self.functions)
            for k, one in elements.items()
        }

    def _stoichiometry(self, reference: Any) -> sp.Expr:
        if reference.isSetStoichiometryMath():
            return to_sympy(reference.getStoichiometryMath().getMath(), self.symbols, self.functions)
        if self._is_named(reference):
            return self.symbols[reference.getId()]
        if not math.isfinite(number := reference.getStoichiometry()):
            raise InputError(f"a stoichiometry of {reference.getSpecies()} is not set")
        return sp.Integer(number) if number.is_integer() else sp.Float(number)

    def _add_reaction(self, reaction: Any) -> None:
        law = reaction.getKineticLaw()
        names = dict(self.symbols)
        for local in map(law.getParameter, range(law.getNumParameters())):
            symbol = names[local.getId()] = self._new_symbol(f"{reaction.getId()}_{local.getId()}")
            self.quantities.append(symbol)
            if local.isSetValue() and not math.isnan(local.getValue()):
                self.given[symbol] = sp.Float(local.getValue())
        rate = self.symbols[reaction.getId()]
        self.definitions[rate] = to_sympy(law.getMath(), names, self.functions)
        changes = self.changes[rate] = {}
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in references:
                if reference.getSpecies() not in self.species:
                    raise InputError(f"{reaction.getId()} uses {reference.getSpecies()}, which is no species")
                name = reference.getSpecies()
                changes[name] = changes.get(name, 0) + sign * self._stoichiometry(reference)

    def _compartment(self, species: Any) -> sp.Symbol:
        if self.source.getCompartment(species.getCompartment()) is None:
            raise InputError(f"{species.getId()} is in {species.getCompartment()}, which is no compartment")
        return self.symbols[species.getCompartment()]

    def _volume(self, species: Any) -> sp.Expr:
        """Return the ratio of a species' amount to its symbol's value."""
        size = self._compartment(species)
        is_point = self.source.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble() == 0
        return sp.S.One if species.getHasOnlySubstanceUnits() or is_point else size

    def _declared_start(self, symbol: sp.Symbol) -> sp.Expr:
        for formulas in (self.initial, self.assigned, self.definitions):
            if symbol in formulas:
                return formulas[symbol]
        species = self.species.get(symbol.name)
        if species is not None and species.isSetInitialAmount():
            return species.getInitialAmount() / self._volume(species)
        if species is not None and species.isSetInitialConcentration():
            return species.getInitialConcentration() * self._compartment(species) / self._volume(species)
        if symbol not in self.given:
            raise InputError(f"{symbol} has no finite value")
        return self.given[symbol]

    def _is_parameter(self, symbol: sp.Symbol) -> bool:
        has_a_formula = symbol in self.initial or symbol in self.assigned or symbol in self.rates
        return symbol in self.given and not has_a_formula

    def _is_state(self, symbol: sp.Symbol) -> bool:
        species = self.species.get(symbol.name)
        if species is None or symbol in self.rates or symbol in self.assigned:
            return symbol in self.rates
        return not self._has_changing_volume(species)

    def _has_changing_volume(self, species: Any) -> bool:
        return self._volume(species) in self.rates | self.assigned

    def _initial_value(self, symbol: sp.Symbol) -> sp.Expr:
        if symbol not in self._starts:
            self._starts[symbol] = None
            self._starts[symbol] = self.at_start(sp.S(self._declared_start(symbol)))
        start = self._starts[symbol]
        if start is None:
            raise InputError(f"the value of {symbol} depends on itself")
        return start

    def at_start(self, expression: sp.Expr) -> sp.Expr:
        """Return an expression's value at t = 0, in terms of the parameters and the states' initial values."""
        meanings = {}
        for symbol in expression.free_symbols:
            if not self._is_parameter(symbol):
                meanings[symbol] = self._initial_value(symbol)
            if self._is_state(symbol):  # which the user may set, draw or estimate
                meanings[symbol] = at_start(symbol)
        return written_out(expression, meanings)

    def _kept_from_the_start(self, symbol: sp.Symbol) -> sp.Expr:
        """Return a constant. One that an initial assignment sets must not follow a later change of a parameter."""
        start = self.at_start(symbol)
        if symbol not in self._assigned_at_start:
            return start
        return at_start(start.replace(at_start, lambda state: state))

    def _change(self, species: Any, reaction: sp.Symbol) -> sp.Expr:
        """Return what one event of a reaction adds to a species' amount."""
        if species.getBoundaryCondition() or species.getConstant():
            return sp.S.Zero
        factor = species.getConversionFactor() or self.source.getConversionFactor()
        if factor and factor not in self.symbols:
            raise InputError(f"the conversion factor {factor} is not defined")
        return sp.S(self.changes[reaction].get(species.getId(), 0)) * self.symbols.get(factor, 1)

    def _reacting_states(self) -> dict[sp.Symbol, Reacting]:
        """Return the state of each species that only reactions change."""
        states = {}
        for name, species in self.species.items():
            symbol = self.symbols[name]
            volume = self._volume(species)
            if symbol in self.rates or symbol in self.assigned:
                continue
            changes = {reaction: self._change(species, reaction) for reaction in self.changes}
            changes = {reaction: change for reaction, change in changes.items() if change != 0}
            if self._has_changing_volume(species):  # it is the amount that reactions keep
                amount = self._new_symbol(f"{name}_amount")
                self.diluted[symbol] = amount / volume
                states[amount] = Reacting(self.at_start(symbol * volume), sp.S.One, changes)
            else:
                states[symbol] = Reacting(self._initial_value(symbol), volume, changes)
        return states

    def _parameters(self, used: set[sp.Symbol]) -> dict[str, float]:
        values = {symbol: float(value) for symbol, value in self.given.items() if self._is_parameter(symbol)}
        if self.symbols[INFINITY] not in used:
            del values[self.symbols[INFINITY]]
        return {
            symbol.name: Infinity(value) if math.isinf(value) else value for symbol, value in values.items()
        }

    def model(self) -> Model:
        switches = self._switches()
        reacting = self._reacting_states()
        equations = self.rates | {state: reactions.rate for state, reactions in reacting.items()}
        initial = {state: self._initial_value(state) for state in self.rates}
        initial |= {state: reactions.start for state, reactions in reacting.items()}
        outputs = self.assigned | switches | self.diluted
        used = sp.Tuple(*equations.values(), *outputs.values(), *self.definitions.values()).free_symbols
        for symbol in self.quantities:
            is_settled = self._is_parameter(symbol) or symbol in equations or symbol in outputs
            if not is_settled and (symbol in self.initial or symbol in used):
                outputs[symbol] = self._kept_from_the_start(symbol)
        if not equations:  # a model needs a state
            clock = self._new_symbol("clock")
            equations[clock] = sp.S.One
            initial[clock] = sp.S.Zero
        parameters = self._parameters(sp.Tuple(*used, *initial.values(), *outputs.values()).free_symbols)
        parts = parameters, initial, self.definitions, outputs
        options: dict[str, Any] = {
            "name": self.source.getName() or self.source.getId(),
            "signed": [symbol.name for symbol in self.rates if symbol.name not in self.species],
            "volumes": {
                state: reactions.volume for state, reactions in reacting.items() if reactions.volume != 1
            },
        }
        flows, obstacle = as_flows(reacting, list(self.changes))
        if self.rates:
            obstacle = f"a rate rule changes {listed(self.rates)}"
        if flows and not obstacle:
            return as_loaded(Model.from_flows(flows, *parts, **options))
        return as_loaded(
            Model(equations, *parts, **options), f". In the SBML file, {obstacle}" if obstacle else ""
        )


def read_sbml(text: str) -> Model:
    document = _parsed(text)
    _refuse_the_unsupported(document, text)
    return _Reader(document.getModel()).model()
