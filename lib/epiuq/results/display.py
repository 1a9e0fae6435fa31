"""How a model's results are labelled. Nothing here changes a number."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from epiuq.checks import InputError, as_number, check_choice

_PER_YEAR = {"day": 365.25, "week": 52, "month": 12, "year": 1}


@dataclass(frozen=True)
class Display:
    """Axes and legends for plots: calendar years from `start_year`, percent, and names in words.

    >>> eq.Display(time_unit="week", start_year=1999, percent=True, labels={"O": "obese"}).axis(572)
    2010.0
    """

    time_unit: str = ""
    start_year: float | None = None
    percent: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.time_unit, str) or not isinstance(self.labels, Mapping):
            raise InputError("in display, time_unit must be text and labels must map names to text")
        if self.start_year is not None:
            as_number(self.start_year, "start_year")
            check_choice(self.time_unit, _PER_YEAR, "time_unit for a calendar axis:")

    def axis(self, times: Any) -> Any:
        """Where model times fall on the horizontal axis."""
        return times if self.start_year is None else self.start_year + times / _PER_YEAR[self.time_unit]

    def label(self, variable: str) -> str:
        """A variable's name in words, escaped so that matplotlib does not read it as mathematics."""
        return str(self.labels.get(variable, variable)).replace("$", r"\$")
