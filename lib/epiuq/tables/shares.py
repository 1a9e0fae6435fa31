"""From one series' records to fractions of overweight and obesity, and how well each year was measured."""

import numpy as np
import pandas as pd

from epiuq.checks import InputError, listed, quoted, warn
from epiuq.tables.records import NEEDED

UNITS = ("percent", "fraction", "count")
_CLASSES = ["underweight", "normal", "overweight", "obese"]


def _totals(records: pd.DataFrame) -> pd.Series:
    """For each record, what its count is out of: a total, a sample size, or all classes together."""
    by_year = records.pivot(index="year", columns="class", values="value")
    totals = by_year.reindex(columns=["total", "n"]).bfill(axis=1)["total"]
    if "normal" in by_year:
        whole = by_year.drop(columns=["total", "n", "excess"], errors="ignore")
        totals = totals.fillna(whole.sum(axis=1, skipna=False))
    return records["total"].fillna(records["n"]).fillna(records["year"].map(totals))


def _unit(records: pd.DataFrame, totals: pd.Series) -> str:
    own = records[records["class"].isin(NEEDED)]
    values, totals = own["value"], totals[own.index]
    if own["percent_sign"].any():
        return "percent"
    if values.max() <= 1 and not totals.between(1.1, 30).any():
        return "fraction"
    if (values > 100).mean() > 0.25:
        return "count"
    could_count = 0.03 < (values / totals).max() <= 1 and not totals.dropna().between(80, 112).all()
    # Beside a population in millions, counts have decimals too; beside anything else they are whole.
    population = own["total"].notna().any() or "total" in set(records["class"])
    if could_count and (population or not (values % 1).any()) and not own["percent_label"].any():
        if values.groupby(own["year"]).sum().max() > 100 and not (values % 1).any():
            return "count"
        raise InputError(
            f"its values could be percentages or counts out of the total; set `unit`: {listed(UNITS)}"
        )
    return "percent"


def _as_fractions(records: pd.DataFrame, unit: str | None, notes: list[str]) -> pd.DataFrame:
    totals, sizes = _totals(records), records[records["class"] == "n"].set_index("year")["value"]
    chosen = unit or _unit(records, totals)
    if chosen == "count" and totals.isna().any():
        row = records[totals.isna()].iloc[0]
        raise InputError(
            f"line {row['line']}: its values look like counts, but {row['year']} has no total or sample size"
        )
    notes.append(f"values read as {'counts out of a total' if chosen == 'count' else chosen}")
    divisor = {"percent": 100, "fraction": 1, "count": totals}[chosen]
    scaled = records.assign(
        **{name: records[name] / divisor for name in ("value", "lower", "upper", "error")}
    )
    scaled["n"] = records["n"].fillna(records["year"].map(sizes))
    if chosen == "count" and not (records["value"] % 1).any():
        scaled["n"] = scaled["n"].fillna(totals)
    scaled = scaled[~scaled["class"].isin(["total", "n"])]
    typical = scaled.groupby("class")["value"].transform("median")
    for wrong, cause in (
        (~scaled["value"].between(0, 1), "is not a share between 0 and 100%"),
        (
            (scaled["value"] < typical / 60) & (typical > 0.05) & (unit is None),
            "is far below the rest; check its unit",
        ),
    ):
        if wrong.any():
            row = records.loc[wrong.idxmax()]
            raise InputError(f"line {row['line']}: {row['value']:g} for {quoted(row['label'])} {cause}")
    if (impossible := scaled["n"] < 1).any():
        raise InputError(f"line {scaled['line'][impossible.idxmax()]}: a sample size must be at least 1")
    return scaled


def _includes_obesity(table: pd.DataFrame) -> bool:
    """For a class that is only called overweight."""
    overweight, obese = table["overweight"], table["obese"]
    if (overweight < obese).any():
        return False
    if "normal" in table:
        rest = 1 - table.reindex(columns=["underweight", "normal", "overweight"]).sum(axis=1)
        return bool(rest.abs().median() < (rest - obese).abs().median())
    if overweight.max() > 0.5 or (overweight + obese).max() > 1:
        raise InputError(
            f"overweight reaches {overweight.max():.1%}, so it may include obesity (BMI 25 and over) or not "
            f"(25 to 30); set `includes_obesity` to true or false"
        )
    return False


def _overweight_alone(table: pd.DataFrame, includes_obesity: bool | None, notes: list[str]) -> pd.Series:
    inclusive = [name for name in ("excess",) if name in table]
    alone = [name for name in ("alone",) if name in table]
    if "overweight" in table:
        known = False if inclusive else includes_obesity
        (inclusive if (_includes_obesity(table) if known is None else known) else alone).append("overweight")
    elif includes_obesity is False and not alone:
        alone, inclusive = inclusive, []
    notes.append(
        "overweight taken to exclude obesity"
        if alone
        else "overweight taken to include obesity, which is subtracted"
    )
    options = [*(table[name] for name in alone), *(table[name] - table["obese"] for name in inclusive)]
    return pd.concat(options, axis=1, ignore_index=True).bfill(axis=1)[0]


def _check_sums(table: pd.DataFrame) -> None:
    for wrong, cause in (
        (table["overweight"] < 0, "overweight is below obesity, so it cannot include it"),
        (table["overweight"] + table["obese"] > 1, "overweight and obesity add up to more than 100%"),
    ):
        if wrong.any():
            raise InputError(f"in {wrong.idxmax()}, {cause}; check the values and `includes_obesity`")
    if "normal" in table:
        sums = table[table.columns.intersection(_CLASSES)].sum(axis=1, skipna=False).dropna()
        # Files often leave out the underweight, who are a few percent.
        if len(off := sums[~sums.between(0.984 if "underweight" in table else 0.96, 1.016)]):
            where = listed(f"{year} ({total:.1%})" for year, total in off.items())
            warn(f"the weight classes do not add up to 100% in {where}; `exclude` leaves a year out")


def shares(
    records: pd.DataFrame, unit: str | None, includes_obesity: bool | None, notes: list[str]
) -> pd.DataFrame:
    found = NEEDED.intersection(records["class"])
    if "obese" not in found or len(found) < 2:
        missing = "overweight" if "obese" in found else "obesity"
        raise InputError(f"it has no values for {missing}; if they are in a second file, give both files")
    records = pd.concat(_as_fractions(own, unit, notes) for _, own in records.groupby("file"))
    table = records.pivot(index="year", columns="class", values="value")
    table["overweight"] = _overweight_alone(table, includes_obesity, notes)
    _check_sums(table)
    survey = table[["overweight", "obese"]].dropna(how="all").round(12).rename_axis(columns=None)

    # A confidence interval reflects the survey's design, so it counts before the number of respondents.
    own = records[records["class"].isin(NEEDED)]
    error = own["error"].fillna((own["upper"] - own["lower"]) / (2 * 1.959964))
    effective = (own["value"] * (1 - own["value"]) / error.where(error > 0) ** 2).replace(0, np.nan)
    sizes = effective.groupby(own["year"]).mean().fillna(own["n"].groupby(own["year"]).mean())
    if sizes.notna().any():
        survey["sample_size"] = sizes
        notes.append(
            f"survey error from {'confidence limits' if effective.notna().any() else 'sample sizes'}"
        )
    if breaks := sorted(set(own.loc[own["broken"], "year"]) - {survey.index[0]}):
        warn(f"the file flags a series break in {listed(breaks)}: earlier values may not be comparable")
    return survey
