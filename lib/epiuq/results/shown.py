"""How results show themselves in a terminal and in Jupyter."""

import html

import pandas as pd


class Shown:
    """A result that shows as a title, a table and its warnings."""

    warnings: tuple[str, ...] = ()

    def _overview(self) -> tuple[str, pd.DataFrame]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, table = self._overview()
        notes = [f"Warning: {message}" for message in self.warnings]
        return "\n".join([title, table.to_string(float_format="{:.4g}".format), *notes])

    def _repr_html_(self) -> str:
        title, table = self._overview()
        notes = "".join(f"<p><b>Warning:</b> {html.escape(message)}</p>" for message in self.warnings)
        return f"<p>{html.escape(title)}</p>{table.to_html(float_format='{:.4g}'.format, border=0)}{notes}"
