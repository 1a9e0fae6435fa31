"""The particle filter and its sampler, against the master equation."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.checks import collect_warnings
from epiuq.errors import NegativeBinomial, Normal, Poisson
from scipy import linalg, stats

SIZE = 15
INFECTED = np.arange(SIZE + 1)
SIS = eq.Model.from_flows(
    [eq.Flow("S", "I", f"beta*S*I/{SIZE}"), eq.Flow("I", "S", "I")], {"beta": 2}, {"S": SIZE - 4, "I": 4}
)
DATA = pd.DataFrame({"I": [6, 9, 5, 8, 11]}, [1, 2, 3.5, 4, 6])


def transition(beta, span):
    generator = np.diag((beta * (SIZE - INFECTED) * INFECTED / SIZE)[:-1], 1) + np.diag(INFECTED[1:], -1)
    return linalg.expm(span * (generator - np.diag(generator.sum(axis=1))))


def master_equation(beta, data=DATA):
    """The probability of the data together with each last state."""
    joint = np.eye(SIZE + 1)[4]
    for span, y in zip(np.diff(data.index, prepend=0), data["I"]):
        joint = joint @ transition(beta, span) * stats.poisson.pmf(y, INFECTED)
    return joint


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.005])
def test_the_estimate_is_the_likelihood_of_the_master_equation(dt):
    estimate = eq.log_likelihood(SIS, DATA, Poisson(), jumps=True, dt=dt, particles=20_000, seed=1)
    assert estimate == pytest.approx(np.log(master_equation(2).sum()), abs=0.04)


def test_overlapping_counts_of_events_are_filtered_exactly():
    counts = {"seen": eq.Count.of_flow(None, "x", over=2, fraction=0.5)}
    model = eq.Model.from_flows([eq.Flow(None, "x", 3)], {}, {"x": 0}, counts=counts)
    data = pd.DataFrame({"seen": [1, 4, 2]}, [1, 2, 3])
    a, b, c = np.ogrid[:30, :30, :30]
    prior = stats.poisson.pmf(a, 3) * stats.poisson.pmf(b, 3) * stats.poisson.pmf(c, 3)
    exact = (
        prior
        * stats.poisson.pmf(1, a / 2)
        * stats.poisson.pmf(4, (a + b) / 2)
        * stats.poisson.pmf(2, (b + c) / 2)
    ).sum()
    assert eq.log_likelihood(model, data, Poisson(), jumps=True, particles=50_000, seed=1) == pytest.approx(
        np.log(exact), abs=0.02
    )


@pytest.mark.exhaustive
def test_the_posterior_and_its_forecast_are_those_of_the_master_equation(tmp_path):
    prior = stats.gamma(4, scale=0.6)
    post = eq.posterior(SIS, DATA, {"beta": prior}, Poisson(), seed=1, jumps=True)
    grid = np.linspace(0.02, 9, 300)
    joint = np.array([prior.pdf(beta) * master_equation(beta) for beta in grid])
    joint /= joint.sum()
    mean = joint.sum(axis=1) @ grid
    assert post.estimates["beta"] == pytest.approx(mean, abs=4 * post.summary()["mcse"]["beta"])
    assert post.standard_errors["beta"] == pytest.approx(
        np.sqrt(joint.sum(axis=1) @ (grid - mean) ** 2), rel=0.08
    )
    for factor in (1, 0.2):
        ahead = sum(own @ transition(factor * beta, 0.5) for own, beta in zip(joint, grid))
        forecast = post.predict(
            [6, 6.5], observation_error=False, model=post.model.with_change("beta", factor, 6)
        )
        assert forecast.mean["I"].values == pytest.approx(
            [joint.sum(axis=0) @ INFECTED, ahead @ INFECTED], rel=0.025
        )
    post.to_netcdf(tmp_path / "post.nc")


@pytest.mark.exhaustive
def test_simulation_based_calibration():
    """Ranks of the truth among the draws are uniform, unless the error model is wrong."""
    model = eq.Model.from_flows([eq.Flow("x", None, "k*x")], {"k": 1}, {"x": 30})
    prior = stats.lognorm(0.5, scale=0.5)
    rng = np.random.default_rng(1)

    def ranks(scale, runs):
        for seed in range(runs):
            k = prior.rvs(random_state=rng)
            first = rng.binomial(30, np.exp(-k))
            data = pd.DataFrame(
                {"x": scale * rng.normal([first, rng.binomial(first, np.exp(-k))], 2)}, [1, 2]
            )
            with collect_warnings():  # the chains are short, since only a rank is wanted
                post = eq.posterior(
                    model, data, {"k": prior}, Normal(2), 100, seed, chains=1, thin=6, jumps=True, dt=1
                )
            yield float((post.draws["k"] < k).mean())

    assert stats.kstest(list(ranks(1, 40)), "uniform").pvalue > 0.005
    assert stats.kstest(list(ranks(1.6, 12)), "uniform").pvalue < 0.005


def test_a_collapse_names_the_observation():
    data = pd.DataFrame({"I": [6, 9, 40, 8]}, [1, 2, 3, 4])
    with pytest.warns(eq.TrustWarning, match="collapses at I = 40 at time 3"):
        eq.log_likelihood(SIS, data, Normal(1), jumps=True, particles=200, seed=1)
    with pytest.raises(eq.InputError, match="no particle can give I = 6 at time 1"):
        eq.posterior(SIS.with_values({"I": 0}), data, {"beta": stats.expon()}, Poisson(), seed=1, jumps=True)


def test_the_kalman_filter_points_here_and_options_are_checked():
    with pytest.warns(eq.TrustWarning, match="jumps=True"):
        eq.log_likelihood(SIS.with_demographic_noise(), DATA, NegativeBinomial(5))
    with pytest.raises(eq.InputError, match="pass jumps=True"):
        eq.log_likelihood(SIS, DATA, Poisson(), particles=100)
    with pytest.raises(eq.InputError, match="NUTS"):
        eq.posterior(SIS, DATA, {"beta": stats.expon()}, Poisson(), jumps=True, sampler="nuts")


@pytest.mark.slow
def test_measles_in_consett_has_the_log_likelihood_that_pomp_gives():
    model = eq.load_model("consett_measles")
    data = eq.read_table(eq.bundled("data", "outbreaks", "consett_measles.csv"))
    options = {"jumps": True, "dt": 1 / 7, "particles": 20_000}
    estimates = [
        eq.log_likelihood(model, data, eq.errors.NegativeBinomial(10), seed=seed, **options)
        for seed in range(10)
    ]
    assert np.log(np.exp(estimates).mean()) == pytest.approx(-104.27, abs=0.15)
