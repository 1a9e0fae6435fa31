import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.cli import main
from epiuq.results.scores import LEVELS, crps
from epiuq.survey.baselines import METHODS
from epiuq.survey.compartments import INITIAL_SD, PRIORS
from scipy import integrate, special, stats

SPAIN = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
STEADY = pd.DataFrame(
    {"overweight": [0.35, 0.36, 0.355, 0.362], "obese": [0.14, 0.15, 0.152, 0.16]}, [2010, 2013, 2016, 2019]
)


@pytest.fixture(scope="module")
def steady():
    return eq.forecast_prevalence(STEADY, [2019, 2022, 2030], seed=1)


def test_the_model_is_the_papers_three_compartments():
    model = eq.load_model("prevalence")
    point = {"w": 0.3, "q": -0.8, "b": 0.03, "g": 0.01, **model.parameters}
    for share, flows in {
        "overweight": "beta*normal*excess - (rho + gamma)*overweight + epsilon*obese",
        "obese": "gamma*overweight - epsilon*obese",
    }.items():
        slope = sum(model.expression(share).diff(x) * model.expression(model.equations[x]) for x in "wq")
        assert float(slope.subs(point)) == pytest.approx(float(model.expression(flows).subs(point)))


@pytest.mark.slow
def test_intervals_cover_surveys_drawn_from_the_compartment_model():
    rng, years, ranks = np.random.default_rng(1), np.arange(0, 24, 3), []
    for seed in range(12):
        drawn = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
        size = round(drawn.pop("kappa") ** -2)
        trends = {"b": rng.normal(0.02, INITIAL_SD["b"]), "g": rng.normal(0, INITIAL_SD["g"])}
        path = eq.monte_carlo(
            eq.load_model("prevalence").with_values(drawn | trends), years, samples=2, seed=seed
        ).paths
        shares = path[["overweight", "obese", "normal"]].isel(sample=0).to_dataarray().values.T
        survey = pd.DataFrame(
            rng.multinomial(size, shares)[:, :2] / size, 2000 + years, ["overweight", "obese"]
        )
        paths = eq.forecast_prevalence(survey.iloc[:5], [2021], seed, samples=1000).paths
        ranks += [(paths[name] < survey.loc[2021, name]).mean().item() for name in survey]
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert 0.6 < np.std(special.ndtri(np.clip(ranks, 1e-3, 1 - 1e-3))) < 1.4


@pytest.mark.parametrize(
    "shares",
    [
        ([0.04, 0.05, 0.07, 0.09], [0, 0.002, 0.004, 0.008]),
        ([0.3, 0.29, 0.28, 0.27], [0.5, 0.55, 0.6, 0.64]),
        ([0.4] * 4, [0.2] * 4),
    ],
    ids=["rare", "common", "constant"],
)
def test_forecasts_stay_valid_shares(shares):
    survey = pd.DataFrame(dict(zip(STEADY, shares)), STEADY.index)
    paths = eq.forecast_prevalence(survey, [2020, 2060], seed=1).paths.to_dataarray()
    assert paths.min() >= 0 and paths.sum("variable").max() <= 1


def test_survey_error_widens_the_forecast(steady):
    truth = eq.forecast_prevalence(STEADY, [2022], seed=1, observation_error=False)
    small = eq.forecast_prevalence(STEADY.assign(sample_size=400), [2022], seed=1)
    widths = [forecast.std["obese"].sel(time=2022).item() for forecast in (truth, steady, small)]
    assert widths == sorted(widths) and widths[2] > (0.16 * 0.84 / 400) ** 0.5


@pytest.mark.slow
def test_the_short_chains_of_a_scenario_agree_with_the_usual_ones(steady):
    short = steady.posterior
    usual = eq.posterior(short.model, short.data, short.priors, short.errors, seed=2, initial_sd=INITIAL_SD)
    error = np.hypot(short.summary()["mcse"], usual.summary()["mcse"])
    assert short.converged and (abs(short.estimates - usual.estimates) < 4 * error).all()


