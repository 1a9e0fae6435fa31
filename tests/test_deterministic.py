import epiuq as eq
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

ROBERTSON = eq.Model(
    {"a": "-k*a + 1e4*b*c", "b": "k*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
    {"k": 0.04},
    {"a": 1, "b": 0, "c": 0},
)


@given(beta=st.floats(0.7, 4))
def test_sir_final_size(sir, beta):
    left = eq.solve(sir.with_values({"beta": beta}), [400])["S"].item()
    exact = optimize.brentq(lambda s: np.log(s / 762) + beta / 0.5 * (763 - s) / 763, 1e-9, 761)
    assert left == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11])
def test_error_follows_the_tolerance(rtol):
    times = np.array([3.0, 9.0, 20.0])
    logistic = eq.solve(eq.Model({"x": "x*(1 - x)"}, {}, {"x": 1e-6}), times, rtol=rtol)["x"].values
    assert logistic == pytest.approx(1 / (1 + (1e6 - 1) * np.exp(-times)), rel=10 * rtol)


def test_a_stiff_model_gets_the_known_answer():
    end = eq.solve(ROBERTSON, [40, 4e5])
    assert end["a"].values == pytest.approx([0.7158271, 4.93827e-3], rel=1e-5)
    assert end.to_dataarray().sum("variable").values == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("1000 if 20 <= t < 20.001 else 0", 1),
        ("max(t - 99, 0)", 0.5),
        ("mod(t, 10) < 2", 20),
        ("exp(-(t - 50)^2)", np.sqrt(np.pi)),
        ("1 if x < 30 else 0.5", 65),
    ],
)
def test_pulses_and_switches_are_not_stepped_over(rate, total):
    assert eq.solve(eq.Model({"x": rate}, {}, {"x": 0}), [100])["x"].item() == pytest.approx(total, rel=1e-6)


def test_a_blow_up_is_an_error():
    with pytest.raises(ValueError, match="by t = 1.5"):
        eq.solve(eq.Model({"x": "x^2"}, {}, {"x": 1}), [0.5, 1.5])


@pytest.mark.parametrize("times", [[], [1, 1], [-1, 2], [np.nan], "soon", [[1, 2]]])
def test_bad_times(sir, times):
    with pytest.raises(ValueError, match="times"):
        eq.solve(sir, times)


def seir(**values):
    flows = [(None, "S", "mu*N"), ("S", "E", "(1 - e)*beta*S*I/N"), ("E", "I", "p*sigma*E")]
    flows += [("E", "R", "(1 - p)*sigma*E"), ("I", "R", "gamma*I"), *[(x, None, f"mu*{x}") for x in "SEIR"]]
    parameters = {"mu": 0.02, "N": 1e6, "beta": 3, "e": 0.2, "sigma": 0.5, "p": 0.7, "gamma": 0.3} | values
    initial = {"S": 5e5, "E": 0, "I": 10, "R": 1e3}
    return eq.Model.from_flows([eq.Flow(*flow) for flow in flows], parameters, initial)


@pytest.mark.parametrize("beta", [0.2, 3])
def test_seir_threshold(beta):
    model = seir(beta=beta)
    exact = 0.8 * beta * 0.7 * 0.5 / (0.52 * 0.32)
    as_equations = eq.Model(model.equations, model.parameters, model.initial)
    for declared in (model, as_equations):
        assert eq.reproduction_number(declared, ["E", "I"]) == pytest.approx(exact)
    points = eq.equilibria(model)
    assert [point.stable for point in points] == ([False, True] if exact > 1 else [True])
    assert points[-1].state["S"] == pytest.approx(1e6 / max(exact, 1))


def test_reproduction_number_of_reduced_and_vector_models():
    sis = eq.Model({"I": "beta*I*(1 - I) - gamma*I"}, {"beta": 2, "gamma": 0.5}, {"I": 0.1})
    assert eq.reproduction_number(sis, ["I"]) == pytest.approx(4)
    assert eq.reproduction_number(sis, ["I"], new_infections={"I": "beta*I"}) == pytest.approx(4)
    ross = eq.Model({"h": "3*v*(1 - h) - 0.1*h", "v": "0.2*h*(1 - v) - 0.4*v"}, {}, {"h": 0.01, "v": 0})
    assert eq.reproduction_number(ross, ["h", "v"]) == pytest.approx(np.sqrt(3 * 0.2 / 0.04))


def test_equilibria_keep_a_conserved_total():
    sis = eq.Model({"S": "-2*S*I/100 + I", "I": "2*S*I/100 - I"}, {}, {"S": 99, "I": 1})
    free, endemic = eq.equilibria(sis)
    assert [*free.state, *endemic.state] == pytest.approx([100, 0, 50, 50])
    assert (free.stability, endemic.stability) == ("unstable", "stable")


def test_equilibria_of_signed_degenerate_and_forced_models(sir):
    wells = eq.equilibria(eq.Model({"x": "x - x^3"}, {}, {"x": 0.3}, signed=["x"]))
    assert [point.eigenvalues[0] for point in wells] == pytest.approx([-2, 1, -2])
    with pytest.warns(eq.TrustWarning, match="continuum"):
        (point,) = eq.equilibria(sir)
    assert point.state["I"] == 0 and not point.isolated
    assert eq.equilibria(eq.Model({"x": "1 + x^2"}, {}, {"x": 1})) == []
    with pytest.raises(ValueError, match="time="):
        eq.equilibria(eq.load_model("spain_adults"))
