"""Meetings of features that the covering array does not generate, each against a closed form."""

import epiuq as eq
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from epiuq import Flow
from scipy import integrate, linalg, stats

from_flows = eq.Model.from_flows
SHORT_CHAINS = pytest.mark.filterwarnings("ignore:.*not converged:epiuq.checks.TrustWarning")
DEATHS = from_flows([Flow("X", None, "k*X")], {"k": 0.2}, {"X": 50})
SIS = eq.Model({"I": "b*I*(1 - I) - g*I"}, {"b": 0.2, "g": 0.15}, {"I": 0.4})


def by_particles(model, data, priors):
    return eq.posterior(
        model, data, priors, eq.errors.Poisson(), 200, 1, chains=2, thin=1, jumps=True, particles=100
    )


@pytest.mark.parametrize(
    ("hazard", "function"),
    [
        ("sin(2*t)^p", lambda t: np.sin(2 * t) ** 2),
        ("(t - 1.5)^p", lambda t: (t - 1.5) ** 2),
        ("1 + cos(t)^(p + 1)", lambda t: 1 + np.cos(t) ** 3),
        ("p^sin(3*t)", lambda t: 2 ** np.sin(3 * t)),
    ],
)
def test_an_exponent_that_is_a_parameter_loses_no_events_and_no_drift(hazard, function):
    model = from_flows([Flow("X", None, f"0.2*({hazard})*X")], {"p": 2}, {"X": 1000})
    left = 1000 * np.exp(-0.2 * integrate.quad(function, 0, 3)[0])
    assert eq.monte_carlo(model, [3], samples=500, seed=1, jumps=True).mean["X"].item() == pytest.approx(
        left, abs=4
    )
    quiet = model.with_noise({"W": {"X": 1e-6}})
    found = eq.log_likelihood(quiet, pd.DataFrame({"X": [left]}, [3]), eq.errors.Normal(1))
    assert found == pytest.approx(stats.norm.logpdf(0), abs=1e-4)


def test_noise_with_a_whole_exponent_acts_on_a_negative_state():
    model = eq.Model({"x": 0}, {"p": 1}, {"x": -1}, noise={"W": {"x": "0.2*x^p"}}, signed=["x"])
    assert eq.monte_carlo(model, [1], seed=1).std["x"].item() == pytest.approx(
        np.expm1(0.04) ** 0.5, rel=0.04
    )


@pytest.mark.parametrize("times", [[6], np.linspace(0, 6, 25), [0.3, 5.99, 6]], ids=["end", "fine", "uneven"])
def test_the_reported_times_do_not_change_a_model_in_steps(times):
    births = from_flows([Flow(None, "X", "r*X")], {"r": 0.4}, {"X": 200})
    for options in ({"jumps": True}, {"scheme": "euler"}):
        forecast = eq.monte_carlo(births, times, {"r": stats.uniform(0.4, 1e-9)}, 1000, 1, dt=1, **options)
        assert forecast.mean["X"].values[-1] == pytest.approx(200 * 1.4**6, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"jumps": True}, {"jumps": True, "dt": 1}], ids=str)
@pytest.mark.parametrize("day", [stats.randint(1, 6), stats.uniform(1, 4)], ids=["whole", "any"])
def test_each_path_has_its_own_brief_campaign(day, options):
    model = from_flows([Flow("S", None, "14*S if day <= t < day + 0.05 else 0")], {"day": 2}, {"S": 500})
    forecast = eq.monte_carlo(model, [8], {"day": day}, 500, 1, **options)
    assert forecast.mean["S"].item() == pytest.approx(500 * np.exp(-0.7), rel=0.01)


def test_a_bad_draw_fails_alone_and_an_empty_state_is_harmless():
    with pytest.warns(eq.TrustWarning, match="negative"):
        forecast = eq.monte_carlo(DEATHS, [1], {"k": stats.uniform(-0.1, 0.4)}, 1000, 1, jumps=True)
    assert forecast.failed == pytest.approx(250, abs=60)
    flows = [Flow("A", "B", "A*B/(A + B)"), Flow("A", None, "A"), Flow("B", None, "B")]
    for dt in (None, 0.01):
        gone = eq.monte_carlo(from_flows(flows, {}, {"A": 2.4, "B": 0.6}), [2], seed=1, jumps=True, dt=dt)
        assert gone.probability("A + B == 0").item() == pytest.approx((1 - np.exp(-2)) ** 3, abs=0.02)


@pytest.mark.slow
@SHORT_CHAINS
def test_forecast_paths_are_whole_even_under_a_prior_with_negative_rates():
    post = by_particles(
        DEATHS, pd.DataFrame({"X": [42, 31, 29, 20]}, [1.0, 2, 3, 4]), {"k": stats.norm(0.1, 0.2)}
    )
    paths = post.predict(np.arange(0.5, 6, 0.5), observation_error=False, samples=300).paths["X"]
    assert (paths.diff("time") <= 0).all() and (post.draws["k"] > 0).all()


