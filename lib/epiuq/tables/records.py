"""A survey file of any layout as one record for each year, weight class and group."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted
from epiuq.tables import labels
from epiuq.tables.cells import Cell, is_missing, year_of
from epiuq.tables.columns import dated_rows, numbers
from epiuq.tables.grid import Grid, fold, read_grid
from epiuq.tables.table import TIME_HEADER, YEAR_HEADER

GROUP = "group: "  # starts the name of each column that came from the file and may tell series apart
NEEDED = {"obese", "overweight", "alone", "excess"}


def _text(cell: Cell) -> str:
    return f"{cell:g}" if isinstance(cell, float) else cell


def _years_down(grid: Grid) -> Grid:
    """Turn a table with a column for each year into one with a row for each."""
    years = [name for name in grid.columns if year_of(name)]
    if len(years) < 2:
        return grid
    grid.notes.append("years read from the column names")
    columns = {name: cells * len(years) for name, cells in grid.columns.items() if name not in years}
    columns["year"] = [year for year in years for _ in grid.lines]
    columns["value"] = [cell for year in years for cell in grid.columns[year]]
    return Grid(grid.name, columns, grid.lines * len(years), grid.delimiter, grid.notes)


def _year_column(grid: Grid) -> str:
    def dated(name: str) -> bool:
        return 2 * sum(year_of(cell) is not None for cell in grid.columns[name]) > len(grid.lines)

    named = [*grid.named(YEAR_HEADER), *grid.named(TIME_HEADER)]
    sizes = grid.named(labels.SAMPLE_SIZE)
    for name in (*named, *grid.columns):
        if name not in sizes and dated(name):
            return name
    if not named:
        raise InputError(f"no column of years among {listed(grid.columns)}")
    return named[0]


def _class_column(grid: Grid) -> str | None:
    """In a long table, the column that names the weight classes."""

    def classes(name: str) -> tuple[int, int]:
        found = {cell: labels.category(cell) for cell in set(grid.columns[name]) if isinstance(cell, str)}
        return len(NEEDED.intersection(found.values())), sum(
            len(cell) for cell, kind in found.items() if kind
        )

    best = max(grid.columns, key=classes)
    return best if classes(best)[0] else None


def _value_column(grid: Grid, numeric: list[str]) -> str:
    spare = [n for n in numeric if not labels.limit(n) and n not in grid.named(labels.SAMPLE_SIZE)]
    found = [name for name in grid.named(rf"({labels.VALUE})( ?\(.*\))?") if name in numeric] or spare
    if len(found) != 1:
        raise InputError(
            f"cannot tell which column holds the values: {listed(found) or 'none has numbers'}. Name it 'value'"
        )
    return found[0]


def _series(grid: Grid, year: str, long: str | None) -> Iterator[tuple[list[str], dict[str, str]]]:
    """For each column of values: every row's label, and the columns that hold each field."""
    numeric = [name for name in grid.columns if name != year and grid.holds_numbers(name)]
    if long:
        value = _value_column(grid, numeric)
        series = {value: ([_text(cell) for cell in grid.columns[long]], numeric)}
    else:
        names = [name for name in grid.columns if labels.category(name) and not labels.limit(name)]
        series = {}
        for name in names:
            alike = [other for other in numeric if labels.category(other) == labels.category(name)]
            several = sum(other in names for other in alike) > 1
            series[name] = (
                [name] * len(grid.lines),
                [o for o in alike if not several or fold(name) in fold(o)],
            )
    for value, (names, companions) in series.items():
        fields = {kind: name for name in companions if (kind := labels.limit(name))}
        for field, pattern in (("n", labels.SAMPLE_SIZE), ("total", labels.TOTAL)):
            if found := [name for name in grid.named(pattern) if name in numeric and name != value]:
                fields[field] = found[0]
        yield names, fields | {"value": value}


def _groups(grid: Grid, used: set[str | None]) -> pd.DataFrame:
    """The other columns, and the region and remarks among them."""
    known = grid.named(f"{labels.REGION}|{labels.STRATUM}|{labels.REMARK}")
    kept = [
        name for name in grid.columns if name not in used and (name in known or not grid.holds_numbers(name))
    ]
    table = pd.DataFrame(
        {name: list(map(_text, grid.columns[name])) for name in kept}, range(len(grid.lines)), dtype=object
    )
    for name, column in table.items():  # labels that differ only in case or accents are one label
        first = {fold(label): label for label in column.unique()[::-1]}
        table[name] = column.map({label: first[fold(label)] for label in column.unique()})
    remarks = [name for name in grid.named(labels.REMARK) if name in table]
    regions = sorted(
        (n for n in grid.named(labels.REGION) if n in table), key=lambda n: -table[n].str.len().sum()
    )
    for name in table.columns[:2].difference(remarks):
        # Merged cells give their label on the first row only.
        if table[name][0] and len(regions) < 2 and table[name][table[name] != ""].is_unique and name in known:
            table[name] = table[name].where(table[name] != "").ffill()
    broken = table[remarks].map(lambda cell: bool(re.search(labels.BREAK, fold(cell)))).any(axis=1)
    names = list(zip(*(table[name].map(fold) for name in regions))) or [()] * len(table)
    region = table[regions[0]] if regions else ""
    return (
        table.drop(columns=remarks + regions)
        .add_prefix(GROUP)
        .assign(broken=broken, region=region, aliases=names)
    )


def read_records(path: Path, sheet: str | None, decimal: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The records, and notes on how the file was read. Values are as the file gives them."""
    grid = _years_down(read_grid(path, sheet))
    year = _year_column(grid)
    grid = dated_rows(grid, year, year_of, "a year")
    wide = any(labels.category(name) in NEEDED and grid.holds_numbers(name) for name in grid.columns)
    long = None if wide else _class_column(grid)
    if long:
        grid.notes.append(f"long layout, with weight classes named in {quoted(long)}")
        totals = f"{labels.SAMPLE_SIZE}|total"
        wanted = {
            c for c in set(grid.columns[long]) if labels.category(_text(c)) or re.fullmatch(totals, fold(c))
        }
        grid = grid.keep([row for row, cell in enumerate(grid.columns[long]) if cell in wanted])
    elif not any(labels.category(name) in NEEDED for name in grid.columns):
        raise InputError(
            f"nothing in it is called overweight or obese; its columns are {listed(grid.columns)}"
        )

    series = list(_series(grid, year, long))
    used = list(dict.fromkeys(name for _, fields in series for name in fields.values()))
    values, groups = numbers(grid, used, decimal), _groups(grid, {year, long, *used})
    parts = []
    for names, fields in series:
        cells = pd.Series([_text(cell) for cell in grid.columns[fields["value"]]], dtype=object)
        stated = pd.Series([f"{name} {fields['value']}" for name in names]).str.contains(
            labels.PERCENT, case=False
        )
        part = groups.assign(
            **dict.fromkeys(["lower", "upper", "error", "n", "total"], np.nan)
            | {k: values[v] for k, v in fields.items()},
            label=names,
            year=[year_of(cell) for cell in grid.columns[year]],
            line=grid.lines,
            file=path.name,
            percent_sign=cells.str.contains("%"),
            percent_label=stated,
            broken=groups["broken"] | cells.str.endswith("b"),
        )
        parts.append(part[[not is_missing(cell) for cell in cells]])
    records = pd.concat(parts, ignore_index=True)
    records["class"] = [
        labels.category(label) or ("total" if fold(label) == "total" else "n") for label in records["label"]
    ]
    return records, grid.notes
