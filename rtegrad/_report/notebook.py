"""Results and their figures as a notebook shows them."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path

from rich.table import Table

from rtegrad._report import tables
from rtegrad._results.result import Result


class Pictures(list[Path]):
    """The files of figures. A notebook shows the pictures themselves."""

    def _repr_html_(self) -> str:
        return "\n".join(
            f'<img alt="{escape(path.stem)}" style="max-width: 100%" '
            f'src="data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}">'
            for path in self
        )


def result_html(result: Result) -> str:
    """What the terminal shows of it."""
    studies = {"compare": tables._comparison, "convergence": tables._convergence}
    shown = [studies.get(result.command, tables._facts)(result)]
    shown += tables.further_tables(result)
    remarks = [f"Warning: {one}" for one in result.warnings]
    remarks += [f"Note: {one}" for one in result.notes]
    remarks += [f"Results: {result.folder}"] * (result.folder is not None)
    title = f"<p><b>{escape(f'{result.command}: {result.name}')}</b></p>"
    parts = [title, *map(_table_html, shown), *(f"<p>{escape(one)}</p>" for one in remarks)]
    # The classes keep MathJax away from a name with dollar signs.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _table_html(table: Table) -> str:
    def row(tag: str, cells: Iterable[object]) -> str:
        texts = (escape(str(cell)).replace(" +- ", " &plusmn; ") for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"

    lines = [f"<caption>{escape(str(table.caption))}</caption>"] if table.caption else []
    lines += [row("th", (one.header for one in table.columns))] if table.show_header else []
    lines += [row("td", cells) for cells in zip(*(one.cells for one in table.columns), strict=True)]
    return "\n".join(["<table>", *lines, "</table>"])
