"""The book's references, from its one BibTeX file."""

import functools
from collections.abc import Mapping

from pybtex.database import Entry, Person, parse_file

from epiuq.checks import check_choice
from epiuq.resources import bundled


@functools.cache
def entries() -> Mapping[str, Entry]:
    """Read every reference, by its key."""
    return parse_file(bundled("data", "references.bib"), encoding="utf-8").entries


def _authors(people: list[Person]) -> str:
    *first, last = (str(person).strip("{}") for person in people)
    return f"{', '.join(first)} and {last}" if first else last


def _source(fields: Mapping[str, str]) -> str:
    """Word the title, and where the work appeared."""
    title = fields["title"]
    if "journal" in fields:
        issue = f"({fields['number']})" if "number" in fields else ""
        return f"{title}. *{fields['journal']}* {fields['volume']}{issue}, {fields['pages']}."
    if "booktitle" in fields:
        return f"{title}. In *{fields['booktitle']}*, {fields['pages']}. {fields['publisher']}."
    edition = f", {fields['edition']} edition" if "edition" in fields else ""
    publisher = f" {fields['publisher']}." if "publisher" in fields else ""
    return f"*{title}*{edition}.{publisher}"


def reference(key: str) -> str:
    """Return one reference as Markdown."""
    check_choice(key, entries(), "reference")
    entry = entries()[key]
    fields = {name: text.replace("--", "–").replace(r"\&", "&") for name, text in entry.fields.items()}
    parts = [f"{_authors(entry.persons['author'])} ({fields.get('year', 'undated')}).", _source(fields)]
    if "doi" in fields:
        parts.append(f"[doi:{fields['doi']}](https://doi.org/{fields['doi']}).")
    if "url" in fields:
        parts.append(f"<{fields['url']}>.")
    if "note" in fields:
        parts.append(f"{fields['note']}.")
    return " ".join(parts)
