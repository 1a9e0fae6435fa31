"""Forecasts with noise and counts, against exact Gaussian conditioning."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.errors import Normal
from scipy import stats

STEP = 0.01
GRID = np.arange(STEP / 2, 30, STEP)
DECAY = 0.2


def weights(name, t, over):
    """The Ornstein-Uhlenbeck process x, or its integral c, as weights on the increments of the noise."""
    if name == "x":
        return np.exp(-DECAY * (t - GRID)) * (t > GRID)
    first = np.maximum(max(t - over, 0), GRID)
    return (np.exp(-DECAY * (first - GRID)) - np.exp(-DECAY * (t - GRID))) / DECAY * (t > GRID)


@pytest.mark.slow
@pytest.mark.parametrize("over", [1, 7, 365])
@pytest.mark.parametrize("observed", ["x", "c"])
def test_the_forecast_is_the_conditional_distribution(observed, over):
    model = eq.Model(
        {"x": f"a - {DECAY}*x"},
        {"a": 0},
        {"x": 0},
        noise={"W": {"x": 1}},
        counts={"c": eq.Count("x", over)},
        signed=["x"],
    )
    rng = np.random.default_rng(1)
    days = np.array([2, 4, 5, 8, 9.5, 12, 15, 16, 18, 20])
    design = np.array([weights(observed, day, over) for day in days]) * STEP**0.5
    seen = design @ rng.normal(size=len(GRID)) + rng.normal(0, 0.3, len(days))
    post = eq.posterior(
        model, pd.DataFrame({observed: seen}, days), {"a": stats.norm(0, 1e-4)}, Normal(0.3), 1000, seed=1
    )
    times = [1, 9.5, 13, 20, 20.3, 23, 29]
    # The default step suits the values at each time. Their change over 0.3 needs several steps in between.
    forecast = post.predict(times, observation_error=False, samples=10_000, dt=STEP / 2)
    covariance = design @ design.T + 0.09 * np.eye(len(days))

    def assert_conditional(values, on_increments):
        gain = np.linalg.solve(covariance, design @ on_increments)
        sd = np.sqrt(on_increments @ on_increments - gain @ design @ on_increments)
        assert values.mean() == pytest.approx(gain @ seen, abs=0.04 * sd)
        assert values.std() == pytest.approx(sd, rel=0.03)

    for name in "xc":
        paths = forecast.paths[name].values.T
        by_time = np.array([weights(name, t, over) for t in times]) * STEP**0.5
        # The changes from one time to the next hold only if each path is one trajectory.
        for values, on_increments in zip(
            [*paths, *np.diff(paths, axis=0)], [*by_time, *np.diff(by_time, axis=0)]
        ):
            if on_increments.any():
                assert_conditional(values, on_increments)


@pytest.mark.slow
def test_a_count_of_a_conserved_flow_agrees_with_its_state_on_every_path():
    flows = [eq.Flow("S", "I", "beta*S*I/1e4"), eq.Flow("I", "R", "0.2*I")]
    counts = {"ever": eq.Count("beta*S*I/1e4", 1000), "twice": eq.Count("2*share*beta*S*I/1e4", 1000)}
    model = eq.Model.from_flows(
        flows, {"beta": 0.5, "share": 1}, {"S": 9900, "I": 100, "R": 0}, counts=counts
    )
    data = eq.solve(model, np.arange(2.0, 20, 2))[["I"]].to_dataframe()
    post = eq.posterior(model.perturb("beta", 0.03), data, {"beta": stats.uniform()}, Normal(20), 500, seed=1)
    halved = post.model.with_values({"share": 0.5})
    paths = post.predict([11, 25], samples=500, model=halved).paths
    assert paths["ever"].values == pytest.approx(9900 - paths["S"].values, abs=1)
    assert paths["twice"].values == pytest.approx(paths["ever"].values, abs=1)
