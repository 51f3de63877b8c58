"""Tables of numbers, in whichever dialect of CSV they were saved."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .checks import shown, suggestion
from .errors import InputError

type Row = tuple[int, list[str]]
"""A line's number and its cells."""

_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENT = re.compile(r"^\s*%|(?:^|\s)#(?![A-Z/0]+[!?]|N/A|NV\b)")  # but #N/A and #DIV/0! are faulty cells
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?([ed][+-]?\d+)?", re.I
    )
    for mark, group in (".,", ",.")
}


@dataclass
class Table:
    """The chosen columns, and the line that each row came from."""

    values: np.ndarray
    lines: np.ndarray


def parse_table(
    text: str, names: Sequence[str], columns: Sequence[str | int] = (), decimal: str | None = None
) -> Table:
    """Read the coordinates that `names` names, and one column of values after them.

    `columns` picks them by header or by number from 1, where the file has more. What could be read in two ways is
    refused.
    """
    text = unicodedata.normalize("NFKC", text)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), start=1) if line.strip(' \t;,|"')]
    rows = max((_split(lines[:200], each) for each in _SEPARATORS), key=_regularity) if lines else ("", [])
    above, data = _divided(_split(lines, rows[0])[1] if lines else [])
    chosen = _chosen(above, data, names, columns)
    width = Counter(len(cells) for _, cells in data).most_common(1)[0][0]
    if above and len(above[-1][1]) == width and any(_is_number(above[-1][1][k]) for k in chosen):
        data.insert(0, above[-1])  # a first row with a fault in it, and not a header
    widest = max([width, *(len(cells) for _, cells in above)])
    for number, cells in data:
        if not max(chosen) < len(cells) <= widest:
            raise InputError(
                f"line {number} has {len(cells)} cells where the others have {width}; complete or remove it"
            )
    values = _converted(
        [(number, row[k]) for number, row in data for k in chosen], decimal, is_continental=rows[0] == ";"
    )
    return Table(np.reshape(values, (len(data), -1)), np.array([number for number, _ in data]))


def _clean(cell: str) -> str:
    return cell.strip().strip("\"'").strip().replace("–", "-")


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _split(lines: list[tuple[int, str]], separator: str) -> tuple[str, list[Row]]:
    rows = []
    for number, line in lines:
        before, *comment = _COMMENT.split(line, maxsplit=1)
        is_comment = not before.strip()
        line = comment[0] if is_comment else before
        try:
            cells = (
                line.split()
                if separator == " "
                else next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            )
        except csv.Error:
            cells = [line]
        cells = [_clean(cell) for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if not is_comment or not any(map(_is_number, cells)):  # a comment may be the header
            rows.append((-number if is_comment else number, cells))
    return separator, rows


def _regularity(split: tuple[str, list[Row]]) -> tuple[bool, float]:
    """How well a separator fits: whether most lines have two numbers or more, and what share of their cells."""
    counts = [(sum(map(_is_number, cells)), len(cells)) for _, cells in split[1]]
    shares = [numbers / cells for numbers, cells in counts if numbers >= 2]
    with_digits = sum(any(character.isdigit() for cell in cells for character in cell) for _, cells in split[1])
    if not shares:
        return False, -1.0
    is_most = len(shares) > 0.4 * with_digits
    return is_most, 2.0 if is_most and split[0] in ";\t|" else sum(shares) / len(shares)


def _divided(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The lines above the data, and the data. Lines without any number below the data are a footer."""
    patterns = [tuple(k for k, cell in enumerate(cells) if _is_number(cell)) for _, cells in rows]
    usual = Counter(pattern for pattern in patterns[::-1] if len(pattern) >= 2).most_common(1)
    if not usual:
        raise InputError("no line has two numbers or more; save it as columns of numbers, such as x,z")
    first = next(i for i, pattern in enumerate(patterns) if set(pattern) >= set(usual[0][0]))
    last = max(i for i, pattern in enumerate(patterns) if pattern)
    return [(abs(number), cells) for number, cells in rows[:first]], [
        row for row in rows[first : last + 1] if row[0] > 0
    ]


def _plain(name: str) -> str:
    """A header without its unit, as in "X (m)"."""
    return " ".join(re.sub(r"[(\[].*?[)\]]", "", name).casefold().split())


def _chosen(above: list[Row], data: list[Row], names: Sequence[str], columns: Sequence[str | int]) -> list[int]:
    """The places of the coordinates and the values among a row's cells."""
    line, first = data[0]
    wanted = [*names, "value"]
    if columns:
        return [_column(column, above, line, len(first)) for column in columns]
    numeric = [k for k, cell in enumerate(first) if _is_number(cell)]
    for _, cells in reversed(above):
        header = [_plain(cell) for cell in cells]
        if len(header) >= len(first) and all(header.count(name) == 1 for name in names):
            coordinates = [header.index(name) for name in names]
            others = [k for k in numeric if k not in coordinates]
            others = [k for k in others if header[k]] or others  # pandas leaves its index unnamed
            if len(others) == 1:
                return coordinates + others
    if len(numeric) != len(wanted):
        remedy = "choose them with columns = [...], by name or number" if len(numeric) > len(wanted) else "add the rest"
        raise InputError(
            f"line {line} has {len(numeric)} numbers, and we need {len(wanted)} ({', '.join(wanted)}); {remedy}"
        )
    return numeric


def _column(column: str | int, above: list[Row], line: int, width: int) -> int:
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"columns: line {line} has no column {column}; count from 1 to {width}")
        return column - 1
    for normalise in (str, str.casefold, _plain):
        for number, cells in reversed(above):
            places = [k for k, cell in enumerate(cells) if normalise(cell) == normalise(column.strip())]
            if len(places) > 1:
                raise InputError(f"columns: line {number} names {shown(column)} twice; choose by number")
            if places and len(cells) > 1:
                if len(cells) < width or (len(cells) > width and any(cell.startswith(("(", "[")) for cell in cells)):
                    raise InputError(
                        f"columns: the header on line {number} does not line up with line {line}; choose by number"
                    )
                return places[0]
    known = [cell.lower() for cell in max((cells for _, cells in above[::-1]), key=len, default=[])]
    remedy = suggestion(column, known) if known else "the file has no header, so choose by number"
    raise InputError(f"columns: no header above line {line} has {shown(column)}; {remedy}")


def _converted(cells: list[tuple[int, str]], decimal: str | None, is_continental: bool) -> list[float]:
    """The numbers, under the one decimal mark that fits them all."""
    readings, faults = {}, []
    for mark in decimal or ".,":
        values = []
        for _, cell in cells:
            if not _NUMBERS[mark].fullmatch(cell):
                break
            value = float(re.sub(rf"[^\de+\-{mark}]", "", cell.lower().replace("d", "e")).replace(mark, "."))
            if not math.isfinite(value):
                break
            values.append(value)
        if len(values) == len(cells):
            readings[mark] = values
        else:
            faults.append(cells[len(values)])
    if not readings:
        line, cell = max(faults)
        why = (
            "does not match the other lines' decimal mark"
            if _is_number(cell) and re.search("[.,]", cell)
            else "is not a finite number"
        )
        raise InputError(f"line {line}: {shown(cell)} {why}; correct or remove that line")
    if len(readings) == 2:
        for (line, cell), a, b in zip(cells, *readings.values(), strict=True):
            if a != b and ("," in cell or is_continental):
                raise InputError(f'line {line}: {cell} could be {a:g} or {b:g}; add decimal = "." or decimal = ","')
    return next(iter(readings.values()))
