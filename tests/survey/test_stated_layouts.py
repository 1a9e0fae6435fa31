"""What the user states is final, advice works and tells its cost, and the ordinary layouts are read."""

import io

import epiuq as eq
import numpy as np
import openpyxl
import pandas as pd
import pytest
from epiuq.cli import main
from epiuq.tables.questions import Question, with_advice
from test_questions import followed

YEARS = [2011, 2014, 2017, 2020, 2023]
OBESE = [17.0, 16.9, 17.4, 16.0, 15.2]
MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def lines(header, *templates, footer=()):
    waves = enumerate(zip(YEARS, OBESE))
    rows = [template.format(i=i, y=y, o=o, other=o + 2 + i) for i, (y, o) in waves for template in templates]
    return "\n".join([header, *rows, *footer])


def across(first, form, *rows):
    header = ",".join([first, *(form.format(y=year) for year in YEARS)])
    return "\n".join(
        [header, *(",".join([label, *(f"{o + shift:.1f}" for o in OBESE)]) for label, shift in rows)]
    )


def sheets(pages):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in pages.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def assert_is_obesity(table):
    assert table["obese"].to_dict() == pytest.approx(dict(zip(YEARS, np.array(OBESE) / 100)))


BY_SHEET = sheets(
    {"Notes": [["About these tables"]]}
    | {
        f"{y}-{y % 100 + 1}": [
            ["Table 1"],
            ["Area", "Obese"],
            ["North", o],
            ["South", o + 1],
            ["Source: an office"],
        ]
        for y, o in zip(YEARS, OBESE)
    }
)
STATED = {"time": "when", "value": "x", "weight_class": "obese"}
SURVEYS = {
    "a sex in the name of other values": (
        lines("year,bySexM,bySexF", "{y},{o},{other}"),
        {"classes": {"obese": "bySexM"}},
    ),
    "ages that differ between years": (lines("when,Mean age,x", "{y},4{i},{o}"), STATED),
    "an area in hectares": (lines("when,Area,x", "{y},90{i},{o}"), STATED),
    "other columns that name classes": (lines("when,Obese,Class,x", "{y},{other},overweight,{o}"), STATED),
    "a sample size that is text": (
        lines("when,n,x", "{y},900,{o}").replace("2014,900", "2014,about 900"),
        STATED,
    ),
    "a larger table above": ("a,b,c,d\n" + "1,2,3,4\n" * 9 + "\n" * 2 + lines("when,x", "{y},{o}"), STATED),
    "one class across": (
        across("Region", "{y}", ("North", 0), ("South", 2)),
        {"weight_class": "obese", "region": "North"},
    ),
    "headers beside a year of publication": (
        across("Year", "{y}", ("2024", 0)),
        {"time": "headers", "weight_class": "obese"},
    ),
    "a sheet for each year": (BY_SHEET, {"time": "sheets", "region": "North"}),
    **{
        form: (across("Class", form, ("Obese", 0)), {})
        for form in ["{y} (%)", "{y} %", "% {y}", "{y} [%]", "{y} (per cent)"]
    },
    "a count beside each percentage": (
        "Class,"
        + ",".join(f"{y} (%),{y} (n)" for y in YEARS)
        + "\nObese,"
        + ",".join(f"{o},900" for o in OBESE),
        {},
    ),
    "a description beneath": (
        lines(
            "COUNTRY,SEX,YEAR,VALUE",
            "A,ALL,{y},{o}",
            footer=["", "Last update,2021.03.04 10:00", "Description,Obesity in adults"],
        ),
        {},
    ),
    "a description beneath two columns": (
        lines("Year,Value", "{y},{o}", footer=["Indicator,Obesity", "Unit,per cent"]),
        {},
    ),
    "a footnote on another class": (
        "Obesity\n" + lines("Year,Value", "{y},{o}", footer=["Definition,Overweight is not shown"]),
        {},
    ),
    "a rate per thousand": (
        "\n".join(['Year,"Cases per 1,000"', *(f"{y},{10 * o:.0f}" for y, o in zip(YEARS, OBESE))]),
        {"classes": {"obese": "Cases per 1,000"}},
    ),
    "row names": (lines('"year";"obese"', '"r{i}";{y};{o}'), {}),
    "a first heading beside the units": (
        across("Class", "{y}", ("Obese", 0)).replace("\n", "\nMen" + ",%" * 5 + "\n")
        + "\nWomen\nObese"
        + ",30" * 5,
        {"sex": "men"},
    ),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_a_survey_is_read_as_stated(file, name):
    content, options = SURVEYS[name]
    assert_is_obesity(eq.read_survey(file(content), **options))


def test_groups_that_differ_between_years_are_asked_about_and_then_only_mentioned(file):
    path = file(lines("Year,Age,Obese", "{y},aged 1{i} and over,{o}"))
    with pytest.warns(eq.TrustWarning, match="differs between the years"):
        assert_is_obesity(followed(eq.read_survey, path))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (BY_SHEET, {"region": "North"}),
        (
            across("Region", "{y}", ("North", 0), ("South", 2))
            .replace("\n", ",Long\n", 1)
            .replace("2\n", "2,-3.2\n")
            + ",-5.2",
            {},
        ),
        (lines("Year,Men,Women", "{y},{o},{other}"), {"sex": "men"}),
    ],
)
def test_advice_states_the_layout(file, content, options):
    assert_is_obesity(followed(eq.read_survey, file(content), rounds=1, **options))


