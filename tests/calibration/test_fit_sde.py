import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.checks import collect_warnings
from scipy import stats

OU = eq.Model({"x": "a - k*x"}, {"a": 2, "k": 0.5, "s": 0.3}, {"x": 1}, noise={"W": {"x": "s"}}, signed=["x"])
RATES = {"a": (0, 10), "k": (0, 5)}


def one_path(model, times, dt=None):
    return (
        eq.monte_carlo(model, times, samples=2, seed=1, dt=dt).paths.isel(sample=0, drop=True).to_dataframe()
    )


@pytest.fixture(scope="module")
def path():
    """A path for which M3's cubic has a root, as about half of them do. NumPy makes it, so that it never changes."""
    rng = np.random.default_rng(2)
    gaps = rng.uniform(0.05, 0.3, 300)
    x = [1.0]
    for gap in gaps:
        x.append(x[-1] + (2 - 0.5 * x[-1]) * gap + rng.normal(0, 0.3 * gap**0.5))
    return pd.DataFrame({"x": x}, np.r_[0, np.cumsum(gaps)])


def residuals(path, estimates):
    x, gaps = path["x"].to_numpy(), np.diff(path.index)
    return (np.diff(x) - (estimates["a"] - estimates["k"] * x[:-1]) * gaps) / np.sqrt(gaps)


def test_mle2_is_weighted_linear_regression(path):
    x, root = path["x"].to_numpy(), np.sqrt(np.diff(path.index))
    design = np.c_[root, -x[:-1] * root]
    rates, (squares,), *_ = np.linalg.lstsq(design, np.diff(x) / root)
    sigma = np.sqrt(squares / 300)
    found = eq.fit_sde(OU.with_values({"s": 40, "k": 4}), path, RATES)
    assert found.estimates.tolist() == pytest.approx([*rates, sigma], rel=1e-6)
    errors = sigma * np.sqrt([*np.diag(np.linalg.inv(design.T @ design)), 1 / 600])
    assert found.standard_errors.tolist() == pytest.approx(errors, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["M1", "M2", "M3", "M4", "MLE1"])
def test_each_method_solves_its_own_equations(path, method):
    found = eq.fit_sde(OU, path, RATES, method).estimates
    u = residuals(path, found)
    assert found["s"] == pytest.approx(
        np.sqrt(np.mean(u**2)) if method == "MLE1" else u.std(ddof=1), rel=1e-6
    )
    if method in ("M1", "MLE1"):
        assert found[:2].tolist() == pytest.approx(eq.fit(OU, path, RATES).estimates.tolist())
    else:
        second = {"M2": u[:150].sum(), "M3": (u**3).sum(), "M4": path["x"].to_numpy()[:-1] @ u}[method]
        assert [u.sum(), second] == pytest.approx([0, 0], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_m3_finds_a_root_of_its_cubic_wherever_one_lies_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    x = np.ones(200)
    for n in range(199):
        x[n + 1] = x[n] + (2 - 0.5 * x[n]) * 0.2 + rng.normal(0, 0.13)
    path = pd.DataFrame({"x": x}, 0.2 * np.arange(200))
    rates = np.arange(4.0)
    thirds = [stats.moment(residuals(path, {"a": 0, "k": k}), 3) for k in rates]
    roots = np.roots(np.polyfit(rates, thirds, 3))
    has_root = ((roots.imag == 0) & (roots.real > 0) & (roots.real < 5)).any()
    with collect_warnings():
        u = residuals(path, eq.fit_sde(OU, path, RATES | {"a": (0, 25)}, "M3").estimates)
    assert (abs((u**3).sum()) < 1e-6) == has_root


def test_substeps_remove_the_bias_of_long_gaps():
    path = one_path(OU, np.arange(0, 1500, 1.5), dt=0.005)
    x = path["x"].to_numpy()
    exact = -np.log(stats.linregress(x[:-1], x[1:]).slope) / 1.5
    assert eq.fit_sde(OU, path, RATES, substeps=100, starts=2).estimates["k"] == pytest.approx(
        exact, rel=0.01
    )
    with pytest.warns(eq.TrustWarning, match="pass substeps=8"):
        assert eq.fit_sde(OU, path, RATES, starts=2).estimates["k"] < 0.8 * exact


@pytest.mark.parametrize("columns", [["S", "I"], ["I"], ["S", "R"]], ids="".join)
def test_one_noise_on_two_states_with_gaps_and_hidden_states(sir, columns):
    model = sir.with_values({"I0": 20}).perturb("beta", 0.15)
    data = one_path(model, np.arange(1, 401) / 40, dt=0.025)[columns]
    data.iloc[5::11, 0] = np.nan
    found = eq.fit_sde(model.with_values({"beta": 1, "sigma_beta": 1}), data, {"beta": (0, 5)}, starts=3)
    assert (np.abs(found.estimates - [1.7, 0.15]) < 3 * found.standard_errors).all()
    assert (found.standard_errors < [0.1, 0.01]).all()


def test_tail_probabilities_and_long_run_are_those_of_the_fitted_process(path):
    found = eq.fit_sde(OU, path.iloc[:60], RATES)
    a, k, s = found.estimates
    t, x = path.index[1:60].to_numpy(), path["x"].to_numpy()[1:60]
    exact = stats.norm(a / k + (1 - a / k) * np.exp(-k * t), s * np.sqrt((1 - np.exp(-2 * k * t)) / (2 * k)))
    assert found.tail_probabilities()["x"].to_numpy() == pytest.approx(
        np.minimum(exact.cdf(x), exact.sf(x)), abs=0.02
    )
    assert found.long_run().loc["x", ["mean", "std"]].tolist() == pytest.approx(
        [a / k, s / np.sqrt(2 * k)], rel=0.03
    )
    assert (found.removal() > found.mape).all()


def test_bad_input(path):
    with pytest.raises(ValueError, match="no noise"):
        eq.fit_sde(OU.without_noise(), path, RATES)
    with pytest.raises(ValueError, match="too few data"):
        eq.fit_sde(OU, path.iloc[:4], RATES)
    with pytest.raises(ValueError, match="unknown method"):
        eq.fit_sde(OU, path, RATES, "M5")
    with pytest.raises(ValueError, match="repeats a time"):
        eq.fit_sde(OU, pd.concat([path, path]), RATES)
    with pytest.warns(eq.TrustWarning, match="k is on a bound"):
        eq.fit_sde(OU, path, {"k": (1, 2), "a": (0, 10)})
