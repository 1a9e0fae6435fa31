"""Downloads that the reader must read by content, and errors whose advice must lead to the series."""

import csv
import gzip
import io
import shlex
import zipfile
from pathlib import Path

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.cli import main
from epiuq.tables import containers
from hypothesis import given, settings
from hypothesis import strategies as st
from test_downloads import SHARES, WAVES, YEARS, assert_is_the_series, filled, workbook

PLAIN = filled("Year,Pre-obese,Obese", "{y},{s},{o}")
COUNTS = [5, 6, 8, 9]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def followed(read, *arguments, rounds=3, **options):
    """Call a reader, and paste the last line of each error, as a user would."""
    try:
        return read(*arguments, **options)
    except ValueError as error:
        call = str(error).splitlines()[-1].strip()
        assert rounds and call.startswith("eq.read_"), str(error)
    return followed(lambda: eval(call, {"eq": eq}), rounds=rounds - 1)


def counted(header, sample=1000):
    rows = [f"{y},{sample},{round(s * sample / 100)},{round(o * sample / 100)}" for y, s, o in WAVES]
    return "\n".join([header, *rows])


READ_AT_ONCE = {
    "No. is a number": counted("Year,Sample size,No. pre-obese,No. obese"),
    "No of is a number": counted("Year,Respondents,No of pre-obese,No of obese"),
    "counts beside percentages": filled(
        "SCHOOL YEARS,NO. PRE-OBESE,PCT PRE-OBESE,NO. OBESE,PCT OBESE", "{y},1700,{s}%,900,{o}%"
    ),
    "numbered groups": filled(
        "Year,Quintile,Pre-obese,Obese", "{y},1,40,30", "{y},2,38,27", "{y},,{s},{o}", "{y},3,30,12"
    ),
    "numbered groups in a long table": filled(
        "Year,Class,Decile,Pct",
        *(
            f"{{y}},{name},{group},{value}"
            for name, own in [("Pre-obese", "{s}"), ("Obese", "{o}")]
            for group, value in [("", own), ("1 (poorest)", 30), (2, 25), (3, 20)]
        ),
    ),
    "other indicators": filled(
        "Year,Indicator,Value",
        "{y},Obesity: Obese,{o}",
        "{y},Overweight: Overweight (including obese),{w}",
        "{y},Wellbeing: 9 to 10-Extremely high,30",
        "{y},Pain: Severe,4",
        "{y},Blood pressure: Normal,61",
        "{y},Pupils reading at grade 2 level,50",
    ),
    "a total without a year": filled("Year,Pre-obese,Obese", "{y},{s},{o}", footer="Total,141.2,83"),
    "a date of publication before the years": filled(
        "Date,TimeDim,Pre-obese,Obese", "2024-02-29T16:06:41,{y},{s},{o}"
    ),
    "all ages beside their parts": filled(
        "Year,Age,Pre-obese,Obese", "{y},18-24 yrs,20,9", "{y},18+ yrs,{s},{o}", "{y},85+ yrs,30,12"
    ),
    "groups under a word for a series break": filled(
        "Year,Break_Out,Pre-obese,Obese", "{y},Hispanic,20,9", "{y},Overall,{s},{o}"
    ),
    "adults in words beside their parts": filled(
        "Year,Age,Pre-obese,Obese", "{y},16-24 years,20,9", "{y},16 years or older,{s},{o}"
    ),
    "groups in a column without a name": filled(",,Pre-obese,Obese", "{y},Men,40,9", "{y},Total,{s},{o}"),
    "a footnote with a year": filled(
        "Year,Sex,Pre-obese,Obese", "{y},Total,{s},{o}", "{y},Men,40,9", footer="© Statistics Office 2021"
    ),
    "ranges in German": filled(
        "Jahr,Body-Mass-Index 25 bis unter 30,Body-Mass-Index 30 und mehr", "{y},{s},{o}"
    ),
    "ranges in Swedish": filled('År,"övervikt BMI 25-29,9",fetma BMI 30 eller högre', "{y},{s},{o}"),
    "French, where obésité is in both labels": filled("Année,Surpoids (hors obésité),Obésité", "{y},{s},{o}"),
    "Italian, where obesi is in both labels": filled("Anno,Sovrappeso o obesi,Obesi", "{y},{w},{o}"),
    "Portuguese": filled("Ano,Excesso de peso,Obesidade", "{y},{w},{o}"),
    "the data's year beside the edition's": "\n".join(
        ["Edition,Source Year,Pre-obese,Obese", *(f"{y + 1},{y},{s},{o}" for y, s, o in WAVES)]
    ),
    "admissions beside prevalences": filled(
        "Year,Indicator,Value", "{y},Pre-obese,{s}", "{y},Obese,{o}", "{y},Obesity per 100 000,19"
    ),
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped({"data.csv": PLAIN}),
    "zip with notes": zipped(
        {"13100096.csv": PLAIN, "13100096_MetaData.csv": "a,b\n" * 99, "terms.pdf": "x"}
    ),
    "workbook in a zip": zipped({"a/b.xlsx": workbook([["Year", "Pre-obese", "Obese"], *WAVES])}),
    "xls": (Path(__file__).parent / "files" / "survey.xls").read_bytes(),
    "ods": (Path(__file__).parent / "files" / "survey.ods").read_bytes(),
}


