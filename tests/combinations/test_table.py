"""Every two features meet in every method, which gives the reference's answer or refuses the feature by name."""

import contextlib
import itertools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from combinations import reference
from combinations.features import (
    LEVELS,
    SCALES,
    STARTS,
    TIMES,
    VALUES,
    Case,
    covering_array,
    is_possible,
    pairs_in,
)
from scipy import integrate, special, stats

PATHS = 4000
NOISES = LEVELS["noise"][1:]
LATER = 4.0


def times_of(case):
    return sorted(set(TIMES[case.times]))


def same(dataset, paths, rtol=2e-3):
    for name, values in paths.items():
        assert dataset[name].values == pytest.approx(np.squeeze(values), rel=rtol, abs=1e-9), name


def same_distribution(forecast, paths, weights=None, effective=PATHS, slack=0.02):
    """Compare means and standard deviations, allowing five standard errors and the reference's own bias."""
    for name, values in paths.items():
        mean = np.average(values, axis=1, weights=weights)
        std = np.sqrt(np.average((values - mean[:, None]) ** 2, axis=1, weights=weights))
        allowed = (5 * (2 / effective) ** 0.5 + slack) * std + 2e-3 * np.abs(mean)
        assert (np.abs(forecast.mean[name].values - mean) <= allowed).all(), (
            name,
            forecast.mean[name].values,
            mean,
        )
        assert (np.abs(forecast.std[name].values - std) <= allowed).all(), (
            name,
            forecast.std[name].values,
            std,
        )


@contextlib.contextmanager
def allowing(*messages):
    """Let warnings pass that are true of these small jobs. Any other is an error."""
    with warnings.catch_warnings():
        for message in messages:
            warnings.filterwarnings("ignore", f".*{message}", eq.TrustWarning)
        yield


def three_values(case):
    """A random input with so few values that chaos of order two is exact."""
    name, values = ("day", [0.6, 1.7, 2.4]) if case.switch == "unknown time" else ("b", [0.7, 0.9, 1.2])
    return name, np.array(values), stats.rv_discrete(values=(values, [1 / 3] * 3))()


def priors_of(case):
    priors = {"b": stats.uniform(0.6, 0.6)}
    if case.switch == "unknown time":
        priors["day"] = stats.uniform(1.1, 0.6)
    if case.scale == "unknown":
        priors["size"] = stats.uniform(0.9 * SCALES[case.error], 0.4 * SCALES[case.error])
    return priors


def from_the_priors(case, times, jumps, **values):
    rng = np.random.default_rng(3)
    draws = {name: prior.rvs(2 * PATHS, rng) for name, prior in priors_of(case).items()}
    return draws, reference.simulate(case, times, draws | values, 2 * PATHS, jumps)


def solve(case, folder):
    times = times_of(case)
    solution = eq.solve(case.model(), times)
    same(solution, reference.simulate(case._replace(noise=None), times))
    as_it_was = {name: solution[name].values for name in case.model().variables}
    finer = np.union1d(times, [0.1, 1.7, 2.05, 3.5])
    other = case.model(VALUES | {"b": 0.3, "day": 0.0, "beds": 100.0, "power": 1.0})
    other.save(folder / "model.toml")
    same(eq.solve(case.model(), finer).sel(time=times), as_it_was, 1e-6)
    same(eq.solve(case.model(written_out=True), times), as_it_was, 1e-6)
    same(eq.solve(other.with_values(VALUES), times), as_it_was, 1e-6)
    same(eq.solve(eq.load_model(folder / "model.toml").with_values(VALUES), times), as_it_was, 1e-6)
    same(eq.solve(case.model().with_values({"b": 0.45}).with_change("b", 2), times), as_it_was, 1e-6)


def monte_carlo(case, folder, **options):
    name, values, distribution = three_values(case)
    jumps = options.get("jumps", False)
    case.model().save(folder / "model.toml")
    model = eq.load_model(folder / "model.toml")
    constant = stats.rv_discrete(values=([VALUES["power"]], [1]))()
    with allowing("negative"):
        forecast = eq.monte_carlo(
            model, times_of(case), {name: distribution, "power": constant}, PATHS, 1, **options
        )
    if jumps or case.noise:
        paths = reference.simulate(case, times_of(case), {name: np.resize(values, PATHS)}, PATHS, jumps)
        same_distribution(forecast, paths, slack=0.05 if "dt" in options else 0.02)
        return
    for variable, paths in reference.simulate(case, times_of(case), {name: values}, 3).items():
        sampled = forecast.paths[variable].transpose("time", ...).values
        nearest = np.abs(sampled[:, :, None] / paths[:, None, :] - 1).max(axis=0).min(axis=1)
        assert nearest.max() < (0.02 if "dt" in options else 2e-3), variable


