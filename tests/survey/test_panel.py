import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from benchmarks.panels import panel, surveyed
from epiuq.survey.hierarchical import covariances, marginal
from epiuq.survey.hierarchical.importance import importance_sample, laplace, mode
from epiuq.survey.hierarchical.paths import _Draw
from epiuq.survey.waves import as_panel, as_survey
from scipy import linalg, stats

RULES = ["last value", "linear trend"]

NORMALS = np.random.default_rng(2).normal(size=(1, covariances.unknown_count(True)))


@pytest.fixture
def ragged():
    """Three series that differ in years, gaps and breaks, with the full covariance of their log odds."""
    first, second, third = panel(np.random.default_rng(1), 3, 7, (500, 5000)).values()
    second.loc[2003, "overweight"] = np.nan
    second.attrs["breaks"] = [2004]
    waves = as_panel([as_survey(one, least=1) for one in (first[::2], second[1:], third[-1:])])
    scales = covariances.hyperparameters_at(NORMALS)
    times = waves.years - waves.years[-1]
    indices = np.concatenate([one.indices for one in waves.series])
    own = [
        marginal.own_covariance(scales, waves.years, covariances.departure(scales, times), one)
        for one in waves.series
    ]
    blocks = [marginal.observed_covariance(scales, part, one)[0] for part, one in zip(own, waves.series)]
    covariance = marginal.shared_prior(scales, waves.years)[0][np.ix_(indices, indices)] + linalg.block_diag(
        *blocks
    )
    residuals = (
        np.concatenate([one.odds for one in waves.series])
        - covariances.shared_mean(scales, times)[0, indices]
    )
    return waves, scales, indices, own, covariance, residuals


def test_the_likelihood_is_that_of_one_large_normal(ragged):
    waves, scales, indices, _, covariance, residuals = ragged
    found = marginal.by_shared_break(NORMALS, waves)[0] - len(indices) / 2 * np.log(2 * np.pi)
    assert found[0] == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(residuals))
    broken = (
        covariance
        + covariances.break_covariance(scales, waves.years, waves.years[[3]])[0][np.ix_(indices, indices)]
    )
    assert found[3] - np.log(covariances.BREAK_RATE) == pytest.approx(
        stats.multivariate_normal(cov=broken).logpdf(residuals)
    )


def test_paths_have_the_conditional_mean_and_variance(ragged):
    waves, scales, indices, own, covariance, residuals = ragged
    times = waves.years - waves.years[-1]
    shared = covariances.shared_covariance(scales, times)[0]
    across = shared[:, indices]
    across[:, : len(waves.series[0].indices)] += own[0][0][:, waves.series[0].indices]
    gain = across @ np.linalg.inv(covariance)
    sd = np.sqrt((shared + own[0][0] - gain @ across.T).diagonal())
    draw = _Draw(scales, waves, waves.years, 20_000, np.random.default_rng(1))
    paths = draw.true_odds(np.empty(0))[0].reshape(len(sd), -1)
    assert (
        np.abs((paths.mean(axis=1) - covariances.shared_mean(scales, times)[0] - gain @ residuals) / sd).max()
        < 0.03
    )
    assert paths.std(axis=1) == pytest.approx(sd, rel=0.03)


@pytest.mark.parametrize("from_the_mode", [False, True])
def test_importance_sampling_finds_a_normal_posterior_far_from_its_prior(from_the_mode):
    def log_likelihood(points):
        return -((points - 3) ** 2).sum(axis=1) / (2 * 0.1**2)

    start = laplace(log_likelihood, mode(log_likelihood, np.zeros(4))) if from_the_mode else None
    found = importance_sample(log_likelihood, 4, 400, np.random.default_rng(1), start)
    assert found.mean == pytest.approx(300 / 101, abs=0.02)
    assert found.weights @ (found.points - found.mean) ** 2 == pytest.approx(1 / 101, rel=0.25)


@pytest.mark.slow
def test_pooling_beats_the_simple_rules_on_small_samples_and_covers():
    rng = np.random.default_rng(1)
    methods = ["epiuq pooled", *RULES]
    scores = sum(eq.backtest(panel(rng, 12, 12, (150, 500), False), methods=methods) for _ in range(3)) / 3
    assert scores["crps"]["epiuq pooled"] < 0.9 * scores["crps"][RULES].min()
    assert scores["coverage"]["epiuq pooled"] > 0.9


def test_a_trend_that_has_lasted_is_carried_on_for_ten_years():
    years = np.arange(1995, 2015)
    line = 0.15 + 0.005 * (years - 1995)
    survey = surveyed(np.random.default_rng(1), years, np.full(20, 0.36), line, 8000)
    assert eq.forecast_prevalence(survey, [2024], seed=1).mean["obese"].item() == pytest.approx(
        0.295, abs=0.015
    )


