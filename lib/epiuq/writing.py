"""Writing files so that a failure, such as a full disk, leaves the earlier ones as they were."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Let an error name the user's file, and not its draft."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _write_draft(draft: Path, target: Path, content: bytes) -> None:
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    target.parent.mkdir(parents=True, exist_ok=True)
    with draft.open("wb") as stream:
        if target.exists():
            shutil.copymode(target, draft)
        stream.write(content)


def write_together(files: Mapping[Path, bytes]) -> None:
    """Write drafts of all the files, and only then put them in place. Links and permissions stay as they are."""
    targets = {path: Path(os.path.realpath(path)) for path in files}
    drafts = {path: target.with_name(f".{uuid.uuid4().hex}.part") for path, target in targets.items()}
    try:
        for path, content in files.items():
            with _naming(path):
                _write_draft(drafts[path], targets[path], content)
        for path in files:
            with _naming(path):
                drafts[path].replace(targets[path])
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):  # it is in place, or was never made
                draft.unlink()


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that a reader sees the old content or the new, never a part."""
    write_together({path: content})
