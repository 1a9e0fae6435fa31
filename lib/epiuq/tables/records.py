"""The third step: a record for each cell of numbers, with its year, its label and its groups.

Cells stay as they are until a series has been chosen, so that a bad one elsewhere stops nothing.
A label or group of None belongs to all, as a sample size for a whole row does.
"""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from epiuq.checks import listed, quoted
from epiuq.tables.cells import as_text, year_of
from epiuq.tables.grid import Grid, each, where_true
from epiuq.tables.layout import Layout
from epiuq.tables.meaning import OBESE, SEVERE, WeightClass, statistic
from epiuq.tables.vocabulary import fold, is_called, mentions

GROUP = "group: "  # starts the name of each column that came from the file and may tell series apart
_LIMITS = ("lower", "upper", "error")


@dataclass
class Records:
    """`table` has year, line, column, cell, statistic, label, weight, region, aliases, broken and the groups."""

    table: pd.DataFrame
    grid: Grid
    year_column: str | None


def _one_spelling(column: pd.Series) -> pd.Series:
    """Labels that differ only in case or accents are one label."""
    first = {fold(label): as_text(label) for label in column.unique()[::-1]}
    return each(column, lambda label: first[fold(label)])


def _row_labels(layout: Layout) -> pd.DataFrame:
    """What each row says about all its cells."""
    cells = layout.grid.cells
    names = [name for name in layout.label_columns if name != layout.class_column]
    remarks = [
        name
        for name in names
        if is_called(name, "remark") or layout.grid.is_unnamed(name) and name != cells.columns[0]
    ]
    labels = {name: _one_spelling(cells[name]) for name in names if name not in remarks}
    regions = sorted(
        (name for name in labels if is_called(name, "region")), key=lambda name: _wordiness(labels[name])
    )
    rows = pd.DataFrame({GROUP + name: column for name, column in labels.items()}, cells.index)
    rows["region"] = labels[regions[-1]] if regions else ""
    rows["aliases"] = list(zip(*(each(labels[name], fold) for name in regions))) or [()] * len(rows)
    rows["broken"] = False
    for name in remarks if layout.year_column else ():
        rows["broken"] |= where_true(cells[name], lambda cell: mentions(cell, "marks.series_break"))
    if layout.year_column:
        rows["year"] = each(cells[layout.year_column], year_of)
    rows["label"] = _one_spelling(cells[layout.class_column]) if layout.class_column else layout.title or None
    rows["statistic"] = "value"
    for name in labels:
        _read_statistics(rows, GROUP + name)
    return rows


def _wordiness(column: pd.Series) -> tuple[int, int]:
    """Names beat codes, and the finest division beats a coarser one."""
    distinct = column.unique()
    return 2 * sum(bool(re.search("[a-z]", label)) for label in distinct) > len(distinct), len(distinct)


def _read_statistics(rows: pd.DataFrame, column: str) -> None:
    """In a column such as Statistics Canada's "Characteristics", limits have rows of their own."""
    kinds = {label: statistic(label) for label in rows[column].unique()[:50]}
    is_explicit = any(
        kind in ("error", "sample_size")
        or (kind in _LIMITS and re.search(r"95|confi|limit|bound|\bci\b", fold(label)))
        for label, kind in kinds.items()
    )
    if is_called(column.removeprefix(GROUP), "region", "stratum") or not (
        is_explicit or {"lower", "upper"} <= set(map(fold, kinds))
    ):
        return
    kind = each(rows[column], statistic)
    in_persons = where_true(rows[column], lambda label: mentions(label, "statistics.count")) & kind.isin(
        _LIMITS
    )
    rows["statistic"] = kind.where(kind.notna(), rows["statistic"]).mask(in_persons, "unused")
    rows[column] = rows[column].mask(kind.notna(), None)


def _owner(layout: Layout, companion: str) -> str | None:
    """The column of values that a column of limits or sizes is about; None for all of the row."""
    grid = layout.grid
    if len(layout.values) == 1:
        return layout.values[0]
    own_words = set(re.findall(r"\w+", fold(companion)))
    named = [
        name
        for name in layout.values
        if set(re.findall(r"[^\W\d]{2,}|\d{4}", fold(name))) - {"percent"} <= own_words
    ]
    place = list(grid.cells).index
    before = [name for name in layout.values if place(name) < place(companion)]
    if layout.companions[companion] not in (*_LIMITS, "interval") and not layout.class_in_header(companion):
        return None
    return max(named, key=len) if named else (before or layout.values)[-1 if before else 0]