@pytest.mark.parametrize("is_flagged", [True, False])
def test_a_change_of_method_is_not_taken_for_a_trend(is_flagged):
    years = np.arange(2000, 2014)
    survey = surveyed(
        np.random.default_rng(1), years, np.full(14, 0.36), 0.2 + 0.05 * (years >= 2008), 20_000
    )
    survey.attrs["breaks"] = [2008] * is_flagged
    assert eq.forecast_prevalence(survey, [2023], seed=1).mean["obese"].item() == pytest.approx(
        0.25, abs=0.02
    )


@pytest.mark.slow
def test_one_region_may_go_its_own_way_and_be_noisier():
    rng = np.random.default_rng(1)
    years = np.arange(2000, 2013)
    rising = 0.15 + 0.005 * (years - 2000)
    surveys = {
        str(k): surveyed(rng, years, np.full(13, 0.36), rising + 0.005 * k, 8000, False) for k in range(12)
    }
    surveys["falling"] = surveyed(rng, years, np.full(13, 0.36), rising[::-1], 8000, False)
    surveys["small"] = surveyed(rng, years, np.full(13, 0.36), rising, 500, False)
    surveys["new"] = surveys["3"].tail(1)
    forecasts = eq.forecast_panel(surveys, [2016], seed=1)
    assert forecasts["falling"].mean["obese"].item() == pytest.approx(0.13, abs=0.015)
    assert forecasts["new"].mean["obese"].item() == pytest.approx(0.245, abs=0.02)
    assert forecasts["small"].std["obese"].item() > 1.3 * forecasts["0"].std["obese"].item()
    assert np.corrcoef(*(forecasts[name].paths["obese"].values.ravel() for name in "01"))[0, 1] > 0.2


@pytest.mark.slow
def test_no_region_sees_anothers_future():
    first, second, third = panel(np.random.default_rng(1), 3, 10, (2000, 8000)).values()
    surveys = {"early": first[:7], "late": second, "short": third[-3:]}
    altered = {name: survey.copy() for name, survey in surveys.items()}
    for survey in altered.values():
        survey.loc[2005:, "obese"] = 0.4
    with pytest.warns(eq.TrustWarning, match="1 series of 3"):
        before, after = (
            eq.backtest(one, 2, methods="epiuq pooled", detail=True) for one in (surveys, altered)
        )
    is_same = (before["median"] == after["median"]).groupby(before["region"]).all()
    assert is_same.to_dict() == {"early": True, "late": False}


def test_scores_by_horizon_come_from_several_origins():
    line = pd.DataFrame({"overweight": 0.3, "obese": 0.1 + 0.01 * np.arange(10)}, range(2000, 2010))
    trials = eq.backtest(line, 3, methods="last value", origins=9, detail=True)
    assert sorted(set(trials["origin"])) == [2003, 2004, 2005, 2006]
    errors = eq.backtest(line, 3, methods="last value", origins=2, by_horizon=True)["error"]
    assert errors.tolist() == pytest.approx([0.5, 1, 1.5])


@pytest.mark.parametrize(
    ("surveys", "message"),
    [
        ({}, "at least one name"),
        ({"a": "a.csv"}, "in 'a', survey must be a DataFrame"),
        ({"a": pd.DataFrame({"overweight": 0.3, "obese": 0.1}, [2000, 2001])}, "at least 4 years"),
    ],
)
def test_a_panel_that_cannot_be_used_is_refused(surveys, message):
    with pytest.raises(ValueError, match=message):
        eq.forecast_panel(surveys, [2030])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["obese", "excess_weight"])
def test_one_class_is_pooled_and_backtested(name):
    full = panel(np.random.default_rng(2), 10, 10, (1000, 4000))
    columns = ["obese"] if name == "obese" else ["overweight", "obese"]
    single = {
        region: one[["sample_size"]].assign(**{name: one[columns].sum(axis=1)})
        for region, one in full.items()
    }
    scores = eq.backtest(single, 3, methods=["epiuq pooled", "last value", "papers' M1"])
    assert list(scores.index) == ["epiuq pooled", "last value"]
    assert scores.at["epiuq pooled", "coverage"] > 0.85 and scores["crps"].idxmin() == "epiuq pooled"
    mixed = eq.forecast_panel(single | {"both": next(iter(full.values()))}, [2030], seed=1, samples=200)
    assert {one.variables for one in mixed.values()} == {(name,), ("overweight", "obese")}
    with pytest.raises(ValueError, match="needs both"):
        next(iter(mixed.values())).scenario("beta", -10, 2030)
