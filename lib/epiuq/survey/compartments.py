"""The papers' three compartments fitted to a survey, with drifting rates. Scenarios need their flows."""

import numpy as np
import pandas as pd
from scipy import stats

from epiuq.calibration.bayes import checked_posterior
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.results.posterior import Posterior
from epiuq.calibration.samplers.diagnostics import warn_of_poor_chains
from epiuq.calibration.samplers.random_walk import RandomWalk
from epiuq.calibration.samplers.target import Target
from epiuq.checks import Array, keeps_warnings
from epiuq.distributions import as_priors
from epiuq.error_models import Normal
from epiuq.model.files import load_model
from epiuq.progress import progress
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
_ERRORS = {
    "obese_odds": Normal(variance="(inverse_n + kappa^2)/(obese*(1 - obese))"),
    "overweight_odds": Normal(variance="(inverse_n + kappa^2)*(1/overweight + 1/normal)"),
}


class _ShortWalk(RandomWalk):
    """Shorter chains than the usual ones, since scenarios are shown to only two digits."""

    goal_ess = 1500
    scaling_steps = 200

    def _explore(self, chains: int) -> Array:
        """Start from the likelier half of the prior draws. There is one mode, so no search is needed."""
        ranked = self.target.ranked_prior_draws()
        likelier = np.resize(ranked[: len(ranked) // 2 + 1], (_STARTING_DRAWS, chains, self.size))
        return likelier[::-1].swapaxes(0, 1)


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
    likelihood = observed.likelihood({name: prior.ppf(0.5) for name, prior in priors.items()}, INITIAL_SD)
    walk = _ShortWalk(Target.of(likelihood, priors, seed), seed, executor=None)
    with progress("compiling"):
        run = walk.sample(chains=4, draws=2000, thin=None, adaptive=True)
    warn_of_poor_chains(run, list(priors), suggests_nuts=False)
    return checked_posterior(observed, priors, likelihood, run)
