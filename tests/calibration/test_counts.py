"""Counts over a trailing window, in every method."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.checks import collect_warnings
from hypothesis import given
from hypothesis import strategies as st
from internals import likelihood_of
from scipy import stats

DECAY = eq.Model(
    {"x": "-k*x"},
    {"k": 0.1},
    {"x": 1e9},
    outputs={"share": "gone/1e9"},
    counts={"gone": eq.Count("k*x", over=7), "ever": eq.Count("k*x", over=1e6)},
)
OUTBREAK = eq.Model(
    {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
    {"beta": 0.5, "gamma": 0.25, "N": 1e5, "rho": 0.3},
    {"S": "N - 10", "I": 10},
    counts={"cases": eq.Count("rho*beta*S*I/N", over=7)},
)
WEEKS = np.arange(7.0, 106, 7)
EXPECTED = eq.solve(OUTBREAK, WEEKS)["cases"].to_pandas()


def gone(k, times, over=7):
    since = np.maximum(np.asarray(times) - over, 0)
    return -1e9 * np.exp(-k * since) * np.expm1(-k * (times - since))


@pytest.mark.slow
@given(
    st.lists(st.one_of(st.floats(0, 900), st.integers(0, 30).map(lambda n: 0.7 * n)), min_size=1, unique=True)
)
def test_a_count_is_right_at_any_times_however_small_beside_the_total(times):
    times = np.sort(times)
    solution = eq.solve(DECAY, times)
    assert solution["gone"].values == pytest.approx(gone(0.1, times), rel=1e-7, abs=1e-290)
    assert solution["ever"].values == pytest.approx(gone(0.1, times, np.inf), rel=1e-7, abs=1e-290)
    assert solution["share"].values == pytest.approx(solution["gone"].values / 1e9)


@pytest.mark.parametrize("method", ["monte_carlo", "collocation", "galerkin"])
def test_counts_under_random_inputs(method):
    times = np.array([0, 3, 8, 10, 300])
    options = {"sampling": "sobol", "seed": 1} if method == "monte_carlo" else {"order": 8}
    forecast = getattr(eq, method)(DECAY, times, {"k": stats.uniform(0.1, 0.005)}, **options)
    exact = np.array([gone(k, times) for k in 0.1 + 0.005 * (np.arange(4000) + 0.5) / 4000])
    assert forecast.mean["gone"].values == pytest.approx(exact.mean(axis=0), rel=1e-3)
    assert forecast.std["share"].values == pytest.approx(exact.std(axis=0) / 1e9, rel=5e-3, abs=0)


def test_a_count_shares_the_noise_of_its_rate():
    paths = eq.monte_carlo(DECAY.perturb("k", 0.02), [3, 5, 10], samples=50, seed=1).paths
    assert paths["gone"].sel(time=10).values == pytest.approx(
        (paths["x"].sel(time=3) - paths["x"].sel(time=10)).values
    )


def test_whep_and_fit_sde_say_that_they_take_no_counts():
    noisy = DECAY.with_noise({"W": {"x": 1}})
    with pytest.warns(eq.TrustWarning, match="leaves out the count gone"):
        assert eq.whep(noisy, [1]).variables == ("x",)
    with pytest.raises(ValueError, match="gone is a count"):
        eq.fit_sde(noisy, pd.DataFrame({"gone": [1, 2, 3]}, [1, 2, 3]), {"k": (0, 1)})


@pytest.mark.parametrize(
    "times", [WEEKS[[0, 1, 4, 5, 9]], np.arange(1.0, 40), [0, 2.5, 2.5, 6, 9.5, 16.5, 17, 50]]
)
def test_the_likelihood_and_its_gradient_with_gaps_overlaps_and_repeats(times):
    def curve(beta):
        return (
            eq.solve(OUTBREAK.with_values({"beta": beta}), np.unique(times))["cases"].sel(time=times).values
        )

    data = pd.DataFrame({"cases": np.round(1.2 * curve(0.5))}, np.array(times, float))
    likelihood = likelihood_of(OUTBREAK, data, {"cases": eq.errors.Poisson()}, {"beta": 0.5}).with_gradient()
    below, at, above = (stats.poisson.logpmf(data["cases"], curve(b)).sum() for b in (0.4999, 0.5, 0.5001))
    assert likelihood(np.array([[0.5]])) == pytest.approx(at, rel=1e-4)
    (gradient,) = likelihood.each(np.array([[0.5]]), lambda workspace, _: workspace.problem.gradient)
    assert gradient == pytest.approx((above - below) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_the_filter_is_exact_for_overlapping_counts_of_a_random_walk():
    counts = {"moved": eq.Count("b", over=2)}
    model = eq.Model({"x": "b"}, {"b": 1}, {"x": 0}, counts=counts, signed=["x"]).perturb("b", 0.5)
    times = np.array([1, 2, 3, 3.5, 7])
    data = pd.DataFrame({"moved": [1.2, 1.7, 2.6, 2.2, 1.1]}, times)
    starts = (times - 2).clip(0)
    overlap = (np.minimum.outer(times, times) - np.maximum.outer(starts, starts)).clip(0)
    exact = stats.multivariate_normal(times - starts, 0.25 * overlap + 0.01 * np.eye(5)).logpdf(data["moved"])
    likelihood = likelihood_of(model, data, {"moved": eq.errors.Normal(0.1)}, {"b": 1.0})
    assert likelihood(np.array([[1.0]])) == pytest.approx(exact, rel=1e-5)
    post = eq.posterior(model, data, {"b": stats.norm(1, 1e-3)}, eq.errors.Normal(0.1), 1000, seed=1)
    explained = np.array([0.25**2 / 0.51, 0])  # the window that ends at 8 shares a day with the last report
    assert post.predict([8, 12]).std["moved"].values == pytest.approx((0.51 - explained) ** 0.5, rel=0.03)


@pytest.mark.exhaustive
@pytest.mark.parametrize("scatter", ["poisson", "negative binomial", "normal"])
def test_least_squares_intervals_cover_the_truth(scatter):
    rng, covered = np.random.default_rng(1), []
    for _ in range(40):
        cases = {
            "poisson": rng.poisson(EXPECTED),
            "negative binomial": rng.negative_binomial(20, 20 / (20 + EXPECTED)),
            "normal": rng.normal(EXPECTED, 100),
        }[scatter]
        with collect_warnings():
            found = eq.fit(
                OUTBREAK, pd.DataFrame({"cases": cases}, WEEKS), {"beta": (0, 2), "rho": (0, 1)}, starts=1
            )
        limits = found.summary()
        covered += list(pd.Series([0.5, 0.3], limits.index).between(limits["lower"], limits["upper"]))
    assert np.mean(covered) >= 0.88


@pytest.mark.exhaustive
def test_posterior_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(1), []
    priors = {"beta": stats.uniform(0, 2), "rho": stats.uniform()}
    for seed in range(30):
        data = pd.DataFrame({"cases": rng.poisson(EXPECTED)}, WEEKS).drop(35.0)
        limits = eq.posterior(OUTBREAK, data, priors, eq.errors.Poisson(), 1000, seed, chains=2).summary()
        covered += list(pd.Series([0.5, 0.3], limits.index).between(limits["lower"], limits["upper"]))
    assert np.mean(covered) >= 0.88


@pytest.mark.slow
def test_a_running_total_is_reported_and_an_epidemic_that_is_still_growing_is_not():
    equations = {**OUTBREAK.equations, "total": "rho*beta*S*I/N"}
    model = eq.Model(equations, OUTBREAK.parameters, {**OUTBREAK.initial, "total": 0})
    rng = np.random.default_rng(1)
    totals = pd.DataFrame({"total": rng.poisson(EXPECTED).cumsum()}, WEEKS)
    with pytest.warns(eq.TrustWarning, match="total only rises.*eq.Count"):
        eq.fit(model, totals, {"beta": (0, 2)})
    with pytest.warns(eq.TrustWarning, match="total only rises"):
        eq.posterior(model, totals, {"beta": stats.uniform(0, 2)}, eq.errors.Poisson(), 1000, seed=1)
    growing = rng.poisson(eq.solve(model, np.arange(3, 30, 3))["I"])
    assert (np.diff(growing) > 0).all()
    assert not eq.fit(model, pd.DataFrame({"I": growing}, np.arange(3, 30, 3)), {"beta": (0, 2)}).warnings


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: eq.Count("x", over=0), "positive"),
        (lambda: eq.Model({"x": 1}, {}, {"x": 0}, counts={"c": "x"}), "must be an eq.Count"),
        (
            lambda: eq.Model({"x": 1}, {}, {"x": 0}, counts={"c": eq.Count("y", 1)}),
            "the count c.*unknown symbol",
        ),
        (lambda: eq.Model({"x": "-c"}, {}, {"x": 0}, counts={"c": eq.Count("x", 1)}), "delay equation"),
        (lambda: eq.Model({"x": 1}, {}, {"x": 0}, counts={"x": eq.Count("x", 1)}), "declared twice"),
    ],
)
def test_bad_counts(build, message):
    with pytest.raises(ValueError, match=message):
        build()
