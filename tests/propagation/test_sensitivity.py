"""Sensitivities from sampled paths, against closed forms and against chaos."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from models import SIR, function_of
from scipy import stats

RANDOM = {"beta": stats.uniform(0.25, 0.1), "gamma": stats.uniform(0.08, 0.04)}
ISHIGAMI = function_of("sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)", *"abc")
ANGLES = dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi))
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])  # a, b, and a with c
NOISY = eq.Model({"y": "a + 2*b"}, {"a": 0, "b": 0}, {"y": 0}, noise={"W": {"y": 5**0.5}}, signed=["y"])


def at_the_end(model, random, samples=2000, seed=1, **options):
    forecast = eq.monte_carlo(model, [1], random, samples, seed, **options)
    return forecast.sensitivity(forecast.paths["y"][:, 0])


@pytest.mark.parametrize("as_table", [False, True])
def test_ishigamis_function(as_table):
    design = pd.DataFrame(
        (stats.qmc.LatinHypercube(3, rng=1).random(2000) - 0.5) * 2 * np.pi, columns=list("abc")
    )
    found = at_the_end(ISHIGAMI, design if as_table else ANGLES)
    first, second, both = PARTS / PARTS.sum()
    assert found["first"].to_numpy() == pytest.approx([first, second, 0], abs=0.002)
    assert found["total"].to_numpy() == pytest.approx([first + both, second, both], abs=0.002)
    assert found["unexplained"].max() < 1e-4


def test_the_peak_of_an_epidemic_has_the_indices_of_its_closed_form():
    forecast = eq.monte_carlo(SIR, np.arange(0, 80, 0.25), RANDOM, 1000, 1)
    found = forecast.sensitivity(forecast.paths["I"].max("time"))
    middles = (np.arange(400) + 0.5) / 400
    threshold = 10_000 * RANDOM["gamma"].ppf(middles) / RANDOM["beta"].ppf(middles)[:, None]
    peak = 10_000 - threshold * (1 + np.log(9990 / threshold))
    first = np.array([peak.mean(axis=1).var(), peak.mean(axis=0).var()]) / peak.var()
    assert found["first"].to_numpy() == pytest.approx(first, abs=1e-3)
    assert found["total"].to_numpy() == pytest.approx(1 - first[::-1], abs=1e-3)


def test_a_variable_has_the_indices_of_collocation_at_every_time():
    random = {
        "beta": stats.lognorm(0.05, scale=0.3),
        "gamma": stats.gamma(400, scale=0.1 / 400),
        "I": stats.poisson(30),
    }
    times = [0, 10, 20, 30]
    found = eq.monte_carlo(SIR, times, random, 2000, 1).sensitivity("R")
    chaos = eq.collocation(SIR, times, random, order=6)
    for kind in ("first", "total"):
        assert found[kind].dims == ("time", "input")
        assert found[kind].values == pytest.approx(chaos.sobol(kind)["R"].values, abs=2e-3, nan_ok=True)


def test_partial_rank_correlations_are_those_of_the_residuals():
    forecast = eq.monte_carlo(ISHIGAMI, [1], ANGLES, 500, 1)
    y = forecast.paths["y"][:, 0]
    ranks = forecast.sampled_inputs.assign(y=y).rank()
    for name, found in forecast.sensitivity(y)["prcc"].items():
        others = ranks.drop(columns=[name, "y"]).assign(constant=1).to_numpy()
        pair = ranks[[name, "y"]].to_numpy()
        residuals = pair - others @ np.linalg.lstsq(others, pair)[0]
        assert found == pytest.approx(np.corrcoef(residuals.T)[0, 1], abs=1e-8)


def test_noise_is_unexplained_and_the_errors_are_the_scatter_over_seeds():
    runs = pd.concat(
        [at_the_end(NOISY, dict.fromkeys("ab", stats.norm()), 600, seed, dt=1) for seed in range(100)]
    )
    by_input = runs.groupby(level=0)
    assert by_input["first"].mean().to_numpy() == pytest.approx([0.1, 0.4], abs=0.015)
    assert runs["unexplained"].mean() == pytest.approx(0.5, abs=0.015)
    for kind in ("prcc", "first", "total"):
        assert by_input[f"{kind}_error"].mean().to_numpy() == pytest.approx(
            by_input[kind].std().to_numpy(), rel=0.25
        )


@pytest.mark.parametrize("noise", [None, {"W": {"y": 0.1}}])
def test_polynomials_that_are_too_rough_are_reported(noise):
    model = eq.Model({"y": "sin(90*a) + b"}, {"a": 0, "b": 0}, {"y": 0}, noise=noise, signed=["y"])
    with pytest.warns(eq.TrustWarning, match="too rough"):
        at_the_end(model, dict.fromkeys("ab", stats.uniform()))


def test_dependent_inputs_keep_what_has_a_meaning():
    random = {("a", "b"): stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]), "c": stats.norm()}
    with pytest.warns(eq.TrustWarning, match="a, b depend on each other"):
        found = at_the_end(function_of("a + b + c", *"abc"), random, 8000)
    assert found["first"].to_numpy() == pytest.approx(np.array([1.8**2, 1.8**2, 1]) / 4.6, abs=0.03)
    assert found["total"].to_numpy() == pytest.approx([np.nan, np.nan, 1 / 4.6], abs=0.02, nan_ok=True)
    assert (found["prcc"] > 0.7).all()


def test_heavy_tails_few_values_and_an_input_of_no_width():
    random = {"a": stats.cauchy(), "b": stats.bernoulli(0.5), "c": stats.rv_discrete(values=([1], [1]))()}
    found = at_the_end(function_of("atan(a)/pi + b*c", *"abc"), random)
    assert found["total"].to_numpy() == pytest.approx([0.25, 0.75, 0], abs=1e-3)


def test_a_factorial_design_is_independent():
    design = pd.MultiIndex.from_product([[0, 1, 2.0]] * 2, names=list("ab")).to_frame(index=False)
    found = at_the_end(function_of("a + 2*b", *"ab"), design, 900)
    assert found["total"].to_numpy() == pytest.approx([0.2, 0.8], abs=1e-3)


def test_quantities_are_matched_by_their_numbers_and_bad_ones_are_refused():
    forecast = eq.monte_carlo(SIR, [0, 30], RANDOM, 200, 1)
    cases = forecast.paths["R"][:, -1]
    expected = forecast.sensitivity(cases)[["prcc", "total"]].to_numpy()
    for same in (cases[::-1], cases.values, cases.to_series()):
        assert forecast.sensitivity(same)[["prcc", "total"]].to_numpy() == pytest.approx(expected, abs=1e-4)
    for bad in (cases.values[1:], cases.where(cases > 1000), cases.mean(), "cases", forecast.paths):
        with pytest.raises(eq.InputError):
            forecast.sensitivity(bad)
    with pytest.warns(eq.TrustWarning, match="infinite"):
        assert forecast.sensitivity(cases.where(cases < 2000, np.inf))["prcc"]["beta"] > 0.8
    labels = [label.get_text() for label in forecast.plot_sensitivity(cases).get_yticklabels()]
    assert labels == ["gamma", "beta"]
    assert len(forecast.plot_sensitivity("R", kind="total").lines) == 2