def in_euler_steps(case, folder):
    monte_carlo(case, folder, scheme="euler", dt=0.004)


def exact_jumps(case, folder):
    monte_carlo(case, folder, jumps=True)


def jumps_in_steps(case, folder):
    monte_carlo(case, folder, jumps=True, dt=0.01)


def chaos(method):
    def check(case, folder):
        name, values, distribution = three_values(case)
        forecast = method(case.model(), times_of(case), {name: distribution}, order=2)
        paths = reference.simulate(case._replace(noise=None), times_of(case), {name: values}, 3)
        same_distribution(forecast, paths, effective=np.inf, slack=0)

    return check


def whep(case, folder):
    forecast = eq.whep(case.model(), times_of(case), order=3, corrections=2)
    paths = reference.simulate(case, times_of(case), samples=PATHS)
    same_distribution(forecast, {name: paths[name] for name in forecast.variables})
    assert set(forecast.variables) == (set("SIR") if case.count else set(paths))


def prior_predictive(case, folder, jumps=False):
    times = TIMES[case._replace(times="regular").times if case.times == "repeated" else case.times]
    data = reference.data_for(case).set_axis(times)
    with allowing("negative"):
        forecast = eq.prior_predictive(
            case.model(), times, priors_of(case), case.errors, 1, data=data, jumps=jumps
        )
    draws, paths = from_the_priors(case, times, jumps)
    paths[case.observed] = reference.reports(case, paths, draws.get("size")).rvs(random_state=1)
    same_distribution(forecast, paths, slack=0.06)


def log_likelihood(case, folder, **options):
    jumps = options.get("jumps", False)
    data = reference.data_for(case)
    model = case.model(VALUES | {"size": SCALES[case.error]})
    options = options | {"particles": 20_000, "seed": 1} if options else {}
    written_out = case.model(VALUES | {"size": SCALES[case.error]}, written_out=True)
    with allowing("treated as normal"):
        found = float(eq.log_likelihood(model, data, case.errors, **options))
        again = float(eq.log_likelihood(written_out, data, case.errors, **options))
    assert again == pytest.approx(found, abs=0.1 if options else 1e-4)
    samples = 3 * PATHS if jumps or case.noise else 1
    each = reference.log_likelihoods(case, data, reference.simulate(case, data.index, None, samples, jumps))
    # The Kalman filter takes every report for normal, and the model for linear.
    allowed = 0.15 if options else 0.7 if case.noise else 0.01
    assert found == pytest.approx(special.logsumexp(each) - np.log(samples), abs=allowed)


def least_squares(case, folder):
    times = np.repeat(np.arange(0.25, 4, 0.25), 1 + (case.times == "repeated"))
    times = times[[0, 1, 2, 5, 6, 8, 9, 13]] if case.times == "irregular" else times
    truth = {"b": 1.1, "day": 1.4} if case.switch == "unknown time" else {"b": 1.1}
    paths = reference.simulate(case._replace(noise=None), times, truth)
    data = pd.DataFrame(
        {case.observed: paths[case.observed][:, 0] + 1e-3 * (-1) ** np.arange(len(times))}, times
    )
    with allowing("residuals"):
        fit = eq.fit(case.model(), data, dict.fromkeys(truth, (0.5, 2)))
    assert fit.estimates.to_dict() == pytest.approx(truth, rel=5e-3)
    with allowing("leaves noise out"):
        what_if = fit.predict(
            [1, LATER], observation_error=False, model=fit.model.with_change("b", 0.5, start=3)
        )
    changed = truth | {"cut": 0.5, "cut from": 3}
    same(what_if.mean, reference.simulate(case._replace(noise=None), [1, LATER], changed), 0.01)


def fit_sde(case, folder):
    times = np.cumsum(np.resize([0.02, 0.035] if case.times == "irregular" else [0.025], 120))
    paths = reference.simulate(case._replace(noise="demographic"), [0, *times], {"b": 1.1})
    data = pd.DataFrame(
        {name: values[:, 0] for name, values in paths.items() if name != "share"}, [0, *times]
    )
    found = [eq.fit_sde(case.model(written_out=it), data, {"b": (0.1, 3)}) for it in (False, True)]
    assert found[0].estimates["b"] == pytest.approx(found[1].estimates["b"], rel=1e-5)
    assert found[0].estimates["b"] == pytest.approx(1.1, abs=4 * found[0].standard_errors["b"])


