"""Published analyses that need a particle filter. The tests reproduce them, and the benchmarks time them."""

import importlib.util
import time
from pathlib import Path

import numpy as np

YEAR = 365.25
LONDON_PARTICLES = 5000
# Daily cases of influenza on Tristan da Cunha in 1971, as in the fitR course of Camacho, Funk and others.
TRISTAN = """0 1 0 10 6 32 47 37 29 11 13 8 2 2 2 0 2 1 2 2 5 2 3 2 3 5 7 8 5 7 4 12 7 5 3 4 1 0 5 2 2 0 6 1 1 2 0 0
0 0 2 0 0 0 0 0 0 0 1"""
# Weekly cases of influenza per 100,000 in London in 2009, from Dureau, Kalogeropoulos and Baguelin (2013).
H1N1 = """0.4893 1.4171 3.9675 15.4217 25.9461 46.7465 144.0326 139.2842 81.7569 50.8275 23.2685 12.5307 8.0465
11.5129 15.7779 19.7258 29.0211 49.5278 62.7494 102.7471 151.7386 135.0368 104.3168 95.5442 73.7476 42.5676 28.1207
21.9473 15.7015 8.5534 6.2595 8.1228 5.0225 3.5153 2.2587"""


def series(name, numbers, spacing):
    import pandas as pd

    values = np.array(numbers.split(), float)
    return pd.DataFrame({name: values}, spacing * np.arange(1, len(values) + 1))


def consett():
    import epiuq as eq

    data = eq.read_table(eq.bundled("data", "outbreaks", "consett_measles.csv"))
    return eq.load_model("consett_measles"), data, eq.errors.NegativeBinomial(10)


def tristan():
    """The recovered pass through four stages, and are then immune for good or susceptible again."""
    import epiuq as eq

    flows = [
        eq.Flow("S", "E", "R0/Dinf*S*I/284"),
        eq.Flow("E", "I", "E/Dlat"),
        eq.Flow("I", "T1", "I/Dinf"),
        *(eq.Flow(f"T{stage}", f"T{stage + 1}", f"4*T{stage}/Dimm") for stage in (1, 2, 3)),
        eq.Flow("T4", "L", "alpha*4*T4/Dimm"),
        eq.Flow("T4", "S", "(1 - alpha)*4*T4/Dimm"),
    ]
    values = {"R0": 7, "Dlat": 1, "Dinf": 4, "alpha": 0.5, "Dimm": 10, "rho": 0.65}
    start = {"S": 279, "E": 0, "I": 2, "T1": 3, "T2": 0, "T3": 0, "T4": 0, "L": 0}
    counts = {"cases": eq.Count.of_flow("E", "I", over=1, fraction="rho")}
    return (
        eq.Model.from_flows(flows, values, start, counts=counts),
        series("cases", TRISTAN, 1),
        eq.errors.Poisson(),
    )


def wandering_influenza():
    """The logarithm x of the transmission rate is a Brownian motion."""
    import epiuq as eq

    model = eq.Model(
        {"S": "-new", "E": "new - E/1.59", "I": "E/1.59 - I/1.08", "x": "0"},
        {"vol": 0.364},
        {"S": 77_000, "E": 3, "I": 3.6, "x": np.log(1.37)},
        definitions={"new": "exp(x)*S*I/1e5"},
        noise={"W": {"x": "vol/7"}},
        counts={"y": eq.Count("0.1*E/1.59", over=7)},
        signed=["x"],
    )
    return model, series("y", H1N1, 7), eq.errors.Normal(variance="0.9*y + (0.1*y)^2")


