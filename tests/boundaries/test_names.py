"""Names are shown as they were typed, and formulas are read as they were pasted."""

import epiuq as eq
import matplotlib.pyplot as plt
import pytest
import sympy as sp
from epiuq.model.typeset import latex


@pytest.mark.parametrize(
    "name", ["clinical", "Tmag", "radar_bar", "xdot", "hatvec", "Alpha", "lamda", "nprime", "norm"]
)
def test_no_ending_becomes_an_accent_or_a_font(name):
    assert latex(sp.Symbol(name)).translate(str.maketrans("", "", "{}")) == name


def test_greek_letters_and_subscripts_stay():
    assert [latex(sp.Symbol(name)) for name in ("beta_0", "S15", "k_a_b")] == [
        r"\beta_{0}",
        "S_{15}",
        "k_{a,b}",
    ]


def test_two_names_never_look_alike():
    flows = [eq.Flow("I1", "I_1", "clinical*I1"), eq.Flow("I_1", "I__1", "k_*I_1")]
    model = eq.Model.from_flows(flows, {"clinical": 1, "k_": 1}, {"I1": 1, "I_1": 0, "I__1": 0})
    shown = ["I1", "I_{1}", r"I\_\_1"]
    assert all(f"{name}' &=" in model._repr_latex_() for name in shown)
    ax = model.diagram()
    ax.figure.canvas.draw()
    assert {f"${name}$" for name in [*shown, "clinical"]} <= {text.get_text() for text in ax.texts}
    plt.close(ax.figure)


@pytest.mark.parametrize("minus", "−–")
def test_a_pasted_minus_is_a_minus(minus):
    assert (
        eq.Model({"x": f"{minus}x {minus} 5e{minus}1"}, {}, {"x": 1}).equations["x"] == -sp.Symbol("x") - 0.5
    )


def test_equality_is_refused_by_name():
    with pytest.raises(eq.InputError, match="== cannot be used"):
        eq.Model({"x": "100 if floor(t) == 5 else 0"}, {}, {"x": 0})
