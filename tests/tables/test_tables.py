import io

import epiuq as eq
import numpy as np
import openpyxl
import pandas as pd
import pytest
from epiuq.tables import containers
from hypothesis import given
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore:.*does not say whether")

CLEAN = "year,overweight,obese\n2011,36.7,17\n2014,35.8,16.9\n2017,37.2,17.45\n"
EXPECTED = pd.DataFrame(
    {"overweight": [0.367, 0.358, 0.372], "obese": [0.17, 0.169, 0.1745]}, [2011, 2014, 2017]
)
ROWS = [(year, round(100 * s, 2), round(100 * o, 2)) for year, s, o in EXPECTED.itertuples()]


def lines(header, *patterns):
    return "\n".join(
        [header, *(p.format(y=y, s=s, o=o, w=round(s + o, 2)) for p in patterns for y, s, o in ROWS)]
    )


def workbook(rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    def write(content, name="año.csv"):
        path = tmp_path_factory.mktemp("tables") / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def assert_expected(survey):
    pd.testing.assert_frame_equal(survey[["overweight", "obese"]], EXPECTED.rename_axis("year"))


@pytest.mark.slow
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    header=st.sampled_from([("Año", "Sobrepeso", "OBESIDAD"), ("YEAR", "Overweight (%)", "Obesity (%)")]),
    year=st.sampled_from(["{y}", "{y}-{next}", "{y}-06-30", "30/06/{y}"]),
    sign=st.sampled_from(["", "%", " %"]),
    rows=st.permutations(ROWS),
    notes=st.booleans(),
)
def test_any_spelling_reads_as_the_clean_file(file, encoding, ending, marks, header, year, sign, rows, notes):
    body = [
        (year.format(y=y, next=y % 100 + 1), *(f"{v}{sign}".replace(".", marks[1]) for v in x))
        for y, *x in rows
    ]
    table = [header, *body]
    if notes:
        table = [
            ["Encuesta de salud, 2011 a 2017"],
            ["# a comment"],
            [],
            *table,
            [""] * 3,
            ["2020", "..", "n/a"],
            ["Fuente: INE"],
        ]
    assert_expected(eq.read_survey(file(ending.join(map(marks[0].join, table)).encode(encoding))))


LAYOUTS = {
    "fractions": EXPECTED.to_csv(index_label="year"),
    "counts": 'year,total,overweight,obese\n2011,"10,000","3,670","1,700"\n2014,"2,000",716,338\n'
    "2017,20000,7440,3490",
    "all classes counted": "año;normal;sobrepeso;obesidad\n2011;463;367;170\n2014;946;716;338\n2017;9.070;7.440;3.490",
    "long": lines("year,category,value", "{y},Overweight,{s}", "{y},Obese,{o}", "{y},Smokers,20"),
    "years across": "class,2011,2014,2017\nObese,17,16.9,17.45\nOverweight,36.7,35.8,37.2",
    "inclusive": lines("year,overweight or obese,obese", "{y},{w},{o}"),
    "inclusive, as normal shows": "year,normal,overweight,obese\n2011,46.3,53.7,17\n2014,47.3,52.7,16.9\n"
    "2017,45.35,54.65,17.45",
    "with both sexes": lines(
        "year,sex,overweight,obese", "{y},Men,44,18", "{y},Both sexes,{s},{o}", "{y},Women,30,16"
    ),
    "sexes in headers": lines(
        "year,overweight_men,overweight_total,obese_men,obese_total", "{y},44,{s},18,{o}"
    ),
    "workbook": workbook(
        [["Adults"], [], ["Year", "Overweight", "Obese"], *EXPECTED.itertuples(), ["Source: INE"]]
    ),
    "national statistics": lines(
        "Nivel;Masa corporal;Periodo;Total",
        "Total;Sobrepeso (25 kg/m2 <= IMC < 30 kg/m2);{y};{s}",
        "Total;Obesidad (IMC >= 30 kg/m2);{y};{o}",
        "Superior;Obesidad (IMC >= 30 kg/m2);{y};9",
    ).replace(".", ","),
}
REGIONS = lines(
    "Variable,Measure,COU,Country,Year,Value,Flag Codes",
    '"Obese population, measured",% of total population,PER,Perú,{y},{o},',
    '"Overweight population, measured",% of total population,PER,Perú,{y},{s},',
    '"Obese population, measured",% of males,PER,Perú,{y},9,',
    '"Overweight population, measured",% of males,PER,Perú,{y},29,',
    '"Obese population, self-reported",% of total population,PER,Perú,{y},12,',
    '"Overweight population, self-reported",% of total population,PER,Perú,{y},30,',
    '"Obese population, measured",% of total population,CHL,Chile,{y},30,B',
    '"Overweight population, measured",% of total population,CHL,Chile,{y},40,',
    "Calories,per day,CHL,Chile,{y},3000,",
)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_reads_as_the_clean_file(file, layout):
    assert_expected(eq.read_survey(file(LAYOUTS[layout])))


def test_a_series_is_chosen_among_many(file):
    path = file(REGIONS)
    assert_expected(eq.read_survey(path, "peru", measure="measured"))
    assert eq.read_survey(path, "PER", sex="men").loc[2011].tolist() == [0.29, 0.09]
    with pytest.warns(eq.TrustWarning, match="series break in 2014, 2017"):
        eq.read_survey(path, "Chile")
    with pytest.warns(eq.TrustWarning, match="Chile"):
        assert list(eq.read_surveys(path)) == ["Chile", "Perú, measured", "Perú, self-reported"]


