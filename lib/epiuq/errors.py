"""Error models: how an observation y scatters around the model's value m.

A scale is a number or an expression. The expression may use the model's names, new parameters that
have a prior, and other columns of the data, such as a known standard error.
"""

from typing import ClassVar

import numpy as np

from epiuq.checks import Array, InputError, as_number

__all__ = ["LogNormal", "NegativeBinomial", "Normal", "Poisson"]


class ErrorModel:
    family: ClassVar[int]  # the branch of the compiled likelihood
    needs: ClassVar[str] = "finite values"

    def __init__(self, scale: float | str) -> None:
        self.scale = scale if isinstance(scale, str) else as_number(scale, "an error's scale", positive=True)

    def allows(self, y: Array) -> Array:
        return np.isfinite(y)

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.scale!r})"


class Normal(ErrorModel):
    """y ~ Normal(m, sigma²). Give either `sigma` or `variance`.

    >>> eq.errors.Normal(variance="v")
    Normal('sqrt(v)')
    """

    family = 0

    def __init__(self, sigma: float | str | None = None, *, variance: float | str | None = None) -> None:
        if variance is not None and sigma is None:
            sigma = (
                f"sqrt({variance})"
                if isinstance(variance, str)
                else as_number(variance, "variance", positive=True) ** 0.5
            )
        elif sigma is None or variance is not None:
            raise InputError("Normal takes either sigma or variance")
        super().__init__(sigma)

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        return mean + scale * rng.standard_normal(mean.shape)


class LogNormal(ErrorModel):
    """log y ~ Normal(log m, sigma²), so m is the median."""

    family, needs = 1, "positive values"

    def __init__(self, sigma: float | str) -> None:
        super().__init__(sigma)

    def allows(self, y: Array) -> Array:
        return y > 0

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        return mean * np.exp(scale * rng.standard_normal(mean.shape))


class _Counts(ErrorModel):
    needs = "whole numbers that are not negative"

    def allows(self, y: Array) -> Array:
        return (y >= 0) & (y == np.round(y))


class Poisson(_Counts):
    """y ~ Poisson(m)."""

    family = 2

    def __init__(self) -> None:
        super().__init__(1.0)

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.nan_to_num(mean).clip(0, 1e18))

    def __repr__(self) -> str:
        return "Poisson()"


class NegativeBinomial(_Counts):
    """y has mean m and variance m + m²/phi, as in Stan's neg_binomial_2."""

    family = 3

    def __init__(self, phi: float | str) -> None:
        super().__init__(phi)

    def sample(self, mean: Array, scale: Array, rng: np.random.Generator) -> Array:
        return Poisson().sample(mean * rng.gamma(scale, 1 / scale, mean.shape), scale, rng)