@pytest.mark.parametrize("name", READ_AT_ONCE)
def test_a_download_is_read_by_its_content(file, name):
    assert_is_the_series(eq.read_survey(file(READ_AT_ONCE[name])))


@pytest.mark.parametrize("wrap", [gzip.compress, lambda content: zipped({"a.csv": content})])
def test_the_size_limit_is_on_the_unpacked_data(file, monkeypatch, wrap):
    monkeypatch.setattr(containers, "MAX_BYTES", 10_000)
    with pytest.raises(ValueError, match="larger than the limit"):
        eq.read_table(file(wrap(b"1,2\n" * 10_000)))
    with pytest.raises(ValueError, match="not a readable"):
        eq.read_table(file(wrap(PLAIN.encode())[:-30]))


def test_headings_of_two_levels_and_bases_under_a_heading(file):
    def block(shift):
        return [["Pre-obese", *(100 * SHARES[:, 0] + shift)], ["Obese", *(100 * SHARES[:, 1] + shift)]]

    nested = [["BMI", *YEARS]]
    for sex, shift in [("Men", 4), ("All adults", 0)]:
        nested += [[sex], ["Under 45"], *block(shift), ["45 and over"], *block(shift + 3)]
    assert_is_the_series(eq.read_survey(file(workbook(nested)), where={"section": "Under 45"}))
    assert_is_the_series(
        eq.read_survey(file(workbook(nested)), sex="men", where={"section": "Under 45"}) - 0.04
    )
    bases = [["Unweighted bases"], ["Men", 400, 500, 600, 700], ["All adults", 900, 1000, 1100, 1200]]
    path = file(workbook([["BMI", *YEARS], ["Men"], *block(4), ["All adults"], *block(0), *bases]))
    assert eq.read_survey(path)["sample_size"].tolist() == [900, 1000, 1100, 1200]
    assert eq.read_survey(path, sex="men")["sample_size"].tolist() == [400, 500, 600, 700]


@pytest.mark.parametrize("sex", ["Female", "women", "F"])
def test_a_sex_is_not_confused_with_its_age_groups(file, sex):
    text = filled(
        "Year,Label,Pre-obese,Obese", "{y},Female: 20-34,20,9", "{y},Female,{s},{o}", "{y},Male,40,9"
    )
    assert_is_the_series(eq.read_survey(file(text), sex=sex))


