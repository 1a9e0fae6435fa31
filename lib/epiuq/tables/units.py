"""From one series' cells to fractions, each with its limits and sample size."""

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted
from epiuq.tables.cells import Percent, as_text, is_missing, parts
from epiuq.tables.grid import bad_cell, notes_on
from epiuq.tables.meaning import EVERYONE, EXCESS, NORMAL, recipes
from epiuq.tables.records import GROUP, Records
from epiuq.tables.vocabulary import mentions

UNITS = ("percent", "fraction", "count")
_LIMITS = ["lower", "upper", "error"]
_SIZES = ["sample_size", "total", "population"]
_LARGEST_SAMPLE = 1e6  # a larger number of people is a population, whatever it is called
_TINY_TOTALS = (1.1, 30)  # totals in millions, beside which a value under one may be a count
_NEAR_ONE_HUNDRED = (80, 112)  # totals that are percentages themselves
_LEAST_SHARE = 0.03  # values that are less of their totals are not counts of them
_WRONG_UNIT = 60  # a value this many times below its class's median is a fraction among percentages


def _numbers(source: Records, chosen: pd.DataFrame) -> pd.DataFrame:
    """A row for each year and class, with a column for each statistic."""
    grid = source.grid
    for record in chosen[chosen["year"].isna()].head(1).itertuples():
        raise bad_cell(
            record.line, grid.cells.at[record.line, source.year_column], str(source.year_column), "a year"
        )
    found: dict[tuple[object, object], dict[str, float]] = {}
    for record in chosen.itertuples():
        cell = parts(
            f"({record.cell.strip('()[]')})"
            if record.statistic == "interval" and record.cell
            else record.cell
        )
        own = {record.statistic: cell.value} | {
            name: getattr(cell, name) for name in _LIMITS if getattr(cell, name)
        }
        own.pop("interval", None)
        if record.statistic == "error" and isinstance(record.cell, str):
            own["error"] = record.cell.strip("()")
        numbers = found.setdefault((record.year, record.weight), {})
        numbers |= {
            name: grid.number(part, record.column, record.line)
            for name, part in own.items()
            if not is_missing(part)
        }
    values = chosen[chosen["statistic"] == "value"].copy()
    for name in ("value", *_LIMITS, *_SIZES):
        keys = zip(values["year"], values["weight"])
        values[name] = [
            found[year, weight].get(name, found.get((year, None), {}).get(name, np.nan))
            for year, weight in keys
        ]
    return values.dropna(subset="value")


def _totals(values: pd.DataFrame) -> pd.Series:
    """For each value, what it would be a count out of: a total, a sample size, or all classes together."""
    classes = [weight.bands for weight in values["weight"].unique()]
    has_underweight = any(min(bands) == 0 for bands in classes)
    whole = next(iter(recipes(EVERYONE if has_underweight else NORMAL | EXCESS, classes)), {})
    signs = values["weight"].map(lambda weight: whole.get(weight.bands, 0))
    sums = (signs * values["value"]).groupby(values["year"]).transform("sum")
    is_complete = signs.abs().groupby(values["year"]).transform("sum") == (len(whole) or np.nan)
    return (
        values["total"]
        .fillna(values["population"])
        .fillna(values["sample_size"])
        .fillna(sums.where(is_complete))
    )


def _unit(values: pd.DataFrame, totals: pd.Series) -> str:
    numbers = values["value"]
    labels = values[["label", "column", *values.filter(like=GROUP)]].to_numpy().ravel()
    if any(isinstance(cell, Percent) or "%" in as_text(cell) for cell in values["cell"]):
        return "percent"
    if numbers.max() <= 1 and not totals.between(*_TINY_TOTALS).any():
        return "fraction"
    if (numbers > 100).mean() > 0.25:
        return "count"
    are_whole = not (numbers % 1).any()
    could_be_counts = (
        _LEAST_SHARE < (numbers / totals).max() <= 1 and not totals.dropna().between(*_NEAR_ONE_HUNDRED).all()
    )
    # Beside a population in millions, counts have decimals too.
    has_population = values[["total", "population"]].notna().any(axis=None)
    if (
        not could_be_counts
        or not (are_whole or has_population)
        or any(mentions(label, "statistics.percent") for label in set(labels))
    ):
        return "percent"
    if are_whole and numbers.groupby(values["year"]).sum().max() > 100:
        return "count"
    raise InputError(
        f"its values could be percentages or counts out of the total; set `unit`: {listed(UNITS)}"
    )


def _check_range(values: pd.DataFrame, fractions: pd.DataFrame, is_unit_given: bool) -> None:
    typical = fractions.groupby("label")["value"].transform("median")
    far_below = (fractions["value"] < typical / _WRONG_UNIT) & (typical > 0.05) & (not is_unit_given)
    for wrong, cause in (
        (~fractions["value"].between(0, 1), "is not a share between 0 and 100%"),
        (far_below, "is far below the rest; check its unit"),
    ):
        for row in values[wrong].head(1).itertuples():
            raise InputError(f"line {row.line}: {row.value:g} for {quoted(row.label)} {cause}")
    for row in values[values["sample_size"] < 1].head(1).itertuples():
        raise InputError(f"line {row.line}: a sample size must be at least 1")


def as_fractions(source: Records, chosen: pd.DataFrame, unit: str | None, notes: list[str]) -> pd.DataFrame:
    values = _numbers(source, chosen)
    notes += notes_on(chosen["cell"])
    if values.empty:
        return values
    totals = _totals(values)
    read_as = unit or _unit(values, totals)
    if read_as == "count" and totals.isna().any():
        row = values[totals.isna()].iloc[0]
        raise InputError(
            f"line {row['line']}: its values look like counts, but {row['year']} has no total or sample size"
        )
    notes.append(f"values read as {'counts out of a total' if read_as == 'count' else read_as}")
    divisor = {"percent": 100, "fraction": 1, "count": totals}[read_as]
    fractions = values.assign(**{name: values[name] / divisor for name in ("value", *_LIMITS)})
    if read_as == "count" and not (values["value"] % 1).any():
        fractions["sample_size"] = values["sample_size"].fillna(totals.where(values["population"].isna()))
    too_many = fractions["sample_size"] > _LARGEST_SAMPLE
    if too_many.any() or values["population"].notna().any():
        notes.append("a population is not taken as a sample size")
    fractions["sample_size"] = fractions["sample_size"].mask(too_many)
    _check_range(values, fractions, unit is not None)
    return fractions
