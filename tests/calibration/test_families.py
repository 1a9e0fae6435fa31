"""Every error family's density, scores, normal approximation and draws, against each other and scipy."""

import numpy as np
import pytest
from epiuq import errors
from epiuq.calibration.likelihoods import families
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

# Each has its law, and the ranges of the model's value and of the scale.
LAWS = {
    errors.Normal(1): (stats.norm, (-50, 50), (0.1, 20)),
    errors.LogNormal(1): (lambda mean, sigma: stats.lognorm(sigma, scale=mean), (0.01, 500), (0.05, 1)),
    errors.Poisson(): (lambda mean, _: stats.poisson(mean), (0.05, 500), (1, 2)),
    errors.NegativeBinomial(1): (
        lambda mean, phi: stats.nbinom(phi, phi / (phi + mean)),
        (0.05, 500),
        (0.3, 80),
    ),
    errors.Binomial(1): (lambda p, n: stats.binom(round(n), p), (0.02, 0.98), (3, 400)),
}
fractions = st.floats(0.02, 0.98)
each_family = pytest.mark.parametrize("error", LAWS, ids=lambda error: type(error).__name__)


def point(error, at_mean, at_scale, quantile):
    law, means, scales = LAWS[error]
    mean = np.interp(at_mean, [0, 1], means)
    scale = np.interp(at_scale, [0, 1], scales)
    scale = round(scale) if error.is_out_of_trials else scale
    return families.family_number(error), float(law(mean, scale).ppf(quantile)), mean, float(scale)


def test_every_family_is_public_and_tested():
    has_its_own_tests = {errors.Multinomial}  # it is a law of several counts
    assert {type(error) for error in LAWS} | has_its_own_tests == set(families.FAMILIES)
    assert {family.__name__ for family in families.FAMILIES} == set(errors.__all__)


@each_family
@given(fractions, fractions, fractions)
def test_the_density_is_scipys(error, at_mean, at_scale, quantile):
    number, y, mean, scale = point(error, at_mean, at_scale, quantile)
    law = LAWS[error][0](mean, scale)
    expected = law.logpmf(y) if error.is_discrete else law.logpdf(y)
    assert families.log_density(number, y, mean, scale) == pytest.approx(expected, abs=1e-9)


@each_family
@given(fractions, fractions, fractions)
def test_both_scores_agree_with_differences(error, at_mean, at_scale, quantile):
    number, y, mean, scale = point(error, at_mean, at_scale, quantile)
    scale += 0.3  # so that there are more trials than successes on both sides

    def slope(by_mean, by_scale):
        above, below = (
            families.log_density(number, y, mean + s * by_mean, scale + s * by_scale) for s in (1, -1)
        )
        return (above - below) / (2 * (by_mean + by_scale))

    expected = slope(1e-5 * max(abs(mean), 0.1), 0), slope(0, 1e-5 * scale)
    assert families.score(number, y, mean, scale) == pytest.approx(expected, rel=1e-4, abs=1e-6)


@each_family
def test_the_draws_have_the_centre_and_the_variance_that_a_filter_assumes(error):
    number, _, mean, scale = point(error, 0.4, 0.1, 0.5)
    draws = error.sample(np.full(20_000, mean), np.full(20_000, scale), np.random.default_rng(1)).astype(
        float
    )
    residuals, variances, log_jacobians = np.transpose(
        [families.linearised(number, y, mean, scale) for y in draws]
    )
    assert residuals.mean() == pytest.approx(0, abs=4 * residuals.std() / np.sqrt(len(draws)))
    assert residuals.var() == pytest.approx(variances[0], rel=0.05)
    assert np.median(draws) == pytest.approx(error.centre(mean, scale), abs=0.2 * draws.std())
    moved, *_ = families.linearised(number, draws[0] + 1e-6, mean, scale)
    assert np.log((moved - residuals[0]) / 1e-6) == pytest.approx(log_jacobians[0], abs=1e-4)
