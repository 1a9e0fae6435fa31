"""How often 95% intervals from weekly counts cover the truth. Run it with the number of trials."""

import sys

import epiuq as eq
import numpy as np
import pandas as pd
from epiuq.checks import collect_warnings
from scipy import stats

TRUTH = pd.Series({"beta": 0.5, "rho": 0.3})
MODEL = eq.Model(
    {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
    {"gamma": 0.25, "N": 1e5, **TRUTH},
    {"S": "N - 10", "I": 10},
    counts={"cases": eq.Count("rho*beta*S*I/N", over=7)},
)
EXPECTED = eq.solve(MODEL, np.arange(7, 106, 7))["cases"].to_pandas()
PRIORS = {"beta": stats.uniform(0, 2), "rho": stats.uniform()}
SCATTERS = {
    "Poisson": (lambda rng: rng.poisson(EXPECTED), eq.errors.Poisson(), {}),
    "negative binomial": (
        lambda rng: rng.negative_binomial(20, 20 / (20 + EXPECTED)),
        eq.errors.NegativeBinomial("phi"),
        {"phi": stats.lognorm(1, scale=20)},
    ),
}


def covers(result):
    limits = result.summary().loc[TRUTH.index]
    return TRUTH.between(limits["lower"], limits["upper"]).mean()


if __name__ == "__main__":
    for name, (draw, error, further) in SCATTERS.items():
        rows = []
        for seed in range(int(sys.argv[1])):
            data = pd.DataFrame({"cases": draw(np.random.default_rng(seed))}, EXPECTED.index)
            with collect_warnings():
                fit = eq.fit(MODEL, data, {"beta": (0, 2), "rho": (0, 1)}, starts=2)
                post = eq.posterior(MODEL, data, PRIORS | further, error, 1000, seed, chains=2)
            rows.append({"fit": covers(fit), "posterior": covers(post)})
        print(name, pd.DataFrame(rows).mean().map("{:.1%}".format).to_dict(), flush=True)
