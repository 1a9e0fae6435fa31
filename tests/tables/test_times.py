"""Dates and weeks are read from their numbers, in whatever words and order an agency writes them."""

import epiuq as eq
import pandas as pd
import pytest
from babel.dates import format_date
from hypothesis import given, settings
from hypothesis import strategies as st

COUNTS = [5, 6, 8, 9, 14, 12]
DAYS = pd.date_range("2020-02-26", periods=6)
WEEKS = pd.date_range("2019-12-09", periods=6, freq="7D")
MONTHS = pd.date_range("2019-10-01", periods=6, freq="MS")
QUARTERS = pd.date_range("2019-04-01", periods=6, freq="QS")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read_lines(header, times, footer=(), delimiter="\t", **options):
        path = tmp_path_factory.mktemp("times") / "cases.txt"
        rows = [f"{time}{delimiter}{count}" for time, count in zip(times, COUNTS)]
        path.write_text("\n".join([f"{header}{delimiter}cases", *rows, *footer]), encoding="utf-8")
        return eq.read_table(path, **options)

    return read_lines


def assert_is_dated(table, dates):
    assert table["cases"].to_dict() == dict(zip((dates - dates[0]).days, COUNTS))
    assert pd.Timestamp(table.attrs["origin"]) == dates[0]


@pytest.mark.parametrize(
    ("dates", "form"),
    [
        (DAYS, "%A, %d %B %Y"),
        (DAYS, "%d%b%Y"),
        (DAYS, "%d%b%y"),
        (DAYS, "%d%b%Y:00:00:00"),
        (DAYS, "%m/%d/%Y 12:00:00 AM"),
        (DAYS, "%Y/%m/%d 00:00:00+00"),
        (DAYS, "%d. %m. %Y"),
        (DAYS, "%d/%m/%Y [1]"),
        (DAYS, "%YM%mD%d"),
        (DAYS, "%G-W%V-%u"),
        (WEEKS, "%Y-%m-%d to 2020-12-31"),
        (WEEKS, "Vuosi %G Viikko %V"),
        (WEEKS, "%GU%V"),
        (WEEKS, "%G-S%V"),
        (WEEKS, "%G_%V"),
        (WEEKS, "Week %V, %G"),
        (MONTHS, "%b-%y"),
        (MONTHS, "%Y %b"),
        (MONTHS, "%m.%Y"),
        (MONTHS, "%YMM%m"),
    ],
)
def test_a_date_is_read_whatever_stands_between_its_numbers(read, dates, form):
    assert_is_dated(read("when", dates.strftime(form)), dates)


@settings(max_examples=40)
@given(
    first=st.dates(pd.Timestamp("1900-01-01").date(), pd.Timestamp("2090-01-01").date()),
    language=st.sampled_from(
        ["cs", "da", "de", "en", "es", "fi", "fr", "it", "ja", "ko", "nl", "pl", "pt", "tr"]
    ),
    length=st.sampled_from(["long", "full"]),
)
def test_dates_written_out_in_many_languages_are_read(read, first, language, length):
    dates = pd.date_range(first, periods=6, freq="11D")
    assert_is_dated(read("x", [format_date(date, length, language) for date in dates]), dates)


def test_a_mix_of_forms_is_read_in_one_order_of_day_and_month(read):
    mixed = [f"{date:%d.%m.%Y}" if date.day % 2 else f"{date:%Y-%m-%d}" for date in DAYS]
    assert_is_dated(read("when", mixed), DAYS)


@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S UTC %Y",
        "%Y-%m-%dT%H",
        "%d %b %Y %I %p",
        "%d.%m.%y %H:%M",
        "%H:%M %d/%m/%Y",
        "%Y%m%d %Hh%M",
    ],
)
def test_the_time_of_day_is_kept_if_reports_are_not_daily(read, form):
    times = pd.date_range("2020-02-26 06:00", periods=6, freq="36h")
    assert read("when", times.strftime(form)).index.tolist() == [0, 1.5, 3, 4.5, 6, 7.5]


