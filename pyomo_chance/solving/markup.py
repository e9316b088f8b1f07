"""This module writes tables and notes as HTML, for notebooks."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

# The styles are inline, since many viewers drop style sheets and leave no space between cells.
_TABLE_STYLE = "border-collapse: collapse; margin: 0 0 0.8em"
_CELL_STYLE = "padding: 0.25em 0.75em"


def summary_html(figures: Iterable[tuple[str, str]]) -> str:
    """One line of named figures, under their names."""
    names, values = zip(*figures, strict=True)
    return _table([names, values], ["left"] * len(names))


def table_html(lines: Sequence[Sequence[str]]) -> str:
    """A heading and lines that each hold a name and numbers. It is empty without lines."""
    return _table(lines, ["left", *["right"] * (len(lines[0]) - 1)]) if lines else ""


def notes_html(notes: Iterable[str]) -> str:
    return "".join(f"<p>{html.escape(note)}</p>" for note in notes)


def _table(lines: Sequence[Sequence[str]], alignments: list[str]) -> str:
    def line_html(tag: str, line: Sequence[str]) -> str:
        cells = (
            f'<{tag} style="{_CELL_STYLE}; text-align: {side}">{html.escape(text)}</{tag}>'
            for text, side in zip(line, alignments, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = line_html("th", lines[0])
    body = "".join(line_html("td", line) for line in lines[1:])
    return f'<table style="{_TABLE_STYLE}"><thead>{head}</thead><tbody>{body}</tbody></table>'