def test_two_files_make_one_series(file):
    excess = file(
        lines("Entity,Year,Prevalence of overweight - WHO", "Spain,{y},{w}", "Chad,{y},Null"), "a.csv"
    )
    obese = file(lines("Entity,Year,Prevalence of obesity", "Spain,{y},{o}", "Chad,{y},0.4"), "b.csv")
    assert_expected(eq.read_survey([excess, obese], "Spain"))
    assert list(eq.read_survey(excess, "Spain")) == ["excess_weight"]


def test_confidence_limits_give_an_effective_sample_size(file):
    header = "YearStart,Question,Data_Value,Low_Confidence_Limit,High_Confidence_Limit,Sample_Size"
    survey = eq.read_survey(
        file(
            f"{header}\n2011,obesity,20,18.04,21.96,9000\n2011,overweight,50,47.55,52.45,9000\n2012,obesity,20,,,700"
        )
    )
    assert survey["sample_size"].tolist() == pytest.approx([1600, 700], rel=1e-3)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (REGIONS, {}, "several regions.*'Chile', 'Perú'"),
        (REGIONS, {"region": "Peru"}, "several measures.*'measured', 'self-reported'"),
        (REGIONS, {"region": "Chili"}, "Did you mean 'Chile'"),
        (CLEAN, {"region": "Spain"}, "no region 'Spain'"),
        (lines("year,sex,overweight,obese", "{y},M,44,18", "{y},F,30,16"), {}, "several sexes.*'F', 'M'"),
        ("year,age,overweight,obese\n2011,18-44,30,10\n2014,45-64,40,20", {}, "column 'age'.*`where`"),
        (CLEAN + "2014,35,16", {}, "2014 is repeated, on lines 3, 5"),
        (lines("year,overweight,obese", "{y},{w},{o}"), {}, "may include obesity"),
        ("year,overweight,obese,n\n2011,35,12,200\n2012,36,14,210", {}, "percentages or counts"),
        ("year,overweight,obese\n2011,3500,1200\n2012,3600,1400", {}, "no total"),
        (CLEAN.replace("16.9", "lots"), {}, "line 3: 'lots'"),
        (CLEAN.replace("16.9", "-4"), {}, "line 3: -4 for 'obese' is not a prevalence"),
        (CLEAN.replace("35.8", "0.358"), {}, "line 3: 0.358.*unit"),
        (CLEAN.replace("2014", "2O14"), {}, "line 3: '2O14'"),
        ("year,a,b\n2011,1,2", {}, "nothing in it is called overweight"),
        ("", {}, "no table"),
        (b"PK\3\4 damaged", {}, "not a readable workbook"),
    ],
)
def test_what_cannot_be_read_is_named(file, content, options, message):
    with pytest.raises(ValueError, match=f"año.csv: .*{message}"):
        eq.read_survey(file(content), **options)


def test_options_settle_what_is_ambiguous(file):
    assert_expected(
        eq.read_survey(file(lines("year,overweight,obese", "{y},{w},{o}")), includes_obesity=True)
    )
    assert_expected(eq.read_survey(file(CLEAN + "2020,1,2\n2020,3,4"), exclude=[2020]))
    assert_expected(
        eq.read_survey(
            file(lines("year,age,overweight,obese", "{y},a,{s},{o}", "{y},b,9,9")), where={"Age": "a"}
        )
    )
    assert eq.read_survey(file("year,overweight,obese,n\n2011,35,12,200"), unit="count").loc[
        2011
    ].tolist() == [0.175, 0.06, 200]


def test_shares_that_do_not_add_up_get_a_warning(file):
    with pytest.warns(eq.TrustWarning, match=r"2022 \(94.4%\)"):
        eq.read_survey(
            file("year,underweight,normal,overweight,obese\n2020,2.1,44.3,37.6,16\n2022,2.3,43.7,34.3,14.1")
        )


def test_a_large_file_is_refused_unread(file):
    with (path := file("")).open("wb") as stream:
        stream.truncate(containers.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="larger than the limit of 50 MB"):
        eq.read_table(path)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("t,I,R\n0,1,\n2.5,1200,3", {}),
        ("Outbreak\n\nday;I;R\n2,5;1.200;3\n0;1;NA\n", {}),
        ("time,series,count\n0,I,1\n2.5,I,1200\n2.5,R,3", {}),
        ("date,I,R\n1978-01-21,1,-\n1978-01-23 12:00,1200,3", {}),
        ("I,R,when\n1,,10\n1200,3,12.5", {"time": "when", "origin": 10}),
    ],
)
def test_read_table_gives_times_and_gaps(file, content, options):
    expected = pd.DataFrame({"I": [1.0, 1200], "R": [np.nan, 3]}, pd.Index([0, 2.5], name="time"))
    pd.testing.assert_frame_equal(eq.read_table(file(content), **options), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,I\n01/02/2020,1\n01/03/2020,2", "dayfirst"),
        ("t;I\n1;1.234\n2;2.345", "decimal"),
        ("t,I\n1,1\n1,2", "repeated"),
    ],
)
def test_read_table_does_not_guess(file, content, message):
    with pytest.raises(ValueError, match=message):
        eq.read_table(file(content))


@pytest.mark.parametrize("comment", ["#NOTE!", "#WHY?"])
def test_a_comment_in_capitals_is_no_error_value(file, comment):
    assert eq.read_table(file(f"t,I\n1,5\n{comment},9\n2,6"))["I"].tolist() == [5, 6]
