"""A paper's printed numbers, set against the computed ones."""

from decimal import Decimal

import pandas as pd

from epiuq.checks import check_choice, listed
from epiuq.compendium.allowances import last_place
from epiuq.compendium.notebook import Notebook
from epiuq.resources import bundled

COLUMNS = ["paper", "claim", "published", "computed", "tolerance", "verdict", "note", "basis"]


class VerdictChanged(Exception):
    """A computation no longer gives the verdict on record."""


def published(paper: str) -> pd.DataFrame:
    """A paper's claims as text, which keeps the printed digits, with the verdicts on record."""
    path = bundled("data", "published", f"{paper}.csv")
    return pd.read_csv(path, dtype=str, keep_default_na=False, index_col="claim")


class Paper(Notebook):
    """The notebook of one paper."""

    def __init__(self, name: str, out: str | None = None) -> None:
        super().__init__(name, out)
        self._record = published(name)
        self._computed: dict[str, tuple[float, float]] = {}
        self._varying: set[str] = set()

    def __getitem__(self, claim: str) -> float:
        """The number as printed."""
        return float(self.as_printed(claim))

    def as_printed(self, claim: str) -> str:
        """The number's own digits."""
        check_choice(claim, self._record.index, "claim")
        return str(self._record["published"][claim])

    def check(
        self, claim: str, computed: float, error: float = 0.0, *, varies: bool = False, rounding: float = 0.0
    ) -> None:
        """Record a computed number, with the standard `error` of the comparison if either side is sampled.

        The tolerance is one unit of the last printed digit, as the papers both round and truncate, plus
        three standard errors, plus what the `rounding` of printed inputs allows. A whole number is a count
        and has no last digit to spare. A number that `varies` between processors is shown after a tilde.
        """
        place = last_place(self.as_printed(claim))
        allowance = 3 * float(error) + float(rounding)
        tolerance = 10.0**place + allowance if place else round(allowance, 1)
        self._computed[claim] = float(computed), tolerance
        if varies:
            self._varying.add(claim)

    def claims(self) -> pd.DataFrame:
        """The table of verdicts, saved as claims/<paper>.csv. Raises if one differs from the record."""
        if missing := [claim for claim in self._record.index if claim not in self._computed]:
            raise VerdictChanged(f"never computed: {listed(missing)}")
        table = self._record.join(pd.DataFrame(self._computed, ["computed", "tolerance"]).T)
        agrees = (table["computed"] - table["published"].astype(float)).abs() <= table["tolerance"]
        if len(changed := table[agrees != (table["verdict"] == "reproduced")]):
            evidence = changed[["published", "computed", "tolerance", "verdict"]]
            raise VerdictChanged(f"these verdicts no longer hold:\n{evidence.to_string()}")
        rows = table.assign(paper=self.name).reset_index()[COLUMNS]
        self.write(f"claims/{self.name}.csv", rows.to_csv(index=False, float_format="%.9g").encode())
        # Digits far below the tolerance differ between machines, so the page leaves them out.
        places = [max(0, -Decimal(tolerance or 1).adjusted()) for tolerance in table["tolerance"] * 1.001]
        shown = [f"{value:.{digits}f}" for value, digits in zip(table["computed"], places)]
        table = table.assign(computed=shown, tolerance=table["tolerance"].map("{:.2g}".format))
        table.loc[list(self._varying), ["computed", "tolerance"]] = "~" + table[["computed", "tolerance"]]
        return table[["published", "computed", "tolerance", "verdict", "basis", "note"]]
