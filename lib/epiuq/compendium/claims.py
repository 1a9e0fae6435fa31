"""A paper's printed numbers, set against the computed ones."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from epiuq.checks import InputError, check_choice, listed, quoted, warn
from epiuq.compendium.allowances import last_place
from epiuq.compendium.notebook import Notebook, VerdictChanged
from epiuq.resources import bundled

COLUMNS = ["paper", "claim", "published", "computed", "tolerance", "verdict", "note", "basis"]
_VERDICTS = {True: "reproduced", False: "differs"}
_RECORDED_PRECISION = 1e-3  # the relative precision of a recorded value that has no tolerance


def _own_claims(path: Path) -> pd.DataFrame:
    """Read a reader's list, which needs only the columns `claim` and `published`."""
    try:
        table = pd.read_csv(
            path, dtype=str, keep_default_na=False, encoding="utf-8-sig", skipinitialspace=True
        )
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the list of claims {quoted(path)}: {error}") from None
    if missing := [name for name in ("claim", "published") if name not in table]:
        raise InputError(f"{quoted(path)} needs the column {listed(missing)}; it has {listed(table.columns)}")
    table = table.assign(
        **{name: "" for name in ("verdict", "note", "basis", "recorded") if name not in table}
    )
    for claim, printed, verdict in zip(table["claim"], table["published"], table["verdict"]):
        if not np.isfinite(pd.to_numeric(printed, errors="coerce")):
            raise InputError(
                f"the published value of {quoted(claim)} must be a number, got {quoted(printed)}"
            )
        check_choice(verdict or "reproduced", _VERDICTS.values(), f"verdict of {quoted(claim)}:")
    if (twice := table["claim"][table["claim"].duplicated()]).size:
        raise InputError(f"{quoted(path)} has the claim {quoted(twice.iloc[0])} twice")
    return table.set_index("claim")


def _is_a_path(paper: str | Path) -> bool:
    return isinstance(paper, Path) or paper.lower().endswith(".csv")


def _every_claim(paper: str | Path) -> pd.DataFrame:
    """Read a paper's claims, with the withdrawn ones that notebooks of earlier releases still look up."""
    if _is_a_path(paper):
        return _own_claims(Path(paper))
    path = bundled("data", "published", f"{paper}.csv")
    if not path.exists():
        raise InputError(
            f"{quoted(paper)} is not one of the book's papers; pass the path of your own .csv file of claims"
        )
    return pd.read_csv(path, dtype=str, keep_default_na=False, index_col="claim")


def published(paper: str | Path) -> pd.DataFrame:
    """Read a paper's claims and the verdicts on record. Numbers stay text, which keeps the printed digits."""
    return _every_claim(paper).query("basis != 'withdrawn'")


class Paper(Notebook):
    """The notebook of one paper, which compares each printed number with a computed one.

    `name` is one of the book's papers, or the path of your own CSV file with the columns `claim` and `published`.
    It may also have `verdict`, `note`, `basis` and `recorded`. A verdict that it states is always enforced.

    `release` is the version of epiuq that the notebook was written for. Under that version, a verdict or a
    value that departs from the record is an error.
    Under any other the record may have changed, so it is a warning.
    """

    def __init__(self, name: str | Path, out: str | None = None, *, release: str | None = None) -> None:
        self._is_own = _is_a_path(name)
        super().__init__(Path(name).stem if self._is_own else str(name), out, release=release)
        self._printed = _every_claim(name)["published"]
        self._record = published(name)
        self._computed: dict[str, tuple[float, float]] = {}
        self._varying: set[str] = set()

    def __getitem__(self, claim: str) -> float:
        """Return the number that the paper prints."""
        return float(self.as_printed(claim))

    def as_printed(self, claim: str) -> str:
        """Return the printed number as text, with its own digits."""
        check_choice(claim, self._printed.index, "claim")
        return str(self._printed[claim])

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

    def _report_change(self, message: str) -> None:
        if self._is_current or self._is_own:
            raise VerdictChanged(message)
        warn(f"this notebook is from another release of epiuq, whose list of claims differed; {message}")

    def _check_values(self, table: pd.DataFrame) -> None:
        """Check what differs from the paper against our own record, since any wrong number would differ too."""
        differing = table[(table["verdict"] == "differs") & ((table["recorded"] != "") | (not self._is_own))]
        recorded = pd.to_numeric(differing["recorded"])
        # A printed whole number allows no difference, but our own value need not be whole.
        allowed = differing["tolerance"].where(
            differing["tolerance"] > 0, _RECORDED_PRECISION * recorded.abs()
        )
        moved = differing[~((differing["computed"] - recorded).abs() <= allowed)]
        if len(moved):
            evidence = moved[["recorded", "computed", "tolerance"]]
            self._report_change(f"these numbers have moved from their record:\n{evidence.to_string()}")

    def claims(self) -> pd.DataFrame:
        """Return the table of verdicts, and save it as claims/<paper>.csv."""
        if missing := [claim for claim in self._record.index if claim not in self._computed]:
            self._report_change(f"never computed: {listed(missing)}")
        table = self._record.join(pd.DataFrame(self._computed, ["computed", "tolerance"]).T, how="inner")
        agrees = (table["computed"] - table["published"].astype(float)).abs() <= table["tolerance"]
        is_open = table["verdict"] == ""
        table.loc[is_open, "verdict"] = agrees[is_open].map(_VERDICTS)
        changed = table[agrees != (table["verdict"] == "reproduced")]
        self._check_values(table.drop(changed.index))
        if len(changed):
            evidence = changed[["published", "computed", "tolerance", "verdict"]]
            self._report_change(f"these verdicts no longer hold:\n{evidence.to_string()}")
            table.loc[changed.index, "verdict"] = agrees.map(_VERDICTS)
            table.loc[changed.index, "note"] = "the verdict on record is the opposite"
        rows = table.assign(paper=self.name).rename_axis("claim").reset_index()[COLUMNS]
        self.write(f"claims/{self.name}.csv", rows.to_csv(index=False, float_format="%.9g").encode())
        # Digits far below the tolerance differ between machines, so the page leaves them out.
        places = [max(0, -Decimal(tolerance or 1).adjusted()) for tolerance in table["tolerance"] * 1.001]
        shown = [f"{value:.{digits}f}" for value, digits in zip(table["computed"], places)]
        table = table.assign(computed=shown, tolerance=table["tolerance"].map("{:.2g}".format))
        varying = table.index.isin(self._varying)
        table.loc[varying, ["computed", "tolerance"]] = "~" + table[["computed", "tolerance"]]
        return table[["published", "computed", "tolerance", "verdict", "basis", "note"]]
