"""Text that came from a user's file, made safe for pages and spreadsheets."""

import html


class Text:
    """Shows one line as a paragraph and several as a list. Markup in them is not interpreted."""

    def __init__(self, *lines: str, strong: bool = False) -> None:
        self.lines, self.strong = lines, strong

    def __repr__(self) -> str:
        return "\n".join(self.lines)

    def _repr_html_(self) -> str:
        lines = [f"<b>{line}</b>" if self.strong else line for line in map(html.escape, self.lines)]
        return f"<p>{lines[0]}</p>" if len(lines) == 1 else f"<ul><li>{'</li><li>'.join(lines)}</li></ul>"


def as_cell(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