@pytest.mark.parametrize("other", ["Vaping population", "Sample size of smokers", "Respondents who drink"])
def test_a_sex_is_chosen_among_the_labels_of_prevalences(file, other):
    text = filled(
        "Year,Variable,Measure,Value",
        *(f"{{y}},{name},% of males,30" for name in ("Pre-obese", "Obese")),
        "{y},Pre-obese,% of females,{s}",
        "{y},Obese,% of females,{o}",
        f"{{y}},{other},% of females who are regular users,3",
    )
    survey = eq.read_survey(file(text), sex="women")
    assert_is_the_series(survey)
    assert "sample_size" not in survey


def test_what_overweight_means_is_decided_once_for_a_column(file):
    included = file(filled("Entity,Year,Overweight,Obesity", "Lean,{y},30,10", "Heavy,{y},81,45"))
    assert [one["overweight"].iloc[0] for one in eq.read_surveys(included).values()] == [0.36, 0.2]
    apart = file(filled("Entity,Year,Overweight,Obesity", "Lean,{y},{s},{o}", "Heavy,{y},30,45"))
    assert_is_the_series(eq.read_survey(apart, "Lean"))  # and without a warning


def test_a_row_of_totals_is_no_region(file):
    text = filled(
        "region,year,pre-obese,obese", "North,{y},{s},{o}", "South,{y},{s},{o}", footer="Total,,282,166"
    )
    assert list(eq.read_surveys(file(text))) == ["North", "South"]


@pytest.mark.parametrize(
    ("header", "pattern", "name", "expected"),
    [
        ("Year,Obesity (%)", "{y},{o}", "obese", SHARES[:, 1]),
        ("Year,Overweight or obese (%)", "{y},{w}", "excess_weight", SHARES.sum(axis=1)),
        (
            "Indicator,Period,Value",
            "Prevalence of overweight (BMI >= 25),{y},{w}",
            "excess_weight",
            SHARES.sum(axis=1),
        ),
        (
            "Indicator Name,Time period,Value",
            "Overweight (including obesity) in adults,{y}/99,{w}",
            "excess_weight",
            SHARES.sum(axis=1),
        ),
    ],
)
def test_one_class_is_enough(file, header, pattern, name, expected):
    survey = eq.read_survey(file(filled(header, pattern)))
    assert list(survey) == [name] and survey[name].tolist() == pytest.approx(expected)


def test_a_doubtful_no_is_a_question(file):
    path = file(filled("Year,No obese", "{y},{o}"))
    with pytest.raises(ValueError, match="may mean a number, or not obese"):
        eq.read_survey(path)
    assert followed(eq.read_survey, path)["obese"].tolist() == pytest.approx(SHARES[:, 1])
    negated = eq.read_survey(path, classes={"not_obese": "No obese"})
    assert negated["obese"].tolist() == pytest.approx(1 - SHARES[:, 1])


@pytest.mark.parametrize(
    ("region", "encoding"),
    [("Jihočeský", "cp1250"), ("Muğla", "cp1254"), ("Київ", "cp1251"), ("Łódź", "iso8859-2")],
)
def test_an_unknown_encoding_gets_a_warning_and_can_be_stated(file, region, encoding):
    path = file(filled("Region,Year,Pre-obese,Obese", region + ",{y},{s},{o}"), encoding)
    with pytest.warns(eq.TrustWarning, match="`encoding`"):
        eq.read_survey(path)
    assert eq.read_survey(path, encoding=encoding).attrs["region"] == region


