"""The surveys that came after the two papers on Spain."""

import pandas as pd

from epiuq.model.files import load_model
from epiuq.propagation.deterministic import solve
from epiuq.resources import bundled
from epiuq.tables.survey import read_survey


def later_surveys() -> pd.DataFrame:
    """Those of 2020 and 2023, by years from 1987: as shares, and as `S` and `O` in the papers' population."""
    shares = read_survey(bundled("data", "surveys", "spain_prevalence.csv")).loc[2018:]
    shares.index -= 1987
    path = solve(load_model("spain_adults").without_noise(), shares.index)
    adults = (path["O"] / path["obese"]).values
    return shares.assign(adults=adults, S=shares["overweight"] * adults, O=shares["obese"] * adults)
