"""The `epiuq` command. Each subcommand imports what it needs, so that --help is immediate."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from epiuq import __version__


def _value(text: str) -> Any:
    """Numbers, lists, True, False and None as such; anything else stays text."""
    try:
        return json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return text


def _reproduce(arguments: argparse.Namespace) -> int:
    from epiuq.compendium.runner import reproduce

    parameters = {name: _value(text) for name, text in arguments.parameter}
    return 0 if reproduce(arguments.notebooks, arguments.out, parameters) else 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="epiuq", description="Uncertainty in epidemic-type models.")
    parser.add_argument("--version", action="version", version=f"epiuq {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    reproduce = commands.add_parser(
        "reproduce", help="run notebooks; write them, their figures and claims.csv"
    )
    reproduce.add_argument(
        "notebooks", nargs="*", metavar="NOTEBOOK", help="number, name or path (default: all)"
    )
    reproduce.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    reproduce.add_argument(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter",
    )
    reproduce.set_defaults(run=_reproduce)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        return arguments.run(arguments)
    except (ValueError, OSError) as error:
        print(f"epiuq: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("epiuq: interrupted", file=sys.stderr)
        return 130