def test_adults_are_not_taken_for_everyone(file):
    with pytest.raises(eq.InputError, match="Under 18"):
        eq.read_survey(file(lines("Year,Age,Obese", "{y},18+,{o}", "{y},Under 18,5")))


@pytest.mark.parametrize(
    ("read", "content", "loss"),
    [
        (eq.read_table, "day,x\n1,5\n2,6\n2,7\n3,8\n4,9", "keeps 4 times.*numbers in 1 row"),
        (eq.read_table, "day,x\n1,5\n2,lots\n3,8\n4,9", "'lots', in 1 row"),
        (eq.read_table, "day,town,x,y\n1,A,5,1\n1,B,6,2\n2,A,8,3\n2,B,9,4", r"2 of 4 rows"),
        (eq.read_survey, lines("Year,Obese", "{y},{o}", footer=["2014,12"]), r"left out: 2014.*2 of 6 rows"),
    ],
)
def test_advice_says_how_much_it_leaves_out(file, read, content, loss):
    with pytest.raises(eq.InputError, match=loss):
        read(file(content))


def test_advice_that_never_ends_is_not_given():
    def read(tries=0):
        raise Question("once more", tries=tries + 1)

    with pytest.raises(eq.InputError) as refusal:
        with_advice(read, "read", pd.DataFrame(), {}, "a,b")
    assert "eq.read" not in str(refusal.value)


@pytest.mark.parametrize("read", [eq.read_table, eq.read_survey])
def test_a_dead_end_shows_a_layout_that_is_read(file, read):
    with pytest.raises(eq.InputError, match="always read") as refusal:
        read(file("only words\nand more words"))
    assert len(read(file("\n".join(line.strip() for line in str(refusal.value).splitlines()[-3:])))) == 2


def test_the_flags_state_the_layout_too(file, capsys):
    path = file(across("Year", "{y}", ("2024", 0)))
    flags = ["--time", "headers", "--weight-class", "obese", "--holdout", "1", "--method", "last value"]
    assert main(["backtest", str(path), *flags]) == 0
    assert "0.800" in capsys.readouterr().out


def weekly(header, template, counts=(5, 9, 6, 8)):
    return "\n".join([header, *(template.format(i=i, t=7 * i, n=n) for i, n in enumerate(counts, 1))])


def daily(*dates):
    return "\n".join(["when;x", *(f"{date};{n}" for date, n in zip(dates, (5, 9, 6, 8)))])


