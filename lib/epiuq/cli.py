"""The `epiuq` command. Each subcommand imports what it needs, so that --help is immediate."""

import argparse
import atexit
import contextlib
import gc
import json
import re
import shlex
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from epiuq import __version__

_READING = (
    "region",
    "sex",
    "measure",
    "where",
    "exclude",
    "classes",
    "weight_class",
    "value",
    "time",
    "sample_size",
    "unit",
    "includes_obesity",
    "sheet",
    "member",
    "encoding",
    "decimal",
    "skip",
    "missing",
)


def _value(text: str) -> Any:
    """Parse a command-line value as a number, a list, True, False or None; anything else stays text."""
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return text


def _reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options of `read_survey` that were given on the command line."""
    given = {name: getattr(arguments, name) for name in _READING if getattr(arguments, name) is not None}
    conversions: dict[str, Any] = {
        "where": dict,
        "includes_obesity": _value,
        "classes": lambda labels: dict(zip(("overweight", "obese"), labels)),
    }
    options = {
        name: conversions[name](value) if name in conversions else value for name, value in given.items()
    }
    if arguments.label:
        options["classes"] = options.get("classes", {}) | dict(arguments.label)
    return options


def _flags(options: Mapping[str, Any]) -> list[str]:
    """Spell options of `read_survey` as the flags that give them."""
    words = []
    for name, value in options.items():
        flag = "--label" if name == "classes" else "--" + name.replace("_", "-")
        if isinstance(value, dict):
            # A leading space keeps a label such as "-" or "-15 years" from being taken for a flag.
            words += [
                word
                for pair in value.items()
                for word in (flag, *(re.sub("^-", " -", str(part)) for part in pair))
            ]
            continue
        for item in value if isinstance(value, list) else [value]:
            text = str(item).lower() if isinstance(item, bool) else str(item)
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return words


def _with_command(question: Any, arguments: argparse.Namespace) -> str:
    """End a reader's question with the command that answers it, in place of the Python call."""
    given = {
        name: value for name, value in vars(arguments).items() if value != arguments.parser.get_default(name)
    }
    words = [*arguments.parser.prog.split(), *map(str, given.pop("files"))]
    for name, value in given.items():
        if name in (*_READING, "label", "by"):  # the answer holds every reading option
            continue
        flag = "--" + name.replace("_", "-")
        for item in value if isinstance(value, list) else [value]:
            words += [flag] if item is True else [flag, *map(str, item if isinstance(item, list) else [item])]
    cause, _, _ = str(question).rpartition("\n")
    return f"{_as_flags(cause)}\n    {shlex.join([*words, *_flags(question.answer)])}"


def _reproduce(arguments: argparse.Namespace) -> int:
    from epiuq.compendium.runner import reproduce

    parameters = {name: _value(text) for name, text in arguments.parameter}
    return 0 if reproduce(arguments.notebooks, arguments.out, parameters, arguments.jobs) else 1


def _percent_and_year(percent: str, year: str) -> tuple[float, int]:
    try:
        return float(percent.removesuffix("%")), int(year)
    except ValueError:
        raise ValueError(
            f"--target takes a percentage and a year, such as 25 2030; got {percent} {year}"
        ) from None


def _forecast(arguments: argparse.Namespace) -> int:
    import matplotlib

    matplotlib.use("agg")
    from epiuq.staging import check_folder
    from epiuq.survey.report.findings import Target
    from epiuq.survey.report.page import report_files, write_report
    from epiuq.survey.report.study import Study

    options = _reading(arguments)
    scenarios = [(rate, _value(percent)) for rate, percent in arguments.scenario or ()]
    targets = [Target(*_percent_and_year(*words)) for words in arguments.target or ()]
    check_folder(arguments.out)
    study = Study(arguments.files, options.pop("region", None), options, pool=not arguments.no_pool)
    files = report_files(
        study,
        until=arguments.until,
        holdout=arguments.holdout,
        seed=arguments.seed,
        title=arguments.title,
        scenarios=[] if arguments.no_scenarios else scenarios or None,
        start=arguments.start,
        targets=targets,
        population=arguments.population,
        announce=lambda step: print(f"working on: {step}", file=sys.stderr, flush=True),
    )
    write_report(arguments.out, files)
    print(f"wrote {arguments.out / 'report.html'}, forecast.csv and figures")
    return 0


