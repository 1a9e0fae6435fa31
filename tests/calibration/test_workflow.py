"""Prior predictive checks, derived quantities, ArviZ's functions, and posteriors that are curved or have two modes."""

import warnings

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.calibration.samplers.transport import TransportMap, pull_back, push_forward
from epiuq.checks import collect_warnings
from epiuq.errors import Binomial, NegativeBinomial, Normal, Poisson
from scipy import stats

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz as az

LEVEL = eq.Model({"x": 0}, {}, {"x": 1})
COUNTS = pd.DataFrame({"x": [4, 9, 6, 5, 12, 7, 3, 8]}, np.arange(1, 9))


def test_the_prior_predictive_of_a_gamma_rate_is_negative_binomial():
    forecast = eq.prior_predictive(
        LEVEL, [1], {"x": stats.gamma(3, scale=2)}, Poisson(), seed=1, samples=40_000
    )
    assert forecast.probability("x == 0").item() == pytest.approx(stats.nbinom.pmf(0, 3, 1 / 3), rel=0.08)
    assert forecast.std["x"].item() == pytest.approx(stats.nbinom.std(3, 1 / 3), rel=0.02)
    tests = pd.DataFrame({"n": [10, 100]}, [1, 2])
    positive = eq.prior_predictive(LEVEL, [1, 2], {"x": stats.beta(2, 2)}, Binomial("n"), seed=1, data=tests)
    assert positive.std["x"].values == pytest.approx(stats.betabinom.std([10, 100], 2, 2), rel=0.04)
    with pytest.raises(eq.InputError, match="unknown symbol 'phi'"):
        eq.prior_predictive(LEVEL, [1], {"x": stats.expon()}, NegativeBinomial("phi"))


def test_derived_quantities_and_further_outputs():
    post = eq.posterior(LEVEL, COUNTS, {"x": stats.gamma(2)}, Poisson(), seed=1)
    row = post.summary(derived={"wait": "1/x"}).loc["wait"]
    assert row["mean"] == pytest.approx(stats.invgamma(56, scale=9).mean(), abs=4 * row["mcse"])
    forecast = post.predict([1], model=post.model.with_outputs({"wait": "1/x"}))
    assert forecast.mean["wait"].item() == pytest.approx(row["mean"], rel=0.005)
    with pytest.raises(eq.InputError, match="changes with time"):
        post.summary(derived={"late": "t*x"})
    with pytest.raises(eq.InputError, match="already has x"):
        LEVEL.with_outputs({"x": "1"})


def saved(post, path):
    post.to_netcdf(path)
    return az.from_netcdf(path)


@pytest.mark.slow
def test_arviz_finds_the_exact_leave_one_out_score_and_draws_its_plots(tmp_path):
    good = saved(
        eq.posterior(LEVEL, COUNTS, {"x": stats.gamma(2)}, Poisson(), 4000, seed=1, sampler="nuts"),
        tmp_path / "a.nc",
    )
    y = COUNTS["x"].to_numpy()
    assert az.loo(good).elpd_loo == pytest.approx(stats.nbinom.logpmf(y, 56 - y, 8 / 9).sum(), abs=0.1)
    poor = saved(
        eq.posterior(LEVEL, COUNTS, {"x": stats.uniform(0, 3)}, Poisson(), seed=1), tmp_path / "b.nc"
    )
    assert list(az.compare({"poor": poor, "good": good}).index) == ["good", "poor"]
    assert good.posterior_predictive["x"].std() == pytest.approx(stats.nbinom.std(56, 0.9), rel=0.02)
    assert (az.bfmi(good) > 0.5).all()
    assert az.plot_ppc(good, num_pp_samples=5).lines and az.plot_energy(good).get_legend()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"W": {"x": 0.1}}], ids=["plain", "with noise"])
def test_arviz_takes_several_series_with_gaps(noise, tmp_path):
    model = LEVEL.with_outputs({"y": "2*x"}).with_noise(noise)
    data = COUNTS.assign(y=[11, np.nan, 14, 12, np.nan, 15, 13, 12])
    post = eq.posterior(model, data, {"x": stats.norm(6, 3)}, Normal(3), seed=1)
    stored = saved(post, tmp_path / "post.nc")
    assert len(az.plot_ppc(stored, num_pp_samples=5)) == 2
    if noise:  # a filter's terms are not independent, so `loo` must not get them
        assert "log_likelihood" not in stored
        return
    assert stored.log_likelihood["all"].sum("observation").values == pytest.approx(post.log_likelihood.values)
    assert az.loo(stored).n_data_points == 14


def test_the_transport_map_inverts_and_has_its_gradient():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 2000))
    draws = np.column_stack([np.abs(a) + 0.1 * b * np.exp(a / 2), a, c + np.sin(a)])
    transport = TransportMap.fitted(draws)
    work = transport.work_array()
    weights = rng.normal(size=3)

    def log_density(z):
        position = np.empty(3)
        return push_forward(transport, z, work, position) + weights @ position, position

    z = transport.inverse(draws[0])
    differences = [(log_density(z + h)[0] - log_density(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert log_density(z)[1] == pytest.approx(draws[0])
    pull_back(transport, z, weights, work, gradient := np.empty(3))
    assert transport.coefficients.size and gradient == pytest.approx(differences, rel=1e-5)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*had divergences")  # a few, in the far tails, beyond the pilot's draws
def test_nuts_samples_a_thin_curved_ridge_exactly():
    model = eq.Model({"x": 0}, {"a": 0, "b": 0}, {"x": "b - a^2"}, signed=["x"])
    data = pd.DataFrame({"x": [0.0, 0.0, 0.0]}, [1, 2, 3])
    priors = {"a": stats.norm(), "b": stats.norm(0, 1000)}
    post = eq.posterior(model, data, priors, Normal(0.1), seed=1, sampler="nuts")
    assert post.converged and stats.kstest(post.draws["a"].values.ravel(), "norm").statistic < 0.05


@pytest.mark.slow
def test_two_modes_are_shown_and_more_draws_are_not_advised():
    model = eq.Model({"x": 0}, {"a": 0}, {"x": "a^2"})
    data = pd.DataFrame({"x": [4.1, 3.9, 4.0]}, [1, 2, 3])
    with collect_warnings() as messages:
        eq.posterior(model, data, {"a": stats.norm(0, 3)}, Normal(0.1), 300, seed=1, sampler="nuts")
    (message,) = messages
    assert (
        "several modes" in message and "a = -2" in message and "a = 2" in message and "draws" not in message
    )


@pytest.mark.slow
def test_a_mode_in_the_far_tail_of_a_prior_is_found():
    # The data ask for x = 1, which a = 1 gives, and so does a narrow stretch near a = 0.002.
    initial = "exp(-(log(a)/0.5)^2) + exp(-(log(a/0.002)/0.5)^2)"
    model = eq.Model({"x": 0, "y": 0}, {"a": 1, "b": 0}, {"x": initial, "y": "b"}, signed=["y"])
    data = pd.DataFrame({"x": 1.0, "y": 0.5}, [1, 2, 3])
    priors = {"a": stats.expon(), "b": stats.norm()}
    with collect_warnings() as messages:
        eq.posterior(model, data, priors, Normal(0.05), 300, seed=1, sampler="nuts")
    assert any("several modes" in message and "a = 0.002" in message for message in messages)
