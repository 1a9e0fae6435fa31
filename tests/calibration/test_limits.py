"""Derivatives whose textbook formula is NaN although the solution is finite."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from epiuq.calibration.likelihoods.curve import Curve
from epiuq.engine import formula
from epiuq.errors import Normal
from epiuq.model.derivatives import jacobian_product
from scipy import optimize, stats
from scipy.integrate import solve_ivp

RATES = [
    "a/(1 + exp(10*(t - b)))",
    "a/(1 + exp(-10*(t - 100*b)))",
    "a/(1 + 10^(3*(t - b)))",
    "a/cosh(5*(t - b))^2",
    "c^a/(b^a + c^a)",
    "1/(1 + (b/c)^a)",
    "b*sqrt(c)*a",
    "a*exp(-b/c)",
    "a*(c^2 + (b*c)^2)^0.5",
]


def driven_by(rate):
    return eq.Model({"c": "1 - c/b", "e": f"{rate} - 0.01*e"}, {"a": 0.8, "b": 2.0}, {"c": 0, "e": 0})


@pytest.mark.parametrize("rate", RATES)
def test_the_sensitivity_equations_take_the_limit(rate):
    curve = Curve(driven_by(rate), ["a", "b"], np.ones(2))
    x = np.array([0.8, 2.0])
    times = np.array([1, 72.85, 210, 365])
    expected = curve._by_differences(x, times)
    assert curve._by_sensitivities(x, times) == pytest.approx(expected, rel=1e-4, abs=1e-5)


def hill_data():
    def curve(t, n, half):
        def rates(_, y):
            return [1 - 0.2 * y[0], abs(y[0]) ** n / (half**n + abs(y[0]) ** n) - 0.3 * y[1]]

        return solve_ivp(rates, (0, t[-1]), [0, 0], "DOP853", t, rtol=1e-11, atol=1e-11).y[1]

    days = np.arange(1.0, 16)
    seen = curve(days, 2.5, 2) + np.random.default_rng(1).normal(0, 0.03, 15)
    return pd.DataFrame({"e": seen}, days), optimize.curve_fit(curve, days, seen, [2.5, 2], epsfcn=1e-10)[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "adaptive", "nuts", "filter"])
def test_a_hill_exponent_from_an_empty_state(method):
    model = eq.Model({"c": "1 - 0.2*c", "e": "c^n/(K^n + c^n) - 0.3*e"}, {"n": 1, "K": 1}, {"c": 0, "e": 0})
    data, right = hill_data()
    priors = {"n": stats.uniform(0.5, 5.5), "K": stats.uniform(0.1, 4.9)}
    if method == "fit":
        assert eq.fit(model, data, {"n": (0.5, 6), "K": (0.1, 5)}).estimates.tolist() == pytest.approx(
            right, rel=1e-4
        )
        return
    model = model.with_noise({"W": {"e": 1e-4}}) if method == "filter" else model
    post = eq.posterior(
        model, data, priors, Normal(0.03), seed=1, sampler="nuts" if method == "nuts" else "adaptive"
    )
    assert post.estimates.tolist() == pytest.approx(right, rel=0.02)


def test_a_logistic_lockdown_over_a_year():
    def curve(t, tau, a, g):
        return 100 * np.exp(
            -g * t + a * (t - (np.logaddexp(0, 10 * (t - tau)) - np.logaddexp(0, -10 * tau)) / 10)
        )

    days = np.arange(2.0, 365, 4)
    seen = curve(days, 10, 0.2, 0.002) + np.random.default_rng(0).normal(0, 15, len(days))
    model = eq.Model({"x": "(a/(1 + exp(10*(t - tau))) - g)*x"}, {"tau": 12, "a": 0.1, "g": 0.01}, {"x": 100})
    fit = eq.fit(model, pd.DataFrame({"x": seen}, days), {"tau": (1, 30), "a": (0, 1), "g": (0, 0.1)})
    right, covariance = optimize.curve_fit(curve, days, seen, [10, 0.2, 0.002])
    assert fit.estimates.tolist() == pytest.approx(right, rel=1e-4)
    assert fit.standard_errors.tolist() == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-3)


@pytest.mark.slow
def test_both_filters_start_from_an_infinite_slope():
    equations = {"S": "-new", "E": "new - E/3", "I": "E/3 - I/5"}
    model = eq.Model(equations, {"b": 0.7}, {"S": 1e5, "E": 10, "I": 0}, {"new": "b*S*I^0.97/1e5"})
    noisy = model.with_noise({"W": {"E": 0.01}})
    data = eq.solve(model, np.arange(5.0, 100, 5))[["I"]].to_dataframe()
    post = eq.posterior(noisy, data, {"b": stats.uniform(0, 2)}, Normal(200), 1000, seed=1)
    assert post.estimates["b"] == pytest.approx(0.7, rel=0.005)
    noisy = model.with_parameters({"s": 0.03}).with_noise({"W": {"E": "s*E"}})
    path = eq.monte_carlo(noisy, np.arange(1.0, 60), samples=2, seed=1, dt=0.01).paths.isel(sample=0)
    fit = eq.fit_sde(noisy, path.to_dataframe()[["I"]], {"b": (0, 2)}, substeps=16)
    assert fit.estimates["b"] == pytest.approx(0.7, rel=0.05)


@pytest.mark.slow
def test_a_noisy_count_is_forecast_from_a_start_with_an_infinite_derivative():
    counts = {"seen": eq.Count("x^0.9", over=2)}
    model = eq.Model({"x": "r - 0.1*x^0.9"}, {"r": 10}, {"x": 0}, counts=counts, noise={"W": {"x": 0.1}})
    data = eq.solve(model, [2, 4, 6])[["seen"]].to_dataframe()
    post = eq.posterior(model, data, {"r": stats.norm(10, 1)}, eq.errors.Normal(1), seed=1)
    expected = eq.solve(model, [7])["seen"].item()
    assert post.predict([7], seed=1).mean["seen"].item() == pytest.approx(expected, rel=0.01)


X, Y = sp.symbols("x y")


@pytest.mark.parametrize(
    "function", [sp.sqrt(X - Y), sp.sqrt((X - Y) ** 2 + 1) * X, X / (1 + sp.exp(Y)), X * Y**2]
)
@pytest.mark.parametrize("point", [(2.0, 0.5), (1.0, 1.0)])
def test_the_jacobian_product_is_the_slope_along_a_column(function, point):
    """Along (1, 1) the root of x − y is constant, even where its two derivatives are infinite."""
    (product,) = jacobian_product((function,), (X, Y), sp.Matrix(sp.symbols("u v")))
    found = formula((product,), (X, Y), sp.symbols("u v"))(0, point, (1.0, 1.0)).item()
    along = sp.lambdify((X, Y), function)
    difference = along(*np.add(point, 2.0**-20)) - along(*np.subtract(point, 2.0**-20))
    assert found == pytest.approx(difference * 2.0**19, abs=1e-8)


@pytest.mark.parametrize("extreme", [sp.Max, sp.Min])
@pytest.mark.parametrize("point", [(2.0, 0.4), (0.5, 3.0), (0.3, 0.2), (3.0, 4.0)])
def test_an_extreme_has_the_slope_of_the_argument_that_attains_it(extreme, point):
    arguments = (X**2, 3 * Y, 1 + X / 4)
    (product,) = jacobian_product((extreme(*arguments),), (X, Y), sp.Matrix(sp.symbols("u v")))
    at_point = dict(zip((X, Y), point))
    choose = max if extreme is sp.Max else min
    attaining = choose(arguments, key=lambda argument: argument.subs(at_point))
    slope = float((attaining.diff(X) + 2 * attaining.diff(Y)).subs(at_point))
    assert formula((product,), (X, Y), sp.symbols("u v"))(0, point, (1.0, 2.0)).item() == pytest.approx(slope)