@pytest.mark.parametrize(
    ("header", "rows", "days"),
    [
        ("Meldungen,Kalenderwoche", "310,2019-W51 295,2019-W52 342,2020-W01 301,2020-W02", [0, 7, 14, 21]),
        ("Nr,Kuukausi", "1,2019-11 2,2019-12 3,2020-01 4,2020-02", [0, 30, 61, 92]),
        ("ID,Statistikdatum", "1,2020-03-02 2,2020-03-09 3,2020-03-16 4,2020-03-30", [0, 7, 14, 28]),
        ("day,Dato", "1,28.02.2020 2,29.02.2020 3,01.03.2020 5,03.03.2020", [0, 1, 2, 4]),
        ("week ending", "34770 34777 34784 34798", [0, 7, 14, 28]),
        ("year,weekofyear", "2018,51 2018,52 2019,1 2019,2", [0, 7, 14, 21]),
        ("Jahr,Woche", "2018,51 2018,52 2019,1 2019,2", [0, 7, 14, 21]),
        ("Jahr,Monat", "2018,11 2018,12 2019,1 2019,2", [0, 30, 61, 92]),
        ("year,week", "2004,51 2004,52 2005,53 2005,1", [0, 7, 14, 21]),
        ("year,week", "2010,51 2011,52 2011,1 2011,2", [0, 7, 14, 21]),
        ("year,week", "2019,51 2019,52 2019,1 2020,2", [0, 7, 14, 21]),
        ("SE", "201951 201952 202001 202002", [0, 7, 14, 21]),
        ("Mes", "201911 201912 202001 202002", [0, 30, 61, 92]),
        ("Week", "51/2019 52/2019 01/2020 02/2020", [0, 7, 14, 21]),
        ("Zeitraum", "KW51/2019 KW52/2019 KW1/2020 KW2/2020", [0, 7, 14, 21]),
        ("Period", "Q3-2019 Q4-2019 Q1-2020 Q2-2020", [0, 92, 184, 275]),
        ("Year,Week", "2019,W51 2019,W52 2020,W01 2020,W02", [0, 7, 14, 21]),
        ("Year,Month", "2019,November 2019,December 2020,January 2020,February", [0, 30, 61, 92]),
        ("Date", "28-Feb-20 29-Feb-20 01-Mar-20 03-Mar-20", [0, 1, 2, 4]),
        ("data", "2020-03-01T18:00 2020-03-02T18:00 2020-03-03T17:00 2020-03-05T17:30", [0, 1, 2, 4]),
        ("data", "2020-03-01T06:00 2020-03-01T18:00 2020-03-02T06:00 2020-03-02T18:00", [0, 0.5, 1, 1.5]),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_are_found_by_their_content(file, header, rows, days, order):
    lines = [f"{row},{count}" for row, count in zip(rows.split(), COUNTS)]
    table = eq.read_table(file("\n".join([f"{header},cases", *lines[::order]])))
    assert table["cases"].to_dict() == dict(zip(days, COUNTS))


def test_mmwr_weeks_undated_rows_and_numbered_groups_in_a_table(file):
    assert (
        eq.read_table(file("MMWR Year,MMWR Week,cases\n2015,1,5\n2015,2,6")).attrs["origin"] == "2015-01-04"
    )
    dated = [f"2020-04-0{day},{count}" for day, count in enumerate(COUNTS, 1)]
    with pytest.warns(eq.TrustWarning, match="line 6 have no time"):
        assert (
            eq.read_table(file("\n".join(["date,deaths", *dated, "Unknown,3"])))["deaths"].tolist() == COUNTS
        )
    path = file(
        "\n".join(["date,cases,deaths,Klasse", *(f"{row},0,{group}" for row in dated for group in (1, 2))])
    )
    with pytest.raises(ValueError, match="by the column 'Klasse'"):
        eq.read_table(path)
    assert followed(eq.read_table, path)["cases"].tolist() == COUNTS


@pytest.mark.parametrize(
    "content",
    [
        "date,I\n01/02/2020,1\n01/03/2020,2",
        "t;I\n1;1.234\n2;2.345",
        "t,I\n1,1\n1,2\n2,3",
        "t,I\n1,1\n2,lots\n3,4\n4,5",
        "t,I\n1,1\n2O,2\n3,4\n4,5",
        "year,week,I\n2019,51,1\n2019,52,1\n2019,54,2",
        "year,part,I\n2019,1,7\n2019,2,30\n2019,3,200",
        "date,I\n20/04/28,1\n20/04/29,2\n20/04/30,3\n20/05/01,4",
        "month,I\n2019-11,1\n2019-12,2\n7,3\n2020-02,4",
        "t,I\n" + "\n".join(f"{t},{t if t % 3 else f'bad{t}'}" for t in range(90)),
        "t,I\n" + "\n".join(f"{t},{t if t % 3 else '1,5'}" for t in range(90)),
        "t,I,R\n1,1,1\n2,2,2\n3,3,3\nday,E,D\n1,2,3",
        zipped({"a.csv": "t,I\n1,1\n2,2", "b.csv": "t,I\n1,1\n2,2\n3,3"}),
    ],
    ids=range(13),
)
def test_the_advice_on_a_table_leads_to_a_table(file, content):
    with pytest.raises(ValueError):
        eq.read_table(file(content))
    assert len(followed(eq.read_table, file(content), rounds=1)) >= 2


@pytest.mark.parametrize(
    ("read", "options"),
    [
        (eq.read_survey, {"decimal": ","}),
        (eq.read_survey, {"unit": "fraction"}),
        (eq.read_survey, {"unit": "count"}),
        (eq.read_survey, {"time": "Obese"}),
        (eq.read_survey, {"skip": ["1-5"]}),
        (eq.read_table, {"date_format": "%d/%m/%Y"}),
        (eq.read_table, {"origin": "2020-01-01"}),
    ],
)
def test_the_advice_drops_an_option_that_is_the_obstacle(file, read, options):
    path = file(PLAIN)
    with pytest.raises(ValueError):
        read(path, **options)
    pd.testing.assert_frame_equal(followed(read, path, rounds=1, **options), read(path))


def test_no_call_is_offered_if_none_works(file):
    with pytest.raises(ValueError, match="no column of years") as raised:
        eq.read_survey(file("day,cases\n1,5\n2,6\n3,8"))
    assert "eq.read_survey" not in str(raised.value)


def test_a_table_of_weeks_by_year_is_refused_as_a_survey(file):
    with pytest.raises(ValueError, match="nothing in it is called overweight"):
        eq.read_survey(file("week,2018,2019\n1,5,6\n2,6,7\n3,8,9\n²,14,15"))


def test_the_advice_passes_over_a_region_without_values(file):
    path = file(filled("Country,Year,Pre-obese,Obese", "Aruba,{y},..,..", "Austria,{y},{s},{o}"))
    assert_is_the_series(followed(eq.read_survey, path, rounds=1))


@pytest.mark.parametrize(
    "content",
    [
        filled("Year,Strata,Percent", "{y},Male,9", "{y},Total,{o}"),
        filled("Vuosi,Luokka,Osuus", "{y},Ylipaino,{s}", "{y},Lihavuus,{o}"),
        filled("Kraj,Rok,Nadváha,Obezita", "Praha,{y},{s},{o}"),
        "\n".join(
            [f"Luokka,{','.join(map(str, YEARS))}", "Ylipaino,34,35,35,36", "Lihavuus,18.4,19.9,21.2,23.5"]
        ),
    ],
    ids=["unnamed", "long", "wide", "years across"],
)
def test_the_advice_names_a_class_that_has_no_known_label(file, content):
    survey = followed(eq.read_survey, file(content), rounds=1)
    assert survey["obese"].tolist() == pytest.approx(SHARES[:, 1])


@pytest.mark.parametrize("ages", [("Under 45", "45+"), ("16-44", "45+"), ("up to 65", "65 and over")])
def test_an_open_age_group_beside_younger_ones_is_no_total(file, ages):
    with pytest.raises(ValueError, match="groups in the column 'Age'"):
        eq.read_survey(file(filled("Year,Age,Obese", *(f"{{y}},{age},{{o}}" for age in ages))))


@pytest.mark.parametrize("wider", ["Lower CI 99.8 limit,Upper CI 99.8 limit", "Lower 99% CI,Upper 99% CI"])
def test_only_95_percent_limits_give_the_sample_size(file, wider):
    header = f"Year,Indicator,Value,Lower CI 95.0 limit,Upper CI 95.0 limit,{wider}"
    survey = eq.read_survey(file(f"{header}\n2011,Obese,20,18.04,21.96,16.9,23.1"))
    assert survey["sample_size"].item() == pytest.approx(0.2 * 0.8 / 0.01**2, rel=1e-3)


def test_a_stray_byte_does_not_garble_a_utf8_file(file):
    content = filled("Region,Year,Obese", "Aragón,{y},{o}", "Cataluña,{y},9").encode() + b"Source \x96 INE"
    with pytest.warns(eq.TrustWarning, match="taken to be UTF-8"):
        assert eq.read_survey(file(content), "Aragón").attrs["region"] == "Aragón"


def test_columns_may_be_named_by_numbers(file):
    table = eq.read_table(file("week,1,2\n1,5,50\n2,6,60\n3,8,80"))
    assert table.to_dict("list") == {"1": [5, 6, 8], "2": [50, 60, 80]}


GROUPS = {
    "Region": [["Coast", "Hills"], ["St. John's", 'The "Fens"']],
    "Kraj": [["Praha", "Brno"]],
    "Sex": [["Men", "Women"], ["Female", "Female: 20-34 years", "Male"]],
    "Age": [["18-44", "45+"], ["-24", "25-"]],
    "Measure": [["measured", "self-reported"]],
    "Quintile": [["1", "2", "3"]],
}
CLASS_LABELS = [("Pre-obese", "Obese"), ("Overweight", "Obesity"), ("BMI25-29", "BMI_GE30")]


@st.composite
def awkward_files(draw):
    """Return a file with several groups and no totals, and all the series that are in it."""
    names = draw(st.lists(st.sampled_from(list(GROUPS)), unique=True, min_size=1, max_size=3))
    groups = pd.MultiIndex.from_product([draw(st.sampled_from(GROUPS[name])) for name in names])
    labels = draw(st.sampled_from(CLASS_LABELS))
    is_long = draw(st.booleans())
    rows = [[*names, "Year", *(["Class", "Value"] if is_long else labels)]]
    series = []
    for number, group in enumerate(groups):
        series.append(SHARES + 0.003 * number)
        for year, values in zip(YEARS, (100 * series[-1]).round(1)):
            cells = zip(labels, values) if is_long else [values]
            rows += [[*group, year, *own] for own in cells]
    if draw(st.booleans()):
        rows += [[*group, 2023, *([labels[1]] if is_long else ["soon"]), "soon"] for group in groups]
    if draw(st.booleans()):
        return workbook(rows), series
    csv.writer(text := io.StringIO(), delimiter=draw(st.sampled_from(",;"))).writerows(rows)
    members = {"a.csv": text.getvalue(), "b.csv": "t,I\n1,2"}
    return zipped(members) if draw(st.booleans()) else text.getvalue(), series


MISTAKES = [
    {},
    {"region": "Coats"},
    {"sex": "Female"},
    {"where": {"Ages": "18"}},
    {"measure": "x"},
    {"encoding": "x"},
    {"unit": "count"},
    {"decimal": ","},
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not say whether")
@settings(max_examples=60)
@given(awkward_files(), st.sampled_from(MISTAKES))
def test_following_the_advice_reaches_a_series_in_three_rounds(file, generated, options):
    content, series = generated
    survey = followed(eq.read_survey, file(content), **options)
    assert list(survey.index) == YEARS
    assert any(np.allclose(survey[["overweight", "obese"]], one) for one in series)


def test_the_command_ends_its_error_with_a_command_that_works(file, capsys):
    years = range(2000, 2006)
    rows = [
        f"{sex},{age},{year},{30 + year % 3},12"
        for sex in "FM"
        for age in ("-24", "St. 2's")
        for year in years
    ]
    path = file("\n".join(["Sex,Age,Year,Pre-obese,Obese", *rows]))
    command = ["backtest", str(path), "--holdout", "1", "--method", "last value", "--where", "Ages", "-24"]
    assert main(command) == 2
    program, *advised = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert program == "epiuq" and main(advised) == 0 and "last value" in capsys.readouterr().out