WEEKS = [7, 14, 21, 28]
DAYS = [0, 1, 2, 3]
TABLES = {
    "write.table": (weekly('"time" "x" "pop"', '"{i}" {t} {n} 900'), {}, WEEKS),
    "write.table, ending in text": (weekly('"time" "x" "y" "town"', '"{i}" {t} {n} 1 "North"'), {}, WEEKS),
    "write.table without quotes": (weekly("time\tx", "{i}\t{t}\t{n}"), {}, WEEKS),
    "write.csv, with another word for time": (weekly('"","tag","x"', '"{i}",{t},{n}'), {}, WEEKS),
    "a series that is called a code": (weekly("t,x,y", "{t},{n},bad"), {"value": "x"}, WEEKS),
    "a bad cell in another series": (
        weekly("t,x,y", "{t},{n},{i}").replace(",2", ",2?3"),
        {"value": ["x"]},
        WEEKS,
    ),
    "days in the headers": (
        "series,Day 7,Day 14,Day 21,Day 28\nx,5,9,6,8\ny,1,1,2,2",
        {"time": "headers"},
        WEEKS,
    ),
    "dates in the sheets' names": (
        sheets({f"2020-03-0{day + 1}": [["x", "y"], [n, 1]] for day, n in enumerate((5, 9, 6, 8))}),
        {"time": "sheets"},
        DAYS,
    ),
    "Tuesday before figures": (
        daily("lun 13/04/2020", "mar 14/04/2020", "mié 15/04/2020", "jue 16/04/2020"),
        {},
        DAYS,
    ),
    "Tuesday before March": (
        daily("lun. 9 mar. 2020", "mar. 10 mar. 2020", "mer. 11 mar. 2020", "jeu. 12 mar. 2020"),
        {},
        DAYS,
    ),
    "Tuesday last": (
        daily("2020-04-13 (lun)", "2020-04-14 (mar)", "2020-04-15 (mer)", "2020-04-16 (gio)"),
        {},
        DAYS,
    ),
    "Czech months": (daily("leden 2021", "únor 2021", "březen 2021", "duben 2021"), {}, [0, 31, 59, 90]),
    "Finnish months": (
        daily("tammikuu 2021", "helmikuu 2021", "maaliskuu 2021", "huhtikuu 2021"),
        {},
        [0, 31, 59, 90],
    ),
    "Unix times": (daily(*(1583712000 + 86400 * day for day in DAYS)), {}, DAYS),
    "Unix milliseconds": (daily(*(1583712000000 + 86400000 * day for day in DAYS)), {}, DAYS),
    "dates run together": (daily("29032020", "30032020", "31032020", "1042020"), {}, DAYS),
    "the ends of weeks": (weekly("from,to,x", "2020-03-{t:02},2020-04-{t:02},{n}"), {}, [0, 7, 14, 21]),
    "a description with a date": (
        weekly("town,date,x", "A,2020-03-0{i},{n}") + "\n\nLast update,2021-03-04",
        {},
        DAYS,
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_read_as_stated(file, name):
    content, options, times = TABLES[name]
    assert eq.read_table(file(content), **options)["x"].to_dict() == dict(zip(times, (5, 9, 6, 8)))


@pytest.mark.parametrize(
    ("parts", "frequency"),
    [(MONTHS, "MS"), (["Q1", "Q2", "Q3", "Q4"], "QS"), ([f"M{m + 1:02}" for m in range(12)], "MS")],
)
def test_parts_of_years_across_and_years_down(file, parts, frequency):
    values = np.arange(2 * len(parts)).reshape(2, -1)
    table = pd.DataFrame(values, pd.Index([2015, 2016], name="Year"), parts).assign(Total=values.sum(axis=1))
    found = eq.read_table(file(table.to_csv()))
    dates = pd.date_range("2015", periods=values.size, freq=frequency)
    assert found["value"].to_dict() == dict(zip((dates - dates[0]).days, values.ravel()))


def test_a_week_53_that_no_system_has_keeps_its_cases(file):
    path = file("Year,Week,x\n2018,51,5\n2018,52,6\n2018,53,4\n2019,1,8")
    with pytest.warns(eq.TrustWarning, match="1 January"):
        assert eq.read_table(path)["x"].to_dict() == {0: 5, 7: 6, 14: 4, 15: 8}
    assert len(eq.read_table(path, weeks="january")) == 4


@pytest.mark.parametrize(
    ("content", "question"),
    [
        (daily(200329, 200330, 200331, 200401), "a year and a week, or a date"),
        (
            "onset,report,x\n2020-03-01,2020-03-20,5\n2020-03-02,2020-03-04,9\n2020-03-03,2020-03-30,6",
            "several columns of dates",
        ),
        (weekly("time,x,town", "{i},{t},{n},North"), "one cell more"),
    ],
)
def test_a_doubtful_guess_is_a_question(file, content, question):
    with pytest.raises(eq.InputError, match=question):
        eq.read_table(file(content))