@allowing("treated as normal")
def maximum_likelihood(case, folder):
    data = reference.data_for(case)
    bounds = {name: prior.support() for name, prior in priors_of(case).items()}
    with allowing(
        "bound", "separate", "identif", "linearis", "standard errors", "correlated", "too few", "quadratic"
    ):
        fit = eq.fit(case.model(), data, bounds, errors=case.errors)
    if case.noise:  # the filter's likelihood is compared with the reference elsewhere
        at_the_truth = eq.log_likelihood(case.model(VALUES | {"size": SCALES[case.error]}), data, case.errors)
        assert fit.log_likelihood >= at_the_truth - 1e-6
        return
    best = fit.estimates.to_dict()
    at_the_best = reference.log_likelihoods(
        case, data, reference.simulate(case, data.index, best), best.get("size")
    )
    assert fit.log_likelihood == pytest.approx(at_the_best.item(), abs=0.01)
    draws, paths = from_the_priors(case, data.index, False)
    assert fit.log_likelihood >= reference.log_likelihoods(case, data, paths, draws.get("size")).max() - 0.01


def posterior(case, folder, **options):
    """Weigh paths from the priors by their likelihood, which gives the posterior and its forecasts at once."""
    data = reference.data_for(case)
    jumps = options.get("jumps", False)
    with allowing("not converged", "diverg", "negative", "treated as normal"):
        post = eq.posterior(case.model(), data, priors_of(case), case.errors, seed=1, chains=2, **options)
        times = [*times_of(case)[1:], LATER]
        changed = post.model.with_change("b", 0.3, start=3)
        forecasts = {1: post.predict(times, observation_error=False, samples=2000)}
        forecasts[0.3] = post.predict(times, observation_error=False, samples=2000, model=changed)
        assert post.predict(times_of(case), samples=500).score(data)["coverage"].item() == 1
    slack = 0.35 if case.noise and "particles" not in options else 0.02
    for factor, forecast in forecasts.items():
        draws, paths = from_the_priors(case, [*data.index, *times], jumps, **{"cut": factor, "cut from": 3})
        weights = special.softmax(reference.log_likelihoods(case, data, paths, draws.get("size")))
        effective = min(1 / np.sum(weights**2), 400)
        same_distribution(
            forecast, {name: x[len(data) :] for name, x in paths.items()}, weights, effective, slack
        )
    for name, values in draws.items():
        assert post.estimates[name] == pytest.approx(weights @ values, abs=(0.3 + slack) * values.std()), name


def reproduction_number(case, folder):
    susceptible = 50 if case.vital else sum(STARTS[case.start])
    # The season's factor has the mean 1, and tables and switches are taken at t = 0.
    assert eq.reproduction_number(case.model(), ["I"]) == pytest.approx(
        0.9 * susceptible / 60 / 0.4, rel=1e-5
    )


def sampled_threshold(case, folder):
    threshold = eq.next_generation(case.model(), ["I"])
    draws = threshold.sample({"b": stats.uniform(0.5, 1), "g": stats.uniform(0.3, 0.2)}, 20, seed=1)
    susceptible = 50 if case.vital else sum(STARTS[case.start])
    expected = draws["b"] * susceptible / 60 / draws["g"]
    assert draws["R0"].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5)
    with allowing("value of power"):  # a negative cosine has only whole powers
        assert threshold.elasticities()[["b", "g"]].to_numpy() == pytest.approx([1, -1], abs=1e-3)


def difference(case, folder):
    """A cut of uncertain size does nothing before it begins, and afterwards what the reference says."""
    times = [*times_of(case), LATER]
    random = {"g": stats.uniform(0.39, 0.02)}
    cut = {"b_factor": stats.uniform(0.1, 0.8)}
    options = {"dt": 0.01, "scheme": "euler"} if case.noise else {}
    with allowing("negative"):
        baseline = eq.monte_carlo(case.model(), times, random, 600, 1, **options)
        changed = eq.monte_carlo(
            case.model().with_change("b", 1, start=3), times, random | cut, 600, 1, **options
        )
        averted = baseline - changed
    assert np.abs(averted.paths["S"].isel(time=slice(-1))).max() < 1e-3
    drawn = averted.sampled_inputs
    values = {"g": drawn["g"].to_numpy()}
    before = reference.simulate(case, [LATER], values, len(drawn))["S"]
    values |= {"cut": drawn["b_factor"].to_numpy(), "cut from": 3}
    expected = (before - reference.simulate(case, [LATER], values, len(drawn))["S"])[0]
    found = averted.paths["S"].sel(time=LATER)
    if case.noise:
        assert found.mean() == pytest.approx(expected.mean(), rel=0.15)
    else:
        assert found.values == pytest.approx(expected, abs=0.03)
    indices = averted.sensitivity(found)
    explained = np.corrcoef(drawn["b_factor"], expected)[0, 1] ** 2
    assert indices.at["b_factor", "first"] == pytest.approx(explained, abs=0.15 if case.noise else 0.02)


