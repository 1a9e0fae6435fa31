"""Files in the layouts of public downloads, with invented numbers."""

import csv
import io

import epiuq as eq
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

WAVES = [(2009, 34.2, 18.4), (2013, 35.1, 19.9), (2017, 35.6, 21.2), (2021, 36.3, 23.5)]
YEARS = [year for year, _, _ in WAVES]
SHARES = np.array(WAVES)[:, 1:] / 100
BARE = "ignore:.*does not say whether"


def filled(header, *patterns, footer=""):
    """Each pattern once for each wave: {s} is overweight, {o} obese, {w} both and {n} neither."""
    rows = []
    for pattern in patterns:
        for y, s, o in WAVES:
            figures = {"s": s, "o": o, "w": s + o, "n": 100 - s - o}
            figures |= {f"{name}_low": value - 2 for name, value in figures.items()} | {
                f"{name}_high": value + 2 for name, value in figures.items()
            }
            texts = {name: f"{value:.1f}" for name, value in figures.items()}
            rows.append(pattern.format(y=y, next=y + 1, **texts))
    return "\n".join([header, *rows, footer])


def workbook(rows, merged=(), percent=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(row))
    for cells in merged:
        book.active.merge_cells(cells)
    for cell in percent:
        book.active[cell].number_format = "0.0%"
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def assert_is_the_series(survey):
    assert list(survey.index) == YEARS
    np.testing.assert_allclose(survey[["overweight", "obese"]], SHARES, atol=1e-9)


def across(label, column, mark=""):
    return label + "".join(f"\t{wave[column]} {mark}" for wave in WAVES)


