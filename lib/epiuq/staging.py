"""Writing a folder of results so that a failed run leaves the earlier ones as they were."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from epiuq.checks import InputError
from epiuq.writing import write_together


def check_folder(out: Path) -> None:
    """Refuse a folder that cannot be written to, before any long work is done for it."""
    if not (existing := next(p for p in (out.absolute(), *out.absolute().parents) if p.exists())).is_dir():
        raise InputError(f"--out must be a folder, but {existing.name} is a file")
    if not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to {out}")


@contextmanager
def staged(out: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `out` only if the block succeeds."""
    check_folder(out)
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch)
        made = sorted(Path(scratch).rglob("*.*"))
        write_together({out / path.relative_to(scratch): path.read_bytes() for path in made})
