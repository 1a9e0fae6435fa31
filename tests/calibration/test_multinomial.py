"""Surveys of several classes, against scipy's multinomial distribution."""

import arviz as az
import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from scipy import stats

SHARES = eq.Model({"x": 0}, {"a": 0.4, "b": 0.45}, {"x": 0}, outputs={"A": "a", "B": "b", "C": "1 - a - b"})
DATA = pd.DataFrame({"B": [50, 88, 21], "A": [38, 85, 18], "n": [100, 200, 50]}, [1, 2, 3])
ERRORS = {("A", "B"): eq.errors.Multinomial("n")}
COUNTS = DATA.assign(C=DATA["n"] - DATA["A"] - DATA["B"])
BOUNDS = dict.fromkeys("ab", (0.1, 0.55))


def exact(shares=(0.4, 0.45, 0.15)):
    return stats.multinomial.logpmf(COUNTS[list("ABC")].to_numpy(), COUNTS["n"].to_numpy(), shares)


@pytest.mark.parametrize("classes", ["AB", "BA", "CA", "ABC"])
def test_the_likelihood_does_not_depend_on_which_classes_are_named(classes):
    data = COUNTS[[*classes, "n"]]
    for errors in ({tuple(classes): eq.errors.Multinomial("n")}, eq.errors.Multinomial("n")):
        assert eq.log_likelihood(SHARES, data, errors) == pytest.approx(exact().sum())


def test_a_class_that_is_not_observed_joins_the_last():
    found = eq.log_likelihood(SHARES, DATA.assign(A=[np.nan, 85, 18]), ERRORS)
    assert found == pytest.approx(stats.binom.logpmf(50, 100, 0.45) + exact()[1:].sum())


def test_a_fit_has_the_multinomials_covariance_and_its_reports_share_one_sample():
    fit = eq.fit(SHARES, DATA, BOUNDS, errors=ERRORS)
    p = DATA[["A", "B"]].sum().to_numpy() / 350
    assert fit.estimates.to_numpy() == pytest.approx(p, rel=1e-5)
    assert fit.covariance.to_numpy() == pytest.approx((np.diag(p) - np.outer(p, p)) / 350, rel=1e-3)
    assert eq.log_likelihood(fit.model, DATA, fit.errors) == pytest.approx(fit.log_likelihood)
    reports = fit.predict([2]).paths.isel(time=0).to_dataframe()[["A", "B"]]
    expected = (np.diag(p) - np.outer(p, p)) * 200 * (1 + 199 / 350)
    assert reports.cov().to_numpy() == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("sampler", ["adaptive", pytest.param("nuts", marks=pytest.mark.slow)])
def test_flat_priors_give_dirichlets_posterior(sampler, tmp_path):
    post = eq.posterior(
        SHARES, DATA, dict.fromkeys("ab", stats.uniform(0.2, 0.4)), ERRORS, seed=1, sampler=sampler
    )
    dirichlet = stats.dirichlet(1 + COUNTS[list("ABC")].sum())
    assert post.estimates.to_numpy() == pytest.approx(dirichlet.mean()[:2], abs=0.003)
    assert post.standard_errors.to_numpy() == pytest.approx(np.sqrt(dirichlet.var()[:2]), rel=0.08)
    assert post.predict([3]).probability("A + B > 50").item() == 0
    assert post.predict([1, 2, 3]).score(DATA)["coverage"].min() == 1
    post.to_netcdf(tmp_path / "post.nc")
    (terms,) = az.from_netcdf(tmp_path / "post.nc").log_likelihood.data_vars.values()
    a, b = (post.draws[name][0, 0].item() for name in "ab")
    assert terms[0, 0].values == pytest.approx(exact([a, b, 1 - a - b]))


def test_the_filters_and_the_prior_predictive_take_it_too():
    flows = [eq.Flow("U", "V", "0.0001*U")]
    outputs = {"A": "U/N", "B": "V/N"}
    model = eq.Model.from_flows(flows, {"N": 100_000}, {"U": 40_000, "V": 45_000}, outputs=outputs)
    expected = eq.log_likelihood(model, DATA, ERRORS)
    assert eq.log_likelihood(model, DATA, ERRORS, jumps=True, dt=1, seed=1) == pytest.approx(
        expected, abs=0.01
    )
    assert eq.log_likelihood(model.with_demographic_noise(), DATA, ERRORS) == pytest.approx(expected, abs=0.3)
    reports = eq.prior_predictive(SHARES, [1], {}, {tuple("ABC"): eq.errors.Multinomial(20)}, seed=1)
    assert reports.probability("A + B + C == 20").item() == 1


@pytest.mark.parametrize(
    ("data", "errors", "message"),
    [
        (DATA.assign(n=[80, 200, 50]), ERRORS, r"A \+ B is 88 out of 80"),
        (DATA, dict.fromkeys("AB", eq.errors.Multinomial("n")), "named together"),
        (DATA, ERRORS | {"A": eq.errors.Binomial("n")}, "twice"),
        (DATA.drop(columns="A"), ERRORS, "'A'"),
    ],
)
def test_what_is_no_multinomial_is_refused(data, errors, message):
    with pytest.raises(eq.InputError, match=message):
        eq.log_likelihood(SHARES, data, errors)


def test_a_joint_prior_says_how_to_reparametrise():
    with pytest.raises(eq.InputError, match="Reparametrise"):
        eq.posterior(SHARES, DATA, {("a", "b"): stats.multivariate_normal([0.4, 0.4])}, ERRORS)
