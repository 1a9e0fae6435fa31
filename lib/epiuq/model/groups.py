"""The groups of a structured model, as its names show them: S1, I1, S2, I2 or S_young, S_old."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class Member(NamedTuple):
    family: str  # such as S
    group: str  # such as 1 or young; empty for a name that stands alone


def member(name: str) -> Member:
    match = re.fullmatch(r"(.+?)(?:_(.+)|(\d.*))", name)
    return Member(match[1], match[2] or match[3]) if match else Member(name, "")


def families(names: Sequence[str]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(member(name).family, []).append(name)
    return found
