"""The error models, under the short name by which models of data use them: `eq.errors.Normal("sigma")`."""

from epiuq.calibration.likelihoods.families.binomial import Binomial
from epiuq.calibration.likelihoods.families.lognormal import LogNormal
from epiuq.calibration.likelihoods.families.multinomial import Multinomial
from epiuq.calibration.likelihoods.families.negative_binomial import NegativeBinomial
from epiuq.calibration.likelihoods.families.normal import Normal
from epiuq.calibration.likelihoods.families.poisson import Poisson

__all__ = ["Binomial", "LogNormal", "Multinomial", "NegativeBinomial", "Normal", "Poisson"]
