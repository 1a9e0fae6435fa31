import epiuq as eq
import libsbml
import numpy as np
import pytest
from scipy import stats

T = np.array([0, 0.5, 2])


class Sbml:
    """A document of one compartment V of size 2, written through libsbml."""

    def __init__(self, level=(3, 2)):
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        self.add("Compartment", Id="V", Size=2, Constant=False, SpatialDimensions=3)

    def add(self, kind, parent=None, **attributes):
        element = getattr(parent or self.model, f"create{kind}")()
        for name, value in attributes.items():
            getattr(element, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
        return element

    def species(self, name, **attributes):
        defaults = {
            "Compartment": "V",
            "HasOnlySubstanceUnits": False,
            "BoundaryCondition": False,
            "Constant": False,
        }
        self.add("Species", Id=name, **defaults | attributes)

    def parameter(self, name, value=None):
        self.add("Parameter", Id=name, Constant=False, **({} if value is None else {"Value": value}))

    def reaction(self, name, rate, stoichiometry, **local):
        reaction = self.add("Reaction", Id=name, Reversible=False, Fast=False)
        for species, count in stoichiometry.items():
            kind = "Product" if count > 0 else "Reactant"
            self.add(kind, reaction, Species=species, Stoichiometry=abs(count), Constant=True)
        law = self.add("KineticLaw", reaction, Math=rate)
        for key, value in local.items():
            self.add(
                "LocalParameter" if self.document.getLevel() > 2 else "Parameter", law, Id=key, Value=value
            )
        return reaction

    def load(self, folder):
        (path := folder / "model.xml").write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return eq.load_model(path)


def decay(level=(3, 2)):
    sbml = Sbml(level)
    sbml.species("A", InitialAmount=6)
    sbml.species("B", InitialConcentration=1, HasOnlySubstanceUnits=True)
    sbml.species("C", InitialConcentration=0.5, BoundaryCondition=True)
    sbml.parameter("k", 100)
    sbml.add("FunctionDefinition", Id="product", Math="lambda(k, A, k*A)")
    sbml.reaction("r", "V*product(A, k)*C", {"A": -1, "B": 2, "C": -1}, k=2)
    return sbml


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_amounts_concentrations_local_parameters_and_functions(level, tmp_path):
    model = decay(level).load(tmp_path)
    solution = eq.solve(model, T)
    assert solution["A"].values == pytest.approx(3 * np.exp(-T))
    assert solution["B"].values == pytest.approx(2 + 12 * (1 - np.exp(-T)))
    assert solution["C"].values == pytest.approx(0.5) and model.parameters == {"V": 2, "k": 100, "r_k": 2}
    model.save(tmp_path / "model.toml")
    assert eq.solve(eq.load_model(tmp_path / "model.toml"), T).equals(solution)


@pytest.mark.parametrize(("kind", "formula"), [("RateRule", "1"), ("AssignmentRule", "2 + time")])
def test_a_growing_compartment_dilutes(kind, formula, tmp_path):
    sbml = Sbml()
    sbml.species("A", InitialConcentration=3)
    sbml.species("fixed", InitialConcentration=1, BoundaryCondition=True)
    sbml.species("ruled", InitialAmount=2)
    sbml.reaction("r", "A*V", {"A": -1})
    sbml.add(kind, Variable="V", Math=formula)
    sbml.add("RateRule", Variable="ruled", Math="r")
    solution = eq.solve(sbml.load(tmp_path), T)
    assert solution["A"].values == pytest.approx(6 * np.exp(-T) / (2 + T))
    assert solution["fixed"].values == pytest.approx(2 / (2 + T))
    assert solution["ruled"].values == pytest.approx(7 - 6 * np.exp(-T))


def test_initial_assignments_conversion_factors_and_stoichiometries_with_rules(tmp_path):
    sbml = Sbml()
    sbml.species("A", InitialAmount=99, ConversionFactor="t")
    for name in ("t", "first", "twice"):
        sbml.parameter(name)
    sbml.reaction("r", "1", {"A": 1}).getProduct(0).setId("share")
    sbml.add("AssignmentRule", Variable="share", Math="time")
    sbml.add("AssignmentRule", Variable="twice", Math="2*A")
    for symbol, formula in {"first": "twice + r", "A": "V + 1", "V": "4", "t": "8"}.items():
        sbml.add("InitialAssignment", Symbol=symbol, Math=formula)
    solution = eq.solve(sbml.load(tmp_path), T)
    assert solution["A"].values == pytest.approx(5 + T**2) and solution["first"].values == pytest.approx(11)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("root(3, 8*p) + log(2, p) + log10(100) + ln(exponentiale)", 2 * 0.5 ** (1 / 3) + 2),
        ("arcsin(p) + arccos(-p) + arccot(-p) + sec(p)", 5 * np.pi / 6 - np.arctan(2) + 1 / np.cos(0.5)),
        ("arcsinh(p) + arccosh(3*p) + arccoth(4*p)", np.arcsinh(0.5) + np.arccosh(1.5) + np.arctanh(0.5)),
        ("ceil(p) + floor(-p) + abs(-p) + factorial(4) + rem(-7, 4*p) + quotient(-7, 4*p)", 20.5),
        ("piecewise(1, p == 0.5 && p != 1, 2) + xor(p > 0, p > 1, true) + 10*implies(p > 1, false)", 11),
        ("piecewise(3, lt(0, p, 0.2), 4, p) + max(p, 1, -3) + plus() + times() + (-2)^2.0", 10),
    ],
)
def test_mathml(formula, value, tmp_path):
    sbml = Sbml()
    sbml.parameter("p", 0.5)
    sbml.parameter("y")
    sbml.add("AssignmentRule", Variable="y", Math=formula)
    assert eq.solve(sbml.load(tmp_path), [1])["y"].item() == pytest.approx(value)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.add("Event", UseValuesFromTriggerTime=True), "events"),
        (lambda s: s.add("AlgebraicRule", Math="k - 1"), "algebraic rules"),
        (lambda s: s.add("Constraint", Math="k > 1"), "constraints"),
        (lambda s: s.add("AssignmentRule", Variable="k", Math="delay(A, 1)"), "function delay"),
        (lambda s: s.add("AssignmentRule", Variable="k", Math="rateOf(A)"), "function rateOf"),
        (lambda s: s.add("InitialAssignment", Symbol="A", Math="A + 1"), "A depends on itself"),
        (lambda s: s.add("Reaction", Id="empty", Reversible=False), "without a kinetic law"),
        (lambda s: s.species("D"), "D has no finite value"),
        (lambda s: s.species("time", InitialAmount=1), "cannot be called time"),
    ],
)
def test_what_a_model_cannot_hold_is_refused_by_name(spoil, message, tmp_path):
    spoil(sbml := decay())
    with pytest.raises(ValueError, match=f"model.xml: .*{message}"):
        sbml.load(tmp_path)


