"""A record for each cell of numbers, with its year, its label and its groups.

Cells stay as they are until a series has been chosen, so that a bad one elsewhere stops nothing.
A label or group of None belongs to all, as a sample size for a whole row does.
"""

import re
from typing import Any

import pandas as pd

from epiuq.checks import listed, quoted
from epiuq.survey.reading.bands import Bmi
from epiuq.survey.reading.labels import LIMITS, is_total, statistic
from epiuq.survey.reading.layout import Layout
from epiuq.tables.cells import as_text, year_of
from epiuq.tables.footnotes import set_aside_notes
from epiuq.tables.grid import each, where_true
from epiuq.tables.vocabulary import fold, is_called, mentions

GROUP = "group: "  # starts the name of each column that came from the file and may tell series apart
SIZES = ("sample_size", "total", "population")
_SAMPLED_LABELS = 50


def one_spelling(column: pd.Series) -> pd.Series:
    """Give labels that differ only in case or accents the same spelling."""
    first = {fold(label): as_text(label) for label in column.unique()[::-1]}
    return each(column, lambda label: first[fold(label)])


def _wordiness(column: pd.Series) -> tuple[bool, int]:
    """Rank a column of regions. Names beat codes, and a finer division beats a coarser one."""
    distinct = column.unique()
    in_words = sum(bool(re.search("[a-z]", label)) for label in distinct)
    return 2 * in_words > len(distinct), len(distinct)


def _row_labels(layout: Layout) -> pd.DataFrame:
    """Tabulate what each row says about all its cells: its year, region, class and groups."""
    cells = layout.grid.cells
    names = [name for name in layout.label_columns if name != layout.class_column]
    unnamed = list(filter(layout.grid.is_unnamed, cells.loc[:, layout.values[0] :]))  # as flags are
    remarks = [name for name in names if is_called(name, "remark") or name in unnamed]
    labels = {name: one_spelling(cells[name]) for name in names if name not in remarks}
    regions = sorted((column for name, column in labels.items() if is_called(name, "region")), key=_wordiness)
    rows = pd.DataFrame({GROUP + name: column for name, column in labels.items()}, cells.index)
    rows["region"] = regions[-1] if regions else ""
    rows["year"] = each(cells[layout.year_column], year_of) if layout.year_column else None
    rows["broken"] = False
    for name in remarks if layout.year_column else []:
        rows["broken"] |= where_true(cells[name], lambda cell: mentions(cell, "marks.series_break"))
    rows["label"] = one_spelling(cells[layout.class_column]) if layout.class_column else layout.title
    rows["statistic"] = "value"
    for name, column in labels.items():
        if not is_called(name, "region", "stratum") and _names_statistics(column.unique()[:_SAMPLED_LABELS]):
            _read_statistics(rows, GROUP + name)
    return rows


def _names_statistics(labels: list[str]) -> bool:
    """Tell whether labels name limits or sizes. A bare "high" or "low" may as well be a level of income."""
    explicit = {statistic(own) for own in labels if re.search(r"95|confi|limit|bound|\bci\b", fold(own))}
    has_limits = {"lower", "upper"} <= set(map(fold, labels)) or not explicit.isdisjoint(LIMITS)
    return has_limits or any(statistic(label) in ("error", "sample_size") for label in labels)


def _read_statistics(rows: pd.DataFrame, column: str) -> None:
    """Mark the rows that hold limits or sizes, by a column such as Statistics Canada's "Characteristics"."""
    kinds = each(rows[column], statistic)
    in_persons = where_true(rows[column], lambda label: mentions(label, "statistics.count"))
    rows["statistic"] = kinds.where(kinds.notna(), rows["statistic"])
    rows["statistic"] = rows["statistic"].mask(in_persons & kinds.isin(LIMITS), "unused")
    # Under a heading such as "Unweighted bases", each row is labelled with the section that it is about.
    is_section = kinds.isin(SIZES) & rows["label"].isin(rows[column].unique())
    rows[column] = rows[column].mask(kinds.notna(), None).mask(is_section, rows["label"])
    is_for_all = kinds.isin(SIZES) & where_true(rows["label"], lambda label: label and is_total(label))
    rows["label"] = rows["label"].mask(is_section | (is_for_all & (rows[column].nunique() < 2)), None)


