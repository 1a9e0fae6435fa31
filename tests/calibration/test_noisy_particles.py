"""The particle filter on white noise and on gamma noise, against closed forms and the exact Kalman filter."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.errors import LogNormal, Multinomial, Normal, Poisson
from scipy import integrate, stats

RELAXING = eq.Model(
    {"x": "k*(1 - x) if t < day else -k*x"},
    {"k": 0.8, "s": 0.5, "day": 2.3},
    {"x": 0},
    noise={"W": {"x": "s"}},
    counts={"area": eq.Count("x", over=1.5)},
    signed=["x"],
)
SEEN = pd.DataFrame(
    {"x": [0.3, 0.9, np.nan, 0.2, 0.4], "area": [0.1, np.nan, 1.2, 1.0, 0.3]}, [0.5, 1, 2, 3, 4.2]
)
GROWING = eq.Model({"x": "r*x"}, {"r": 0.1, "s": 0.9}, {"x": 1}, noise={"W": {"x": "s*x"}})
SIZES = pd.DataFrame({"x": [0.3, 0.08, 0.2, 0.03, 0.1, 0.02]}, np.arange(1.0, 7))
DECAY = eq.Model.from_flows([eq.Flow("x", "y", "k*x")], {"k": 0.5}, {"x": 40, "y": 0})


@pytest.mark.parametrize("day", [2.3, 0.7])
def test_on_a_linear_model_the_particles_give_the_kalman_filters_likelihood(day):
    model = RELAXING.with_values({"day": day})
    exact = eq.log_likelihood(model, SEEN, Normal(0.3))
    assert eq.log_likelihood(model, SEEN, Normal(0.3), particles=40_000, seed=1) == pytest.approx(
        exact, abs=0.06
    )


def exact_for_growth(sigma):
    """The logarithm of a geometric Brownian motion is normal, and so are those of its reports."""
    times = SIZES.index.to_numpy()
    covariance = 0.9**2 * np.minimum.outer(times, times) + sigma**2 * np.eye(len(times))
    logs = np.log(SIZES["x"])
    return stats.multivariate_normal((0.1 - 0.9**2 / 2) * times, covariance).logpdf(logs) - logs.sum()


def test_lognormal_reports_of_a_geometric_brownian_motion():
    found = eq.log_likelihood(GROWING, SIZES, LogNormal(0.4), particles=40_000, seed=1)
    assert found == pytest.approx(exact_for_growth(0.4), abs=0.1)


def test_the_kalman_filter_names_the_particles_where_it_breaks_down():
    with pytest.warns(eq.TrustWarning, match="by the Kalman filter.*particles="):
        eq.log_likelihood(GROWING, SIZES, LogNormal(0.4))


def test_the_kalman_filter_warns_only_where_it_is_far_off():
    with pytest.warns(eq.TrustWarning, match="poor one.*particles="):
        rough = eq.log_likelihood(GROWING, SIZES, Normal("0.3*x + 0.01"))
    assert (
        abs(rough - eq.log_likelihood(GROWING, SIZES, Normal("0.3*x + 0.01"), particles=20_000, seed=1)) > 2
    )
    gentle = pd.DataFrame({"x": [1.1, 1.3, 1.3]}, [1, 2, 3])
    for sigma in (0.1, 1e-5):  # with the second, it is the particles that fail
        assert np.isfinite(eq.log_likelihood(GROWING.with_values({"s": 0.05}), gentle, Normal(sigma)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(bound|could not be solved)")
def test_a_fit_and_a_posterior_check_the_kalman_filter_too():
    errors = Normal("0.3*x + 0.01")
    with pytest.warns(eq.TrustWarning, match="poor one"):
        eq.fit(GROWING, SIZES, {"s": (0.3, 1.5)}, errors=errors)
    with pytest.warns(eq.TrustWarning, match="poor one"):
        eq.posterior(GROWING, SIZES, {"s": stats.uniform(0.3, 1.2)}, errors, 500, seed=1)


def test_the_estimate_does_not_depend_on_the_number_of_threads(monkeypatch):
    found = set()
    for threads in "13":
        monkeypatch.setenv("EPIUQ_THREADS", threads)
        found.add(eq.log_likelihood(RELAXING, SEEN, Normal(0.3), particles=1500, seed=1))
    assert len(found) == 1


def test_paths_that_fail_are_reported():
    model = eq.Model(
        {"x": "0", "y": "log(x)"}, {}, {"x": 1, "y": 0}, noise={"W": {"x": 1}}, signed=["x", "y"]
    )
    with pytest.warns(eq.TrustWarning, match="become undefined"):
        eq.log_likelihood(model, pd.DataFrame({"x": [1.0]}, [1]), Normal(1), particles=2000, seed=1)


@pytest.mark.slow
def test_the_posterior_and_its_forecasts_are_the_kalman_filters():
    data = SEEN.assign(area=SEEN["area"].mask(SEEN.index == 3))  # no window then overlaps another
    arguments = RELAXING, data, {"s": stats.uniform(0.1, 1), "day": stats.uniform(1.5, 2)}, Normal(0.3)
    exact = eq.posterior(*arguments, 1000, 1, initial_sd={"x": 0.4})
    found = eq.posterior(*arguments, 1000, 1, initial_sd={"x": 0.4}, particles=128, dt=0.02)
    assert found.particles == 128
    assert (np.abs(found.estimates - exact.estimates) < 0.15 * exact.standard_errors).all()
    for factor in (1, 3):
        first, second = (
            post.predict(
                [0, 1.7, 4.2, 5],
                observation_error=False,
                seed=1,
                model=post.model.with_change("k", factor, start=1.2),
            )
            for post in (exact, found)
        )
        for name in ("x", "area"):
            assert (np.abs(first.mean[name] - second.mean[name]) <= 0.15 * first.std[name]).all()
            assert second.std[name].values == pytest.approx(first.std[name].values, rel=0.1)


def survival_moments(k, sigma, time):
    """Each individual survives with the probability exp(−k Γ), whose moments are the gamma's Laplace transform."""
    variance = (sigma / k) ** 2
    first, second = ((1 + order * k * variance) ** (-time / variance) for order in (1, 2))
    return 40 * first, np.sqrt(40 * first + 40 * 39 * second - (40 * first) ** 2)


