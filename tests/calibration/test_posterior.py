import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.calibration.results.density import bandwidth, density_at
from epiuq.calibration.samplers.priors import log_prior, prior_table
from epiuq.errors import LogNormal, NegativeBinomial, Normal, Poisson
from scipy import stats

LEVEL = eq.Model({"x": 0}, {}, {"x": 1}, signed=["x"])
COUNTS = pd.DataFrame({"x": [4, 9, 6, 5, 12, 7, 3, 8]}, np.arange(1, 9))
Y = COUNTS["x"].to_numpy()


def assert_marginal(post, name, exact):
    row = post.summary().loc[name]
    assert row["mean"] == pytest.approx(exact.mean(), abs=4 * row["mcse"])
    assert stats.kstest(post.draws[name].values.ravel(), exact.cdf).statistic < 2 / np.sqrt(row["ess_bulk"])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["adaptive", "metropolis"])
def test_normal_mean_is_conjugate(sampler):
    post = eq.posterior(LEVEL, COUNTS, {"x": stats.norm(5, 1)}, {"x": Normal(2)}, seed=1, sampler=sampler)
    exact = stats.norm((5 + Y.sum() / 4) / 3, 3**-0.5)
    assert_marginal(post, "x", exact)
    assert post.draws["x"].dims == ("chain", "draw") and post.draws["x"].shape == (4, 5000)
    assert post.savage_dickey("x", 5.5) == pytest.approx(exact.pdf(5.5) / stats.norm(5, 1).pdf(5.5), rel=0.07)
    assert post.bic == pytest.approx(np.log(8) - 2 * stats.norm(Y.mean(), 2).logpdf(Y).sum(), abs=1e-3)
    assert post.predict([3]).std["x"].item() == pytest.approx(np.sqrt(4 + 1 / 3), rel=0.03)
    assert post.predict([3], observation_error=False).std["x"].item() == pytest.approx(exact.std(), rel=0.05)
    with pytest.warns(eq.TrustWarning, match="upper bound"):
        assert post.savage_dickey("x", 2) > exact.pdf(2) / stats.norm(5, 1).pdf(2)


def test_unknown_variance_is_inverse_gamma():
    post = eq.posterior(
        LEVEL.with_values({"x": 6}), COUNTS, {"v": stats.invgamma(3, scale=2)}, Normal(variance="v"), seed=1
    )
    assert_marginal(post, "v", stats.invgamma(3 + 4, scale=2 + ((Y - 6) ** 2).sum() / 2))


def test_poisson_rate_is_gamma_and_predicts_negative_binomial():
    post = eq.posterior(LEVEL, COUNTS, {"x": stats.gamma(2)}, Poisson(), seed=1)
    assert_marginal(post, "x", stats.gamma(2 + Y.sum(), scale=1 / 9))
    assert post.predict([9]).std["x"].item() == pytest.approx(stats.nbinom(2 + Y.sum(), 0.9).std(), rel=0.03)


@pytest.mark.parametrize(
    ("error", "law"),
    [
        (Normal("x/4"), lambda m: stats.norm(m, m / 4)),
        (LogNormal(0.4), lambda m: stats.lognorm(0.4, scale=m)),
        (NegativeBinomial(3.5), lambda m: stats.nbinom(3.5, 3.5 / (3.5 + m))),
    ],
    ids=["normal", "lognormal", "negative binomial"],
)
def test_error_models_are_scipys_distributions(error, law):
    post = eq.posterior(LEVEL, COUNTS, {"x": stats.uniform(6.9, 0.01)}, error, draws=500, seed=1)
    at = law(post.draws["x"].values[0, 0])
    assert post.log_likelihood.values[0, 0] == pytest.approx(
        (at.logpdf if hasattr(at, "pdf") else at.logpmf)(Y).sum()
    )
    forecast = post.predict([1], samples=40_000)
    assert [forecast.mean["x"].item(), forecast.std["x"].item()] == pytest.approx(
        [at.mean(), at.std()], rel=0.02
    )


def test_known_errors_come_from_a_column():
    data = COUNTS.assign(se=np.linspace(0.5, 4, 8))
    weights = data["se"] ** -2
    post = eq.posterior(LEVEL, data, {"x": stats.uniform(-50, 100)}, Normal("se"), seed=1)
    assert_marginal(post, "x", stats.norm(weights @ Y / weights.sum(), weights.sum() ** -0.5))


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(3, 1e-4),
        stats.beta(0.5, 2),
        stats.cauchy(),
        stats.invgamma(0.01),
        stats.lognorm(2),
        stats.triang(0.3),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_tabulated_priors_are_exact_enough(prior):
    table = prior_table([prior])
    for x in prior.ppf([1e-6, 0.01, 0.3, 0.5, 0.77, 0.999]):
        assert log_prior(table, np.array([x]), np.zeros(1)) == pytest.approx(prior.logpdf(x), abs=1e-3)


@pytest.mark.parametrize(
    "law", [stats.expon(), stats.halfnorm(), stats.truncnorm(-1, 9, loc=1)], ids=range(3)
)
def test_density_at_a_boundary(law):
    draws = law.rvs(20_000, random_state=1)
    assert density_at(draws, 0, (0, np.inf), bandwidth(draws, 20_000)) == pytest.approx(
        law.pdf(1e-12), rel=0.08
    )


