"""R0 as a formula, its elasticities, and its distribution."""

import epiuq as eq
import numpy as np
import pytest
import sympy as sp
from models import SIR
from scipy import stats

VALUES = {"b": 0.002, "g": 0.2, "m": 0.05, "L": 40, "v": 0.1, "s": 0.3, "K": 900, "c": 0.001}


def model(**equations):
    starts = {"S": 500, "V": 0, "U": 300}
    return eq.Model(equations, VALUES, {state: starts.get(state, 1) for state in equations})


CASES = {
    "vaccination": (
        model(S="L - b*S*I - (m + v)*S", V="v*S - m*V", E="b*S*I - (s + m)*E", I="s*E - (g + m)*I"),
        "b*L*s/((m + v)*(s + m)*(g + m))",
    ),
    "closed": (model(S="s*V - b*S*I - v*S", V="v*S - s*V", I="b*S*I - g*I"), "501*b*s/((s + v)*g)"),
    "logistic": (model(S="s*S*(1 - S/K) - m*S - b*S*I", I="b*S*I - g*I"), "b*K*(1 - m/s)/g"),
    "vector": (
        model(S="-b*S*J", I="b*S*J - g*I", U="L - c*U*I - m*U", J="c*U*I - m*J"),
        "sqrt(501*b*c*L/(g*m**2))",
    ),
    "strains": (
        model(S="L - m*S - b*S*I - c*S*J", I="b*S*I - g*I", J="c*S*J - s*J"),
        "Max(b*L/(m*g), c*L/(m*s))",
    ),
    "threshold": (model(S="L - m*S - b*S*I", I="b*S*I - g*I*(2 if S > K else 1)"), "b*L/(m*g)"),
    "seasons": (model(S="L - m*S - b*(1 + s*cos(t))*S*I", I="b*(1 + s*cos(t))*S*I - g*I"), "b*L/(m*g)"),
}


def threshold_of(own):
    return eq.next_generation(own, [state for state in own.states if state in "EIJ"])


@pytest.mark.parametrize("name", CASES)
def test_the_formula_and_its_elasticities(name):
    own, text = CASES[name]
    expected = sp.sympify(text, {symbol: sp.Symbol(symbol) for symbol in VALUES})
    threshold = threshold_of(own)
    if name == "seasons":
        assert threshold.formula is None
    else:
        other = {symbol: value * (1 + row / 17) for row, (symbol, value) in enumerate(VALUES.items())}
        assert float(threshold.formula.subs(other)) == pytest.approx(float(expected.subs(other)))
    exact = {p: float((sp.Symbol(p) * expected.diff(sp.Symbol(p)) / expected).subs(VALUES)) for p in VALUES}
    assert threshold.elasticities().to_dict() == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_each_draw_has_the_number_of_its_own_model(name):
    own, _ = CASES[name]
    random = {p: stats.uniform(0.7 * value, 0.6 * value) for p, value in VALUES.items()} | {
        "S": stats.poisson(500)
    }
    draws = threshold_of(own).sample(random, 200, seed=1)
    assert draws.drop(columns="R0").equals(eq.monte_carlo(own, [0], random, 200, 1).sampled_inputs)
    for _, row in draws[::25].iterrows():
        assert row["R0"] == pytest.approx(threshold_of(own.with_values(row.drop("R0"))).number, rel=1e-7)


def test_draws_without_a_number_are_reported():
    with pytest.warns(eq.TrustWarning, match="have no R0"):
        draws = threshold_of(SIR).sample(
            {"beta": stats.norm(0.3, 0.2), "gamma": stats.norm(0.1, 0.07)}, seed=1
        )
    expected = (draws["beta"] / draws["gamma"]).where((draws[["beta", "gamma"]] > 0).all(axis=1))
    assert draws["R0"].to_numpy() == pytest.approx(expected.to_numpy(), nan_ok=True)


def test_a_jump_has_no_elasticity_and_three_groups_have_no_formula():
    with pytest.warns(eq.TrustWarning, match="beta_start"):
        found = eq.next_generation(SIR.with_change("beta", 0.5, 20), ["I"], time=20).elasticities()
    assert np.isnan(found["beta_start"])
    assert found["beta_factor"] == 1
    equations = {"I": "b*I + c*J + s*E - g*I", "J": "c*I + m*J + b*E - g*J", "E": "s*I + v*J + c*E - g*E"}
    new = {state: rate.rpartition(" - ")[0] for state, rate in equations.items()}
    assert eq.next_generation(model(**equations), list(equations), new_infections=new).formula is None


def test_latex_is_what_jupyter_shows():
    system = eq.galerkin_system(SIR, {"beta": stats.uniform(0.2, 0.1)}, 1)
    for shown in (SIR, threshold_of(SIR), system, eq.whep_kernels(eq.load_model("valencia_sis"))):
        assert shown._repr_latex_() == f"$${shown.latex()}$$"
        assert shown.latex().startswith(r"\begin")