@pytest.mark.parametrize("form", ["FY{0}", "{0}-{1}", "{0} (p)"])
def test_years_with_words_keep_their_place_before_rising_counts(read, form):
    rows = [f"{form.format(year, year + 1)}\t{year - 2000}" for year in range(2010, 2016)]
    assert read("x\ttotal", rows).index.tolist() == list(range(2010, 2016))


def test_parts_of_years_are_told_apart_by_where_they_start_again(read):
    assert_is_dated(read("when", [f"{date.year}K{date.quarter}" for date in QUARTERS]), QUARTERS)
    assert_is_dated(read("Jahr\tMonat\tTag", DAYS.strftime("%Y\t%m\t%d")), DAYS)
    assert_is_dated(read("week", WEEKS.strftime("%G.%V")), WEEKS)
    with pytest.raises(ValueError, match="may be a week or a month"):
        read("when", [f"2020U{part}" for part in range(1, 7)])


def test_days_without_a_year_take_it_from_the_origin(read):
    with pytest.raises(ValueError, match=r"(?s)have no year.*origin='2000-12-09'"):
        read("when", WEEKS.strftime("%d-%b"))
    assert_is_dated(read("when", WEEKS.strftime("%d-%b"), origin="2019-12-09"), WEEKS)
    assert_is_dated(read("when", DAYS.strftime("%b %d"), origin="2020-02-26"), DAYS)


def test_weeks_without_a_year_are_counted_on_through_the_new_year(read):
    assert read("week", [50, 51, 52, 1, 2, 3])["cases"].to_dict() == dict(zip(range(50, 56), COUNTS))
    assert read("week", [52, 3, 2, 1, 50, 51]).index.tolist() == [1, 2, 3, 50, 51, 52]


def test_a_column_in_order_is_the_time_before_one_that_stands_first(read):
    table = read(
        "Tote\tTag", [f"{deaths}\t{day}" for deaths, day in zip([3, 1, 4, 0, 5, 9], [0, 1, 2, 5, 6, 7])]
    )
    assert table["cases"].to_dict() == dict(zip([0, 1, 2, 5, 6, 7], COUNTS))


@pytest.mark.parametrize(
    "footer", ["Last updated 2 March 2020", "Data as of 2020-05-01", "Week 6 ended on 9 March"]
)
def test_a_footnote_with_a_date_is_no_row(read, footer):
    assert_is_dated(read("date", DAYS.strftime("%Y-%m-%d"), [footer]), DAYS)
    assert read("week", range(6), [footer]).index.tolist() == list(range(6))


@pytest.mark.parametrize("form", ["%d-%b", "X%m.%d.%y", "%G-W%V"])
def test_short_dates_may_run_across_the_top(form):
    across = pd.DataFrame([["North", *COUNTS]], columns=["Region", *WEEKS.strftime(form)])
    assert eq.read_table(across, origin="2019-12-09")["value"].to_dict() == dict(zip(range(0, 42, 7), COUNTS))


def test_remarks_of_which_half_are_dates_are_not_the_time(read):
    remarks = ["2020-03-01", "seen", "2020-04-01", "late", "2020-05-01", "lost"]
    table = read("day\tnote", [f"{day}\t{remark}" for day, remark in enumerate(remarks)])
    assert table["cases"].to_dict() == dict(enumerate(COUNTS))


def test_long_names_with_a_date_in_them_are_series(read):
    names = ["to 2020-03-01 (day 14)", "to 2020-04-01 (day 45)"]
    table = read("\t".join(["x", *names]), [f"{day}\t{day + 20}\t{day + 40}" for day in range(6)])
    assert list(table) == [*names, "cases"]


def test_spaces_may_separate_the_columns(read):
    aligned = [f"{day:4}" for day in range(8, 14)]
    assert read(" day", aligned, delimiter="   ")["cases"].to_dict() == dict(zip(range(8, 14), COUNTS))


def test_the_advice_never_leaves_out_most_of_a_table(read):
    with pytest.raises(ValueError, match="name all the columns of the time") as raised:
        read("year", [2019] * 3 + [2019, 2019, 2020])
    assert "skip=" not in str(raised.value)