def _column_labels(layout: Layout, column: str) -> dict[str, Any]:
    """What a column's header says about all its cells."""
    found: dict[str, Any] = {} if layout.year_column else {"year": layout.year_in_header(column)}
    label = None if layout.class_column else layout.class_in_header(column)
    if label:
        found["label"] = label
    for depth, level in enumerate(layout.header_labels(column), start=1):
        is_companions_own = column in layout.companions and (
            statistic(level) or fold(level) == "total" and depth == len(layout.grid.levels[column])
        )
        if not is_companions_own and not (label and level and level in label) and len(layout.values) > 1:
            found[f"{GROUP}header" + f" {depth}" * (len(layout.grid.levels[column]) > 1)] = level
    return found


def _weights(layout: Layout, labels: list[str]) -> dict[str, WeightClass | None]:
    weights = {label: layout.classes.of(label, layout.class_column or "bmi") for label in labels}
    obese = [label for label, own in weights.items() if own and own.bands == OBESE]
    if any(mentions(label, "labels.including") for label in obese):  # so a plain "obese" beside it does not
        weights |= {
            label: WeightClass(OBESE - SEVERE) for label in obese if not mentions(label, "labels.including")
        }
    if any(own and not mentions(label, "labels.children") for label, own in weights.items()):
        weights |= {
            label: None
            for label in labels
            if mentions(label, "labels.children") and "adult" not in fold(label)
        }
    return weights


def _account_for_columns(layout: Layout) -> None:
    grid = layout.grid
    used = {layout.year_column, *layout.values, *layout.companions, *layout.label_columns}
    if unused := [name for name in grid.cells if name not in used]:
        grid.notes.append(f"columns of other numbers set aside: {listed(unused)}")
    if labels := [name for name in layout.label_columns if name != layout.class_column]:
        grid.notes.append(f"columns read as labels and remarks: {listed(labels)}")
    if layout.year_column:
        grid.notes.append(
            f"years from {quoted(layout.year_column)}, values from {listed(map(quoted, layout.values), 12)}"
        )


def tidy_records(layout: Layout) -> Records:
    grid = layout.grid
    if layout.year_column:
        grid.set_aside_notes(where_true(grid.cells[layout.year_column], year_of), layout.values)
    else:
        grid.set_aside_notes(pd.Series(False, grid.cells.index), layout.values, totals=False)
    _account_for_columns(layout)
    rows = _row_labels(layout)
    parts = []
    for column in (*layout.values, *layout.companions):
        owner = _owner(layout, column) if column in layout.companions else column
        part = rows.assign(**_column_labels(layout, owner or column), column=column, cell=grid.cells[column])
        if column in layout.companions:
            part = part[part["statistic"] == "value"].assign(statistic=layout.companions[column])
        parts.append(part)
    table = pd.concat(parts).rename_axis("line").reset_index()

    labels = list(table["label"].dropna().unique())
    weights = _weights(layout, labels)
    table["weight"] = each(table["label"], weights.get)
    # In a long table, a row such as "Sample size" stands among the classes.
    sizes = {
        label: "total" if fold(label) == "total" else statistic(label)
        for label in labels
        if not weights[label]
    }
    sizes = {label: kind for label, kind in sizes.items() if kind in ("total", "sample_size", "population")}
    is_size = table["label"].isin(sizes) & (table["statistic"] == "value")
    table.loc[is_size, "statistic"] = table.loc[is_size, "label"].map(sizes)
    table.loc[is_size, "label"] = None
    limits = {label: statistic(label) for label in labels if weights[label] and statistic(label) in _LIMITS}
    table["statistic"] = [limits.get(label, kind) for label, kind in zip(table["label"], table["statistic"])]

    unread = (table["label"].notna() & table["weight"].isna()) | (table["statistic"] == "unused")
    if unread.any():
        names = listed(map(quoted, table.loc[unread, "label"].unique()), 8)
        grid.notes.append(
            f"{table.loc[unread, 'line'].nunique():,} rows set aside as no share of a weight class: {names}"
        )
    return Records(table[~unread], grid, layout.year_column)