def _cluster(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        import distributed
    except ImportError:
        raise ValueError("--scheduler needs Dask: install epiuq with the extra 'cluster'") from None
    return distributed.Client(address, timeout=10, set_as_default=False)


def _backtest(arguments: argparse.Namespace) -> int:
    from epiuq.survey.backtest import backtest
    from epiuq.survey.reading.read import read_surveys

    surveys = read_surveys(arguments.files, by=arguments.by, **_reading(arguments))
    options = {name: getattr(arguments, name) for name in ("detail", "origins", "by_horizon")}
    options["methods"] = arguments.method
    with _cluster(arguments.scheduler) as client:
        table = backtest(surveys, arguments.holdout, arguments.seed, executor=client, **options)
    if arguments.detail:
        shown = table.assign(warning=table["warning"] != "")
        print(shown.to_string(index=False, float_format="{:.2f}".format))
    else:
        print(
            f"Last {arguments.holdout} waves held out. CRPS and error in percentage points; coverage of 95% intervals."
        )
        print(table.to_string(float_format="{:.3f}".format, formatters={"coverage": "{:.1%}".format}))
    return 0


def _add_survey_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="a table, workbook or archive; several are joined"
    )
    command.add_argument(
        "--holdout", type=int, default=4, metavar="N", help="waves that the backtest holds out"
    )
    command.add_argument("--seed", type=int, default=1)
    _add_reading_flags(command)


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the file; an error says when one is needed").add_argument
    add("--region", metavar="R")
    add("--sex")
    add("--measure", help="such as measured or self-reported")
    add("--where", nargs=2, action="append", metavar=("COLUMN", "VALUE"), help="keep only these rows")
    add("--classes", nargs=2, metavar=("OVERWEIGHT", "OBESE"), help="the file's own labels, in any language")
    add(
        "--label",
        nargs=2,
        action="append",
        metavar=("CLASS", "LABEL"),
        help="the label of one class, such as obese",
    )
    add("--weight-class", metavar="CLASS", help="the class of every value in the file, such as obese")
    add("--time", metavar="COLUMN", help="the column that holds the years, or the word headers or sheets")
    add("--sample-size", metavar="COLUMN", help="the column that holds the numbers of people surveyed")
    add("--value", metavar="COLUMN", help="the column that holds the values")
    add("--unit", choices=["percent", "fraction", "count"])
    add("--includes-obesity", choices=["true", "false"], help="whether overweight means BMI 25 and over")
    add("--exclude", type=int, action="append", metavar="YEAR", help="leave a wave out")
    add("--sheet", help="the sheet of a workbook")
    add("--member", metavar="NAME", help="the file inside a zip archive")
    add("--encoding", help="such as cp1250")
    add("--skip", action="append", metavar="LINES", help="leave out a line, or a span such as 40-90")
    add("--missing", action="append", metavar="TEXT", help="a cell that stands for a missing value")
    add("--decimal", metavar="MARK", help="a point or a comma")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="epiuq", description="Uncertainty in epidemic-type models.")
    parser.add_argument("--version", action="version", version=f"epiuq {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, purpose: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose)
        added.set_defaults(run=run, parser=added)
        return added

    reproduce = command("reproduce", _reproduce, "run notebooks; write them, their figures and claims.csv")
    add = reproduce.add_argument
    add("notebooks", nargs="*", metavar="NOTEBOOK", help="number, name or path (default: all)")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add("--jobs", type=int, default=1, metavar="N", help="notebooks to run side by side")
    add("-p", "--parameter", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))

    forecast = command("forecast", _forecast, "forecast a survey; write report.html and forecast.csv")
    add = forecast.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the report")
    add("--until", type=int, default=2040, metavar="YEAR", help="last year to forecast (default: 2040)")
    add("--title", help="the report's title (default: the population and the source)")
    add(
        "--target",
        nargs=2,
        action="append",
        metavar=("PERCENT", "YEAR"),
        help="give the chance of being at or under it",
    )
    add("--population", type=float, metavar="N", help="turn percentages into people, out of so many")
    add("--scenario", nargs=2, action="append", metavar=("RATE", "PERCENT"), help="such as: beta -20")
    add("--no-scenarios", action="store_true", help="leave the scenarios out, which is quicker")
    add("--start", type=int, metavar="YEAR", help="when scenarios begin (default: at the last survey)")
    add("--no-pool", action="store_true", help="do not learn from the file's other regions")
    _add_survey_arguments(forecast)

    backtest = command("backtest", _backtest, "score forecasts of the last waves, for one region or all")
    add = backtest.add_argument
    add("--method", action="append", help="score only this one, such as epiuq; may be repeated")
    add("--detail", action="store_true", help="print every forecast")
    add("--origins", type=int, default=1, metavar="N", help="repeat, each time one wave earlier")
    add("--by-horizon", action="store_true", help="score each number of years ahead apart")
    add("--by", metavar="COLUMN", help="make a series of each group in this column, such as age")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    _add_survey_arguments(backtest)
    return parser


def _as_flags(message: object) -> str:
    """Spell the library's argument names, such as `includes_obesity`, as flags."""
    flags = "|".join([*_READING, "holdout", "until", "by", "population"])
    text = re.sub(f"`({flags})`", lambda name: "--" + name[1].replace("_", "-"), str(message))
    return text.replace("--classes", "--label")


def _warn(message: object, *_: Any, **__: Any) -> None:
    print("epiuq: warning:", _as_flags(message), file=sys.stderr)


def _collect_garbage_less_often() -> None:
    """Spare the command its many searches for cycles among the libraries' objects, which last until it ends."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        argv = sys.argv[1:]
        _collect_garbage_less_often()
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():  # no filter changes; this puts `showwarning` back
            warnings.showwarning = _warn
            return arguments.run(arguments)
    except (ValueError, OSError) as error:
        from epiuq.tables.questions import Question

        message = _with_command(error, arguments) if isinstance(error, Question) else _as_flags(error)
        print("epiuq:", message, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("epiuq: interrupted", file=sys.stderr)
        return 130
