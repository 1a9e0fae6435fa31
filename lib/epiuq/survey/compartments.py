"""The papers' three compartments fitted to a survey, with drifting rates. Scenarios need their flows."""

import numpy as np
import pandas as pd
from scipy import stats

from epiuq.calibration.bayes import sample_posterior
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.results.posterior import Posterior
from epiuq.calibration.samplers.diagnostics import Sampled
from epiuq.calibration.samplers.random_walk import Effort, RandomWalk
from epiuq.calibration.samplers.target import Request, Target
from epiuq.checks import keeps_warnings
from epiuq.distributions import as_priors
from epiuq.errors import Normal
from epiuq.model.files import load_model
from epiuq.streams import Streams
from epiuq.survey.waves import inverse_sizes, log_odds, prevalences_of

# docs/forecasts.md gives the reasons for these.
PRIORS = {
    "rho": stats.lognorm(0.7, scale=0.03),
    "epsilon": stats.lognorm(0.7, scale=0.02),
    "shock": stats.lognorm(0.8, scale=0.012),
    "drift": stats.lognorm(0.8, scale=0.002),
    "kappa": stats.lognorm(0.8, scale=0.012),
}
INITIAL_SD = {"w": 0.3, "q": 0.3, "b": 0.02, "g": 0.012}
_STARTING_DRAWS = 64  # for each chain; their spread gives its first proposal
_EFFORT = Effort(goal_ess=1500, scaling_steps=200)  # less than usual, since scenarios are shown to two digits
_ERRORS = {
    "obese_odds": Normal(variance="(inverse_n + kappa^2)/(obese*(1 - obese))"),
    "overweight_odds": Normal(variance="(inverse_n + kappa^2)*(1/overweight + 1/normal)"),
}


def _sample(target: Target, request: Request) -> Sampled:
    """Start from the likelier half of the prior draws. There is one mode, so no search is needed."""
    ranked = target.ranked(target.scattered)
    likelier = np.resize(ranked[: len(ranked) // 2 + 1], (_STARTING_DRAWS, request.chains, target.size))
    return RandomWalk(target, request, _EFFORT).sample(likelier[::-1].swapaxes(0, 1))


@keeps_warnings
def calibrate(survey: pd.DataFrame, seed: int) -> Posterior:
    """Sample the posterior of the compartment model, given one series with both classes."""
    data = pd.DataFrame(log_odds(survey), survey.index - survey.index[0], list(_ERRORS))
    # The first wave only centres a wide prior on the initial state.
    ((overweight, obese),) = prevalences_of(data.bfill().to_numpy()[:1])
    model = load_model("prevalence").with_values({"S0": overweight, "O0": obese})
    data["inverse_n"] = inverse_sizes(survey)
    priors = as_priors(PRIORS, PRIORS)
    observed = ObservedModel.of(model, data, _ERRORS, priors)
    return sample_posterior(
        observed, priors, _sample, Request(chains=4, draws=2000, streams=Streams(seed)), INITIAL_SD
    )
