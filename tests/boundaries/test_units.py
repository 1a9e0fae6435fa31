"""No answer depends on the unit of time, of the states or of a parameter."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from scipy import stats

DAYS = np.arange(2.0, 30, 2)
SEEN = np.array([17, 30, 46, 77, 101, 141, 150, 153, 131, 115, 82, 64, 44, 30])
UNITS = [{name: factor} for name in ("time", "size", "rate") for factor in (1e-6, 1e6)]


class Scaled:
    """An SIR model in which a day is `time`, a person is `size`, and b is `rate` times what it would be."""

    def __init__(self, time=1.0, size=1.0, rate=1.0):
        self.time, self.size = time, size
        self.b = 5e-4 * rate / time / size
        self.g = 0.25 / time
        flows = [eq.Flow("S", "I", f"b*S*I/{rate}"), eq.Flow("I", None, "g*I")]
        self.model = eq.Model.from_flows(flows, {"b": self.b, "g": self.g}, {"S": 990 * size, "I": 10 * size})
        self.noisy = self.model.with_parameters({"s": size / time**0.5}).with_noise({"W": {"I": "0.3*s"}})
        self.times = DAYS * time
        self.data = pd.DataFrame({"I": SEEN * size}, self.times)
        self.errors = eq.errors.Normal(4 * size)
        self.random = {"b": stats.uniform(0.9 * self.b, 0.2 * self.b)}
        self.bounds = {"b": (0, 100 * self.b), "g": (0, 10 * self.g)}

    def moments(self, forecast):
        return np.r_[forecast.mean["I"], forecast.std["I"]] / self.size

    def estimates(self, fit):
        found = [fit.estimates[["b", "g"]], fit.standard_errors[["b", "g"]]]
        return (np.array(found) / [self.b, self.g]).ravel()


METHODS = {
    "solve": lambda s: eq.solve(s.model.with_change("b", 0.5, 9 * s.time), s.times)["I"].values / s.size,
    "random": lambda s: s.moments(eq.monte_carlo(s.model, s.times, s.random, 200, 1)),
    "noise": lambda s: s.moments(eq.monte_carlo(s.noisy, s.times, samples=200, seed=1)),
    "galerkin": lambda s: s.moments(eq.galerkin(s.model, s.times, s.random)),
    "collocation": lambda s: s.moments(eq.collocation(s.model, s.times, s.random)),
    "whep": lambda s: s.moments(eq.whep(s.noisy, s.times)),
    "R0": lambda s: eq.reproduction_number(s.model, ["I"]),
    "least squares": lambda s: s.estimates(eq.fit(s.model, s.data, s.bounds)),
    "linearised band": lambda s: s.moments(eq.fit(s.model, s.data, s.bounds).predict(s.times)),
    "likelihood": lambda s: s.estimates(eq.fit(s.model, s.data, s.bounds, errors=s.errors)),
    "profile": lambda s: (
        np.array(eq.fit(s.model, s.data, s.bounds, errors=s.errors).profile_interval("b")) / s.b
    ),
    "Kalman filter": lambda s: eq.log_likelihood(s.noisy, s.data, s.errors) + len(DAYS) * np.log(s.size),
}


@pytest.mark.parametrize("method", METHODS)
def test_a_million_either_way_changes_nothing(method):
    plain = METHODS[method](Scaled())
    for unit in UNITS:
        assert METHODS[method](Scaled(**unit)) == pytest.approx(plain, rel=1e-3), unit


@pytest.mark.exhaustive
@pytest.mark.parametrize("sampler", ["adaptive", "nuts"])
def test_a_posterior_is_the_same_in_any_unit(sampler):
    def moments(s):
        priors = {"b": stats.uniform(0, 10 * s.b)}
        draws = eq.posterior(s.model, s.data, priors, s.errors, 1000, 1, sampler=sampler).draws["b"] / s.b
        return float(draws.mean()), float(draws.std())

    mean, std = moments(Scaled())
    for unit in UNITS:
        assert moments(Scaled(**unit)) == pytest.approx((mean, std), abs=0.15 * std), unit


@pytest.mark.parametrize("time", [1e-6, 1e6])
@pytest.mark.parametrize("steps", [None, 0.1])
def test_jumps_are_the_same_in_any_unit_of_time(time, steps):
    def moments(s):
        model = s.model.with_change("b", 0.5, 9 * s.time)
        return s.moments(
            eq.monte_carlo(model, s.times, samples=500, seed=1, jumps=True, dt=steps and steps * s.time)
        )

    assert moments(Scaled(time)) == pytest.approx(moments(Scaled()), rel=0.02)


def test_a_small_rate_is_found_within_ordinary_bounds():
    model = Scaled(size=1000).model
    data = eq.solve(model, DAYS)[["I"]].to_dataframe().round()
    fit = eq.fit(model.with_values({"b": 2e-7}), data, {"b": (0, 1), "g": (0, 1)}, errors=eq.errors.Poisson())
    assert fit.estimates.tolist() == pytest.approx([5e-7, 0.25], rel=1e-4)
