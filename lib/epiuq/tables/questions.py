"""Errors that an argument would settle, and the call that settles them."""

import difflib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from epiuq.checks import InputError, R, as_list, collect_warnings, listed, quoted, suggestion
from epiuq.tables.vocabulary import fold, matching

_ADVICE = "This gives one possible answer. Check it, and change it if you meant another:"
_MOST_QUESTIONS = 16  # in one message; each costs another pass over the table


class Question(InputError):
    """The file does not settle something. `answer` has the arguments of one way to settle it."""

    def __init__(self, cause: str, **answer: Any) -> None:
        super().__init__(cause)
        self.answer = answer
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
        raise Question(f"{name}: {error}", **error.answer) from None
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


def _follow(read: Callable[..., Any], options: dict[str, Any], causes: list[str]) -> dict[str, Any] | None:
    """Answer each question in turn, and add it to `causes`. Return the options then, or None at a dead end."""
    for _ in range(_MOST_QUESTIONS):
        try:
            with collect_warnings():
                read(**options)
            break
        except Question as error:
            causes.append(str(error))
            options = answered(options, error.answer)
        except InputError:
            return None
    return options


def with_advice(read: Callable[..., R], function: str, source: Any, options: Mapping[str, Any]) -> R:
    """Return `read(**options)`, or raise an error whose last line is a call to paste, if any call can help.

    The advice is followed here first, so that one message holds every question and the call is known to work.
    """
    options = {name: value for name, value in options.items() if repr(value) not in ("None", "()")}
    try:
        return read(**options)
    except InputError as error:
        first = error
    answers = [first.answer] if isinstance(first, Question) else []
    for answer in answers + [{name: None} for name in options]:  # a user's own option may be the obstacle
        causes = [str(first)]
        if (advised := _follow(read, answered(options, answer), causes)) is not None:
            arguments = [_as_code(source), *(f"{name}={value!r}" for name, value in advised.items())]
            call = f"    eq.{function}({', '.join(arguments)})"
            raise Question("\n".join([*dict.fromkeys(causes), _ADVICE, call]), **advised)
    raise InputError(str(first))
