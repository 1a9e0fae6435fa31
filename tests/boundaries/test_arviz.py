"""Each ArviZ function that the manual names works on the files for which the manual promises it."""

import arviz as az
import epiuq as eq
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

DEATHS = eq.Model.from_flows([eq.Flow("X", None, "k*X")], {"k": 0.1}, {"X": 60}, outputs={"alive": "X/61"})
DATA = pd.DataFrame({"X": [55, 47, np.nan, 42, 35, 34]}, [1.0, 2, 3, 4, 4, 6])
ERRORS = {
    "normal": eq.errors.Normal(3),
    "lognormal": eq.errors.LogNormal(0.1),
    "Poisson": eq.errors.Poisson(),
    "negative binomial": eq.errors.NegativeBinomial(30),
    "binomial": eq.errors.Binomial("tested"),
}
SAMPLERS = {
    "random walk": (DEATHS, {}),
    "NUTS": (DEATHS, {"sampler": "nuts"}),
    "Kalman filter": (DEATHS.with_demographic_noise(), {}),
    "particle filter": (DEATHS, {"jumps": True, "particles": 30}),
}


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore")  # the chains are short
@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_arviz_reads_every_kind_of_posterior(sampler, error, tmp_path):
    model, options = SAMPLERS[sampler]
    data = DATA.rename(columns={"X": "alive"}).assign(tested=61) if error == "binomial" else DATA
    post = eq.posterior(
        model, data, {"k": stats.uniform(0, 0.5)}, ERRORS[error], 100, 1, chains=2, thin=1, **options
    )
    post.to_netcdf(tmp_path / "post.nc")
    stored = az.from_netcdf(tmp_path / "post.nc")
    assert az.summary(stored, round_to=8).loc["k", "mean"] == pytest.approx(float(post.draws["k"].mean()))
    assert az.plot_trace(stored).size and az.plot_ppc(stored, num_pp_samples=5).lines
    assert ("constant_data" in stored) == (error == "binomial")
    assert ("log_likelihood" in stored) == ("filter" not in sampler)
    if "log_likelihood" in stored:
        assert az.loo(stored).n_data_points == 5 and len(az.compare({"a": stored, "b": stored})) == 2
    assert ("energy" in stored.sample_stats) == (sampler == "NUTS")
    if sampler == "NUTS":
        assert az.plot_energy(stored).get_legend()
    plt.close("all")
