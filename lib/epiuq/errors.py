"""The error models, under the short name by which models of data use them: `eq.errors.Normal("sigma")`."""

from epiuq.error_models import LogNormal, NegativeBinomial, Normal, Poisson

__all__ = ["LogNormal", "NegativeBinomial", "Normal", "Poisson"]
