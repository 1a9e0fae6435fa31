"""Densities, probabilities and first times, against closed forms."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from models import DECAY, SIR, function_of
from scipy import stats

UNIT = stats.uniform()
LOGISTIC = eq.Model({"x": "r*x*(1 - x)"}, {"r": 1}, {"x": 0.01})
BROWNIAN = eq.Model({"x": "a"}, {"a": 1}, {"x": 0}, noise={"W": {"x": 1}}, signed=["x"])
CORRELATED = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])


def two_modes(y):
    return (stats.norm.pdf(y) + stats.norm.pdf(y, 6)) / 2


@pytest.mark.parametrize(
    ("formula", "random", "values", "exact"),
    [
        (
            "exp(-3*a)",
            {"a": UNIT},
            [0.049, 0.0499, 0.06, 0.5, 0.999, 1.001],
            lambda y: ((y > np.exp(-3)) & (y < 1)) / (3 * y),
        ),
        ("a + b", dict.fromkeys("ab", UNIT), np.linspace(-0.1, 2.1, 45), stats.triang(0.5, 0, 2).pdf),
        ("a + b/100", dict.fromkeys("ab", UNIT), np.linspace(0, 0.03, 13), lambda y: np.minimum(100 * y, 1)),
        ("a + b + c + d", dict.fromkeys("abcd", UNIT), np.linspace(0, 4, 81), stats.irwinhall(4).pdf),
        ("a^2", {"a": stats.norm()}, np.linspace(0.05, 6, 30), stats.chi2(1).pdf),
        ("a^2 + b^2", dict.fromkeys("ab", stats.norm()), np.linspace(0.5, 6, 30), stats.chi2(2).pdf),
        ("sin(20*pi*a)", {"a": UNIT}, np.linspace(-0.9, 0.9, 20), stats.arcsine(-1, 2).pdf),
        ("a + 6*b", {"a": stats.norm(), "b": stats.bernoulli(0.5)}, np.linspace(-3, 9, 40), two_modes),
        (
            "a + 6*b",
            {"a": stats.norm(), ("b",): pd.DataFrame({"b": [0, 1]})},
            np.linspace(-3, 9, 40),
            two_modes,
        ),
        ("exp(a + b)", {("a", "b"): CORRELATED}, np.linspace(0.01, 4, 40), stats.lognorm(3**0.5).pdf),
    ],
)
def test_a_density_is_within_a_hundredth_of_its_peak(formula, random, values, exact):
    found = eq.density(function_of(formula, *"abcd"), [1], random, "y", values, seed=1)
    expected = exact(np.array(values))
    assert found.values[0] == pytest.approx(expected, abs=0.01 * expected.max())
    assert (np.abs(found - expected) <= 6 * found["standard_error"] + 0.004 * expected.max()).all()


def test_each_time_gets_the_input_that_moves_it_and_the_default_values_cover_all():
    random = {"k": stats.uniform(0.5, 1), "x": stats.norm(1, 0.05)}
    found = eq.density(DECAY, [0, 1, 2], random, "x", seed=1)
    assert list(found["input"].values) == ["x", "k", "k"]
    assert found.integrate("value").values == pytest.approx(1, abs=2e-3)
    mean = (found * found["value"]).integrate("value").values
    assert mean == pytest.approx(eq.collocation(DECAY, [0, 1, 2], random, 6).mean["x"].values, rel=2e-3)


def test_a_shallow_extremum_is_no_point_mass_but_a_short_plateau_is():
    shallow = eq.density(function_of("1 + 0.01*(a - 0.5)^2", "a"), [1], {"a": UNIT}, "y", [1.001], seed=1)
    assert shallow["point_mass"].item() < 1e-3
    assert shallow.item() == pytest.approx(1 / np.sqrt(0.01 * 0.001), rel=0.01)
    with pytest.warns(eq.TrustWarning, match="one value"):
        short = eq.density(function_of("1 + max(abs(a - 0.5), 0.02)", "a"), [1], {"a": UNIT}, "y", seed=1)
    assert short["point_mass"].item() == pytest.approx(0.04, abs=0.005)


def test_probability_at_one_value_is_reported():
    with pytest.warns(eq.TrustWarning, match="t = 0, up to 100.0% .* one value"):
        assert list(eq.density(DECAY, [0, 1], {"k": UNIT}, "x", seed=1)["point_mass"].values.round(3)) == [
            1,
            0,
        ]
    with pytest.warns(eq.TrustWarning, match="one value"):
        capped = eq.density(
            function_of("min(a + b, 1)", *"ab"), [1], dict.fromkeys("ab", UNIT), "y", [0.5], seed=1
        )
    assert (capped["point_mass"].item(), capped.item()) == pytest.approx((0.5, 0.5), abs=0.03)


@pytest.mark.parametrize(
    ("model", "random"), [(DECAY.perturb("k", 0.1), {"k": UNIT}), (DECAY, {"k": stats.poisson(2)})]
)
def test_a_density_that_cannot_be_transformed_points_to_a_histogram(model, random):
    with pytest.raises(eq.InputError, match="histogram"):
        eq.density(model, [1], random, "x")


def test_an_expansion_answers_as_the_paths_do():
    random = {"beta": stats.uniform(0.25, 0.1), "gamma": stats.uniform(0.08, 0.04)}
    chaos = eq.galerkin(SIR, [10, 20], random, order=5)
    paths = eq.monte_carlo(SIR, [10, 20], random, seed=1)
    assert np.abs((chaos.sample(seed=1) - paths).paths["I"]).max() < 1
    for event in ("I > 500 and R < 300", "beta > 3*gamma", "I > 3000*beta or t < 15"):
        assert chaos.probability(event).values == pytest.approx(paths.probability(event).values, abs=0.02)
    with pytest.raises(eq.InputError, match=r"\.sample"):
        chaos - chaos
    with pytest.warns(eq.TrustWarning, match="not converged"):
        rough = eq.collocation(SIR, [50], random, order=1)
        assert rough.sample(100).warnings == rough.warnings


def test_two_moments_give_the_probabilities_of_their_own_quantiles():
    data = pd.DataFrame({"x": [0.62, 0.35, 0.24, 0.12]}, [0.5, 1, 1.5, 2])
    for forecast in (eq.whep(BROWNIAN, [1, 2]), eq.fit(DECAY, data, {"k": (0, 5)}).predict([1, 2])):
        low, high = forecast.quantile([0.001, 0.7])["x"].values[:, 1].tolist()
        assert forecast.probability(f"x < {low}")[1] == pytest.approx(0.001, rel=1e-6)
        assert forecast.probability(f"x > {low} and x <= {high}")[1] == pytest.approx(0.699)
    assert eq.whep(BROWNIAN, [0, 4]).probability("(x - t)^2 > 4").values == pytest.approx(
        [0, 2 * stats.norm.sf(1)]
    )
    with pytest.raises(eq.InputError, match="joint"):
        eq.whep(BROWNIAN.with_outputs({"y": "2*x"}), [1]).probability("x > y")


def test_first_times_of_the_logistic_curve():
    forecast = eq.monte_carlo(LOGISTIC, np.arange(0, 8.1, 0.25), {"r": stats.uniform(0.5, 1)}, 2000, 1)
    r = forecast.sampled_inputs["r"].to_numpy()
    for event, level in [("x > 0.5", 0.5), ("x > 0.3 and x < 0.3001", 0.3)]:
        exact = np.log(99 * level / (1 - level)) / r
        assert forecast.first_time(event).values == pytest.approx(
            np.where(exact <= 8, exact, np.inf), abs=2e-3
        )
    assert forecast.first_time("r*t > 1").values == pytest.approx(1 / r)
    with pytest.raises(eq.InputError, match=">="):
        forecast.first_time("x == 0.5")


@pytest.mark.parametrize("spacing", [0.25, 0.04])
def test_the_loss_of_a_noisy_path_is_estimated(spacing):
    forecast = eq.monte_carlo(BROWNIAN, np.arange(0, 30, spacing), samples=20_000, seed=1, dt=spacing)
    with pytest.warns(eq.TrustWarning, match="too far apart"):
        found = forecast.first_time("x > 2")
    assert found.attrs["time_error"] == pytest.approx(found.mean().item() - 2, rel=0.35)


def test_close_times_give_the_inverse_gaussian_without_a_warning():
    found = eq.monte_carlo(BROWNIAN, np.arange(0, 16, 0.002), samples=400, seed=1, dt=0.002).first_time(
        "x > 2"
    )
    assert stats.kstest(found, stats.invgauss(0.5, scale=4).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("times", "warning"), [([0, 4, 8, 12], "too far apart"), (np.arange(4, 12, 0.1), "before")]
)
def test_times_that_miss_the_crossing_are_reported(times, warning):
    with pytest.warns(eq.TrustWarning, match=warning):
        eq.monte_carlo(LOGISTIC, times, {"r": stats.uniform(0.5, 1)}, seed=1).first_time("x > 0.5")