LABELLED = {
    "negation beside the classes": filled(
        "Year,Indicator,Percent",
        "{y},Not overweight or obese,{n}",
        "{y},Overweight (including obese),{w}",
        "{y},Obese,{o}",
    ),
    "negation alone": filled("Year,Not overweight or obese,Obese", "{y},{n},{o}"),
    "neither, nor": filled("Year,Neither overweight nor obese,Obesity", "{y},{n},{o}"),
    "not obese": filled("Year,Not obese,Overweight or obese,Obese", "{y},,{w},{o}"),
    "ranges": filled("Year,BMI 25 to <30,BMI 30+", "{y},{s},{o}"),
    "severe obesity within": filled(
        'Year,Overweight (not obese),"Obese, including severely obese",Severely obese', "{y},{s},{o},2.4"
    ),
    "interval in the cell": filled(
        "Year,Overweight (BMI 25-29.9),Obese", "{y},{s} [{s_low}-{s_high}],{o} [{o_low}-{o_high}]"
    ),
    "standard error in the cell": filled("Period,Pre-obesity,Obesity", "{y}–{next},{s} (1.1),{o} (0.9)"),
    "Scottish Government": filled(
        "FeatureCode,FeatureName,DateCode,Measurement,Units,Value,Scottish Health Survey Indicator,Sex",
        "S92000003,Scotland,{y},Percent,Percent,{w},Overweight: Overweight (including obese),All",
        "S92000003,Scotland,{y},95% Lower Confidence Limit,Percent,{w_low},"
        "Overweight: Overweight (including obese),All",
        "S92000003,Scotland,{y},95% Upper Confidence Limit,Percent,{w_high},"
        "Overweight: Overweight (including obese),All",
        "S92000003,Scotland,{y},Percent,Percent,{n},Overweight: Not overweight or obese,All",
        "S92000003,Scotland,{y},Percent,Percent,{o},Obesity: Obese,All",
        "S92000003,Scotland,{y},Percent,Percent,77,Obesity: Not obese,Male",
        "S92000003,Scotland,{y},Percent,Percent,23,Obesity: Obese,Male",
        "S92000003,Scotland,{y},Percent,Percent,20,Smoking status: Current smoker,All",
    ),
    "NCHS": filled(
        "INDICATOR,PANEL,PANEL_NUM,UNIT,STUB_NAME,STUB_LABEL,YEAR,YEAR_NUM,ESTIMATE,SE,FLAG",
        '"Normal weight, overweight, and obesity",Overweight or obese (BMI greater than or equal to 25.0),2,'
        "Percent of population,Total,20 years and over,{y}-{next},1,{w},0.9,",
        '"Normal weight, overweight, and obesity",Obesity (BMI greater than or equal to 30.0),3,'
        "Percent of population,Total,20 years and over,{y}-{next},1,{o},0.9,",
        '"Normal weight, overweight, and obesity",Grade 1 obesity (BMI from 30.0 to 34.9),4,'
        "Percent of population,Total,20 years and over,{y}-{next},1,12,0.9,",
        '"Normal weight, overweight, and obesity",Obesity (BMI greater than or equal to 30.0),3,'
        "Percent of population,Sex,Male,{y}-{next},1,,,*",
    ),
    "Statistics Canada": filled(
        "REF_DATE,GEO,Age group,Sex,Indicators,Characteristics,UOM,VECTOR,COORDINATE,VALUE,STATUS",
        *(
            f'{{y}},Canada,"Total, 12 years and over",Both sexes,"Body mass index, adjusted self-reported, '
            f'adult (18 years and over), {name}",{kind},{unit},v1{row}{key},1.1.{row},{value},'
            for name, key in (("overweight", "s"), ("obese", "o"))
            for row, (kind, unit, value) in enumerate(
                [
                    ("Number of persons", "Number", "9100000"),
                    ("Percent", "Percent", f"{{{key}}}"),
                    ('"Low 95% confidence interval, percent"', "Percent", f"{{{key}_low}}"),
                    ('"High 95% confidence interval, percent"', "Percent", f"{{{key}_high}}"),
                ]
            )
        ),
        footer='\n"Overweight is a body mass index of 25.00 to 29.99."',
    ),
    "Eurostat": filled(
        "freq,unit,bmi,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG",
        "A,PC,BMI25-29,T,TOTAL,AT,{y},{s},",
        "A,PC,BMI_GE25,T,TOTAL,AT,{y},{w},",
        "A,PC,BMI_GE30,T,TOTAL,AT,{y},{o},e",
        "A,PC,BMI_GE30,F,TOTAL,AT,{y},12,",
        "A,PC,BMI_GE30,T,Y18-24,AT,{y},:,u",
    ),
    "Eurostat in bulk": "\n".join(
        [
            "freq,unit,bmi,geo\\TIME_PERIOD" + "".join(f"\t{year} " for year in YEARS),
            across("A,PC,BMI25-29,AT", 1, "e"),
            across("A,PC,BMI_GE30,AT", 2),
        ]
    ),
    "WHO": filled(
        "IND_NAME,DIM_TIME,GEO_NAME_SHORT,DIM_SEX,RATE_PER_100_N,RATE_PER_100_NL,RATE_PER_100_NU",
        "Pre-obese,{y},Peru,TOTAL,{s},{s_low},{s_high}",
        "Obesity in adults (age 18+),{y},Peru,TOTAL,{o},{o_low},{o_high}",
        "Obesity in adults (age 18+),{y},Peru,MALE,9,8,10",
    ),
    "Fingertips": filled(
        "Indicator ID,Indicator Name,Area Code,Area Name,Sex,Age,Category Type,Category,Time period,Value,"
        "Lower CI 95.0 limit,Upper CI 95.0 limit,Lower CI 99.8 limit,Upper CI 99.8 limit,Time period Sortable",
        *(
            f"{number},{name} prevalence in adults,E92000001,England,{group},{{y}}/99,{values},1,99,{{y}}0000"
            for number, name, key in ((1, "Overweight (including obesity)", "w"), (2, "Obesity", "o"))
            for group, values in [
                ("Persons,18+ yrs,,", f"{{{key}}},{{{key}_low}},{{{key}_high}}"),
                ("Male,18+ yrs,,", "40,38,42"),
                ("Persons,18-24 yrs,,", "30,28,32"),
                ("Persons,18+ yrs,Ethnic groups,Asian", "35,33,37"),
                ("Persons,18+ yrs,Disability,Disabled", "45,43,47"),
            ]
        ),
    ),
    "IHME": filled(
        "location_id,location,year,sex_id,sex,age_group,metric,unit,mean,lower,upper",
        "1,Peru,{y},3,both,20+ yrs,overweight and obese,percent,{w},{w_low},{w_high}",
        "1,Peru,{y},3,both,20+ yrs,obese,percent,{o},{o_low},{o_high}",
        "1,Peru,{y},1,male,20+ yrs,obese,percent,9,8,10",
    ),
}
UNLABELLED = {
    "provisional": filled("Year,Overweight,Obese", "{y},{s},{o}", footer="\nSource: a survey").replace(
        "2021", "2021 (provisional)"
    ),
    "footnote marks": filled("Year,Overweight,Obese", "{y}*,{s},{o}", footer="* revised in 2022"),
    "worded period": filled("Period,Overweight,Obese", "{y}–{next},{s},{o}").replace("2022", "March 2024"),
    "blank is the total": filled(
        "Year,Sex,Overweight,Obese", "{y},Male,40,20", "{y},,{s},{o}", "{y},Female,30,20"
    ),
    "merged header": workbook(
        [
            ["Adults by weight"],
            [None, "Women", None, "All adults", None],
            ["Year", "Overweight", "Obese", "Overweight", "Obese"],
            *((year, 30, 20, overweight, obese) for year, overweight, obese in WAVES),
        ],
        merged=["B2:C2", "D2:E2"],
    ),
    "header of two rows as CSV": filled(
        ",Women,,Total,\nYear,Overweight,Obese,Overweight,Obese", "{y},30,20,{s},{o}"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LABELLED)
def test_labels_are_read_by_meaning(file, name):
    assert_is_the_series(eq.read_survey(file(LABELLED[name])))


@pytest.mark.parametrize("name", UNLABELLED)
def test_a_bare_overweight_is_read_with_a_warning(file, name):
    with pytest.warns(eq.TrustWarning, match="includes_obesity"):
        assert_is_the_series(eq.read_survey(file(UNLABELLED[name])))
    assert_is_the_series(eq.read_survey(file(UNLABELLED[name]), includes_obesity=False))


@pytest.mark.parametrize(
    "name", ["interval in the cell", "Statistics Canada", "WHO", "Fingertips", "IHME", "NCHS"]
)
def test_limits_give_a_sample_size_wherever_they_stand(file, name):
    assert eq.read_survey(file(LABELLED[name]))["sample_size"].between(1000, 3200).all()


@pytest.mark.filterwarnings(BARE)
def test_a_population_is_no_sample_size(file):
    rows = [
        f"{year},8000000,{overweight * 80000:.0f},{obese * 80000:.0f}" for year, overweight, obese in WAVES
    ]
    survey = eq.read_survey(file("\n".join(["Year,Total population,Overweight,Obese", *rows])))
    assert_is_the_series(survey)
    assert "sample_size" not in survey


def test_a_class_may_be_named_in_the_title_alone(file):
    obese = file(filled("Prevalence of obesity among adults\n\nYear,Rate", "{y},{o}"))
    excess = file(filled("Adults with BMI of 25 or more\n\nYear,Rate", "{y},{w}"))
    assert_is_the_series(eq.read_survey([obese, excess]))


def test_a_file_in_any_language_is_read_once_its_labels_are_named(file):
    path = file(filled("Vuosi,Luokka,Osuus,Ikä keskim.", "{y},Ylipaino,{s},51", "{y},Lihavuus,{o},52"))
    with pytest.raises(ValueError, match="`classes`"):
        eq.read_survey(path)
    classes = {"overweight": "Ylipaino", "obese": "Lihavuus"}
    with pytest.raises(ValueError, match="`value`"):
        eq.read_survey(path, classes=classes)
    assert_is_the_series(eq.read_survey(path, classes=classes, value="Osuus", includes_obesity=False))


@pytest.mark.parametrize("mark", ["F", "x", "..", "*", "[c]", "oops"])
def test_a_bad_cell_in_another_region_stops_nothing(file, mark):
    path = file(filled("Region,Year,Pre-obese,Obese", "Coast,{y},{s},{o}", f"Hills,{{y}},{mark},20"))
    survey = eq.read_survey(path, "Coast")
    assert_is_the_series(survey)
    assert "8 other cells set aside" in " ".join(survey.attrs["notes"])


@pytest.mark.parametrize("encoding", ["mac_roman", "cp850", "cp1252"])
def test_old_encodings_are_told_apart(file, encoding):
    text = filled("Región,Año,Preobesidad,Obesidad", "Andalucía,{y},30,20", "Castilla y León,{y},{s},{o}")
    assert_is_the_series(eq.read_survey(file(text, encoding), "Castilla y León"))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        (["#N/A", 36, 23], "line 5.*#N/A"),
        ([2021, "#DIV/0!", 23], "line 5.*#DIV/0!"),
        ([2021, "=B4+1", 23], "line 5.*formula"),
        (["latest", 36, 23], "line 5.*latest"),
    ],
)
def test_a_row_with_numbers_is_never_a_footnote(file, last, message):
    with pytest.raises(ValueError, match=message):
        eq.read_survey(file(workbook([["Year", "Pre-obese", "Obese"], *WAVES[:3], last])))


