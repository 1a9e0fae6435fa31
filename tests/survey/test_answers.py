"""What the report tells a director, against the forecast's own paths and the words of the file."""

import re
import shutil

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
from epiuq.cli import main
from epiuq.survey.report import findings, heading, wording
from epiuq.survey.report.smoothness import is_too_smooth
from epiuq.survey.report.study import Study
from playwright.sync_api import sync_playwright

YEARS = [2000, 2004, 2008, 2012, 2016, 2020]
RISING = [9.6, 10.5, 11.2, 12.0, 12.5, 13.0]
LONG_NAME = "The Combined Authority of the Upper and Lower Western Valleys"


def study_of(path, *lines, region=None, **options):
    path = path / "survey.csv"
    path.write_text("\n".join(lines), encoding="utf-8")
    return Study(path, region, options, pool=True)


def rows(label=None):
    return [",".join(filter(None, [label, str(year), str(value)])) for year, value in zip(YEARS, RISING)]


@pytest.fixture(scope="module")
def areas(tmp_path_factory):
    """Three areas that drift apart, and their total."""
    rng = np.random.default_rng(1)
    years = np.arange(2006, 2021, 2)
    slopes = {"Total": 0.3, "Coast": 0.0, "Hills": 0.3, LONG_NAME: 0.6}
    tables = [
        pd.DataFrame(
            {
                "Region": name,
                "Year": years,
                "Pre-obese": 35,
                "Obese": 15 + slope * (years - 2000) + rng.normal(0, 0.3, 8),
            }
        )
        for name, slope in slopes.items()
    ]
    path = tmp_path_factory.mktemp("areas") / "areas.csv"
    pd.concat(tables).round(1).to_csv(path, index=False)
    return path


def test_the_chances_and_the_people_are_those_of_the_forecast(tmp_path):
    study = study_of(tmp_path, "Year,Obese", *rows())
    forecasts = study.forecast(2040, seed=1)
    (forecast,) = forecasts.values()
    rise = forecast.probability("obese > 0.13").sel(time=2040).item()
    assert wording.headline(study, forecasts).endswith(f"The chance of a rise is {rise:.0%}.")
    met = forecast.probability("obese <= 0.15").sel(time=2030).item()
    assert findings.about_target(study, forecasts, findings.Target(15, 2030)).endswith(
        f"in 2030 is {met:.0%}."
    )
    people = round(2000 * forecast.mean["obese"].sel(time=2040).item())
    assert re.search(
        f"about {people} people.*against 260 in 2020", findings.about_people(study, forecast, 2040, 2000)
    )


@pytest.mark.parametrize(
    ("lines", "people", "threshold"),
    [
        (["Children aged 4 to 5 in Eastshire", "Year,Children with obesity (%)"], "children", False),
        (["Year,Obese"], "the population", False),
        (["Year,Obesity among adults (BMI >= 30)"], "adults", True),
        (["Obese is a BMI at or above the 95th centile", "Year,Obese"], "the population", False),
    ],
)
def test_the_report_says_only_what_the_file_supports(tmp_path, lines, people, threshold):
    study = study_of(tmp_path, *lines, *rows())
    assert study.people == people
    assert ("30 or more" in heading.definition(study)) == threshold


def test_the_title_names_the_population_and_stays_short(tmp_path):
    study = study_of(tmp_path, "Table 2. Children aged 4 to 5 in Eastshire", "Year,Obese", *rows())
    assert heading.title(study) == "Children aged 4 to 5 in Eastshire: a forecast of obesity"
    source = "Source: " + "the very long name of an office " * 4
    study = study_of(tmp_path, source, "Region,Year,Obese", *rows(LONG_NAME))
    assert heading.title(study) == f"Obesity in {LONG_NAME}: a forecast"
    assert "very long name" in heading.what_was_read(study)
    assert len(heading.title(study_of(tmp_path, "Adults " * 40, "Year,Obese", *rows()))) <= 100


def test_an_excluded_year_is_announced_and_an_absent_one_questioned(tmp_path):
    with pytest.warns(eq.TrustWarning, match="no survey of 2021"):
        study = study_of(tmp_path, "Year,Obese", *rows(), exclude=[2016, 2021])
    assert heading.what_was_left_out(study).startswith("The survey of 2016 was left out")


def test_a_models_estimates_are_told_from_surveys():
    rng = np.random.default_rng(1)
    years = np.arange(1990, 2017)
    curve = 0.1 + 0.2 / (1 + np.exp(-(years - 2005) / 10))

    def is_smooth(values, **columns):
        return is_too_smooth(pd.DataFrame({"obese": np.round(values, 3), **columns}, years), "obese")

    assert is_smooth(curve)
    assert is_smooth(np.round(curve, 3) + rng.normal(0, 0.001, 27), sample_size=1000)
    for size in (1000, 30_000, 100_000):
        assert not any(is_smooth(rng.binomial(size, curve) / size, sample_size=size) for _ in range(200))


def test_a_total_leads_and_is_not_pooled_with_its_parts(areas):
    study = Study(areas, None, {}, pool=True)
    forecasts = study.forecast(2030, seed=1)
    surveys = eq.read_surveys(areas)
    alone = eq.forecast_prevalence(surveys.pop("Total"), forecasts["Total"].times, 1)
    assert forecasts["Total"].mean.equals(alone.mean)
    assert forecasts["Coast"].mean.equals(
        eq.forecast_panel(surveys, alone.times, 1, samples=4000)["Coast"].mean
    )
    ends = wording.at_the_end(forecasts)
    assert findings.finding(study, ends).startswith("Total: A survey in 2030")
    assert "is expected to widen" in findings.about_gap(study, forecasts, ends, seed=1)
    assert not Study(areas, "Total", {}, pool=True).is_pooled


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--target", "0.25", "2030"], "percentage from 1"),
        (["--target", "25", "2010"], "after the last survey"),
        (["--target", "2030", "25%"], "percentage and a year"),
        (["--population", "-5"], "population"),
    ],
)
def test_a_bad_target_or_population_is_refused(areas, tmp_path, capsys, flags, cause):
    assert main(["forecast", str(areas), "--out", str(tmp_path / "report"), *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "report").exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_fits_a_telephone(areas, tmp_path):
    flags = ["--until", "2025", "--target", "25", "2030", "--population", "3e6", "--out", str(tmp_path)]
    assert main(["forecast", str(areas), *flags]) == 0
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 390, "height": 844})
        page.goto((tmp_path / "report.html").as_uri())
        overflows = "[document.body, ...document.querySelectorAll('.scrolled')].map(e => e.scrollWidth - e.clientWidth)"
        assert not any(page.evaluate(overflows))
        shrinking = page.locator("img:visible").evaluate_all("all => all.map(e => e.naturalWidth / e.width)")
        assert len(shrinking) == 3 and max(shrinking) < 2
        text = page.inner_text("body")
    assert "at or under 25% obese in 2030" in text and "overweight or obese in 2030" in text
