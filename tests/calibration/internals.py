"""The inside of a calibration, for the tests that look at a likelihood or a posterior density directly."""

from epiuq.calibration.likelihoods.choice import likelihood_for
from epiuq.calibration.likelihoods.observed_model import ObservedModel
from epiuq.calibration.optimisers.surface import LogDensity
from epiuq.calibration.samplers.target import Target, prior_draws
from epiuq.checks import collect_warnings
from epiuq.streams import Streams


def likelihood_of(model, data, errors, typical, *options):
    with collect_warnings():  # of counts that are too small for a Kalman filter
        return likelihood_for(ObservedModel.of(model, data, errors, typical), typical, *options)


def log_posterior(model, data, priors, errors):
    likelihood = likelihood_of(model, data, errors, {name: prior.median() for name, prior in priors.items()})
    return LogDensity(Target.of(likelihood, priors, prior_draws(priors, Streams(1))))