def test_a_dataframe_stands_for_a_file():
    table = pd.DataFrame(WAVES, columns=["year", "pre-obese", "obese"])
    assert_is_the_series(eq.read_survey(table))
    assert_is_the_series(eq.read_survey(table.set_index("year")))
    cases = pd.DataFrame({"cases": [3, 4]}, pd.date_range("2020-03-01", periods=2, freq="7D"))
    assert eq.read_table(cases)["cases"].to_dict() == {0: 3, 7: 4}


NAMES = {
    "overweight": [
        "Pre-obese",
        "Overweight (not obese)",
        "BMI25-29",
        "BMI 25 to 29.9",
        "Overweight, excluding obesity",
    ],
    "obese": ["Obese", "Obesity (%)", "BMI_GE30", "BMI ≥ 30", "Obese, including severely obese"],
    "excess": ["Overweight or obese", "Overweight (including obese)", "BMI_GE25", "BMI 25 and over"],
    "neither": ["Not overweight or obese", "BMI under 25"],
}


@st.composite
def layouts(draw):
    """The series among decoys, with each of year, class, sex and region down the side or across the top."""
    classes = ["obese", *draw(st.sets(st.sampled_from(["overweight", "excess", "neither"]), min_size=1))]
    labels = {name: draw(st.sampled_from(NAMES[name])) for name in draw(st.permutations(sorted(classes)))}
    sexes = draw(st.sampled_from([["Total"], ["Men", "Women", "Both sexes"], ["F", "M", "T"]]))
    regions = draw(st.sampled_from([["Coast"], ["Hills", "Coast"]]))
    year_text = draw(st.sampled_from(["{0}", "{0}-{1}", "{0} (p)", "FY {0}/{1}"]))
    cell_text = draw(st.sampled_from(["{0:.1f}", "{0:.1f}%", "{0:.1f} ({1:.1f}-{2:.1f})"]))
    records = []
    for region in regions:
        for sex in sexes:
            for year, overweight, obese in draw(st.permutations(WAVES)):
                obese += 3 * (sex != sexes[-1]) + 5 * (region != "Coast")
                shares = {"obese": obese, "overweight": overweight, "excess": overweight + obese}
                shares["neither"] = 100 - shares["excess"]
                for name, label in labels.items():
                    cell = cell_text.format(shares[name], shares[name] - 2, shares[name] + 2)
                    records.append((region, sex, year_text.format(year, year + 1), label, cell))
    keys = ["Region", "Sex", "Year", "Category"]
    table = pd.DataFrame(records, columns=[*keys, "Value"])
    top = draw(st.lists(st.sampled_from(keys[1:]), unique=True, max_size=2))
    side = [key for key in draw(st.permutations(keys)) if key not in top]
    if top:
        wide = table.pivot(index=side, columns=top, values="Value")
        rows = [[""] * len(side) + list(wide.columns.get_level_values(key)) for key in top]
        rows[-1][: len(side)] = side
        rows += wide.reset_index().to_numpy().tolist()
    else:
        rows = [[*side, "Value"], *table[[*side, "Value"]].to_numpy().tolist()]
    if draw(st.booleans()):
        rows = [["Table 3: adults, 2009 to 2021"], [], *rows, [], ["Source: a survey of 12,000 adults"]]
    if draw(st.booleans()):
        return workbook(rows)
    text = io.StringIO()
    csv.writer(text, delimiter=draw(st.sampled_from(",;\t"))).writerows(rows)
    return text.getvalue()