@pytest.mark.parametrize("dt", [1, 0.1])
def test_gamma_noise_has_its_closed_form_however_the_model_was_made(dt, tmp_path):
    perturbed = DECAY.perturb("k", 0.4)
    perturbed.save(tmp_path / "model.toml")
    written_out = eq.Model.from_flows([eq.Flow("x", "y", "0.5*x")], {}, {"x": 40, "y": 0})
    models = [
        perturbed,
        eq.load_model(tmp_path / "model.toml"),
        written_out.with_noise({"B": {"x": "0.4*x", "y": "-0.4*x"}}),
        DECAY.with_noise({"A": {"x": "-0.24*x", "y": "0.24*x"}, "B": {"x": "-0.32*x", "y": "0.32*x"}}),
        DECAY.with_values({"k": 0.25}).with_change("k", 2).perturb("k", 0.2),
    ]
    mean, sd = survival_moments(0.5, 0.4, time=2)
    for model in models:
        forecast = eq.monte_carlo(model, [0.55, 2], samples=20_000, seed=1, jumps=True, dt=dt)
        assert forecast.mean["x"][-1] == pytest.approx(mean, abs=4 * sd / 20_000**0.5)
        assert forecast.std["x"][-1] == pytest.approx(sd, rel=0.02)


def test_one_noise_can_multiply_parts_of_several_rates():
    flows = [eq.Flow(None, "x", "b*u/10 + 3"), eq.Flow(None, "y", "2*b")]
    counts = {"expected": eq.Count("2*b", over=2), "births": eq.Count.of_flow(None, "y", over=2)}
    model = eq.Model.from_flows(flows, {"b": 5}, {"x": 0, "y": 0, "u": 10}, counts=counts).perturb("b", 2)
    paths = eq.monte_carlo(model, [2], samples=40_000, seed=1, jumps=True, dt=0.5).paths.to_dataframe()
    # The noise adds a variance of 2² × 2 to the integral of b, and each count adds its own mean.
    exact = [[8 + 16, 16, 16], [16, 32 + 20, 32], [16, 32, 32]]
    assert paths[["x", "y", "expected"]].cov().to_numpy() == pytest.approx(np.array(exact), rel=0.05)
    assert paths["births"].equals(paths["y"])


