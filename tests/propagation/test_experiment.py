"""What every sampled forecast promises: numbered paths, and random streams that do not disturb each other."""

import epiuq as eq
import numpy as np
import pytest
from scipy import stats

WALK = eq.Model({"x": "a", "y": "0"}, {"a": 0, "b": 0, "s": 1}, {"x": 0, "y": "b"}, signed=["x", "y"])
NOISY = WALK.with_noise({"W": {"x": "s"}})


def test_a_path_keeps_its_number_when_others_fail():
    model = eq.Model({"x": "x^2"}, {"a": 0}, {"x": "a"}, outputs={"start": "a"})
    random = {"a": stats.uniform(0, 1.25)}
    early = eq.monte_carlo(model, [0.1], random, 2000, seed=1).paths["start"].isel(time=0)
    with pytest.warns(eq.TrustWarning, match="paths failed"):
        late = eq.monte_carlo(model, [1], random, 2000, seed=1).paths["start"].isel(time=0)
    assert late["sample"].values.tolist() == np.flatnonzero(early < 1).tolist()
    assert (late.values == early.sel(sample=late["sample"]).values).all()


@pytest.mark.parametrize("sampling", ["random", "lhs"])
def test_inputs_and_noise_have_streams_of_their_own(sampling):
    def paths(model, random):
        return eq.monte_carlo(model, [1, 2], random, 3000, 1, 0.5 if model.noise else None, sampling).paths

    both = paths(NOISY, {"s": stats.uniform(1, 1e-12), "b": stats.norm()})
    assert both["y"].equals(paths(WALK, {"b": stats.norm()})["y"])
    assert both["x"].values == pytest.approx(paths(NOISY, {"b": stats.expon()})["x"].values)
    assert abs(stats.pearsonr(both["x"][:, 0], both["y"][:, 0]).statistic) < 0.06
