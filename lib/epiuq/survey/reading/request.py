"""What a reader of surveys is asked for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from epiuq.checks import InputError, as_count, as_list, check_choice, quoted
from epiuq.tables.sheets import FileOptions

UNITS = ("percent", "fraction", "count")
CLASS_NAMES = ("overweight", "obese", "excess_weight", "not_obese", "not_overweight")


@dataclass(frozen=True, kw_only=True)
class Request(FileOptions):
    """The further options of `read_survey` and `read_surveys`."""

    classes: Mapping[str, str] = field(default_factory=dict)
    weight_class: str | None = None
    sample_size: str | None = None
    region: str | None = None
    sex: str | None = None
    measure: str | None = None
    unit: str | None = None
    includes_obesity: bool | None = None
    exclude: Collection[int] = ()
    by: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.unit or "percent", UNITS, "unit")
        if self.includes_obesity not in (None, True, False):
            raise InputError(f"includes_obesity must be true or false, got {quoted(self.includes_obesity)}")
        check_choice(self.weight_class or "obese", CLASS_NAMES, "weight_class")
        if self.weight_class and self.classes:
            raise InputError("`weight_class` says that all values are of one class, so leave `classes` out")

    @property
    def excluded_years(self) -> list[int]:
        return [as_count(year, "a year to exclude") for year in as_list(self.exclude)]

    @property
    def states_the_layout(self) -> bool:
        """Whether the user has said where both the years and the values are."""
        return self.time is not None and bool(self.value or self.classes or self.weight_class)
