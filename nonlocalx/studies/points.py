"""The points of a sweep: the values of its keys, as typed or from Python, and their combinations."""

import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from os import PathLike, fspath
from typing import Any

import numpy as np

from nonlocalx.core import checks
from nonlocalx.core.errors import InputError
from nonlocalx.core.text import plain
from nonlocalx.inputs.case import setting

type Point = dict[str, Any]
"""A value for each key."""

_MOST_RUNS = 10_000  # the table is written anew after each
_PIECE = re.compile(r""""[^"]*"|'[^']*'|.""", re.S)


def typed(texts: Iterable[str]) -> dict[str, str]:
    """The arguments of `--over`."""
    over: dict[str, str] = {}
    for text in texts:
        key, equals, values = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--over {checks.shown(text)} must be KEY=VALUES without spaces, such as model.s=0.25,0.5")
        if key in over:
            raise InputError(f"--over {key} is given twice; join its values with commas")
        over[key] = values
    return over


def combinations(over: Mapping[str, Any]) -> list[Point]:
    """In the order of the table: the last key changes fastest. A value that is repeated counts once."""
    if not isinstance(over, Mapping) or not over:
        raise InputError('over must give keys and their values, such as {"model.s": [0.25, 0.5]}')
    axes = {str(key).strip().lower(): _values(key, values) for key, values in over.items()}
    if len(axes) < len(over):
        raise InputError("--over names a key twice; keep one")
    if (count := math.prod(map(len, axes.values()))) > _MOST_RUNS:
        raise InputError(f"--over makes {count:,} runs, and a sweep takes {_MOST_RUNS:,}; give fewer values")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def identity(value: Any) -> str:
    """A text that is the same for 1 and 1.0, and for 0.3 and 0.1 + 0.2."""

    def rounded(text: str) -> float:
        return float(f"{float(text):.15g}")

    return json.dumps(json.loads(json.dumps(value), parse_int=rounded, parse_float=rounded), sort_keys=True)


def written(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def label(point: Point) -> str:
    return ", ".join(f"{key}={written(value)}" for key, value in point.items())


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, str):
        given = [value for item in _items(key, given) for value in _expanded(key, item)]

    def simple(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, PathLike):
            return fspath(value)
        raise InputError(f"--over {key}: {checks.shown(value)} cannot go into a table; give a number, text or list")

    values = json.loads(json.dumps(checks.sequence(f"--over {key}", given, "[0.25, 0.5]"), default=simple))
    if not values:
        raise InputError(f"--over {key} has no values; give some, such as 0.25,0.5")
    return list({identity(value): value for value in values}.values())


def _items(key: str, text: str) -> list[str]:
    """What lies between the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if piece == "," and depth == 0:
            items.append("")
        else:
            items[-1] += piece
    if depth:
        raise InputError(f"--over {key}: the brackets in {checks.shown(text)} do not match; close each one")
    return [item.strip() for item in items if item.strip()]


def _expanded(key: str, item: str) -> list[Any]:
    """The values of a range, or else the one value."""
    if ":" not in item or re.search(r"""[?"'{\\]|:/""", item):  # a condition, a string, a table or a path
        return [setting(f"{key}={item}")[1]]
    *ends, last = plain(item).split(":")
    if len(ends) != 2 or not last.strip().isdecimal() or not 2 <= int(last) <= _MOST_RUNS:
        raise InputError(
            f"--over {key}: a range is FIRST:LAST:COUNT with 2 to {_MOST_RUNS:,} values, such as 0.1:0.9:5, "
            f"not {checks.shown(item)}"
        )
    a, b = (Fraction(str(checks.number(f"--over {key}", end))) for end in ends)
    values = [a + (b - a) * k / (int(last) - 1) for k in range(int(last))]
    return list(map(int if all(value.denominator == 1 for value in values) else float, values))
