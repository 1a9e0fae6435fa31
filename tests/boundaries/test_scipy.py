"""Whatever scipy.stats offers is an input or a prior with scipy's own moments, on any executor."""

import pickle
from concurrent.futures import Executor, Future

import epiuq as eq
import numpy as np
import pytest
from epiuq.calibration.samplers.priors import prior_table
from epiuq.distributions import as_distribution, as_priors
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

COPY = eq.Model({"x": 0}, {"a": 1, "b": 1}, {"x": "a"}, outputs={"y": "b"}, signed=["x"])
# scipy takes from milliseconds to seconds for each quantile of these.
SLOW = """
argus dpareto_lognorm exponnorm foldcauchy foldnorm gausshyper genhyperbolic geninvgauss irwinhall kappa4
ksone kstwo levy_stable norminvgauss recipinvgauss rel_breitwigner studentized_range vonmises vonmises_line
""".split()  # noqa: SIM905
QUICK = ["invgauss", "moyal", "ncf", "binom", "zipf", "skewcauchy"]
NORMAL = stats.Normal(mu=0.2, sigma=0.02)


class ThroughPickles(Executor):
    def submit(self, call):
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(call))())
        return future


def listed_by_scipy():
    families = [(*pair, {"scale": 0.3}) for pair in distcont] + [(*pair, {}) for pair in distdiscrete]
    for name, shapes, scale in families:
        if isinstance(name, str) and name not in SLOW:
            marks = [] if name in QUICK else [pytest.mark.exhaustive]
            yield pytest.param(getattr(stats, name)(*shapes, loc=0.1, **scale), id=name, marks=marks)


def assert_moments(distribution, mean, std):
    chaos = eq.collocation(COPY, [1], {"a": distribution}, order=1)
    assert chaos.mean["x"].item() == pytest.approx(mean, abs=1e-3 * std)
    assert chaos.std["x"].item() == pytest.approx(std, rel=1e-3)
    here = eq.monte_carlo(COPY, [1], {"a": distribution}, 2048, 1, sampling="sobol")
    there = eq.monte_carlo(
        COPY, [1], {"a": distribution}, 2048, 1, sampling="sobol", executor=ThroughPickles()
    )
    assert here.paths.equals(there.paths) and here.mean["x"].item() == pytest.approx(mean, abs=0.05 * std)


@pytest.mark.filterwarnings("ignore")  # scipy's own, of its integrals
@pytest.mark.parametrize("distribution", list(listed_by_scipy()))
def test_a_classic_distribution_has_its_moments_or_is_refused_truthfully(distribution):
    mean, variance, skewness = distribution.stats("mvs")
    try:
        assert_moments(distribution, mean, variance**0.5)
    except eq.InputError:
        assert not np.isfinite(skewness) or abs(skewness) > 10
    if isinstance(distribution.dist, stats.rv_continuous):
        table = prior_table(as_priors({"a": distribution}, ["a"]).values())
        points = distribution.ppf(np.linspace(0.1, 0.6, 2001))  # an even grid would miss a sharp peak
        densities = np.exp(np.interp(points, table.nodes, table.log_densities))
        assert np.trapezoid(densities, points) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    "variable",
    [NORMAL, stats.Uniform(a=1, b=2), stats.exp(NORMAL), 1 - 2 * NORMAL, stats.truncate(NORMAL, 0.2, 1)],
    ids=range(5),
)
def test_a_new_style_variable_has_its_moments(variable):
    assert_moments(variable, variable.mean(), variable.standard_deviation())


@pytest.mark.parametrize("variable", [NORMAL, 1 - 2 * NORMAL, stats.truncate(NORMAL, 0.2, 1)], ids=range(3))
def test_a_normal_variable_in_a_pickled_result_stays_what_it_was(variable):
    assert pickle.loads(pickle.dumps(as_distribution(variable, "a"))).ppf(0.3) == variable.icdf(0.3)


def test_a_joint_distribution_may_draw_a_tuple_but_not_columns():
    joint = stats.normal_inverse_gamma(mu=10, lmbda=1, a=5, b=1)
    forecast = eq.monte_carlo(COPY, [1], {("a", "b"): joint}, seed=1)
    assert [forecast.mean[name].item() for name in "xy"] == pytest.approx([10, 0.25], rel=0.02)

    class ByColumns:
        def rvs(self, size, random_state):
            return random_state.random((2, size))

    with pytest.raises(eq.InputError, match="a row for each draw"):
        eq.monte_carlo(COPY, [1], {("a", "b"): ByColumns()})
