"""Simulated panels of surveys. None follows the forecast's own model: shares move in points, and people are sampled."""

import numpy as np
import pandas as pd


def surveyed(rng, years, overweight, obese, size, stated=True):
    shares = np.column_stack([overweight, obese, 1 - overweight - obese]).clip(1e-3)
    counts = rng.multinomial(size, shares / shares.sum(axis=1, keepdims=True))
    survey = pd.DataFrame(counts[:, :2] / size, pd.Index(years, name="year"), ["overweight", "obese"])
    return survey.assign(sample_size=size) if stated else survey


def panel(rng, regions, waves, sizes, stated=True, slowing=0.0, jump=0.0):
    """A national rise with shocks, and regions that differ in level and slope. `jump` is a break in mid-series."""
    t = np.arange(waves)
    slope = rng.normal(0.004, 0.002) * np.exp(-slowing * (t - waves / 2))
    nation = (
        np.cumsum(slope + rng.normal(0, 0.002, waves)) + rng.normal(0, 0.003, waves) + jump * (t > waves // 2)
    )
    drift = rng.normal(-0.0005, 0.001) * t + rng.normal(0, 0.002, waves)
    surveys = {}
    for region in range(regions):
        own = rng.normal(0.2, 0.035) + rng.normal(0, 0.001) * t + np.cumsum(rng.normal(0, 0.0015, waves))
        overweight = rng.normal(0.36, 0.015) + drift + rng.normal(0, 0.0005) * t
        size = int(np.exp(rng.uniform(*np.log(sizes))))
        surveys[f"region {region}"] = surveyed(rng, 2000 + t, overweight, nation + own, size, stated)
    return surveys