def london_tables():
    """Read the data of He, Ionides and King (2010) from pypomp's files. Day 0 is a week before the first report."""
    import pandas as pd

    folder = Path(importlib.util.find_spec("pypomp").origin).parent / "data" / "uk_measles"
    reports = pd.read_csv(folder / "measles.csv.gz", parse_dates=["date"])
    reports = reports[(reports["unit"] == "London") & reports["date"].dt.year.between(1950, 1963)]
    days = (reports["date"] - pd.Timestamp("1949-12-30")).dt.days
    yearly = pd.read_csv(folder / "demog.csv").query("unit == 'London'")
    new_years = 2 + YEAR * (yearly["year"].to_numpy() - 1950)
    people = pd.Series(yearly["pop"].to_numpy(float), new_years)
    # A year's births stand at its middle, and become susceptible four years later.
    births = pd.Series(yearly["births"].to_numpy(float), new_years + 4.5 * YEAR)
    return pd.DataFrame({"cases": reports["cases"].to_numpy(float)}, days.to_numpy()), people, births


def london_epiuq():
    import epiuq as eq

    data, people, births = london_tables()
    in_term = "7 <= d <= 100 or 115 <= d <= 199 or 252 <= d <= 300 or 308 <= d <= 356"
    model = eq.Model.from_flows(
        [
            eq.Flow(None, "S", "births*(0.443/Y + (0.557 if 251 <= d < 252 else 0))"),
            eq.Flow("S", "E", "c*season*(I + 2.9)^0.976*S/people"),
            eq.Flow("E", "I", "28.9*E/Y"),
            eq.Flow("I", "R", "30.4*I/Y"),
            *(eq.Flow(state, None, f"0.02*{state}/Y") for state in "SEI"),
        ],
        {"Y": YEAR, "c": 56.8 * (1 - np.exp(-30.42 / YEAR))},
        {"S": 100_754, "E": 175, "I": 174, "R": 0},
        {"d": "t - 2 - Y*floor((t - 2)/Y)", "season": f"1 + 0.554*0.2411/0.7589 if {in_term} else 1 - 0.554"},
        counts={"cases": eq.Count.of_flow("I", "R", over=7, fraction=0.488)},
        tables={"people": eq.Table(people, "linear"), "births": eq.Table(births, "linear")},
    ).perturb("c", "0.0878*c*sqrt(Y)")
    errors = eq.errors.Normal(variance="cases*(0.512 + 0.116^2*cases)")
    estimate = eq.log_likelihood
    return lambda: [estimate(model, data, errors, jumps=True, dt=1, particles=LONDON_PARTICLES, seed=1)]


def london_pypomp():
    import jax
    import pypomp
    from pypomp.models.measles.uk_measles import UKMeasles

    estimates = UKMeasles.AK_mles()["London"].to_dict()
    model = UKMeasles.pomp("London", pypomp.PompParameters(estimates), model="001b")

    def run():
        model.pfilter(LONDON_PARTICLES, key=jax.random.key(1))
        return [float(np.asarray(model.results_history[-1].logLiks).item())]

    return run


def consett_priors():
    from scipy import stats

    return {"beta": stats.uniform(1, 29), "eta": stats.uniform(0, 1), "rho": stats.uniform(0, 1)}


def tristan_priors():
    from scipy import stats

    duration = stats.truncnorm(-2, np.inf, 2, 1)
    return {
        "R0": stats.uniform(1, 49),
        "Dlat": duration,
        "Dinf": duration,
        "alpha": stats.uniform(0, 1),
        "Dimm": stats.uniform(0, 50),
        "rho": stats.uniform(0, 1),
    }


POSTERIORS = {
    "Consett, 3 unknowns": (consett, consett_priors, 1 / 7),
    "Tristan da Cunha, 6 unknowns": (tristan, tristan_priors, None),
}


def timed_posterior(name, seed):
    """Return the seconds that a posterior takes with the defaults, and the posterior."""
    import epiuq as eq

    problem, make_priors, dt = POSTERIORS[name]
    model, data, errors = problem()
    priors = make_priors()
    started = time.perf_counter()
    post = eq.posterior(model, data, priors, errors, seed=seed, jumps=True, dt=dt)
    return time.perf_counter() - started, post