def assert_recovers(model, data, priors, errors, truth, seed=1):
    post = eq.posterior(model, data, priors, errors, seed=seed)
    truth = pd.Series(truth)
    assert post.converged and ((post.estimates - truth) / post.standard_errors).abs().max() < 4
    return post


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_defaults_converge_on_predator_and_prey(seed):
    truth = {"a": 0.55, "b": 0.028, "c": 0.8, "d": 0.024, "u": 33, "v": 6, "s_u": 0.25, "s_v": 0.15}
    model = eq.Model({"u": "a*u - b*u*v", "v": "d*u*v - c*v"}, dict.fromkeys("abcd", 1), {"u": 1, "v": 1})
    exact = eq.solve(model.with_values({k: truth[k] for k in "abcduv"}), np.arange(31)).to_dataframe()
    data = exact * np.random.default_rng(seed).lognormal(0, [0.25, 0.15], (31, 2))
    priors = dict.fromkeys("ac", stats.uniform(0, 3)) | dict.fromkeys("bd", stats.halfnorm(0, 0.1))
    priors |= dict.fromkeys("uv", stats.lognorm(1, scale=10)) | dict.fromkeys(["s_u", "s_v"], stats.expon())
    assert_recovers(model, data, priors, {"u": LogNormal("s_u"), "v": LogNormal("s_v")}, truth, seed)


@pytest.mark.slow
def test_defaults_converge_on_fitzhugh_nagumo():
    truth = {"a": 0.2, "b": 0.2, "c": 3.0}
    model = eq.Model(
        {"V": "c*(V - V^3/3 + R)", "R": "-(V - a + b*R)/c"}, truth, {"V": -1, "R": 1}, signed=["V", "R"]
    )
    data = eq.solve(model, np.linspace(0, 30, 90)).to_dataframe() + np.random.default_rng(1).normal(
        0, 0.3, (90, 2)
    )
    priors = {"a": stats.uniform(0, 2), "b": stats.uniform(0, 2), "c": stats.uniform(0.5, 8)}
    assert_recovers(model, data, priors, Normal(0.3), truth)


@pytest.mark.exhaustive
@pytest.mark.long
def test_defaults_converge_on_a_seasonal_epidemic_with_ten_unknowns():
    truth = {
        "beta": 0.9,
        "swing": 0.25,
        "phase": 1.0,
        "sigma": 0.5,
        "gamma": 0.4,
        "wane": 0.02,
        "seen": 0.3,
        "E": 40,
    }
    model = eq.Model(
        {"S": "wane*(1e5 - S - E - I) - new", "E": "new - sigma*E", "I": "sigma*E - gamma*I"},
        {name: value for name, value in truth.items() if name != "E"},
        {"S": 9e4, "E": 40, "I": 10},
        definitions={"new": "beta*(1 + swing*sin(2*pi*t/52 + phase))*S*I/1e5"},
        outputs={"cases": "seen*sigma*E"},
    )
    rng, exact = np.random.default_rng(1), eq.solve(model, np.arange(2, 157, 2)).to_dataframe()
    cases = rng.negative_binomial(20, 20 / (20 + exact["cases"]))
    data = pd.DataFrame({"cases": cases, "I": exact["I"] * rng.lognormal(0, 0.2, len(exact))})
    priors = dict.fromkeys(["beta", "sigma", "gamma"], stats.lognorm(0.7, scale=0.6))
    priors |= {
        "swing": stats.uniform(),
        "phase": stats.uniform(-2, 6),
        "wane": stats.expon(0, 0.05),
        "seen": stats.beta(2, 2),
    }
    priors |= {"E": stats.lognorm(1.5, scale=20), "phi": stats.expon(0, 30), "s": stats.halfnorm()}
    assert_recovers(model, data, priors, {"cases": NegativeBinomial("phi"), "I": LogNormal("s")}, truth)


def test_defaults_converge_on_a_curved_ridge():
    model = eq.Model({"x": "a*b"}, {"a": 1, "b": 1}, {"x": 0})
    data = pd.DataFrame({"x": [1.01, 1.98, 3.0, 4.02]}, [1, 2, 3, 4])
    post = eq.posterior(model, data, dict.fromkeys("ab", stats.uniform(0, 10)), Normal(0.02), seed=1)
    assert_marginal(post, "a", stats.loguniform(0.1, 10))


@pytest.mark.slow
def test_poor_chains_and_second_modes_warn():
    with pytest.warns(eq.TrustWarning, match="not converged"):
        short = eq.posterior(LEVEL, COUNTS, {"x": stats.norm(5, 1)}, Normal(2), draws=30, seed=1)
    with pytest.warns(eq.TrustWarning, match="rests on chains"):
        short.predict([1])
    mirrored = eq.Model({"x": 0}, {"a": 1}, {"x": "a^2"})
    with pytest.warns(eq.TrustWarning, match="several modes"):
        eq.posterior(mirrored, COUNTS, {"a": stats.norm(0, 3)}, Normal(0.1), draws=500, thin=2, seed=1)


def test_the_seed_alone_decides_the_draws(monkeypatch):
    def run(threads):
        monkeypatch.setenv("EPIUQ_THREADS", threads)
        return eq.posterior(LEVEL, COUNTS, {"x": stats.gamma(2)}, Poisson(), seed=4).draws

    assert run("1").equals(run("3"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"errors": Normal("sigma")}, "unknown symbol 'sigma'"),
        ({"errors": {"y": Normal(1)}}, "unknown observed series"),
        ({"errors": {}}, "errors does not"),
        ({"errors": {"x": 2.0}}, "error models"),
        ({"data": COUNTS / 2, "errors": Poisson()}, "whole numbers.*4.5 at time 2"),
        ({"priors": {"z": stats.norm()}}, "unknown name in priors"),
        ({"errors": Normal("-1")}, "impossible"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        eq.posterior(
            LEVEL, **{"data": COUNTS, "priors": {"x": stats.norm(5, 1)}, "errors": Normal(1)} | changes
        )
