"""`posterior` on models with noise."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.errors import LogNormal, Normal, Poisson
from internals import likelihood_of
from scipy import linalg, special, stats

TIMES = np.array([0.4, 1, 1.3, 2.5, 3, 4.2, 5, 6.5])


def log_likelihood(model, data, name, values, errors):
    return likelihood_of(model, data, errors, {name: 0.0})(np.array(values, float)[:, None])


def test_a_linear_system_has_the_exact_gaussian_likelihood():
    drift, noise = np.array([[-0.5, 1.0], [-0.7, -0.2]]), np.array([[0.3, 0.0], [0.2, 0.4]])
    model = eq.Model(
        {"x": "-k*x + y", "y": "-0.7*x - 0.2*y"},
        {"k": 0.5},
        {"x": 1, "y": -1},
        outputs={"z": "x + 2*y"},
        noise={"V": {"x": 0.3, "y": 0.2}, "W": {"y": 0.4}},
    )
    data = pd.DataFrame(np.random.default_rng(1).normal(size=(8, 2)), TIMES, ["x", "z"])
    data.iloc[2, 0] = data.iloc[5, 1] = np.nan

    seen, steady = np.array([[1, 0], [1, 2]]), linalg.solve_continuous_lyapunov(drift, -noise @ noise.T)

    def covariance(s, t):
        if s < t:
            return covariance(t, s).T
        carry = linalg.expm(drift * t)
        return seen @ linalg.expm(drift * (s - t)) @ (steady - carry @ steady @ carry.T) @ seen.T

    mean = np.concatenate([seen @ linalg.expm(drift * t) @ [1, -1] for t in TIMES])
    joint = np.block([[covariance(s, t) for t in TIMES] for s in TIMES]) + np.diag([0.04, 0.25] * 8)
    y = data.to_numpy().ravel()
    at = np.isfinite(y)
    exact = stats.multivariate_normal(mean[at], joint[np.ix_(at, at)]).logpdf(y[at])
    assert log_likelihood(model, data, "k", [0.5], {"x": Normal(0.2), "z": Normal(0.5)}) == pytest.approx(
        exact, rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "density"),
    [
        (Normal(15), lambda y, x: stats.norm.logpdf(y, x, 15)),
        (LogNormal(0.05), lambda y, x: stats.lognorm.logpdf(y, 0.05, scale=x)),
        (Poisson(), stats.poisson.logpmf),
    ],
    ids=["normal", "lognormal", "poisson"],
)
def test_a_nonlinear_model_agrees_with_a_particle_filter(error, density):
    model = eq.Model({"x": "r*x*(1 - x/1000)"}, {"r": 0.8}, {"x": 200}, noise={"W": {"x": "0.05*x"}})
    data = pd.DataFrame({"x": [262.0, 340, 431, 618, 760, 845, 968, 955]}, TIMES)

    def particle_filter(r):
        rng, x, total = np.random.default_rng(1), np.full(20_000, 200.0), 0.0
        for gap, y in zip(np.diff(TIMES, prepend=0), data["x"]):
            for h in [gap / 100] * 100:
                x = x + r * x * (1 - x / 1000) * h + 0.05 * x * np.sqrt(h) * rng.standard_normal(x.size)
            weights = density(y, x)
            total += special.logsumexp(weights) - np.log(x.size)
            x = rng.choice(x, x.size, p=special.softmax(weights))
        return total

    rates = [0.7, 0.8, 0.9]
    filtered = log_likelihood(model, data, "r", rates, {"x": error})
    assert filtered == pytest.approx([particle_filter(r) for r in rates], abs=0.25)
    assert np.abs(filtered - log_likelihood(model.without_noise(), data, "r", rates, {"x": error})).max() > 1


def test_posterior_and_forecast_of_a_drifting_random_walk_are_exact():
    model = eq.Model({"x": "b"}, {"b": 0}, {"x": 0}, noise={"W": {"x": 0.5}}, signed=["x"])
    y = np.array([0.5, 0.7, 1.6, 2.2, 3.5, 3.9, 5.6, 6.1])
    post = eq.posterior(model, pd.DataFrame({"x": y}, TIMES), {"b": stats.norm(0, 2)}, Normal(0.3), seed=1)

    grid = np.append(TIMES, 9)
    joint = 4 * np.outer(grid, grid) + 0.25 * np.minimum.outer(grid, grid) + 0.09 * np.eye(9)
    gain = np.linalg.solve(joint[:8, :8], joint[:8, 8])
    forecast = post.predict([0.2, 2, 9], samples=40_000)
    assert post.estimates["b"] == pytest.approx(4 * TIMES @ np.linalg.solve(joint[:8, :8], y), abs=0.015)
    assert forecast.mean["x"].values[-1] == pytest.approx(gain @ y, abs=0.04)
    assert forecast.std["x"].values[-1] == pytest.approx(np.sqrt(joint[8, 8] - gain @ joint[:8, 8]), rel=0.02)


def test_an_uncertain_start_is_integrated_out():
    walk = eq.Model({"x": "a"}, {"a": 0}, {"x": 1}, noise={"W": {"x": 0.3}}, signed=["x"])
    data = pd.DataFrame({"x": [2.5, 2.1, 3.4]}, [1.0, 2, 4])
    post = eq.posterior(walk, data, {"a": stats.norm(0, 1)}, Normal(0.2), seed=1, initial_sd={"x": 2})
    t = data.index.to_numpy()
    weights = np.linalg.solve(4 + 0.09 * np.minimum.outer(t, t) + 0.04 * np.eye(3), t)
    assert post.estimates["a"] == pytest.approx(weights @ (data["x"] - 1) / (1 + weights @ t), abs=0.015)
    assert post.standard_errors["a"] == pytest.approx((1 + weights @ t) ** -0.5, rel=0.05)
    covariance = 4 + np.outer(t, t) + 0.09 * np.minimum.outer(t, t) + 0.04 * np.eye(3)
    smoothed_sd = np.sqrt(4 - 16 * np.linalg.inv(covariance).sum())
    assert post.predict([0], observation_error=False).std["x"].item() == pytest.approx(smoothed_sd, rel=0.03)
    elsewhere = post.predict([0], observation_error=False, fixed={"x": 9})  # on which no data bear
    assert elsewhere.std["x"].item() == pytest.approx(2, rel=0.03)
