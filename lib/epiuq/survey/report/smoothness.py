"""Whether a series is too smooth to come from surveys, as a model's estimates are."""

import numpy as np
import pandas as pd

_FEWEST_WAVES = 10  # with fewer, surveys can lie near a curve by chance
_ROUNDING = 0.0005  # half of the last digit, where percentages have one decimal
_LEAST_SHARE = 0.25  # of the stated sampling error; surveys scatter so little once in thousands of series


def scatter(prevalence: pd.Series) -> float:
    """Estimate the error of one figure, from each one's distance to the straight line through its two neighbours."""
    years = prevalence.index.to_numpy(float)
    values = prevalence.to_numpy()
    weight = (years[1:-1] - years[:-2]) / (years[2:] - years[:-2])
    distances = values[1:-1] - (1 - weight) * values[:-2] - weight * values[2:]
    return float(np.sqrt(np.mean(distances**2 / (1 + weight**2 + (1 - weight) ** 2))))


def is_too_smooth(survey: pd.DataFrame, name: str) -> bool:
    """Tell whether a class scatters by little more than rounding, or by far less than its stated errors."""
    prevalence = survey[name].dropna()
    if len(prevalence) < _FEWEST_WAVES:
        return False
    sizes = survey.reindex(columns=["sample_size"])["sample_size"]
    stated = np.sqrt(prevalence * (1 - prevalence) / sizes).dropna()
    least = max(_ROUNDING, _LEAST_SHARE * stated.median() if len(stated) else 0)
    return scatter(prevalence) < least