def first_time(case, folder):
    times = np.arange(0, 3.001, 0.02)
    with allowing("negative", "too far apart"):
        forecast = eq.monte_carlo(case.model(), times, {"b": stats.uniform(0.7, 0.5)}, 1000, 1)
        found = np.minimum(forecast.first_time("S < 40").values, times[-1])
    is_below = reference.simulate(case, times, {"b": forecast.sampled_inputs["b"].to_numpy()}, 1000)["S"] < 40
    expected = np.where(is_below.any(axis=0), times[is_below.argmax(axis=0)], times[-1])
    if case.noise:
        assert found.mean() == pytest.approx(expected.mean(), abs=0.01 + 0.2 * expected.std())
    else:
        assert found == pytest.approx(expected - 0.01, abs=0.0125)


def density(case, folder):
    """The area under the density up to each of the reference's quartiles must be that quartile's probability."""
    name, start = ("day", 1.1) if case.switch == "unknown time" else ("b", 0.6)
    variable = case.observed if name == "b" else "S"
    poles = ["beside a pole"] if case.limit == "threshold" else []  # where the solution turns back
    with allowing(*poles):
        found = eq.density(case.model(), [2.9], {name: stats.uniform(start, 0.6)}, variable, seed=1)
    evenly = {name: start + 0.6 * (np.arange(1000) + 0.5) / 1000}
    quartiles = np.quantile(reference.simulate(case, [2.9], evenly, 1000)[variable], [0.25, 0.5, 0.75])
    area = integrate.cumulative_trapezoid(found.values[0], found["value"], initial=0)
    assert np.diff(np.interp(quartiles, found["value"], area)) == pytest.approx(0.25, abs=0.02)


def with_options(check, **options):
    return lambda case, folder: check(case, folder, **options)


class Method(NamedTuple):
    """A check of one method. `refuses` and `warns` have the words by which it names each feature that it lacks."""

    check: Callable
    refuses: dict = {}
    warns: dict = {}
    reads_data: bool = False
    ignores: tuple = ()
    needs: dict = {}


NOT_JUMPS = {"equations": "flows"} | dict.fromkeys(NOISES, "noise")
NOT_STEPS = {"equations": "flows", "additive": "noise", "demographic": "noise"}
LEFT_OUT = dict.fromkeys(NOISES, "noise")
NOT_POLYNOMIAL = {"min": "polynomial", "threshold": "polynomial"}
METHODS = {
    "solve": Method(solve, ignores=NOISES),
    "monte_carlo": Method(monte_carlo),
    "monte_carlo, Euler steps": Method(in_euler_steps),
    "monte_carlo, exact jumps": Method(exact_jumps, NOT_JUMPS),
    "monte_carlo, jumps in steps": Method(jumps_in_steps, NOT_STEPS),
    "collocation": Method(chaos(eq.collocation), warns=LEFT_OUT),
    "galerkin": Method(chaos(eq.galerkin), NOT_POLYNOMIAL | {"unknown time": "polynomial"}, LEFT_OUT),
    "whep": Method(
        whep,
        NOT_POLYNOMIAL | dict.fromkeys([None, "on a rate", "demographic"], "noise"),
        warns={"count": "count"},
        needs={"noise": "additive"},
    ),
    "reproduction_number": Method(reproduction_number, warns=LEFT_OUT),
    "next_generation, sampled": Method(sampled_threshold, warns=LEFT_OUT),
    "a - b and sensitivity": Method(difference),
    "first_time": Method(first_time),
    "density": Method(density, LEFT_OUT),
    "prior_predictive": Method(prior_predictive, reads_data=True),
    "prior_predictive, jumps": Method(with_options(prior_predictive, jumps=True), NOT_JUMPS, reads_data=True),
    "log_likelihood": Method(log_likelihood, reads_data=True),
    "log_likelihood, jumps": Method(with_options(log_likelihood, jumps=True), NOT_JUMPS, reads_data=True),
    "log_likelihood, jumps in steps": Method(
        with_options(log_likelihood, jumps=True, dt=0.01),
        NOT_STEPS,
        reads_data=True,
        needs={"noise": "on a rate"},
    ),
    "log_likelihood, particles": Method(
        with_options(log_likelihood, particles=20_000), {None: "noise"}, reads_data=True
    ),
    "fit, least squares": Method(least_squares, ignores=NOISES),
    "fit_sde": Method(fit_sde, {None: "noise", "count": "count"}, needs={"noise": "demographic"}),
    "fit, maximum likelihood": Method(maximum_likelihood, reads_data=True),
    "posterior": Method(with_options(posterior, draws=600, thin=4), reads_data=True),
    "posterior, NUTS": Method(with_options(posterior, draws=240, sampler="nuts"), reads_data=True),
    "posterior, jumps": Method(
        with_options(posterior, draws=400, thin=2, jumps=True, particles=60), NOT_JUMPS, reads_data=True
    ),
    "posterior, particles": Method(
        with_options(posterior, draws=400, thin=2, particles=64, dt=0.02), {None: "noise"}, reads_data=True
    ),
}