def _owner(layout: Layout, companion: str) -> str:
    """Find the column of values that a column of limits or sizes is about; itself, if it is about the row."""
    if layout.companions[companion] in SIZES and not layout.class_in_header(companion):
        return companion
    own_words = {"percent", *re.findall(r"\w+", fold(companion))}
    named = [name for name in layout.values if own_words >= set(re.findall(r"[^\W\d]{2,}|\d{4}", fold(name)))]
    before = [name for name in layout.grid.cells.loc[:, :companion] if name in layout.values]
    return max(named, key=len, default=(before or layout.values[:1])[-1])


def _column_labels(layout: Layout, column: str) -> dict[str, Any]:
    """Return what a column's header says about all its cells."""
    found: dict[str, Any] = {} if layout.year_column else {"year": layout.year_in_header(column)}
    label = None if layout.class_column else layout.class_in_header(column)
    if label:
        found["label"] = label
    if len(layout.values) == 1:
        return found
    levels = layout.levels[column]
    for depth, level in enumerate(levels, start=1):
        names_the_class = label and level and level in label
        names_a_statistic = statistic(level) or (fold(level) == "total" and depth == len(levels))
        if not names_the_class and not (column in layout.companions and names_a_statistic):
            found[f"{GROUP}header {depth}" if len(levels) > 1 else f"{GROUP}header"] = level
    return found


def _weights(layout: Layout, labels: list[str]) -> dict[str, Bmi | None]:
    weights = {label: layout.classes.of(label, layout.class_column or "bmi") for label in labels}
    obese = [label for label, own in weights.items() if own is Bmi.OBESE]
    plain = [label for label in obese if not mentions(label, "labels.including")]
    if len(plain) < len(obese):  # beside "obese, including severely", a plain "obese" does not
        weights |= dict.fromkeys(plain, Bmi.OBESE_1 | Bmi.OBESE_2)
    if layout.request.weight_class:
        return weights
    of_children = [label for label in labels if mentions(label, "labels.children")]
    if any(own for label, own in weights.items() if label not in of_children):
        weights |= {label: None for label in of_children if "adult" not in fold(label)}
    return weights


def _read_labels(layout: Layout, table: pd.DataFrame) -> None:
    """Add each record's weight class. In a long table, sizes and limits stand among the classes."""
    weights = _weights(layout, list(table["label"].dropna().unique()))
    table["weight"] = each(table["label"], weights.get)
    for label, weight in weights.items():
        kind = "total" if fold(label) == "total" else statistic(label)
        if weight and kind in LIMITS:
            table.loc[table["label"] == label, "statistic"] = kind
        elif not weight and kind in SIZES:
            rows = (table["label"] == label) & (table["statistic"] == "value")
            table.loc[rows, "statistic"] = kind
            table.loc[rows, "label"] = None


def tidy_records(layout: Layout) -> pd.DataFrame:
    """Return year, line, column, cell, statistic, label, weight, region, broken and the groups."""
    has_year = where_true(layout.grid.cells[layout.year_column], year_of) if layout.year_column else None
    set_aside_notes(layout.grid, layout.values, has_year)
    rows = _row_labels(layout)

    def cells_of(column: str, owner: str) -> pd.DataFrame:
        return rows.assign(**_column_labels(layout, owner), column=column, cell=layout.grid.cells[column])

    parts = [cells_of(column, owner=column) for column in layout.values]
    for column, kind in layout.companions.items():
        part = cells_of(column, _owner(layout, column))
        parts.append(part[part["statistic"] == "value"].assign(statistic=kind))
    table = pd.concat(parts).rename_axis("line").reset_index()
    _read_labels(layout, table)

    unread = (table["label"].notna() & table["weight"].isna()) | (table["statistic"] == "unused")
    if unread.any():
        count = table.loc[unread, "line"].nunique()
        names = listed(map(quoted, table.loc[unread, "label"].unique()), 8)
        layout.grid.notes.append(f"{count:,} rows set aside as no prevalence of a weight class: {names}")
    return table[~unread]
