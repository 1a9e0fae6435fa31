"""`fit(errors=)` and `log_likelihood`, against generalised linear models and direct maximisation."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.checks import collect_warnings
from epiuq.errors import Binomial, LogNormal, NegativeBinomial, Normal, Poisson
from scipy import optimize, stats

TIMES = np.arange(1.0, 21)
GROWTH = eq.Model({"x": "r*x"}, {"r": 0.2}, {"x": 5})
BOUNDS = {"r": (0, 1), "x": (0, 100)}
MEANS = 5 * np.exp(0.2 * TIMES)
DENSITIES = [
    (Normal, lambda y, m, s: stats.norm.logpdf(y, m, s)),
    (LogNormal, lambda y, m, s: stats.lognorm.logpdf(y, s, scale=m)),
    (NegativeBinomial, lambda y, m, s: stats.nbinom.logpmf(y, s, s / (s + m))),
]


def counts(seed, phi=10):
    return pd.DataFrame({"x": np.random.default_rng(seed).negative_binomial(phi, phi / (phi + MEANS))}, TIMES)


def test_poisson_errors_give_the_log_linear_model():
    y = np.random.default_rng(0).poisson(MEANS)
    design = np.column_stack([TIMES, np.ones(20)])
    beta = np.array([0.2, 1.6])
    for _ in range(20):
        information = design.T * np.exp(design @ beta) @ design
        beta += np.linalg.solve(information, design.T @ (y - np.exp(design @ beta)))
    fit = eq.fit(GROWTH, pd.DataFrame({"x": y}, TIMES), BOUNDS, errors=Poisson())
    sd = np.sqrt(np.linalg.inv(information).diagonal())
    assert fit.estimates.tolist() == pytest.approx([beta[0], np.exp(beta[1])], rel=1e-6)
    assert fit.standard_errors.tolist() == pytest.approx(sd * [1, np.exp(beta[1])], rel=1e-4)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(y, np.exp(design @ beta)).sum())
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)
    doubling = fit.summary(derived={"doubling": "log(2)/r"}).loc["doubling"]
    assert doubling["standard error"] == pytest.approx(np.log(2) * sd[0] / beta[0] ** 2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "density"), DENSITIES, ids=["normal", "lognormal", "negative binomial"])
def test_the_maximum_and_its_profile_with_an_unknown_scale(family, density):
    data = counts(1)

    def log_likelihood(r, x, s):
        return density(data["x"], x * np.exp(r * TIMES), s).sum()

    def highest(function, start):
        options = {"xatol": 1e-9, "fatol": 1e-11, "maxiter": 5000}
        return -optimize.minimize(
            lambda p: -function(*np.abs(p)), start, method="Nelder-Mead", options=options
        ).fun

    fit = eq.fit(GROWTH, data, BOUNDS | {"s": (0, 1000)}, errors=family("s"))
    assert fit.log_likelihood == pytest.approx(highest(log_likelihood, [0.2, 5, 5]), abs=1e-6)
    assert eq.log_likelihood(fit.model, data, family("s")) == pytest.approx(log_likelihood(*fit.estimates))
    for end in fit.profile_interval("r"):
        fixed = highest(lambda x, s, r=end: log_likelihood(r, x, s), fit.estimates[["x", "s"]])
        assert 2 * (fit.log_likelihood - fixed) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-3)


def test_least_squares_has_the_likelihood_of_normal_errors():
    plain = eq.fit(GROWTH, counts(1), BOUNDS)
    normal = eq.fit(GROWTH, counts(1), BOUNDS | {"s": (0, 1000)}, errors=Normal("s"))
    assert [plain.log_likelihood, plain.aic] == pytest.approx([normal.log_likelihood, normal.aic])


@pytest.mark.exhaustive
def test_intervals_and_predictions_cover_the_truth():
    covered = []
    for seed in range(100):
        with collect_warnings():  # phi is on its bound now and then
            fit = eq.fit(
                GROWTH, counts(seed), BOUNDS | {"phi": (0.1, 1e3)}, errors=NegativeBinomial("phi"), starts=2
            )
            forecast = fit.predict(TIMES[::4])
        rate = fit.summary().loc["r"]
        covered.append(
            [rate["lower"] < 0.2 < rate["upper"], forecast.score(counts(seed + 500)[::4])["coverage"].item()]
        )
    assert np.mean(covered, axis=0) == pytest.approx([0.94, 0.94], abs=0.05)


@pytest.mark.slow
def test_binomial_errors_give_the_catalytic_model():
    model = eq.Model({"S": "-force*S"}, {"force": 0.1}, {"S": 1}).with_outputs({"positive": "1 - S"})
    tested = np.array([50, 80, 0, 120, 40])
    ages = np.array([2.0, 5, 8, 15, 30])
    positive = np.random.default_rng(0).binomial(tested, -np.expm1(-0.08 * ages))
    data = pd.DataFrame({"positive": positive, "tested": tested}, ages)
    grid = np.linspace(0.01, 0.2, 20_001)
    curve = stats.binom.logpmf(positive, tested, -np.expm1(-np.outer(grid, ages))).sum(axis=1)
    fit = eq.fit(model, data, {"force": (0, 1)}, errors=Binomial("tested"))
    assert [fit.estimates["force"], fit.log_likelihood] == pytest.approx(
        [grid[curve.argmax()], curve.max()], rel=2e-4
    )
    for sampler in ("adaptive", "nuts"):
        post = eq.posterior(
            model, data, {"force": stats.uniform()}, Binomial("tested"), seed=1, sampler=sampler
        )
        assert post.estimates["force"] == pytest.approx(np.average(grid, weights=np.exp(curve)), rel=0.01)
    assert post.predict(ages).mean["positive"].values == pytest.approx(positive, abs=8)
    with pytest.raises(eq.InputError, match="out of 20 trials"):
        eq.log_likelihood(model, data[["positive"]], Binomial(20))
    with pytest.raises(eq.InputError, match="whole number"):
        Binomial(7.5)


def test_the_likelihood_with_noise_is_the_filters():
    walk = eq.Model({"x": "a"}, {"a": 0, "s": 1}, {"x": 0}, noise={"W": {"x": "s"}}, signed=["x"])
    steps = np.random.default_rng(0).normal(0.5, 2, 20)
    fit = eq.fit(
        walk, pd.DataFrame({"x": steps.cumsum()}, TIMES), {"a": (-5, 5), "s": (0, 9)}, errors=Normal(1e-4)
    )
    assert fit.estimates.tolist() == pytest.approx([steps.mean(), steps.std()], rel=1e-4)
    assert fit.standard_errors.tolist() == pytest.approx(steps.std() / np.sqrt([20, 40]), rel=0.01)
    assert fit.predict([21]).mean["x"].item() == pytest.approx(steps.sum() + steps.mean(), abs=0.1)


def test_doubtful_fits_warn():
    with pytest.warns(eq.TrustWarning, match="overdispersed"):
        eq.fit(GROWTH, counts(0, phi=3), BOUNDS, errors=Poisson())
    with pytest.warns(eq.TrustWarning, match="phi is on a bound"):
        eq.fit(
            GROWTH,
            pd.DataFrame({"x": MEANS.round()}, TIMES),
            BOUNDS | {"phi": (0.1, 1e3)},
            errors=NegativeBinomial("phi"),
        )
    product = eq.Model({"x": "a*b*x"}, {"a": 1, "b": 0.2}, {"x": 5})
    with pytest.warns(eq.TrustWarning, match="separate a, b"):
        eq.fit(product, counts(0), {"a": (0.1, 2), "b": (0.1, 2)}, errors=NegativeBinomial(10))
    with pytest.warns(eq.TrustWarning, match="impossible"):
        assert eq.log_likelihood(GROWTH.with_values({"x": 0}), counts(0), Poisson()) == -np.inf
    with pytest.raises(eq.InputError, match="unknown symbol 'phi'"):
        eq.log_likelihood(GROWTH, counts(0), NegativeBinomial("phi"))


@pytest.mark.parametrize("errors", [None, LogNormal(0.02)], ids=["least squares", "likelihood"])
def test_rates_that_span_decades_are_found(errors):
    truth = {"a": 3e-3, "b": 40.0, "c": 0.2}
    model = eq.Model(
        {"x": "-a*x", "y": "1e4*a*x - b*y", "z": "b*y/200 - c*z"},
        dict.fromkeys(truth, 1),
        {"x": 1, "y": 0, "z": 0},
    )
    data = eq.solve(model.with_values(truth), np.geomspace(0.01, 500, 15)).to_dataframe()
    fit = eq.fit(model, data, dict.fromkeys(truth, (1e-5, 1e5)), errors=errors)
    assert fit.estimates.to_dict() == pytest.approx(truth, rel=1e-5)
