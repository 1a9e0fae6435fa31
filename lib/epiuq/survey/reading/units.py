"""From one series' cells to fractions, each with its limits and sample size.

A file may have thousands of short series, so their values are plain tuples: each call of pandas would cost more
than a whole series' arithmetic.
"""

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epiuq.checks import Array, InputError, listed, quoted, warn
from epiuq.survey.reading.bands import Bmi, recipes
from epiuq.survey.reading.labels import LIMITS
from epiuq.survey.reading.layout import Layout
from epiuq.survey.reading.records import GROUP, SIZES
from epiuq.survey.reading.request import UNITS
from epiuq.tables.cells import Cell, Percent, as_text, is_missing, parts
from epiuq.tables.grid import notes_on
from epiuq.tables.questions import Question
from epiuq.tables.times import refuse_times
from epiuq.tables.vocabulary import mentions

_RATES = {"per_hundred_thousand": 1e5, "per_ten_thousand": 1e4, "per_thousand": 1e3}
_LARGEST_SAMPLE = 1e6  # a larger number of people is a population, whatever it is called
_TINY_TOTALS = (1.1, 30)  # totals in millions, beside which a value under one may be a count
_NEAR_ONE_HUNDRED = (80, 112)  # totals that are percentages themselves
_LEAST_FRACTION = 0.03  # values that are less of their totals are not counts of them
_MOST_MISTYPED = 0.25  # the fraction of percentages that may be above 100
_WRONG_UNIT = 60  # a value this many times below its class's median is a fraction among percentages


class Value(NamedTuple):
    """One class in one year. A statistic that the file does not give is NaN."""

    year: int
    weight: Bmi
    label: str
    groups: tuple[Any, ...]
    column: str
    line: int
    cell: Cell
    broken: bool
    value: float
    lower: float = math.nan
    upper: float = math.nan
    error: float = math.nan
    sample_size: float = math.nan
    total: float = math.nan
    population: float = math.nan


def first_known(*numbers: float) -> float:
    return next((number for number in numbers if not math.isnan(number)), math.nan)


def _statistics_in(cell: Cell, kind: str) -> dict[str, Cell]:
    """Split a cell into its column's kind of statistic, and any limits that follow in brackets."""
    if kind == "error" and isinstance(cell, str):
        return {"error": cell.strip("()")}
    found = parts(f"({as_text(cell).strip('()[]')})" if kind == "interval" else cell)
    value = found.pop("value")
    return found if kind == "interval" else {kind: value} | found


def _numbers(layout: Layout, chosen: pd.DataFrame) -> list[Value]:
    """Read the cells, and return the statistics of each year and class."""
    columns = chosen.columns.tolist()
    records = [dict(zip(columns, row)) for row in chosen.to_numpy(object)]
    if layout.year_column and any(pd.isna(record["year"]) for record in records):
        refuse_times(
            layout.grid.cells.loc[chosen["line"], layout.year_column], chosen["year"].isna(), remedy=""
        )
    found: dict[tuple[object, object], dict[str, float]] = defaultdict(dict)
    for record in records:
        for name, part in _statistics_in(record["cell"], record["statistic"]).items():
            if not is_missing(part):
                number = layout.grid.number(part, record["column"], record["line"])
                found[record["year"], record["weight"]][name] = number
    values = []
    for record in records:
        # What belongs to no class, as a sample size may, stands for all of that year.
        known = found[record["year"], None] | found[record["year"], record["weight"]]
        if record["statistic"] == "value" and pd.notna(record["year"]) and pd.notna(known.get("value")):
            place = {name: record[name] for name in ("weight", "label", "column", "line", "cell", "broken")}
            numbers: dict[str, Any] = {
                name: known[name] for name in ("value", *LIMITS, *SIZES) if name in known
            }
            groups = tuple(record[name] for name in columns if name.startswith(GROUP))
            values.append(Value(year=int(record["year"]), groups=groups, **place, **numbers))
    return values


def by_year(values: Iterable[Value]) -> dict[int, list[Value]]:
    grouped = defaultdict(list)
    for value in values:
        grouped[value.year].append(value)
    return grouped


def _totals(values: list[Value]) -> Array:
    """Return what each value would be a count out of: a total, a sample size, or all classes together."""
    classes = list(dict.fromkeys(value.weight for value in values))
    has_underweight = any(Bmi.UNDERWEIGHT in weight for weight in classes)
    ways = recipes(Bmi.EVERYONE if has_underweight else Bmi.NORMAL | Bmi.EXCESS_WEIGHT, *classes)
    sums: dict[int, float] = defaultdict(lambda: math.nan)
    for year, of_year in by_year(values).items() if ways else ():
        terms = [ways[0][value.weight] * value.value for value in of_year if value.weight in ways[0]]
        if len(terms) == len(ways[0]):
            sums[year] = math.fsum(terms)
    return np.array([first_known(v.total, v.population, v.sample_size, sums[v.year]) for v in values])


def _is_between(numbers: Array, limits: tuple[float, float]) -> Array:
    return (limits[0] <= numbers) & (numbers <= limits[1])


def _are_whole(values: list[Value]) -> bool:
    return not any(value.value % 1 for value in values)