@pytest.mark.slow
def test_a_scenario_is_the_change_in_the_papers_equations(steady):
    with pytest.warns(eq.TrustWarning, match="cannot identify epsilon"):
        change = steady.scenario("epsilon", 10, 2022)
    assert (change.std.sel(time=[2019, 2022]).to_dataarray() == 0).all() and "not a causal" in repr(change)
    model = steady.posterior.model
    last = steady.posterior.predict([16], observation_error=False).mean.isel(time=0)
    point = {state: last[state].item() for state in model.states} | dict(model.parameters)
    beta, gamma, rho, epsilon = (
        float(model.expression(r).subs(point)) for r in ("beta", "gamma", "rho", "epsilon")
    )

    def obese(epsilon):
        def rate(t, x):
            S, O = x
            return beta * (1 - S - O) * (S + O) - (rho + gamma) * S + epsilon * O, gamma * S - epsilon * O

        return integrate.solve_ivp(rate, (0, 8), [0.365, 0.17], rtol=1e-9).y[1, -1]

    assert change.mean["obese"][-1] == pytest.approx(obese(1.1 * epsilon) - obese(epsilon), rel=0.1)
    with pytest.warns(eq.TrustWarning):
        assert (steady.scenario("beta", -20, 2019).quantile(1)["overweight"][1:] < 0).all()


@pytest.mark.parametrize(
    ("survey", "years", "message"),
    [
        (STEADY.iloc[:3], [2030], "at least 4 waves"),
        (STEADY * 100, [2030], "fractions"),
        (STEADY.reset_index(drop=True), [2030], "calendar year"),
        (STEADY, [11], "years must lie between"),
        (STEADY[["overweight"]], [2030], "columns overweight and obese"),
    ],
)
def test_a_survey_that_cannot_be_used_is_refused(survey, years, message):
    with pytest.raises(ValueError, match=message):
        eq.forecast_prevalence(survey, years)


@pytest.mark.parametrize("z", [0, 0.7, -3])
def test_crps_is_that_of_the_normal_in_closed_form(z):
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert crps(stats.norm.ppf(LEVELS)[:, None], np.array([z])) == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_the_linear_trend_has_its_nominal_coverage():
    rng, years = np.random.default_rng(1), np.arange(2000, 2007)
    surveys = {
        str(i): pd.DataFrame(0.2 + rng.normal(0, 0.01, (7, 2)), years, STEADY.columns) for i in range(400)
    }
    assert eq.backtest(surveys, 1, methods=["linear trend"])["coverage"].item() == pytest.approx(
        0.95, abs=0.025
    )


@pytest.mark.slow
def test_a_backtest_cannot_see_what_it_holds_out():
    altered = SPAIN.copy()
    altered.loc[2020:] = 0.3
    first, second = (eq.backtest(survey, 2, detail=True) for survey in (SPAIN, altered))
    assert list(first["method"].unique()) == list(METHODS) and first["crps"].notna().all()
    assert first[["lower", "median", "upper"]].equals(second[["lower", "median", "upper"]])
    assert not first["crps"].equals(second["crps"])


def test_the_backtest_command_takes_every_region_that_is_long_enough(tmp_path, capsys):
    regions = pd.concat({"A": SPAIN, "B": SPAIN / 2, "C": STEADY}, names=["region", "year"])
    regions.rename(columns={"overweight": "pre-obese"}).to_csv(path := tmp_path / "all.csv")
    with pytest.warns(eq.TrustWarning, match="1 series of 3 cannot be tested: 'C'"):
        expected = eq.backtest(eq.read_surveys(path), methods=["last value"])
    assert expected["series"].item() == 2
    assert main(["backtest", str(path), "--region", "A", "--holdout", "2", "--method", "last value"]) == 0
    assert "1.675" in capsys.readouterr().out  # (0.4 + 1.45 + 2.6 + 2.25) / 4


@pytest.mark.slow
def test_the_standard_error_is_the_scatter_between_seeds():
    survey = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    forecasts = [eq.forecast_prevalence(survey, [2025, 2040], seed) for seed in range(25)]
    scatter = np.std([forecast.mean.to_dataarray() for forecast in forecasts], axis=0, ddof=1)
    stated = np.mean([forecast.standard_error.to_dataarray() for forecast in forecasts], axis=0)
    assert scatter == pytest.approx(stated, rel=0.4)