def levels_of(method):
    lacking = {*method.refuses, *method.warns}
    levels = {
        factor: [level for level in options if level not in lacking or (level is None and factor != "noise")]
        for factor, options in LEVELS.items()
    }
    unused = {} if method.reads_data else {"error": ["Normal"], "scale": ["number"]}
    return levels | unused | {factor: [level] for factor, level in method.needs.items()}


ARRAYS = {name: covering_array(levels_of(method)) for name, method in METHODS.items()}


def every_row():
    """The first row of each array is the quick sample, but for the costly samplers."""
    for name, cases in ARRAYS.items():
        is_costly = name.startswith("posterior,")
        for number, case in enumerate(cases):
            yield pytest.param(
                name,
                case,
                id=f"{name}: {case}",
                marks=[pytest.mark.exhaustive] if number or is_costly else [],
            )


@pytest.mark.parametrize(("name", "case"), list(every_row()))
def test_a_method_gives_the_references_answer(name, case, tmp_path):
    METHODS[name].check(case, tmp_path)


@pytest.mark.parametrize("name", METHODS)
def test_every_pair_of_features_meets(name):
    levels = list(levels_of(METHODS[name]).values())
    met = set().union(*map(pairs_in, ARRAYS[name]))
    for first, second in itertools.combinations(range(len(levels)), 2):
        for one, other in itertools.product(levels[first], levels[second]):
            others = [options for i, options in enumerate(levels) if i not in (first, second)]
            forced = [options[0] for options in others if len(options) == 1]
            assert ((first, one), (second, other)) in met or not is_possible([one, other, *forced])


def lacking(kind):
    return [(name, level) for name, method in METHODS.items() for level in getattr(method, kind)]


def case_with(method, level):
    factor = next(factor for factor, options in LEVELS.items() if level in options) if level else "noise"
    return Case(**method.needs | {factor: level})


@pytest.mark.parametrize(("name", "level"), lacking("refuses"))
def test_a_method_refuses_by_name_what_it_cannot_do(name, level, tmp_path):
    method = METHODS[name]
    with pytest.raises(eq.InputError, match=method.refuses[level]):
        method.check(case_with(method, level), tmp_path)


@pytest.mark.parametrize(("name", "level"), lacking("warns"))
def test_a_method_says_what_it_leaves_out(name, level, tmp_path):
    method = METHODS[name]
    with pytest.warns(eq.TrustWarning, match=method.warns[level]):
        method.check(case_with(method, level), tmp_path)


def test_the_manuals_table_is_this_one():
    columns = [
        ("equations",),
        ("count",),
        ("min", "threshold"),
        ("unknown time",),
        ("additive",),
        ("on a rate",),
        ("demographic",),
    ]
    manual = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    section = manual.split("## What works with what")[1].split("\n## ")[0]
    documented = {}
    for names, cells in re.findall(r"^\| (`.*?) \| (.*) \|$", section, re.M):
        documented |= dict.fromkeys(names.replace("`", "").split("; "), cells.split(" | "))

    def verdict(method, levels):
        kinds = {"no": method.refuses, "warns": method.warns, "ignores": method.ignores, "yes": levels}
        (found,) = {next(word for word, kind in kinds.items() if level in kind) for level in levels}
        return found

    assert documented == {
        name: [verdict(method, levels) for levels in columns] for name, method in METHODS.items()
    }