def test_the_filter_with_gamma_noise_integrates_over_it():
    variance = (0.4 / 0.5) ** 2
    left = np.arange(41)

    def joint(elapsed):
        given = stats.binom.pmf(left, 40, np.exp(-0.5 * elapsed)) @ stats.poisson.pmf(4, left)
        return given * stats.gamma.pdf(elapsed, 2 / variance, scale=variance)

    data = pd.DataFrame({"x": [4]}, [2])
    found = eq.log_likelihood(
        DECAY.perturb("k", 0.4), data, Poisson(), jumps=True, dt=0.5, particles=50_000, seed=1
    )
    assert found == pytest.approx(np.log(integrate.quad(joint, 0, 40)[0]), abs=0.04)


@pytest.mark.slow
def test_a_forecast_with_gamma_noise_follows_the_data_and_then_the_noise():
    model = DECAY.perturb("k", 0.4)
    data = pd.DataFrame({"x": [30]}, [1])
    priors = {"sigma_k": stats.uniform(0.399, 0.002)}
    post = eq.posterior(
        model, data.reindex([0, 1]).fillna(40), priors, Normal(0.2), seed=1, jumps=True, dt=0.5
    )
    forecast = post.predict([1, 3], observation_error=False, seed=1)
    assert forecast.mean["x"].values == pytest.approx([30, 0.75 * survival_moments(0.5, 0.4, 2)[0]], rel=0.03)
    quiet = post.predict([1], observation_error=False, seed=1, model=post.model.without_noise())
    assert quiet.mean["x"].item() == pytest.approx(40 * np.exp(-0.5), rel=0.01)


@pytest.mark.parametrize(
    "model",
    [
        DECAY.with_demographic_noise(),
        DECAY.with_noise({"W": {"x": 1}}),
        DECAY.with_noise({"W": {"x": "-0.1*x"}}),
        DECAY.with_noise({"W": {"x": "-0.1*x", "y": "0.2*x"}}),
        eq.Model.from_flows(
            [eq.Flow("x", "y", "p*x"), eq.Flow("x", "z", "(1 - p)*x")], {"p": 0.3}, {"x": 9, "y": 0, "z": 0}
        ).perturb("p", 0.1),
    ],
)
def test_noise_that_is_not_on_a_rate_is_refused_by_name(model):
    with pytest.raises(
        eq.InputError, match=f"white noise {next(iter(model.noise))}, which is not in proportion"
    ):
        eq.monte_carlo(model, [1], jumps=True, dt=0.1)


def test_options_that_cannot_work_say_what_does():
    data = pd.DataFrame({"x": [30, 20]}, [1, 2])
    with pytest.raises(eq.InputError, match="Pass dt"):
        eq.monte_carlo(DECAY.perturb("k", 0.1), [1], jumps=True)
    with pytest.raises(eq.InputError, match="posterior"):
        eq.fit(DECAY, data, {"k": (0, 1)}, errors=Poisson(), jumps=True)
    with pytest.raises(eq.InputError, match="pass particles"):
        eq.log_likelihood(DECAY.perturb("k", 0.1), data, Poisson(), dt=0.1)
    with pytest.raises(eq.InputError, match="NUTS"):
        eq.posterior(RELAXING, SEEN, {"s": stats.expon()}, Normal(1), particles=100, sampler="nuts")


def test_a_class_that_holds_everyone_leaves_nothing_to_the_next():
    outputs = {"well": "x/3", "ill": "y/3"}
    model = eq.Model.from_flows([eq.Flow("x", "y", "0.1*x")], {}, {"x": 3, "y": 0}, outputs=outputs)
    data = pd.DataFrame({"well": [5], "ill": [0]}, [1])
    exact = stats.binom.pmf(np.arange(4), 3, np.exp(-0.1)) @ (np.arange(4) / 3) ** 5
    found = eq.log_likelihood(model, data, {("well", "ill"): Multinomial(5)}, jumps=True, seed=1)
    assert found == pytest.approx(np.log(exact), abs=0.03)
