"""The figures of every step, as the columns of `history.csv`."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nonlocalx.core.errors import InputError

from .writing import write_csv

NAME = "history.csv"

type History = dict[str, list[Any]]


def probe_columns(values: Sequence[Any]) -> dict[str, Any]:
    return {f"probe_{k}": value for k, value in enumerate(values, start=1)}


def write_history(folder: Path, history: History) -> None:
    """With several unknowns, max_0, max_1, … are theirs, and max is the first one's, as in the fields."""
    columns: dict[str, Sequence[Any]] = {}
    for key, values in history.items():
        parts = list(zip(*values, strict=True)) if isinstance(values[0], list) else []
        columns |= {key: parts[0] if parts else values} | {f"{key}_{k}": part for k, part in enumerate(parts)}
    write_csv(folder / NAME, list(columns), zip(*columns.values(), strict=True))


def read_history(folder: Path) -> History:
    """Empty if there is no file."""
    try:
        header, *rows = csv.reader((folder / NAME).read_text(encoding="utf-8").splitlines())
        columns: History = {
            key: list(map(int if key == "newton_iterations" else float, values))
            for key, values in zip(header, zip(*rows, strict=True), strict=True)
        }
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, csv.Error):
        raise InputError(f"{folder / NAME} is damaged; delete it to open the run without its history") from None
    for key in header:
        parts: list[list[Any]] = []
        while f"{key}_{len(parts)}" in columns:
            parts.append(columns.pop(f"{key}_{len(parts)}"))
        if parts:
            columns[key] = list(map(list, zip(*parts, strict=True)))
    return columns
