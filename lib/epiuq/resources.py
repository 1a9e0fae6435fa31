"""The machine: where the bundled files are, and how much memory is free."""

from pathlib import Path

import psutil

_CONTROL_GROUP = Path("/sys/fs/cgroup")
_MEMORY_FILES = (  # the limit, the use and its breakdown, in versions 2 and 1 of Linux's control groups
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
)


def bundled(*parts: str) -> Path:
    """Return the path of a file that comes with epiuq, in a checkout or an installed wheel alike.

    Parameters
    ----------
    *parts : str
        Its folders and its name.

    Returns
    -------
    Path
        Where it is, if it exists.

    Examples
    --------
    >>> eq.bundled("data", "surveys", "spain_adults.csv").exists()
    True
    """
    package = Path(__file__).parent
    root = package if (package / "data").is_dir() else package.parents[1]
    return root.joinpath(*parts)


def free_memory() -> int:
    """Return the bytes that the machine has free, or fewer if a container limits them."""
    free = psutil.virtual_memory().available
    for names in _MEMORY_FILES:
        try:
            limit, used, breakdown = ((_CONTROL_GROUP / name).read_text() for name in names)
            cached = dict(line.split() for line in breakdown.splitlines()).get("inactive_file", 0)
            free = min(free, int(limit) - int(used) + int(cached))
        except (OSError, ValueError):  # no such group, or a limit of "max"
            continue
    return free
