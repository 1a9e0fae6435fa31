"""Published analyses that need a particle filter."""

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from benchmarks.outbreaks import timed_posterior, tristan, wandering_influenza
from scipy import stats


@pytest.mark.slow
def test_tristan_da_cunha_has_the_log_likelihood_of_the_fitr_course():
    assert eq.log_likelihood(*tristan(), jumps=True, particles=20_000, seed=1) == pytest.approx(
        -118.26, abs=0.25
    )


@pytest.mark.exhaustive
@pytest.mark.long
def test_tristan_da_cunha_has_the_posterior_of_the_fitr_course():
    _, post = timed_posterior("Tristan da Cunha, 6 unknowns", seed=1)
    published = pd.DataFrame(
        {
            "R0": (9.2, 2.6),
            "Dlat": (1.7, 0.39),
            "Dinf": (2.25, 0.68),
            "alpha": (0.5, 0.05),
            "Dimm": (12.7, 1.9),
            "rho": (0.71, 0.05),
        },
        ["mean", "sd"],
    )
    assert post.converged
    assert (np.abs(post.estimates - published.loc["mean"]) < 0.35 * published.loc["sd"]).all()
    assert post.standard_errors.to_dict() == pytest.approx(published.loc["sd"].to_dict(), rel=0.25)


@pytest.mark.slow
def test_a_wandering_transmission_rate_needs_particles_and_the_kalman_filter_says_so():
    model, data, errors = wandering_influenza()
    assert eq.log_likelihood(model, data, errors, particles=20_000, seed=1) == pytest.approx(-132.0, abs=0.5)
    with pytest.warns(eq.TrustWarning, match="-137.8 where a particle filter gives -13[123].*particles="):
        eq.log_likelihood(model, data, errors)
    with pytest.warns(eq.TrustWarning, match="poor one"):
        eq.fit(model, data, {"vol": (0.05, 1)}, errors=errors, starts=2)
    with pytest.warns(eq.TrustWarning, match="poor one"):
        eq.posterior(model, data, {"vol": stats.uniform(0.05, 0.6)}, errors, 500, seed=1)
