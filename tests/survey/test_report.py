import html.parser
import shutil

import numpy as np
import pandas as pd
import pytest
from benchmarks.panels import panel
from epiuq.cli import main
from epiuq.survey.report import cautions, heading, wording
from epiuq.survey.report.study import Study
from playwright.sync_api import sync_playwright
from test_prevalence import SPAIN, STEADY

pytestmark = pytest.mark.filterwarnings("ignore:.*does not say whether")
NAMES = ["Coast", "<img src=x onerror=alert(1)>", "$Hills^$", "Plain"]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.mark.slow
def test_the_report_stands_alone_and_keeps_text_as_text(tmp_path, capsys):
    region, out = '=1+1 <script>alert("ñ")</script> $x^$ {a}', tmp_path / "el informe"
    STEADY.assign(region=region).to_csv(path := tmp_path / "<i>encuesta.csv", index_label="year")
    command = ["forecast", str(path), "--region", region, "--out", str(out), "--until"]
    assert main([*command, "2030", "--scenario", "gamma", "-50", "--start", "2025"]) == 0
    page, table = Page((out / "report.html").read_text(encoding="utf-8")), pd.read_csv(out / "forecast.csv")
    assert region in page.text and not {"script", "i", "link"} & page.tags and "import" not in page.text
    assert all(link.startswith(("data:", "#")) for link in page.links) and "img" in page.tags
    assert (
        f"{table['mean'].iloc[-1]:.1%} obese" in page.text
        and "to obese -50%" in page.text
        and "gamma" not in page.text
    )
    assert (
        page.text.index("is expected to find") < page.text.index("does not say") < page.text.rindex("35.5%")
    )
    assert page.text.count("does not say whether") == 1 and "`" not in page.text and "CRPS" not in page.text
    assert set(table["region"]) == {"'" + region} and list(table["year"].unique()) == list(range(2020, 2031))

    before = {file: file.read_bytes() for file in out.rglob("*.*")}
    capsys.readouterr()
    assert main([*command, "2000"]) == 2
    path.write_text("year,overweight,obese\n2010,35,lots\n")
    assert main(["forecast", str(path), "--out", str(out)]) == 2
    early, bad = (
        line
        for line in capsys.readouterr().err.splitlines()
        if line.startswith("epiuq: ") and "warning" not in line
    )
    assert early.startswith("epiuq: --until is 2000") and "line 2: 'lots'" in bad
    assert before == {file: file.read_bytes() for file in out.rglob("*.*")}


@pytest.fixture(scope="module")
def regions(tmp_path_factory):
    surveys = panel(np.random.default_rng(1), 4, 9, (2000, 8000))
    table = pd.concat(dict(zip(NAMES, surveys.values())), names=["region", "year"])
    both = pd.concat({"Women": table, "Men": table * [1.1, 1.1, 1]}, names=["sex"])
    both.rename(columns={"overweight": "pre-obese"}).to_csv(
        path := tmp_path_factory.mktemp("regions") / "all.csv"
    )
    return path


def test_a_region_is_pooled_unless_that_is_refused(regions):
    pooled, alone = (Study(regions, "Coast", {"sex": "female"}, pool) for pool in (True, False))
    assert len(pooled.surveys) == 4 and "pools the file's 4 series" in wording.pooling(pooled)
    forecasts = alone.forecast(2015, seed=1)
    assert (
        list(forecasts) == ["Coast"]
        and heading.title(alone) == "Overweight and obesity in Coast, Women: a forecast from all.csv"
    )
    assert alone.table(forecasts, ["Coast"]).iloc[0][["sex", "series_pooled"]].tolist() == ["Women", 1]


@pytest.mark.slow
def test_a_caution_is_raised_only_on_evidence():
    rng = np.random.default_rng(1)
    years = pd.Index(range(2000, 2012), name="year")

    def said(table, holdout):
        study = Study(table, None, {}, pool=True)
        return " ".join(cautions.cautions(study, study.backtest(holdout, seed=1), []))

    steady = pd.DataFrame({"obese": np.linspace(0.1, 0.2, 12) + rng.normal(0, 0.004, 12)}, years)
    assert said(steady, 4) == ""
    assert "2 of 2 figures for obesity fell outside" in said(
        steady.where(steady.index.to_series() < 2010, 0.1), 2
    )
    assert "The 2005 figure for obesity, 19.0%" in said(
        steady.where(steady.index.to_series() != 2005, 0.19), 1
    )
    spain = Study(SPAIN, None, {}, pool=True)
    assert "more accurate" not in wording.track_record(spain, spain.backtest(4, seed=1))


def test_a_simple_rule_is_called_better_only_over_many_series():
    study = Study(SPAIN, None, {}, pool=True)
    rng = np.random.default_rng(1)
    scores = {"epiuq": 1.0, "last value": 0.6, "linear trend": 1.2}
    rows = [
        {"region": region, "method": method, "crps": crps + rng.normal(0, 0.1)}
        for region in [study.name, *"abcdefghij"]
        for method, crps in scores.items()
    ]
    trials = pd.DataFrame(rows).assign(variable="obese", observed=1, lower=0, upper=2)
    assert "repeating the last survey" in wording.track_record(study, trials)
    assert wording.track_record(study, trials.head(9)) == ""


def test_noise_alone_seldom_makes_a_wave_look_outlying():
    rng = np.random.default_rng(1)
    trend = pd.Series(np.linspace(0.15, 0.22, 12), range(2000, 2024, 2))
    surveys = [(trend + rng.normal(0, 0.006, 12)).to_frame("obese") for _ in range(300)]
    assert np.mean([bool(cautions.outlying_waves(survey, "obese")) for survey in surveys]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("label", ["Obesity", "Overweight or obese"])
def test_a_report_on_one_class_is_named_for_its_population_and_source(label, tmp_path):
    rows = [f"{year},{20 + 0.4 * (year - 2000) + year % 2 / 2}" for year in range(2000, 2012)]
    path = tmp_path / "table 3.csv"
    path.write_text("\n".join(["Health Survey for England", "", f"Year,{label} (%)", *rows]))
    command = ["forecast", str(path), "--until", "2020", "--out", str(tmp_path / "out")]
    assert main(command) == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "a forecast from Health Survey for England</h1>" in page and "What if" not in page
    table = pd.read_csv(tmp_path / "out/forecast.csv")
    assert table["variable"].nunique() == 1 and table["mean"].iloc[-1] == pytest.approx(0.283, abs=0.015)
    assert main([*command, "--title", "Ours <b>"]) == 0
    assert "<h1>Ours &lt;b&gt;</h1>" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_report_on_all_regions_has_a_table_that_sorts(regions, tmp_path):
    assert main(["forecast", str(regions), "--sex", "men", "--until", "2015", "--out", str(tmp_path)]) == 0
    assert set(pd.read_csv(tmp_path / "forecast.csv")["region"]) == set(NAMES)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto((tmp_path / "report.html").as_uri())
        assert page.locator("img:visible").count() == 2
        assert sorted(page.locator(".sortable td:first-child").all_inner_texts()) == sorted(NAMES)
        for is_descending in (False, True):
            page.get_by_role("button", name="in 2015").click()
            shares = list(map(float, page.locator(".sortable td:nth-child(5)").all_inner_texts()))
            assert shares == sorted(shares, reverse=is_descending)
