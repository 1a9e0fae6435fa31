"""The TOML model format."""

import inspect
import tomllib
from pathlib import Path
from typing import Any

from epiuq.checks import InputError, check_choice, quoted, suggestion
from epiuq.model.core import Flow, Model
from epiuq.resources import bundled
from epiuq.results.display import Display

FORMAT = 1
MAX_BYTES = 1_000_000
_TABLES = ("equations", "parameters", "initial", "definitions", "outputs", "noise", "display")
_KEYS = dict.fromkeys(_TABLES, dict) | {"format": int, "name": str, "flows": list, "signed": list}


def load_model(source: str | Path) -> Model:
    """Read a TOML model file, or a bundled model by name. Nothing in the file is executed.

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
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return _from_document(tomllib.loads(content.decode(encoding)))
    except UnicodeDecodeError:
        raise InputError(f"{path.name}: save the file as UTF-8") from None
    except (ValueError, OSError, RecursionError) as error:
        raise InputError(f"{path.name}: {error}") from None


def _from_document(document: dict[str, Any]) -> Model:
    if "format" not in document:
        raise InputError(f"the file must start with the line: format = {FORMAT}")
    if (version := document.pop("format")) != FORMAT:
        raise InputError(f"it has format {version!r}, and this epiuq reads format {FORMAT}; upgrade epiuq")
    for key, value in document.items():
        check_choice(key, _KEYS, "key")
        if not isinstance(value, _KEYS[key]):
            raise InputError(f"{key} must be a {_KEYS[key].__name__}, got {quoted(value)}")
    if ("flows" in document) == ("equations" in document):
        raise InputError("give either flows or equations")
    for key in document.get("display", {}):
        check_choice(key, inspect.signature(Display).parameters, "key in display:")
    document["display"] = Display(**document.get("display", {}))
    if "equations" in document:
        return Model(**document)
    return Model.from_flows([_flow(entry) for entry in document.pop("flows")], **document)


def _flow(entry: Any) -> Flow:
    if not isinstance(entry, dict) or "rate" not in entry:
        raise InputError(f"a flow needs a rate, and from or to; got {quoted(entry)}")
    for key in entry:
        check_choice(key, ("from", "to", "rate"), "key in a flow:")
    return Flow(entry.get("from"), entry.get("to"), entry["rate"])