def _could_be_counts(values: list[Value], totals: Array) -> bool:
    labels = {label for value in values for label in (value.label, value.column, *value.groups)}
    is_called_percent = any(mentions(label, "statistics.percent") for label in labels)
    if is_called_percent or _is_between(totals[~np.isnan(totals)], _NEAR_ONE_HUNDRED).all():
        return False
    # Beside a population in millions, counts have decimals too.
    has_population = any(not math.isnan(first_known(value.total, value.population)) for value in values)
    largest = np.fmax.reduce(np.array([value.value for value in values]) / totals)
    return (_are_whole(values) or has_population) and _LEAST_FRACTION < largest <= 1


def _rate(values: list[Value]) -> str | None:
    """Return the rate, such as per thousand, that the labels give as the unit of every value."""
    found = set()
    for value in {(value.label, value.column, *value.groups) for value in values}:
        found.add(
            next(
                (rate for rate in _RATES if any(mentions(label, f"statistics.{rate}") for label in value)),
                None,
            )
        )
    if len(found) > 1:
        raise InputError("its classes are in different units, one of them a rate; convert them to one unit")
    return found.pop()


def _warn_of_lost_percent_format(layout: Layout, values: list[Value]) -> None:
    if layout.grid.name.lower().endswith((".xls", ".ods")) and max(value.value for value in values) <= 1:
        warn(
            "all values are below 1%. In an xls or ods file, a cell that is shown as 12.5% is read as 0.125; "
            "if that is so here, set `unit` to fraction"
        )


def _unit(values: list[Value], totals: Array) -> str:
    numbers = np.array([value.value for value in values])
    if any(isinstance(value.cell, Percent) or "%" in as_text(value.cell) for value in values):
        return "percent"
    if numbers.max() <= 1 and not _is_between(totals, _TINY_TOTALS).any():
        return "fraction"
    if (numbers > 100).mean() > _MOST_MISTYPED:
        return "count"
    if not _could_be_counts(values, totals):
        return "percent"
    labels = {label for value in values for label in (value.label, value.column)}
    largest_sum = max(sum(value.value for value in of_year) for of_year in by_year(values).values())
    if any(mentions(label, "statistics.count") for label in labels) or (
        _are_whole(values) and largest_sum > 100
    ):
        return "count"
    cause = f"its values could be percentages or counts out of the total; set `unit`: {listed(UNITS)}"
    raise Question(cause, unit="percent")


def _check_range(values: list[Value], fractions: list[Value], is_unit_given: bool) -> None:
    numbers = np.array([fraction.value for fraction in fractions])
    labels = [fraction.label for fraction in fractions]
    medians = {
        label: statistics.median(number for number, other in zip(numbers, labels) if other == label)
        for label in set(labels)
    }
    typical = np.array([medians[label] for label in labels])
    far_below = (numbers < typical / _WRONG_UNIT) & (typical > 0.05) & (not is_unit_given)
    for is_wrong, cause in (
        (~_is_between(numbers, (0, 1)), "is not a prevalence between 0 and 100%"),
        (far_below, "is far below the rest; check its unit"),
    ):
        wrong = list(itertools.compress(values, is_wrong))
        if wrong:
            cause = f"line {wrong[0].line}: {wrong[0].value:g} for {quoted(wrong[0].label)} {cause}"
            raise Question(cause, missing=sorted({as_text(value.cell) for value in wrong}))
    lines = list(dict.fromkeys(value.line for value in values if value.sample_size < 1))
    if lines:
        raise Question(f"line {lines[0]}: a sample size must be at least 1", skip=lines)


def _check_totals(layout: Layout, values: list[Value], totals: Array) -> None:
    years = sorted({value.year for value in itertools.compress(values, np.isnan(totals))})
    if not years:
        return
    cause = f"its values look like counts, but {listed(years, 8)} have no total; see `sample_size`"
    if not np.isnan(totals).all():
        raise Question(cause, exclude=years)
    spare = [name for name in layout.numeric if name not in layout.values]
    raise Question(cause, sample_size=spare[-1]) if spare else InputError(cause)


@np.errstate(divide="ignore", invalid="ignore")  # a total of zero is reported as a value out of range
def as_fractions(layout: Layout, chosen: pd.DataFrame, unit: str | None, notes: list[str]) -> list[Value]:
    values = _numbers(layout, chosen)
    notes += notes_on(chosen["cell"])
    if not values:
        return values
    totals = _totals(values)
    read_as = unit or _rate(values) or _unit(values, totals)
    if unit == "percent":
        _warn_of_lost_percent_format(layout, values)
    if read_as == "count":
        _check_totals(layout, values, totals)
    notes.append(
        f"values read as {'counts out of a total' if read_as == 'count' else read_as.replace('_', ' ')}"
    )
    are_people = read_as == "count" and _are_whole(values)
    fractions = []
    has_population = False
    for value, total in zip(values, totals):
        divisor = {"percent": 100, "fraction": 1, "count": total, **_RATES}[read_as]
        size = first_known(
            value.sample_size, total if are_people and math.isnan(value.population) else math.nan
        )
        has_population |= size > _LARGEST_SAMPLE or not math.isnan(value.population)
        scaled = {name: getattr(value, name) / divisor for name in ("value", *LIMITS)}
        fractions.append(value._replace(**scaled, sample_size=size if size <= _LARGEST_SAMPLE else math.nan))
    if has_population:
        notes.append("a population is not taken as a sample size")
    _check_range(values, fractions, unit is not None)
    return fractions
