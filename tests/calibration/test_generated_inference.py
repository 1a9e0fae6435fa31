"""What must hold for inference on any model, tried on random mixtures of features."""

from dataclasses import dataclass

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.errors import LogNormal, NegativeBinomial, Normal
from hypothesis import given, settings
from hypothesis import strategies as st
from internals import log_posterior
from scipy import stats

SWITCHES = {
    "none": "1",
    "at a time": "0.6 if t > 12.5 else 1",
    "at an unknown time": "0.6 if t > tau else 1",
    "smooth": "0.6 + 0.4/(1 + exp(40*(t - tau)))",
    "on a threshold": "0.8 if I > 400 else 1",
    "protective": "1/(1 + 0.01*sqrt(I - 400)) if I > 400 else 1",
}


@dataclass(frozen=True)
class Study:
    window: float | None
    table: str | None
    has_noise: bool
    switch: str
    has_gaps: bool
    has_unknown_start: bool
    error: object
    seed: int

    def model(self, with_extras=False):
        counts = {"seen": eq.Count("E/2", self.window)} if self.window else {}
        outputs = {} if self.window else {"seen": "I + E/2"}
        if with_extras:
            counts |= {"unseen": eq.Count("I", 4.3)}
            outputs |= {"ratio": "unseen/S"}
        mobility = eq.Table(pd.Series([1, 0.8, 1.1], [0, 9.3, 20]), self.table or "step")
        model = eq.Model(
            {"S": "-new", "E": "new - E/2", "I": "E/2 - I/4"},
            {"beta": 0.8, "tau": 12.4},
            {"S": 1e4, "E": 200, "I": 0},
            {"new": f"beta*({SWITCHES[self.switch]})*{'mobility' if self.table else 1}*S*I^0.98/1e4"},
            outputs,
            counts=counts,
            tables={"mobility": mobility},
        )
        return model.perturb("beta", 0.02) if self.has_noise else model

    def priors(self):
        priors = {"beta": stats.lognorm(0.3, scale=0.8)}
        priors |= {"tau": stats.norm(12.4, 1)} if "tau" in SWITCHES[self.switch] else {}
        return priors | ({"E": stats.gamma(20, scale=10)} if self.has_unknown_start else {})

    def data(self):
        rng = np.random.default_rng(self.seed)
        means = eq.solve(self.model(), np.arange(2.0, 26, 2))["seen"].to_pandas()
        seen = pd.Series(self.error.sample(means.to_numpy(), self.error.scale, rng), means.index, name="seen")
        return seen.drop([6.0, 8.0, 18.0] if self.has_gaps else []).to_frame().astype(float)

    def log_posterior(self, with_extras=False):
        medians = {name: prior.median() for name, prior in self.priors().items()}
        density = log_posterior(self.model(with_extras), self.data(), self.priors(), {"seen": self.error})
        return density, density.transform.unconstrain(1.03 * np.array(list(medians.values())))


studies = st.builds(
    Study,
    window=st.sampled_from([None, 2, 5]),
    table=st.sampled_from([None, "step", "linear"]),
    has_noise=st.booleans(),
    switch=st.sampled_from(list(SWITCHES)),
    has_gaps=st.booleans(),
    has_unknown_start=st.booleans(),
    error=st.sampled_from([Normal(20), LogNormal(0.1), NegativeBinomial(50)]),
    seed=st.integers(0, 1000),
)


@pytest.mark.exhaustive
@given(studies)
def test_the_gradient_agrees_with_finite_differences(study):
    density, position = study.log_posterior()
    differences = [
        (density(position + h)[0] - density(position - h)[0]) / 2e-3 for h in 1e-3 * np.eye(len(position))
    ]
    assert density(position)[1] == pytest.approx(differences, rel=0.01, abs=0.05)


@pytest.mark.slow
@given(studies)
def test_what_is_not_observed_changes_no_likelihood(study):
    plain, position = study.log_posterior()
    extended, _ = study.log_posterior(with_extras=True)
    assert np.isfinite(plain(position)[0]) and extended(position)[0] == plain(position)[0]


@pytest.mark.exhaustive
@pytest.mark.long
@settings(max_examples=3)
@given(studies)
def test_the_samplers_agree_and_unobserved_counts_change_no_forecast(study):
    arguments = study.data(), study.priors(), study.error
    walk = eq.posterior(study.model(with_extras=True), *arguments, 1000, seed=1)
    nuts = eq.posterior(study.model(), *arguments, 400, seed=1, sampler="nuts")
    error = np.hypot(walk.summary()["mcse"], nuts.summary()["mcse"])
    assert ((walk.estimates - nuts.estimates).abs() < 4.5 * error).all()
    assert walk.standard_errors.tolist() == pytest.approx(nuts.standard_errors.tolist(), rel=0.15)
    first, second = (post.predict([25, 28], samples=2000) for post in (walk, nuts))
    for name in ("I", "seen"):
        assert (abs(first.mean[name] - second.mean[name]) < 0.25 * first.std[name]).all()
