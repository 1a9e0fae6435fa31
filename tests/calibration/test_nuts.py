"""The No-U-Turn sampler, and what both samplers must do."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.checks import collect_warnings
from epiuq.errors import LogNormal, NegativeBinomial, Normal, Poisson
from internals import log_posterior
from scipy import stats

LOGISTIC = eq.Model({"x": "r*x*(1 - x/K)"}, {"r": 1, "K": 50, "s": 1}, {"x": 5})


@pytest.mark.parametrize(
    "error", [Normal("s*sqrt(x)"), LogNormal("s"), Poisson(), NegativeBinomial("10*s")], ids=repr
)
@pytest.mark.parametrize(
    "model", [LOGISTIC, LOGISTIC.perturb("r", 0.05), LOGISTIC.with_change("r", 0.5, 2)], ids=range(3)
)
def test_the_gradient_is_that_of_the_density(model, error):
    priors = {"r": stats.uniform(0, 3), "K": stats.gamma(8, scale=6), "x": stats.weibull_max(2, 12, 8)}
    priors |= {name: stats.norm(1.5, 1) for name in ("s", "r_start") if name in model.parameters}
    priors = {name: prior for name, prior in priors.items() if name != "s" or "s" in str(error.scale)}
    data = pd.DataFrame({"x": [11.0, 25, 40, 52]}, [1.0, 2.2, 4, 8])
    density = log_posterior(model, data, priors, {"x": error})
    position = density.transform.unconstrain(np.array([1.1, 47, 4, 0.7, 1.5])[: len(priors)])
    differences = [
        density(position + step)[0] - density(position - step)[0] for step in 1e-3 * np.eye(len(priors))
    ]
    assert density(position)[1] == pytest.approx(np.array(differences) / 2e-3, rel=0.02, abs=0.02)


def test_the_gradient_with_counts_tables_and_more_unknowns_than_one_vector_holds():
    rates = {f"b{k}": 0.3 + 0.02 * k for k in range(10)}
    model = eq.Model(
        {"x": "weekly*contact*x*(1 - x/500)"},
        rates,
        {"x": 5},
        {"weekly": " else ".join(f"b{k} if t < {k + 1}" for k in range(9)) + " else b9"},
        counts={"new": eq.Count("weekly*x", over=1.5)},
        tables={"contact": eq.Table(pd.Series([1, 0.6, 1.2], [0, 3.3, 7]), "linear")},
    )
    priors = dict.fromkeys([*rates, "x"], stats.lognorm(2))
    data = pd.DataFrame({"new": np.arange(3.0, 13) ** 2 // 3, "w": np.linspace(1, 2, 10)}, np.arange(1.0, 11))
    density = log_posterior(model, data, priors, {"new": Normal("w*sqrt(new)")})
    position = np.log([*rates.values(), 5])
    differences = [density(position + h)[0] - density(position - h)[0] for h in 1e-3 * np.eye(len(priors))]
    assert density.surface.differentiable.has_gradient
    assert density(position)[1] == pytest.approx(np.array(differences) / 2e-3, rel=0.01, abs=0.01)


@pytest.mark.slow
@pytest.mark.lowest
def test_a_conjugate_posterior_whatever_the_threads(monkeypatch):
    level = eq.Model({"x": 0}, {}, {"x": 1})
    data = pd.DataFrame({"x": [4, 9, 6, 5, 12, 7, 3, 8]}, np.arange(1, 9))

    def run(threads):
        monkeypatch.setenv("EPIUQ_THREADS", threads)
        return eq.posterior(level, data, {"x": stats.gamma(2)}, Poisson(), seed=1, sampler="nuts")

    post = run("1")
    assert post.draws["x"].shape == (4, 1000) and post.divergences == 0 and post.draws.equals(run("3").draws)
    distance = stats.kstest(post.draws["x"].values.ravel(), stats.gamma(56, scale=1 / 9).cdf).statistic
    assert distance < 2 / np.sqrt(post.summary()["ess_bulk"]["x"])


@pytest.mark.exhaustive
@pytest.mark.parametrize("sampler", ["adaptive", "nuts"])
def test_simulation_based_calibration(sampler):
    """Ranks of the truth among the draws are uniform, unless the error model is wrong."""
    times = [1, 2, 4, 8]
    priors = {"r": stats.lognorm(0.4), "K": stats.gamma(8, scale=6)}
    rng = np.random.default_rng(1)

    def uniformity(assumed, runs):
        ranks = []
        for seed in range(runs):
            truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
            data = eq.solve(LOGISTIC.with_values(truth), times).to_dataframe() * rng.lognormal(0, 0.2, (4, 1))
            with collect_warnings():  # the chains are short, since only a rank is wanted
                post = eq.posterior(
                    LOGISTIC, data, priors, LogNormal(assumed), 200, seed, chains=1, sampler=sampler
                )
            ranks.append([float((post.draws[name] < value).mean()) for name, value in truth.items()])
        return [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]

    assert min(uniformity(0.2, 50)) > 0.005
    assert max(uniformity(0.03, 30)) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["adaptive", "nuts"])
def test_stiff_values_stay_in_the_posterior(sampler):
    """The data say only that k is large, so its upper range is as in the prior."""
    model = eq.Model({"x": "10^log_k*(y - x)", "y": "-0.1*y"}, {"log_k": 0}, {"x": 0, "y": 1})
    data = pd.DataFrame({"x": np.exp([-1, -2, -3])}, [10, 20, 30])
    post = eq.posterior(model, data, {"log_k": stats.uniform(2, 6)}, Normal(0.05), 500, 1, sampler=sampler)
    assert (post.draws["log_k"] > 6).mean() == pytest.approx(1 / 3, abs=0.06)


@pytest.mark.slow
def test_divergences_are_reported():
    cliff = eq.Model({"x": 0}, {"a": 0}, {"x": "1 + 100*max(a, 0)^0.1"})
    data = pd.DataFrame({"x": [1.0, 1.0]}, [1, 2])
    with collect_warnings() as notes:
        post = eq.posterior(cliff, data, {"a": stats.norm()}, Normal(0.1), 200, 1, sampler="nuts")
    assert post.divergences > 0 and f"{post.divergences:,} of 800 draws had divergences" in str(notes)


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*had divergences")  # whether one occurs depends on the processor
def test_a_rate_for_each_of_twenty_weeks():
    rng = np.random.default_rng(1)
    truth = {f"b{week}": 0.27 + 0.1 * np.cos(week / 3) for week in range(20)} | {
        "rho": 0.4,
        "gamma": 0.2,
        "I0": 100,
    }
    model = eq.Model(
        {"S": "-new", "E": "new - E/3", "I": "E/3 - gamma*I"},
        truth,
        {"S": 1e7, "E": "I0", "I": "I0"},
        {
            "beta": " else ".join(f"b{k} if t < {7 * k + 7}" for k in range(19)) + " else b19",
            "new": "beta*S*I/1e7",
        },
        counts={"cases": eq.Count("rho*E/3", over=1)},
    )
    expected = eq.solve(model, np.arange(1, 141))["cases"].to_pandas()
    data = pd.DataFrame({"cases": rng.negative_binomial(30, 30 / (30 + expected))}, expected.index)
    priors = {f"b{week}": stats.lognorm(0.5, scale=0.3) for week in range(20)}
    priors |= {
        "rho": stats.beta(8, 12),
        "gamma": stats.lognorm(0.1, scale=0.2),
        "I0": stats.lognorm(1, scale=100),
    }
    priors |= {"phi": stats.lognorm(1, scale=20)}
    post = eq.posterior(model, data, priors, NegativeBinomial("phi"), 500, seed=1, sampler="nuts")
    assert post.divergences <= 4 and post.summary()["r_hat"].max() < 1.01
    assert ((post.estimates - pd.Series(truth | {"phi": 30})) / post.standard_errors).abs().max() < 3.5