@pytest.mark.slow
@SHORT_CHAINS
def test_a_what_if_that_binds_only_at_other_states_is_not_the_baseline():
    ward = from_flows(
        [Flow(None, "X", "a"), Flow("X", None, "0.5*min(X, beds)")], {"a": 4, "beds": 80}, {"X": 0}
    )
    post = by_particles(
        ward, pd.DataFrame({"X": [3, 5, 7, 6]}, [1.0, 2, 3, 4]), {"a": stats.uniform(3.99, 0.02)}
    )
    forecast = post.predict(
        [4], observation_error=False, samples=1000, model=post.model.with_values({"beds": 2})
    )
    present = np.arange(70)
    generator = np.diag(np.full(69, 4.0), 1) + np.diag(0.5 * np.minimum(present[1:], 2), -1)
    generator -= np.diag(generator.sum(axis=1))
    assert forecast.mean["X"].item() == pytest.approx(linalg.expm(4 * generator)[0] @ present, rel=0.05)


def test_a_value_can_be_held_by_name_and_a_saved_what_if_is_not_silently_lost(tmp_path):
    data = pd.DataFrame({"X": [45.5, 40.6, 37.2, 33.4]}, [1, 2, 3, 4])
    fit = eq.fit(DEATHS, data, {"k": (0, 1)})
    assert fit.predict([5], fixed={"k": 0.2}).mean["X"].item() == pytest.approx(50 / np.e)
    fit.model.with_values({"k": 0.2}).save(tmp_path / "what_if.toml")
    with pytest.warns(eq.TrustWarning, match="fixed="):
        fit.predict([5], model=eq.load_model(tmp_path / "what_if.toml"))


@pytest.mark.parametrize(
    ("options", "unused"),
    [({"dt": 0.1}, "dt"), ({"scheme": "euler"}, "scheme"), ({"jumps": True, "rtol": 1e-3}, "rtol")],
)
def test_an_option_that_does_not_apply_is_named(options, unused):
    with pytest.warns(eq.TrustWarning, match=f"{unused}.* is not used"):
        eq.monte_carlo(DEATHS, [1], {"k": stats.uniform(0.1, 0.1)}, 10, 1, **options)


def test_no_method_returns_a_negative_compartment_silently():
    random = {"b": stats.uniform(0.1, 0.2), "g": stats.uniform(0.1, 0.1)}
    assert eq.galerkin(SIS, [120], random).quantile(0.01)["I"].item() >= 0
    noisy = eq.whep(DEATHS.with_noise({"W": {"X": 5}}), [20])
    assert noisy.quantile(0.9)["X"].item() > 0
    with pytest.warns(eq.TrustWarning, match="quantile of X is negative"):
        noisy.quantile(0.1)


def test_a_linearised_band_warns_at_a_threshold():
    data = pd.DataFrame({"I": [0.39, 0.345, 0.34, 0.315, 0.3, 0.28, 0.272]}, [0.0, 6, 8, 10, 14, 16, 19])
    with pytest.warns(eq.TrustWarning) as raised:
        eq.fit(SIS.with_values({"I": 0.39}), data, {"b": (0, 1), "g": (0, 1)}).long_run(
            observation_error=False
        )
    assert any("linear" in str(warning.message) for warning in raised)


@pytest.mark.parametrize("infection", ["(0.01 + 0.3*I)*S", "0.3*I*S + 0.001"])
def test_r0_needs_a_disease_free_state(infection):
    model = from_flows([Flow("S", "I", infection), Flow("I", "R", "0.1*I")], {}, {"S": 0.9, "I": 0.1, "R": 0})
    with pytest.raises(eq.InputError, match="disease-free"):
        eq.reproduction_number(model, ["I"])


def test_shares_have_no_demographic_noise_and_one_argument_has_no_maximum():
    shares = from_flows([Flow("S", "I", "S*I")], {}, {"S": 0.95, "I": 0.05})
    with pytest.warns(eq.TrustWarning) as raised:
        eq.monte_carlo(shares.with_demographic_noise(), [1], samples=100, seed=1)
    assert any("individuals" in str(warning.message) for warning in raised)
    with pytest.warns(eq.TrustWarning, match="max"):
        DEATHS.with_outputs({"peak": "max(X)"})


def test_binomial_reports_have_their_own_trials_and_their_own_axis():
    model = from_flows([Flow("S", "P", "k*S")], {"k": 0.1}, {"S": 1, "P": 0})
    times, tested = np.array([2.0, 5, 5, 9]), np.array([300, 100, 900, 200])
    data = pd.DataFrame({"P": np.round(-tested * np.expm1(-0.1 * times)), "tested": tested}, times)
    forecast = eq.fit(model, data, {"k": (0, 1)}, errors=eq.errors.Binomial("tested")).predict([2, 5, 9])
    assert forecast.score(data)["coverage"].item() == 1
    figure = forecast.plot().figure
    assert sorted(ax.get_ylim()[1] > 2 for ax in figure.axes) == [False, True]
    plt.close(figure)


def test_reports_can_be_simulated_without_priors():
    arrivals = from_flows([Flow(None, "X", 5)], {}, {"X": 0})
    forecast = eq.prior_predictive(arrivals, [2], {}, eq.errors.Poisson(), 1, jumps=True)
    assert forecast.std["X"].item() == pytest.approx(20**0.5, rel=0.05)


def test_a_share_that_noise_takes_below_zero_has_no_positives():
    model = eq.Model({"p": "0"}, {}, {"p": 0.1}, noise={"W": {"p": 0.1}}, signed=["p"])
    reports = eq.prior_predictive(model, [1], {}, {"p": eq.errors.Binomial(100)}, 1)
    expected = 100 * 0.1 * (stats.norm.cdf(1) + stats.norm.pdf(1))  # the mean of a normal's positive part
    assert reports.mean["p"].item() == pytest.approx(expected, rel=0.05)
