"""Reading a model file."""

import inspect
import math
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from epiuq.checks import InputError, check_choice, listed, quoted, suggestion
from epiuq.model.core import Infinity, Model, as_loaded
from epiuq.model.display import Display
from epiuq.model.parts import Count, Flow, Table
from epiuq.resources import bundled

NEWEST_FORMAT = 4
MAX_BYTES = 50_000_000
_SINCE_FORMAT_2 = ("counts", "tables")
_SECTIONS = ("equations", "parameters", "initial", "definitions", "outputs", "volumes", "noise", "display")
_KEYS = dict.fromkeys(_SECTIONS + _SINCE_FORMAT_2, dict) | {"name": str, "flows": list, "signed": list}


def load_model(source: str | Path) -> Model:
    """Read a model from a TOML or SBML file, or a bundled one by name. Nothing in a file is executed.

    Parameters
    ----------
    source : str or Path
        A path, or one of "valencia_children", "valencia_sis", "valencia_adults", "spain_adults" and
        "prevalence". SBML needs the extra `sbml`.

    Returns
    -------
    Model
        The model.

    Raises
    ------
    InputError
        If the file cannot be read, or uses a part of SBML that a model cannot hold, such as delays.

    Examples
    --------
    >>> eq.load_model("spain_adults").states
    ('S', 'O')
    """
    built_in = {path.stem: path for path in sorted(bundled("data", "models").glob("*.toml"))}
    path = built_in.get(source, Path(source)) if isinstance(source, str) else Path(source)
    if not path.is_file():
        raise InputError(f"no model file or bundled model {quoted(source)}. {suggestion(source, built_in)}")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"a model file may have at most {MAX_BYTES:,} bytes")
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        if text.lstrip().startswith("<"):
            from epiuq.model.sbml.reader import read_sbml  # its library is an extra

            return read_sbml(text)
        return as_loaded(_from_document(tomllib.loads(text)))
    except UnicodeDecodeError:
        raise InputError(f"{path.name}: save the file as UTF-8") from None
    except (ValueError, OSError, RecursionError) as error:
        raise InputError(f"{path.name}: {error}") from None


def _is_of_a_flow(count: Any) -> bool:
    return isinstance(count, dict) and not count.keys().isdisjoint(("from", "to"))


def _check_format(document: dict[str, Any]) -> None:
    newer = [key for key in _SINCE_FORMAT_2 if key in document]
    counts = document.get("counts")
    has_flow_counts = isinstance(counts, dict) and any(map(_is_of_a_flow, counts.values()))
    line = f"format = {4 if 'volumes' in document else 3 if has_flow_counts else 2 if newer else 1}"
    if "format" not in document:
        raise InputError(f"the file must start with the line: {line}")
    version = document.pop("format")
    if isinstance(version, str):
        raise InputError(f"format must be a number without quotes; write: {line}")
    if isinstance(version, int) and version > NEWEST_FORMAT:
        raise InputError(
            f"it has format {version}, and this epiuq reads up to {NEWEST_FORMAT}; upgrade epiuq"
        )
    if version not in range(1, NEWEST_FORMAT + 1):
        raise InputError(f"there is no format {quoted(version)}; write: {line}")
    if newer and version == 1:
        raise InputError(f"{listed(newer)} came with format 2; write: {line}")
    if has_flow_counts and version == 2:
        raise InputError(f"counts of flows came with format 3; write: {line}")
    if "volumes" in document and version < 4:
        raise InputError(f"volumes came with format 4; write: {line}")


def _from_document(document: dict[str, Any]) -> Model:
    _check_format(document)
    for key, value in document.items():
        check_choice(key, _KEYS, "key")
        if not isinstance(value, _KEYS[key]):
            raise InputError(f"{key} must be a {_KEYS[key].__name__}, got {quoted(value)}")
    if ("flows" in document) == ("equations" in document):
        raise InputError("give either flows or equations")
    display = _entry(document.get("display", {}), "display", (), inspect.signature(Display).parameters)
    document["display"] = Display(**display)
    document["counts"] = {name: _count(name, entry) for name, entry in document.get("counts", {}).items()}
    document["tables"] = {name: _table(name, entry) for name, entry in document.get("tables", {}).items()}
    for name, value in document.get("parameters", {}).items():
        if value in (math.inf, -math.inf):
            document["parameters"][name] = Infinity(value)
    if "equations" in document:
        return Model(**document)
    flows = [_entry(entry, "a flow", ("rate",), ("from", "to")) for entry in document.pop("flows")]
    return Model.from_flows([Flow(f.get("from"), f.get("to"), f["rate"]) for f in flows], **document)


def _entry(entry: Any, what: str, needed: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(entry, dict) or not entry.keys() >= set(needed):
        raise InputError(f"{what} needs a {' and '.join(needed)}; got {quoted(entry)}")
    for key in entry:
        check_choice(key, [*needed, *optional], f"key in {what}:")
    return entry


def _count(name: str, entry: Any) -> Count:
    if _is_of_a_flow(entry):
        entry = _entry(entry, f"the count {name}", ("over",), ("from", "to", "fraction"))
        return Count.of_flow(entry.get("from"), entry.get("to"), entry["over"], entry.get("fraction", 1))
    return Count(**_entry(entry, f"the count {name}", ("rate", "over")))


def _table(name: str, entry: Any) -> Table:
    entry = _entry(entry, f"the table {name}", ("times", "values"), ("interpolation",))
    times = entry["times"]
    values = entry["values"]
    if not isinstance(times, list) or not isinstance(values, list) or len(times) != len(values):
        raise InputError(f"the table {name} needs times and values as two lists of one length")
    return Table(pd.Series(values, times), entry.get("interpolation", "step"))