@pytest.mark.slow
@settings(max_examples=60)
@given(layouts())
def test_a_generated_layout_gives_the_series_or_a_question(file, content):
    try:
        survey = eq.read_survey(file(content), "Coast")
    except ValueError as error:
        assert "choose with `" in str(error)
    else:
        assert_is_the_series(survey)


COUNTS = [5, 6, 8, 9]


@pytest.mark.parametrize(
    ("header", "times", "days", "first"),
    [
        ("date", "20200228 20200229 20200301 20200302", [0, 1, 2, 3], "2020-02-28"),
        ("month", "2011-11 2011-12 2012-01 2012-02", [0, 30, 61, 92], "2011-11-01"),
        ("year_week", "2020-W52 2020-W53 2021-W01 2021-W02", [0, 7, 14, 21], "2020-12-21"),
        ("year_week", "2020-52 2020-53 2021-01 2021-02", [0, 7, 14, 21], "2020-12-21"),
        ("YEAR,WEEK", "2014,52 2014,53 2015,1 2015,2", [0, 7, 14, 21], "2014-12-21"),
        ("date", "1/30/20 1/31/20 2/1/20 2/2/20", [0, 1, 2, 3], "2020-01-30"),
        (
            "dateRep,day,month",
            "29/04/2020,29,4 30/04/2020,30,4 01/05/2020,1,5 02/05/2020,2,5",
            [0, 1, 2, 3],
            "2020-04-29",
        ),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_keep_their_calendar(file, header, times, days, first, order):
    rows = [f"{time},{count}" for time, count in zip(times.split(), COUNTS)]
    table = eq.read_table(file("\n".join([f"{header},cases", *rows[::order]])))
    assert table.to_dict() == {"cases": dict(zip(days, COUNTS))}
    assert pd.Timestamp(table.attrs["origin"]) == pd.Timestamp(first)


def test_a_two_digit_year_in_front_is_read_or_asked_about(file):
    path = file("date,cases\n20-04-28,5\n20-04-29,6\n20-04-30,8\n20-05-01,9")
    assert list(eq.read_table(path, date_format="%y-%m-%d").index) == [0, 1, 2, 3]


def test_where_picks_a_region_and_identifiers_are_no_series(file):
    rows = [
        f"2020-03-0{day},{state},{cases}"
        for day, cases in enumerate(COUNTS, 1)
        for state in ("Ohio,39", "Utah,49")
    ]
    long = file("\n".join(["date,state,fips,cases", *rows]))
    wide = file(
        "Province/State,Country/Region,Lat,Long,1/30/20,1/31/20,2/1/20,2/2/20\n,Peru,-9.1,-75,5,6,8,9\n,Chad,15,18,0,1,1,2"
    )
    with pytest.raises(ValueError, match="`where`.*'Ohio', 'Utah'"):
        eq.read_table(long)
    for table in (
        eq.read_table(long, where={"state": "Utah"}),
        eq.read_table(wide, where={"Country/Region": "Peru"}),
    ):
        assert table.to_numpy().T.tolist() == [COUNTS]


def test_a_workbook_and_its_export_give_the_same_numbers(file):
    book = file(workbook([["day", "positive"], [1, 0.125], [2, 0.25]], percent=["B2", "B3"]))
    pd.testing.assert_frame_equal(eq.read_table(book), eq.read_table(file("day,positive\n1,12.5%\n2,25.0%")))