def test_fast_reactions_packages_and_other_xml_are_refused(tmp_path):
    (fast := decay((3, 1))).model.getReaction(0).setFast(True)
    (composed := decay((3, 1))).document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    composed.document.setPackageRequired("comp", True)
    assert composed.load(tmp_path).states  # a package that is only declared changes nothing
    composed.add("Port", composed.model.getPlugin("comp"), Id="port", IdRef="V")
    for sbml, message in ((fast, "fast reactions"), (composed, "package comp")):
        with pytest.raises(ValueError, match=message):
            sbml.load(tmp_path)
    (path := tmp_path / "page.xml").write_text("<html><body></html>")
    with pytest.raises(ValueError, match="not valid SBML"):
        eq.load_model(path)


def with_events(*events, level=(3, 2), **parameters):
    """A document in which x gathers the parameter k, which events change."""
    sbml = Sbml(level)
    for name, value in ({"k": 1, "x": 0} | parameters).items():
        sbml.parameter(name, value)
    sbml.add("RateRule", Variable="x", Math="k")
    for trigger, assignments, *options in events:
        event = sbml.add("Event", UseValuesFromTriggerTime=True)
        sbml.add("Trigger", event, Math=trigger, InitialValue="false" not in options, Persistent=True)
        for variable, formula in assignments.items():
            sbml.add("EventAssignment", event, Variable=variable, Math=formula)
        if "delay" in options:
            sbml.add("Delay", event, Math="1")
    return sbml


@pytest.mark.parametrize(
    ("events", "right"),
    [
        ([("time >= 4", {"k": "3"})], 4 + 18),
        ([("time > 6", {"k": "2*k"}), ("time > T", {"k": "k + 1"})], 2 + 8 + 16),
        ([("time >= 2 && time < 5", {"k": "time*k"})], 2 + 16),
        ([("time < 3 || time > 7", {"k": "2*k"})], 7 + 6),
        ([("time < 3 || time > 7", {"k": "2*k"}, "false")], 14 + 12),
        ([("time >= 0", {"k": "5"})], 10),
        ([("time > 0", {"k": "5"})], 50),
        ([("time >= 5", {"k": "j", "j": "k"}), ("10 - time <= 2", {"k": "j"})], 5 + 21 + 2),
        ([("time >= 5", {"j": "0"}), ("time >= 5", {"k": "j"})], 5 + 35),
        ([("time >= INF", {"k": "0"})], 10),
    ],
)
def test_events_at_stated_times_follow_sbmls_rules(events, right, tmp_path):
    model = with_events(*events, T=2, j=7).load(tmp_path)
    assert eq.solve(model, [10])["x"].item() == pytest.approx(right)
    model.save(tmp_path / "saved.toml")
    assert eq.solve(eq.load_model(tmp_path / "saved.toml"), [10])["x"].item() == pytest.approx(right)


