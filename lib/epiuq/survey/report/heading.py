"""The top of the report: its title, and what the forecast rests on. Each says only what the file supports."""

import re
import textwrap

from epiuq.checks import listed
from epiuq.survey.report.cautions import CLASS_NAMES
from epiuq.survey.report.study import Study, population
from epiuq.survey.waves import classes_of
from epiuq.tables.vocabulary import mentions

_SOURCE = re.compile(r"^(sources?|fuente|quelle|bron|fonte)\W+(?P<name>.+)", re.I)
_TABLE_NUMBER = re.compile(r"^(table|tabla|cuadro)\s*[\w.]*\d\w*\W*", re.I)
_LONGEST_SOURCE = 140  # characters; a longer line is a footnote
_LONGEST_TITLE = 100
_LONGEST_SUBJECT = 65


def stated_source(study: Study) -> str | None:
    """Name the source as the file does, in a line "Source: ..." or in one about a survey."""
    lines = [line.strip("#/ .") for line in study.prose if len(line) <= _LONGEST_SOURCE]
    of_survey = [line for line in lines if re.search("survey (of|for|in)|health survey|encuesta", line, re.I)]
    stated = [match["name"] for line in lines if (match := _SOURCE.match(line))]
    return next(iter([_SOURCE.sub(r"\g<name>", line) for line in of_survey] + stated), None)


def who(study: Study) -> str:
    """Name the population in the file's own words, or return nothing if it has none."""
    labels = [population(study.surveys[name], totals=False) for name in study.shown]
    shared = [label for key, label in labels[0].items() if label and all(own[key] == label for own in labels)]
    if study.name is None:
        areas = {study.surveys[name].attrs["region"] for name in study.parts}
        shared.insert(0, f"{len(areas)} areas")
    return ", ".join(shared)


def _shortened(text: str, width: int) -> str:
    return textwrap.shorten(text, width, placeholder="…") if len(text) > width else text


def _first_line(study: Study) -> str:
    """Return the first line above the table, unless it only names the source."""
    titles = study.surveys[study.shown[0]].attrs["titles"]
    lines = [_TABLE_NUMBER.sub("", line).strip(" .:") for line in titles if not _SOURCE.match(line)]
    return next((line for line in lines if line and line != stated_source(study)), "")


def title(study: Study) -> str:
    """Make the report's title, which names the classes and the population, and the source if there is room."""
    survey = study.surveys[study.shown[0]]
    classes = " and ".join(CLASS_NAMES[name] for name in classes_of(survey))
    people = who(study)
    has_region = bool(survey.attrs["region"])
    subject = classes + (f" in {people}" if has_region else f" ({people})" if people else "")
    source = stated_source(study)
    first_line = _first_line(study)
    if first_line and not has_region:
        return _shortened(
            f"{_shortened(first_line, _LONGEST_SUBJECT)}: a forecast of {subject}", _LONGEST_TITLE
        )
    subject = subject[:1].upper() + subject[1:]
    whole = f"{subject}: a forecast from {source or first_line or study.file_name}"
    ending = ": a forecast"
    return (
        whole if len(whole) <= _LONGEST_TITLE else _shortened(subject, _LONGEST_TITLE - len(ending)) + ending
    )


def what_was_read(study: Study) -> str:
    """Say what the forecast rests on, and what was left out of it."""
    noun = study.noun
    years = sorted({year for name in study.shown for year in study.surveys[name].index})
    span = f"from {years[0]} to {years[-1]}" if len(years) > 1 else f"in {years[0]}"
    if study.name is None:
        sentences = [f"Based on {len(study.shown)} series of {noun}s {span}, read from {study.file_name}."]
    else:
        count = f"{len(years)} {noun}{'s' * (len(years) > 1)}"
        others = f", with {len(study.parts) - 1} other series from the same file" if study.is_pooled else ""
        sentences = [f"Based on {count} {span}, read from {study.file_name}{others}."]
    source = stated_source(study)
    if source and source not in title(study):
        sentences.append(f"The file gives its source as {source}.")
    return " ".join(sentences)


def what_was_left_out(study: Study) -> str:
    """Name the years that were excluded, if any were."""
    years = sorted({year for name in study.shown for year in study.surveys[name].attrs["excluded"]})
    if not years:
        return ""
    which = f"{study.noun} of {years[0]} was" if len(years) == 1 else f"{study.noun}s of {listed(years)} were"
    return f"The {which} left out on request, and the forecast would differ with {'it' if len(years) == 1 else 'them'}."


def about_smoothness(study: Study) -> str:
    """Say what it means for the ranges and the track record if the figures are a model's estimates."""
    if not study.is_modelled:
        return ""
    return (
        "These figures are too smooth to come from surveys, and are probably a model's estimates. The forecast "
        "can only continue that model's curve. Its ranges leave out the error of the estimates themselves, and so "
        "are far too narrow for the true prevalence. Its record on past years shows only that a smooth curve is easy "
        "to extend. Use the surveys behind the estimates if you can."
    )


def definition(study: Study) -> str:
    """Define the classes by body mass index if the file does, and otherwise quote its labels."""
    texts = [*study.labels, *study.prose]
    edge = "30" if study.leading == "obese" else "25"
    is_defined = any(
        mentions(text, "labels.bmi") and re.search(rf"(?<![\d.]){edge}(?![\d.]*[1-9])", text)
        for text in texts
    )
    if is_defined and study.people != "children":
        name = "obese" if study.leading == "obese" else "overweight or obese"
        return f"The file counts people as {name} if their body mass index is {edge} or more."
    labels = [f"“{_shortened(label, _LONGEST_SOURCE)}”" for label in study.labels[:4]]
    return f"The weight classes are as the source defines them. They were read from {' and '.join(labels)}."
