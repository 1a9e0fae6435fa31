"""Overweight and obesity by year, from a file as its publisher gives it."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

from epiuq.checks import about_series, warn
from epiuq.survey.reading.download import PLAINEST, Download, Files
from epiuq.tables.questions import with_advice


def read_survey(
    path: Files,
    region: str | None = None,
    *,
    sex: str | None = None,
    measure: str | None = None,
    where: Mapping[str, object] | None = None,
    unit: str | None = None,
    includes_obesity: bool | None = None,
    exclude: Collection[int] = (),
    sheet: str | None = None,
    decimal: str | None = None,
    classes: Mapping[str, str] | None = None,
    weight_class: str | None = None,
    value: str | None = None,
    time: str | None = None,
    sample_size: str | None = None,
    encoding: str | None = None,
    member: str | None = None,
    skip: Collection[int | str] | None = None,
    missing: Collection[str] | None = None,
) -> pd.DataFrame:
    """Read one series of overweight and obesity. If an option is needed, an `InputError` ends with the call to make.

    Parameters
    ----------
    path : str, Path, pandas.DataFrame, or a list of them
        Any file that `read_table` opens. Several are joined, as when each class has a file of its own.
    region, sex, measure : str, optional
        Which series to take, by the file's own names or codes. Totals are the default.
    where : mapping of str to str, optional
        The value to keep in any other column.
    unit : {"percent", "fraction", "count"}, optional
        What the values are.
    includes_obesity : bool, optional
        Whether a plain "overweight" means BMI 25 and over.
    exclude : collection of int
        Years to leave out.
    sheet, decimal, encoding, member, skip, missing : optional
        As for `read_table`.
    classes : mapping of str to str, optional
        The file's labels for "overweight", "obese", "excess_weight", "not_obese" or "not_overweight".
    weight_class : str, optional
        One of those five names, if every value in the file is of that class.
    value, sample_size : str, optional
        The columns that hold the values, and the numbers of people that counts are out of.
    time : str, optional
        The column of years; or "headers" if they are the columns' names, or "sheets" if they are the sheets'.
        Once this and the values or their class are stated, another column matters only if a year is repeated.

    Returns
    -------
    pandas.DataFrame
        Indexed by year, with `overweight` (BMI 25 to 30) and `obese` as fractions, and `sample_size` if the
        file gives sizes or confidence limits. A file with one class gives `obese` alone, or `excess_weight`
        (BMI 25 and over). `.attrs["notes"]` accounts for every row and column.

    Raises
    ------
    InputError
        If the file cannot be read with these options. The message ends with a call that works and says what that
        call leaves out, or else with a layout that is always read.

    Warns
    -----
    TrustWarning
        If nothing says whether overweight includes obesity, the classes do not add up, a break is flagged, or a
        year to exclude is not there.

    Examples
    --------
    >>> eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv")).loc[2023].to_dict()
    {'overweight': 0.398, 'obese': 0.152}
    """
    options = {name: given for name, given in locals().items() if name != "path"}
    return with_advice(Download(path).one_series, "read_survey", path, options, PLAINEST)


def read_surveys(
    path: Files,
    region: str | None = None,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    classes: Mapping[str, str] | None = None,
    value: str | None = None,
    by: str | None = None,
    **options: Any,
) -> dict[str, pd.DataFrame]:
    """Read every region and measure of a file.

    Parameters
    ----------
    path, region, sheet, decimal, classes, value, **options
        As for `read_survey`.
    by : str, optional
        A further column, such as that of age groups, each of whose values gives a series.

    Returns
    -------
    dict of str to pandas.DataFrame
        Each series by name, as from `read_survey`. Warnings name those that are doubtful or cannot be read.

    Raises
    ------
    InputError
        As for `read_survey`, if no series at all can be read.

    Examples
    --------
    >>> list(eq.read_surveys(eq.bundled("data", "surveys", "spain_prevalence.csv")))
    ['spain_prevalence.csv']
    """
    options |= {name: given for name, given in locals().items() if name not in ("path", "options")}
    found = with_advice(Download(path).every_series, "read_surveys", path, options, PLAINEST)
    if warned := {name: one.attrs["warnings"][0] for name, one in found.items() if one.attrs["warnings"]}:
        warn(about_series(warned, "have warnings"))
    return found
