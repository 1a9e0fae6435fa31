"""Scenarios that share their draws, and their differences."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from models import DECAY, SIR, function_of
from scipy import stats

DAYS = np.arange(0, 61, 10)
RANDOM = {"beta": stats.uniform(0.25, 0.1), "gamma": stats.uniform(0.08, 0.04)}
EFFECT = {"beta_factor": stats.uniform(0.6, 0.2)}
CAMPAIGN = SIR.with_change("beta", 0.7, start=20)
TABLE = pd.DataFrame({"beta": np.linspace(0.25, 0.35, 50), "gamma": np.linspace(0.12, 0.08, 50)})


def run(model=SIR, random=RANDOM, **options):
    return eq.monte_carlo(model, **{"times": DAYS, "random": random, "samples": 400, "seed": 1} | options)


@pytest.mark.parametrize("sampling", ["random", "lhs"])
def test_a_difference_is_that_of_two_solutions_at_the_same_inputs(sampling):
    averted = run(sampling=sampling) - run(CAMPAIGN, EFFECT | RANDOM, sampling=sampling)
    assert set(averted.sampled_inputs) == {"beta", "gamma", "beta_factor"}
    for number in (0, 137, 399):
        values = averted.sampled_inputs.loc[number]
        without = eq.solve(SIR.with_values(values[list(RANDOM)]), DAYS)
        expected = (without - eq.solve(CAMPAIGN.with_values(values), DAYS))["R"].values
        assert averted.paths["R"].sel(sample=number).values == pytest.approx(expected, abs=0.02)
    assert list(averted.probability("R > 0").values) == [0, 0, 0, 1, 1, 1, 1]
    assert averted.warnings == ()


def test_a_stratified_differences_standard_error_is_its_scatter_over_seeds():
    runs = [
        run(sampling="lhs", seed=s) - run(CAMPAIGN, RANDOM | EFFECT, sampling="lhs", seed=s)
        for s in range(20)
    ]
    scatter = np.std([own.mean["R"][-1] for own in runs], ddof=1)
    assert np.mean([own.standard_error["R"][-1] for own in runs]) == pytest.approx(scatter, rel=0.45)
    assert scatter < 0.7 * runs[0].std["R"][-1] / 20


@pytest.mark.parametrize("sampling", ["random", "lhs", "sobol"])
@pytest.mark.parametrize("samples", [7, 50, 120, 5000])
def test_the_rows_of_a_table_are_used_evenly(samples, sampling):
    drawn = run(random=TABLE, samples=samples, sampling=sampling).sampled_inputs
    uses = drawn["beta"].value_counts().reindex(TABLE["beta"], fill_value=0)
    assert uses.max() - uses.min() <= 1
    assert len(drawn.merge(TABLE)) == samples
    assert samples != len(TABLE) or np.array_equal(drawn, TABLE)


def test_tables_pair_without_a_seed_and_two_of_them_are_not_tied_together():
    baseline = run(random=TABLE, samples=50, seed=None)
    assert (baseline - run(random=TABLE.assign(beta=0.7 * TABLE["beta"]), samples=50, seed=None)).failed == 0
    assert (baseline - run(CAMPAIGN, {tuple(TABLE): TABLE} | EFFECT, samples=50)).failed == 0
    apart = run(random={("beta",): TABLE, ("gamma",): TABLE}, samples=50).sampled_inputs
    assert abs(apart.corr().iloc[0, 1]) < 0.5


def test_another_distribution_of_an_input_is_paired_by_its_quantiles():
    averted = run() - run(random=RANDOM | {"beta": stats.uniform(0.2, 0.05)})
    drawn = averted.sampled_inputs
    assert drawn["beta_"].to_numpy() == pytest.approx(0.2 + (drawn["beta"] - 0.25) / 2)
    assert list(averted.sensitivity(averted.paths["R"][:, -1]).index) == ["beta", "gamma"]


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"seed": 2}, "same seed"),
        ({"seed": None}, "same seed"),
        ({"samples": 401}, "samples"),
        ({"sampling": "lhs"}, "sampling"),
        ({"times": DAYS[1:]}, "same times"),
        ({"keep_paths": False}, "keep_paths"),
    ],
)
def test_runs_that_are_not_paired_are_refused_with_advice(options, advice):
    with pytest.raises(eq.InputError, match=advice):
        run() - run(CAMPAIGN, **options)


def test_sobol_points_pair_only_in_the_same_inputs():
    baseline = run(sampling="sobol")
    assert (baseline - run(CAMPAIGN, sampling="sobol")).quantile(0)["R"][-1] > 0
    with pytest.raises(eq.InputError, match="lhs"):
        baseline - run(CAMPAIGN, RANDOM | EFFECT, sampling="sobol")


def test_paths_that_failed_in_either_run_are_left_out():
    model = eq.Model({"x": "s*k*x^2"}, {"k": 1, "s": 1}, {"x": 1})
    with pytest.warns(eq.TrustWarning, match="failed"):
        up, down = (
            run(model.with_values({"s": s}), {"k": stats.uniform(-1.2, 2.4)}, times=[1]) for s in (1, -1)
        )
        gap = up - down
    k = gap.sampled_inputs["k"].to_numpy()
    assert gap.failed == up.failed + down.failed > 0
    assert gap.paths["x"].values[:, 0] == pytest.approx(1 / (1 - k) - 1 / (1 + k), rel=1e-2)


@pytest.mark.parametrize("start", [2, 2.5, 2.013])
@pytest.mark.parametrize("dt", [None, 0.05])
def test_additive_noise_cancels_wherever_the_change_begins(start, dt):
    model = eq.Model({"x": "a"}, {"a": 1}, {"x": 0}, noise={"W": {"x": 1}}, signed=["x"])
    options = {"random": None, "times": [5, 10], "dt": dt, "samples": 4000}
    changed = run(model.with_change("a", 0.5, start), **options)
    gap = run(model, **options) - changed
    assert gap.mean["x"].values == pytest.approx((np.array([5, 10]) - start) / 2, abs=0.03)
    assert gap.std["x"].max() < 0.5  # apart, it would be over 3
    assert changed.std["x"].values == pytest.approx(np.sqrt([5, 10]), rel=0.04)
    with pytest.raises(eq.InputError, match="noise"):
        changed - run(model, **options, seed=2)


def test_noise_in_other_steps_is_not_shared_and_the_mean_is_still_right():
    noisy = DECAY.perturb("k", 0.2)
    options = {"random": None, "times": [1], "samples": 4000}
    with pytest.raises(eq.InputError, match="same dt"):
        run(noisy, dt=0.01, **options) - run(noisy, dt=0.02, **options)
    with pytest.warns(eq.TrustWarning, match="do not share"):
        gap = run(noisy, **options) - run(noisy.with_values({"k": 2}), dt=0.001, **options)
    assert gap.mean["x"].item() == pytest.approx(
        np.exp(-1) - np.exp(-2), abs=4 * gap.standard_error["x"].item()
    )


@pytest.mark.parametrize("dt", [None, 0.5])
def test_jumps_are_the_same_until_the_change_begins(dt):
    options = {"jumps": True, "dt": dt, "samples": 6000, "times": np.arange(0, 31, 0.5)}
    baseline, campaign = run(**options), run(CAMPAIGN, RANDOM | EFFECT, **options)
    gap = baseline - campaign
    assert not gap.paths["R"].sel(time=slice(20)).any()
    assert gap.std["R"][-1] < 0.4 * np.hypot(baseline.std["R"][-1], campaign.std["R"][-1])


@pytest.fixture(scope="module")
def calibrations():
    data = eq.solve(SIR, DAYS[1:]).to_dataframe()[["I"]].round() + np.c_[[3, -9, 25, -30, 20, -12]]
    priors = {"beta": stats.uniform(0.1, 0.4), "gamma": stats.uniform(0.01, 0.3)}
    bounds = {name: prior.support() for name, prior in priors.items()}
    errors = eq.errors.Poisson()
    return (
        eq.posterior(SIR, data, priors, errors, seed=1),
        eq.fit(SIR, data, bounds, errors=errors),
        eq.fit(SIR, data, bounds),
    )


def test_predictions_pair_with_their_what_ifs_and_not_with_another_fit(calibrations):
    post, fit, least_squares = calibrations
    for result in (post, fit):
        changed = result.model.with_change("beta", 0.7, 20)
        gap = result.predict(DAYS) - result.predict(DAYS, model=changed)
        assert gap.std["I"][:3].max() < 0.5 < gap.std["I"][3]
        assert gap.sampled_inputs.mean().to_numpy() == pytest.approx(result.estimates.to_numpy(), rel=1e-3)
    with pytest.raises(eq.InputError, match="one fit or posterior"):
        post.predict(DAYS) - fit.predict(DAYS)
    with pytest.raises(eq.InputError, match="random=fit"):
        least_squares.predict(DAYS) - least_squares.predict(DAYS)


def test_a_calibration_is_random_alone_or_beside_other_inputs(calibrations):
    for result in calibrations:
        baseline = run(random=result, samples=4000)
        gap = baseline - run(CAMPAIGN, {("beta", "gamma"): result} | EFFECT, samples=4000)
        drawn = gap.sampled_inputs[["beta", "gamma"]]
        assert drawn.std().to_numpy() == pytest.approx(result.standard_errors.to_numpy(), rel=0.06)
    assert drawn.corr().to_numpy() == pytest.approx(result.correlation.to_numpy(), abs=0.05)


def test_a_fit_whose_normal_approximation_fails_says_so():
    data = pd.DataFrame({"y": [0.3, -0.2, 0.1, 0.25, -0.15]}, range(5))
    fit = eq.fit(function_of("a", "a"), data, {"a": (0, 1)})
    with pytest.warns(eq.TrustWarning, match="outside its bounds"):
        run(fit.model, fit)
    with pytest.warns(eq.TrustWarning):
        tied = eq.fit(function_of("a + b", "a", "b"), data, {"a": (-1, 1), "b": (-1, 1)})
    with pytest.raises(eq.InputError, match="posterior"):
        run(tied.model, tied)


def test_only_the_regions_of_one_panel_are_paired():
    spain = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    panel = eq.forecast_panel({"all": spain, "lean": 0.8 * spain}, [2030], seed=1, samples=500)
    gap = panel["all"] - panel["lean"]
    assert gap.mean["obese"].item() == pytest.approx((panel["all"].mean - panel["lean"].mean)["obese"].item())
    with pytest.raises(eq.InputError, match="forecast_panel"):
        panel["all"] - eq.forecast_prevalence(0.8 * spain, [2030], seed=1, samples=500)
