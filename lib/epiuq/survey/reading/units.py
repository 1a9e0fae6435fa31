"""From one series' cells to fractions, each with its limits and sample size."""

from collections import defaultdict

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted
from epiuq.survey.reading.bands import Bmi, recipes
from epiuq.survey.reading.labels import LIMITS
from epiuq.survey.reading.layout import Layout
from epiuq.survey.reading.records import GROUP, SIZES
from epiuq.tables.cells import Cell, Percent, as_text, is_missing, parts
from epiuq.tables.grid import notes_on
from epiuq.tables.questions import Question
from epiuq.tables.times import refuse_times
from epiuq.tables.vocabulary import mentions

UNITS = ("percent", "fraction", "count")
_LARGEST_SAMPLE = 1e6  # a larger number of people is a population, whatever it is called
_TINY_TOTALS = (1.1, 30)  # totals in millions, beside which a value under one may be a count
_NEAR_ONE_HUNDRED = (80, 112)  # totals that are percentages themselves
_LEAST_FRACTION = 0.03  # values that are less of their totals are not counts of them
_MOST_MISTYPED = 0.25  # the fraction of percentages that may be above 100
_WRONG_UNIT = 60  # a value this many times below its class's median is a fraction among percentages


def _statistics_in(cell: Cell, kind: str) -> dict[str, Cell]:
    """Split a cell into its column's kind of statistic, and any limits that follow in brackets."""
    if kind == "error" and isinstance(cell, str):
        return {"error": cell.strip("()")}
    found = parts(f"({as_text(cell).strip('()[]')})" if kind == "interval" else cell)
    value = found.pop("value")
    return found if kind == "interval" else {kind: value} | found


def _numbers(layout: Layout, chosen: pd.DataFrame) -> pd.DataFrame:
    """Read the cells, and return a row for each year and class, with a column for each statistic."""
    if layout.year_column and (undated := chosen["year"].isna()).any():
        refuse_times(layout.grid.cells.loc[chosen["line"], layout.year_column], undated, remedy="")
    found: dict[tuple[object, object], dict[str, float]] = defaultdict(dict)
    for record in chosen.itertuples():
        for name, part in _statistics_in(record.cell, record.statistic).items():
            if not is_missing(part):
                found[record.year, record.weight][name] = layout.grid.number(part, record.column, record.line)
    values = chosen[chosen["statistic"] == "value"].copy()
    # What belongs to no class, as a sample size may, stands for all of that year.
    rows = [found[year, None] | found[year, weight] for year, weight in zip(values["year"], values["weight"])]
    for name in ("value", *LIMITS, *SIZES):
        values[name] = [row.get(name, np.nan) for row in rows]
    return values.dropna(subset=["value", "year"])


def _totals(values: pd.DataFrame) -> pd.Series:
    """Return what each value would be a count out of: a total, a sample size, or all classes together."""
    stated = values["total"].fillna(values["population"]).fillna(values["sample_size"])
    classes = values["weight"].unique()
    has_underweight = any(Bmi.UNDERWEIGHT in weight for weight in classes)
    if not (ways := recipes(Bmi.EVERYONE if has_underweight else Bmi.NORMAL | Bmi.EXCESS_WEIGHT, *classes)):
        return stated
    signs = values["weight"].map(lambda weight: ways[0].get(weight, 0))
    sums = (signs * values["value"]).groupby(values["year"]).transform("sum")
    is_complete = signs.abs().groupby(values["year"]).transform("sum") == len(ways[0])
    return stated.fillna(sums.where(is_complete))


def _could_be_counts(values: pd.DataFrame, totals: pd.Series) -> bool:
    numbers = values["value"]
    labels = set(values[["label", "column", *values.filter(like=GROUP)]].to_numpy().ravel())
    is_called_percent = any(mentions(label, "statistics.percent") for label in labels)
    if is_called_percent or totals.dropna().between(*_NEAR_ONE_HUNDRED).all():
        return False
    # Beside a population in millions, counts have decimals too.
    has_population = values[["total", "population"]].notna().any(axis=None)
    return (_are_whole(numbers) or has_population) and _LEAST_FRACTION < (numbers / totals).max() <= 1


def _are_whole(numbers: pd.Series) -> bool:
    return not (numbers % 1).any()


def _unit(values: pd.DataFrame, totals: pd.Series) -> str:
    numbers = values["value"]
    if any(isinstance(cell, Percent) or "%" in as_text(cell) for cell in values["cell"]):
        return "percent"
    if numbers.max() <= 1 and not totals.between(*_TINY_TOTALS).any():
        return "fraction"
    if (numbers > 100).mean() > _MOST_MISTYPED:
        return "count"
    if not _could_be_counts(values, totals):
        return "percent"
    is_called_count = any(mentions(own, "statistics.count") for own in {*values["label"], *values["column"]})
    if is_called_count or (_are_whole(numbers) and numbers.groupby(values["year"]).sum().max() > 100):
        return "count"
    cause = f"its values could be percentages or counts out of the total; set `unit`: {listed(UNITS)}"
    raise Question(cause, unit="percent")


def _check_range(values: pd.DataFrame, fractions: pd.DataFrame, is_unit_given: bool) -> None:
    typical = fractions.groupby("label")["value"].transform("median")
    far_below = (fractions["value"] < typical / _WRONG_UNIT) & (typical > 0.05) & (not is_unit_given)
    for wrong, cause in (
        (~fractions["value"].between(0, 1), "is not a prevalence between 0 and 100%"),
        (far_below, "is far below the rest; check its unit"),
    ):
        if wrong.any():
            row = values[wrong].iloc[0]
            cause = f"line {row['line']}: {row['value']:g} for {quoted(row['label'])} {cause}"
            raise Question(cause, missing=sorted(set(map(as_text, values.loc[wrong, "cell"]))))
    if lines := values.loc[values["sample_size"] < 1, "line"].unique().tolist():
        raise Question(f"line {lines[0]}: a sample size must be at least 1", skip=lines)


def as_fractions(layout: Layout, chosen: pd.DataFrame, unit: str | None, notes: list[str]) -> pd.DataFrame:
    values = _numbers(layout, chosen)
    notes += notes_on(chosen["cell"])
    if values.empty:
        return values
    totals = _totals(values)
    read_as = unit or _unit(values, totals)
    if read_as == "count" and totals.isna().any():
        years = sorted(set(values.loc[totals.isna(), "year"]))
        cause = f"its values look like counts, but {listed(years, 8)} have no total; see `sample_size`"
        if totals.notna().any():
            raise Question(cause, exclude=years)
        spare = [name for name in layout.numeric if name not in layout.values]
        raise Question(cause, sample_size=spare[-1]) if spare else InputError(cause)
    notes.append(f"values read as {'counts out of a total' if read_as == 'count' else read_as}")
    divisor = {"percent": 100, "fraction": 1, "count": totals}[read_as]
    fractions = values.assign(**{name: values[name] / divisor for name in ("value", *LIMITS)})
    if read_as == "count" and _are_whole(values["value"]):
        fractions["sample_size"] = values["sample_size"].fillna(totals.where(values["population"].isna()))
    too_many = fractions["sample_size"] > _LARGEST_SAMPLE
    if too_many.any() or values["population"].notna().any():
        notes.append("a population is not taken as a sample size")
    fractions["sample_size"] = fractions["sample_size"].mask(too_many)
    _check_range(values, fractions, unit is not None)
    return fractions
