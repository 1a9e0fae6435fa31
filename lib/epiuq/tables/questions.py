"""Errors that an argument would settle, and the call that settles them."""

import difflib
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from epiuq.checks import InputError, R, as_list, collect_warnings, listed, quoted, suggestion
from epiuq.tables.vocabulary import fold, matching

_ADVICE = "This gives one possible answer. Check it, and change it if you meant another:"
_DEAD_END = "No option that was tried helps. A text file in this layout is always read:"
_MOST_QUESTIONS = 16  # in one message; each costs another pass over the table


class Loss(str):
    """A note on values that an option has left out. Advice repeats such notes, so that it hides no loss."""


class Question(InputError):
    """The file does not settle something. `answer` has the arguments of one way to settle it.

    `fallback` has those of another way, for when the first leads nowhere.
    """

    def __init__(self, cause: str, **answer: Any) -> None:
        super().__init__(cause)
        self.answer = answer
        self.fallback: dict[str, Any] | None = None
        self.subject: str | None = None  # the argument or column, if there is a list of choices
        self.choices: dict[str, dict[str, Any]] = {}  # the answer that gives each


def choose(what: str, argument: str, choices: list[str], key: str | None = None) -> Question:
    """Ask which of several is meant. With a `key`, the argument is a mapping and the choice is its value."""
    answers = {choice: {argument: {key: choice} if key else choice} for choice in sorted(choices)}
    cause = f"it has several {what}; choose with `{argument}`: {listed(map(quoted, answers), 250)}"
    question = Question(cause, **answers[choices[0]])
    question.subject = key or argument
    question.choices = answers
    return question


def look_up(name: object, known: Collection[str], what: str, argument: str, key: str | None = None) -> str:
    """Return the known name that an argument means, or ask for another. `key` is as for `choose`."""
    if found := matching(name, known):
        return str(name) if name in found else found[0]
    likeness = {own: difflib.SequenceMatcher(None, fold(name), fold(own)).ratio() for own in known if own}
    nearest = max(likeness, key=likeness.__getitem__, default=None)
    cause = f"it has no {what} {quoted(name)}. {suggestion(name, likeness)}"
    raise Question(cause, **{argument: {key: nearest} if key else nearest})


def column_in_where(name: str, value: object, columns: Collection[str]) -> str:
    """Return the column that a key of `where` means, or ask for another key."""
    try:
        return look_up(name, columns, "column, as named in `where`,", "key")
    except Question as error:
        renamed = {error.answer["key"]: value} if error.answer["key"] else {}
        raise Question(str(error), where={name: None, **renamed}) from None


@contextmanager
def about_file(name: str) -> Iterator[None]:
    """Say which file an error is about."""
    try:
        yield
    except Question as error:
        named = Question(f"{name}: {error}", **error.answer)
        named.fallback = error.fallback
        raise named from None
    except (InputError, OSError) as error:
        raise InputError(f"{name}: {getattr(error, 'strerror', None) or error}") from None


def answered(options: Mapping[str, Any], answer: Mapping[str, Any]) -> dict[str, Any]:
    """Add an answer to the options. Mappings and lists are extended, and None takes an entry away."""
    merged = dict(options)
    for name, value in answer.items():
        if isinstance(value, dict):
            value = answered(options.get(name) or {}, value) or None
        elif isinstance(value, list):
            value = as_list(options.get(name, [])) + value
        merged[name] = value
    return {name: value for name, value in merged.items() if value is not None}


def _as_code(source: Any) -> str:
    if isinstance(source, list | tuple):
        return f"[{', '.join(map(_as_code, source))}]"
    return repr(str(source)) if isinstance(source, str | Path) else "table"


def _tables_in(result: Any) -> list[pd.DataFrame]:
    """Return the tables of a reader's result, which may hold them in dictionaries and tuples."""
    if isinstance(result, pd.DataFrame):
        return [result]
    parts = result.values() if isinstance(result, dict) else result or ()
    return [table for part in parts for table in _tables_in(part)]


def _follow(
    read: Callable[..., Any], options: dict[str, Any], causes: list[str]
) -> tuple[dict[str, Any], Any] | None:
    """Answer each question in turn, and add it to `causes`. Return options that work and their result, if any do."""
    for _ in range(_MOST_QUESTIONS):
        try:
            with collect_warnings():
                return options, read(**options)
        except Question as error:
            causes.append(str(error))
            previous, options = options, answered(options, error.answer)
            if options == previous:
                return None
        except InputError as error:
            causes.append(str(error))
            return None
    return None


def _what_it_costs(result: Any) -> list[str]:
    """Say what an advised call leaves out, and how much is left."""
    table = _tables_in(result)[0]
    losses = [note for note in table.attrs["notes"] if isinstance(note, Loss)]
    if not losses:
        return []
    kept = "1 time" if len(table) == 1 else f"{len(table):,} times"
    return [f"The answer below keeps {kept}, and leaves values out: {'. '.join(losses)}."]


def _can_be_rewritten(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return bool(source) and all(map(_can_be_rewritten, source))
    return isinstance(source, pd.DataFrame) or Path(source).is_file()


def with_advice(
    read: Callable[..., R], function: str, source: Any, options: Mapping[str, Any], plainest: str
) -> R:
    """Return `read(**options)`, or raise an error whose last line is a call to paste, if any call can help.

    The advice is followed here first, so that one message holds every question and the call is known to work.
    If no call helps, the error ends with the `plainest` layout instead.
    """
    options = {name: value for name, value in options.items() if repr(value) not in ("None", "()")}
    try:
        result = read(**options)
    except InputError as error:
        first = error
    else:
        for table in _tables_in(result):
            table.attrs["notes"] = list(map(str, table.attrs["notes"]))
        return result
    answers = [first.answer, first.fallback] if isinstance(first, Question) else []
    answers += [{name: None} for name in options]  # a user's own option may be the obstacle
    obstacles = [str(first)]
    for answer in filter(None, answers):
        causes = [str(first)]
        if found := _follow(read, answered(options, answer), causes):
            advised, result = found
            arguments = [_as_code(source), *(f"{name}={value!r}" for name, value in advised.items())]
            call = f"    eq.{function}({', '.join(arguments)})"
            raise Question(
                "\n".join([*dict.fromkeys(causes), *_what_it_costs(result), _ADVICE, call]), **advised
            )
        if isinstance(first, Question) and answer is first.answer:
            obstacles.append(causes[-1])
    lines = list(dict.fromkeys(obstacles))
    if _can_be_rewritten(source):
        lines += [_DEAD_END, textwrap.indent(plainest, "    ")]
    raise InputError("\n".join(lines))
