"""What every likelihood gives, what each can do beyond that, and the pairs that are refused."""

import pickle

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.calibration.likelihoods import interface
from epiuq.calibration.likelihoods.euler import EulerLikelihood
from epiuq.calibration.samplers.exploration import explore
from epiuq.calibration.samplers.random_walk import Effort, RandomWalk
from epiuq.calibration.samplers.target import Request, Target, prior_draws
from epiuq.propagation.simulators import Stepping
from epiuq.streams import Streams
from internals import likelihood_of
from scipy import stats

DEATHS = eq.Model.from_flows(
    [eq.Flow("x", None, "k*x")], {"k": 0.2}, {"x": 200}, counts={"dead": eq.Count.of_flow("x", None, 1.5)}
)
DATA = pd.DataFrame({"x": [160, 138, 131, 108, 90], "dead": [35, np.nan, 44, 39, 30]}, [1.0, 2, 2, 3, 4])
ERRORS = eq.errors.Poisson()
KINDS = {
    "ode": (DEATHS, None, {"Differentiable", "Compiled", "Predictive", "Independent"}),
    "kalman": (
        DEATHS.with_demographic_noise(),
        None,
        {"Differentiable", "Compiled", "Predictive", "Conditioning"},
    ),
    "particles": (DEATHS, Stepping(jumps=True, dt=0.5), {"Conditioning", "Estimated"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_likelihood_has_its_abilities_and_gives_the_value_of_its_first_rows(kind):
    model, stepping, abilities = KINDS[kind]
    likelihood = pickle.loads(pickle.dumps(likelihood_of(model, DATA, ERRORS, {"k": 0.2}, stepping)))
    assert {
        ability.__name__ for ability in interface._ABILITIES if isinstance(likelihood, ability)
    } == abilities
    point = np.array([[0.21]])
    values = [likelihood(point, rng=np.random.default_rng(seed)).item() for seed in (1, 2)]
    assert likelihood.is_noisy == (values[0] != values[1])
    for rows in range(1, len(DATA) + 1):
        shorter = likelihood_of(model, DATA.iloc[:rows], ERRORS, {"k": 0.2}, stepping)
        assert likelihood(point, rows) == pytest.approx(
            shorter(point), abs=0.05 if likelihood.is_noisy else 1e-3
        )


def test_the_euler_likelihood_is_that_of_normal_increments():
    walk = eq.Model({"x": "a"}, {"a": 0}, {"x": 0}, noise={"W": {"x": 2}})
    data = pd.DataFrame({"x": [1.0, 0.5, 3]}, [1.0, 2, 3])
    likelihood = EulerLikelihood(walk, data, ["a"], np.ones(1), 1)
    terms = stats.norm.logpdf([1, -0.5, 2.5], 0.7, 2)
    assert [likelihood(np.array([[0.7]]), rows).item() for rows in (2, None)] == pytest.approx(
        terms.cumsum()[1:]
    )


def test_nuts_with_particles_is_refused_by_name():
    with pytest.raises(eq.InputError, match="NUTS needs a gradient, which the particle filter's"):
        eq.posterior(DEATHS, DATA, {"k": stats.uniform()}, ERRORS, jumps=True, sampler="nuts")


class NormalMean:
    """A likelihood with no further ability, of eight observations whose mean is 3 and whose sd is 1."""

    description = "a likelihood in Python"
    is_noisy = False
    rows = 8

    def __call__(self, points, rows=None, rng=None):
        return -(rows or self.rows) / 2 * (points[:, 0] - 3) ** 2


def test_the_random_walk_samples_any_likelihood_and_calls_its_hook():
    priors = {"a": stats.norm()}
    request = Request(chains=2, draws=1000, streams=Streams(1))
    target = Target.of(NormalMean(), priors, prior_draws(priors, request.streams))
    rounds = []

    def between_rounds(target, points):
        rounds.append(points.shape)
        return target

    run, _ = RandomWalk(target, request, Effort(goal_ess=1000), between_rounds).sample(
        explore(target, request)
    )
    assert [run.points.mean(), run.points.std()] == pytest.approx([24 / 9, 1 / 3], abs=0.04)
    assert len(rounds) >= 3 and rounds[-1] == (2, 600, 1)


def test_the_released_constructors_still_fit_and_results_can_be_pickled():
    data = DATA[["x"]].iloc[[0, 1, 3, 4]].astype(float)
    bounds = {"k": (0, 1)}
    assert eq.Fit(DEATHS, data, bounds, 3).estimates.equals(eq.fit(DEATHS, data, bounds, starts=3).estimates)
    noisy = DEATHS.with_demographic_noise()
    direct = eq.SdeFit(noisy, data, bounds, "MLE2", 4, 3)
    assert direct.estimates.equals(eq.fit_sde(noisy, data, bounds, substeps=4, starts=3).estimates)
    for errors in (None, ERRORS):
        fit = eq.fit(DEATHS, data, bounds, errors=errors)
        assert pickle.loads(pickle.dumps(fit)).profile_interval("k") == fit.profile_interval("k")


def test_a_fit_leaves_the_callers_data_alone():
    data = pd.DataFrame({"dead": [0.0, 35, 44, 39, 30]}, [0.0, 1.5, 3, 4.5, 6])
    given = data.copy()
    eq.fit(DEATHS, given, {"k": (0, 1)})
    assert given.equals(data)
