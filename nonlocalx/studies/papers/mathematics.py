"""Texts with TeX between dollar signs: typeset for the page, or plain for the terminal and CSV."""

import re
from functools import cache
from html import escape

from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser, get_unicode_index
from matplotlib.path import Path
from matplotlib.textpath import TextPath

_FORMULA = re.compile(r"\$([^$]+)\$")
_SIZE = 200
"""The font's size in the drawing's units: large enough for whole coordinates to look smooth."""
_EM = _SIZE / 1.15
"""Computer Modern's small letters are lower than those of the text around them, so it is set larger."""
_COMMANDS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}
_DIGITS = {"^": "⁰¹²³⁴⁵⁶⁷⁸⁹", "_": "₀₁₂₃₄₅₆₇₈₉"}


def typeset(text: str) -> str:
    """HTML, with each formula as inline SVG."""
    return "".join(_svg(part) if i % 2 else escape(part) for i, part in enumerate(_FORMULA.split(text)))


def plain(text: str) -> str:
    r"""Unicode, with no markup.

    >>> plain(r"$\Delta t/h^2 \leq h^{4/3}$")
    'Δt/h² ≤ h^(4/3)'
    """
    return _FORMULA.sub(lambda formula: _spelt(formula[1]), text)


@cache
def _svg(tex: str) -> str:
    font = FontProperties(size=_SIZE, math_fontfamily="cm")
    width, height, depth, *_ = MathTextParser("path").parse(f"${tex}$", 72, font)
    outline = "".join(
        _COMMANDS[code] + " ".join(f"{x:.0f} {-y:.0f}" for x, y in points.reshape(-1, 2)) if code in _COMMANDS else "Z"
        for points, code in TextPath((0, 0), f"${tex}$", prop=font).iter_segments(simplify=False)
    )
    return (
        f'<svg role="img" aria-label="{escape(tex)}" viewBox="0 {depth - height:.0f} {width:.0f} {height:.0f}" '
        f'style="width:{width / _EM:.3f}em;height:{height / _EM:.3f}em;vertical-align:{-depth / _EM:.3f}em" '
        f'overflow="visible" fill="currentColor"><path d="{outline}"/></svg>'
    )


def _spelt(tex: str) -> str:
    tex = re.sub(r"\\(?:mathrm|operatorname)\{(\w+)\}", r"\1", tex)
    tex = re.sub(r"\\[, ]", " ", tex).replace(r"\%", "%").replace(r"\Delta ", r"\Delta{}")
    tex = re.sub(r"\\([A-Za-z]+|\|)", _symbol, tex)
    tex = re.sub(r"([_^])(\d)", lambda script: _DIGITS[script[1]][int(script[2])], tex)
    tex = re.sub(r"([_^])\{([^{}]+)\}", r"\1(\2)", tex)
    return re.sub("[{}]", "", tex).replace("-", "−")


def _symbol(command: re.Match[str]) -> str:
    try:
        return chr(get_unicode_index(command[0]))
    except ValueError:  # a function, such as \exp
        return command[1]
