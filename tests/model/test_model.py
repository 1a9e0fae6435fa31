import pickle

import epiuq as eq
import numpy as np
import pytest
import sympy as sp

FILE = """format = 1
flows = [{ from = "A", to = "B", rate = "β*A" }]
parameters = { "β" = 0.5 }
initial = { A = 1, B = 0 }
"""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {}}, "no value for x"),
        ({"initial": {"x": 1, "y": 1}}, "unknown state 'y'"),
        ({"initial": {"x": "x"}}, "not states"),
        ({"parameters": {"k": float("nan")}}, "finite number"),
        ({"parameters": {"k": 1, "x": 1}}, "declared twice"),
        ({"parameters": {"k": 1, "t": 1}}, "cannot be a name"),
        ({"definitions": {"a": "b", "b": "a"}}, "circle"),
        ({"noise": {"W": {"y": 1}}}, "unknown state in noise"),
        ({"equations": {"x": sp.besselj(0, sp.Symbol("x"))}}, "besselj is not a supported"),
    ],
)
def test_a_bad_declaration_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        eq.Model(**{"equations": {"x": "-k*x"}, "parameters": {"k": 1}, "initial": {"x": 1}} | changes)


def test_with_values_leaves_the_original_alone(sir):
    changed = sir.with_values({"I0": 3, "S": 500})
    assert eq.solve(changed, [0]).to_dataarray().values.ravel().tolist() == [500, 3, 260]
    assert eq.solve(sir, [0]).to_dataarray().values.ravel().tolist() == [762, 1, 0]
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        sir.with_values({"betta": 1})


def test_perturb_derives_the_diffusion(sir):
    S, I, N, sigma = sp.symbols("S I N sigma_beta")
    noisy = sir.perturb("beta", 0.1)
    assert noisy.noise == {"W_beta": {"S": -sigma * S * I / N, "I": sigma * S * I / N}}
    assert not sir.noise and not noisy.without_noise().noise
    with pytest.raises(ValueError, match="linear"):
        sir.perturb("N", 0.1)


def test_with_change_scales_a_rate_from_a_time():
    model = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1}).with_change("k", 0.25, start=2)
    assert np.log(eq.solve(model, [1, 6])["x"].values) == pytest.approx([-1, -3])


def test_a_model_pickles_and_shows_itself():
    model = eq.load_model("valencia_children")
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)
    assert r"N' &= " in model._repr_latex_() and r"\gamma_{L}" in model._repr_latex_()
    assert {"$N$", r"$\gamma_{L}$"} <= {text.get_text() for text in model.diagram().texts}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_the_declared_model(tmp_path, encoding):
    (path := tmp_path / "mi modelo.toml").write_text(FILE, encoding=encoding, newline="\r\n")
    assert eq.solve(eq.load_model(path), [2])["B"].item() == pytest.approx(1 - np.exp(-1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE.replace("format = 1", ""), "format = 1"),
        (FILE.replace("format = 1", "format = 5"), "upgrade"),
        (FILE.replace("parameters", "parametres"), "Did you mean 'parameters'"),
        (FILE.replace("rate", "speed"), "needs a rate"),
        (FILE.replace('to = "B"', 'to = "C"'), "unknown state"),
        (FILE + "noise = 3", "must be a dict"),
        (FILE + "x = " + "[" * 5000, "bad.toml"),
        (FILE.replace("format = 1", 'format = "1"'), "without quotes; write: format = 1"),
        (FILE + "counts = { new = { rate = 'A', over = 7 } }", "write: format = 2"),
    ],
    ids=range(9),
)
def test_a_bad_file_names_its_cause(tmp_path, text, message):
    (path := tmp_path / "bad.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        eq.load_model(path)
