"""Where the bundled files are, and how files are written."""

import uuid
from pathlib import Path


def bundled(*parts: str) -> Path:
    """The path of a file that comes with epiuq, in a checkout or an installed wheel alike.

    >>> eq.bundled("data", "surveys", "spain_adults.csv").exists()
    True
    """
    package = Path(__file__).parent
    root = package if (package / "data").is_dir() else package.parents[1]
    return root.joinpath(*parts)


def write_whole(path: Path, content: bytes) -> None:
    """Write a file so that a reader sees the old content or the new, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
