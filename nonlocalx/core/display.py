"""Short tables, for a terminal and for a notebook. The first row is the header."""

from collections.abc import Sequence
from html import escape

type Rows = Sequence[Sequence[str]]


def text_table(caption: str, rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([caption, *("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)])


def html_table(caption: str, rows: Rows) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    head, body = line(rows[0], "th"), "".join(line(row, "td") for row in rows[1:])
    return f"<table><caption>{escape(caption)}</caption><thead>{head}</thead><tbody>{body}</tbody></table>"