def test_an_events_time_can_be_varied_even_past_another(tmp_path):
    model = with_events(("time > 6", {"k": "2*k"}), ("time > T", {"k": "k + 1"}), T=2, level=(2, 4)).load(
        tmp_path
    )
    assert eq.solve(model.with_values({"T": 5, "k_0": 2}), [10])["x"].item() == pytest.approx(10 + 3 + 24)
    assert eq.solve(model.with_values({"T": 7, "k_0": 2}), [10])["x"].item() == pytest.approx(12 + 4 + 15)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([("x > 3", {"k": "0"})], "depends on x"),
        ([("time > 3", {"k": "x"})], "depends on x"),
        ([("time > 3", {"x": "0"})], "changes x"),
        ([("time > 3", {"k": "0"}, "delay")], "delay"),
        ([("sin(time) > 0", {"k": "0"})], "not linear"),
        ([("time > k", {"k": "k + 1"})], "another event"),
        ([("time > 3", {"k": "0"}), ("time > 3", {"k": "2"})], "order matters"),
    ],
)
def test_other_events_are_refused_by_name(events, message, tmp_path):
    with pytest.raises(eq.InputError, match=f"events.*{message}"):
        with_events(*events).load(tmp_path)


def test_an_infinite_parameter(tmp_path):
    sbml = with_events(capacity=np.inf, y=1)
    sbml.add("RateRule", Variable="y", Math="y*(1 - y/capacity)")
    model = sbml.load(tmp_path)
    assert eq.solve(model, [1])["y"].item() == pytest.approx(np.e)
    assert eq.solve(model.with_values({"capacity": 1}), [1])["y"].item() == 1


def outbreak(**assignments):
    sbml = Sbml()
    for name, amount in {"S": 90, "I": 10}.items():
        sbml.species(name, InitialAmount=amount, HasOnlySubstanceUnits=True)
    for name, value in {"N": 1, "beta": 1, "gamma": 0.2, "R0": 2}.items():
        sbml.parameter(name, value)
    for name, formula in assignments.items():
        sbml.add("InitialAssignment", Symbol=name, Math=formula)
    sbml.reaction("recovery", "gamma*I", {"I": -1})
    return sbml


@pytest.mark.parametrize("is_saved", [False, True])
def test_an_initial_assignment_is_made_once_from_the_values_in_force(is_saved, tmp_path):
    model = outbreak(N="S + I", beta="R0*gamma").load(tmp_path)
    if is_saved:
        model.save(tmp_path / "saved.toml")
        assert (tmp_path / "saved.toml").read_text(encoding="utf-8").startswith("format = 4")
        model = eq.load_model(tmp_path / "saved.toml")

    def later(changed, name):
        return eq.solve(changed, [6])[name].item()

    assert later(model, "N") == 100 and later(model.with_values({"I": 30}), "N") == 120
    assert (
        later(model.with_values({"gamma": 0.5}), "beta")
        == later(model.with_change("gamma", 2.5), "beta")
        == 1
    )
    assert later(model.with_change("gamma", 2.5, start=5), "beta") == 0.4
    assert eq.collocation(model, [6], {"I": stats.uniform(0, 40)}).mean["N"].item() == pytest.approx(110)
    with pytest.raises(eq.InputError, match=r"R0\*gamma"):
        model.with_values({"beta": 1})


def test_a_volume_cannot_be_changed_in_time(tmp_path):
    with pytest.raises(eq.InputError, match="V is a volume"):
        decay().load(tmp_path).with_change("V", 2, start=1)


def test_reactions_that_move_one_individual_are_flows_and_others_are_named(tmp_path):
    sbml = outbreak()
    survivors = eq.monte_carlo(sbml.load(tmp_path), [5], seed=1, jumps=True)
    assert survivors.std["I"].item() == pytest.approx(stats.binom(10, 1 / np.e).std(), rel=0.03)
    sbml.reaction("pairing", "0.001*S^2", {"S": -2})
    model = sbml.load(tmp_path)
    assert eq.solve(model, [5])["S"].item() == pytest.approx(90 / 1.9)
    with pytest.raises(eq.InputError, match="pairing"):
        eq.monte_carlo(model, [5], jumps=True)


@pytest.mark.parametrize("start", [0, 3, 12])
def test_an_event_with_no_delay_can_be_moved_from_time_zero(start, tmp_path):
    sbml = with_events(("time > T", {"k": "3"}), T=0)
    sbml.add("Delay", sbml.model.getEvent(0), Math="0")
    moved = sbml.load(tmp_path).with_values({"T": start})
    assert eq.solve(moved, [10])["x"].item() == pytest.approx(10 + 2 * max(10 - start, 0))
