"""Formulas as people type them, in numpy, MATLAB, FEniCS or a word processor, rewritten in Python's syntax."""

import re
import unicodedata

THEN = "_then"
"""C's `c ? a : b` becomes `c if _then(a) else b`, which groups in the same way."""

_PASTED = str.maketrans(
    {**dict.fromkeys("−–‐‑", "-"), **dict.fromkeys("×·⋅∗", "*"), "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | {"π": " pi ", "√": " sqrt ", "∣": "|"}
)
_RAISED = re.compile("[⁺⁻⁽⁾⁰¹²³⁴-⁹ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ]+")
_ROOT = re.compile(r"√\s*([\w.]++)(?!\s*(?:[(\[^]|\*\*)|(?<=\de)[-+])")  # √x² could be read in two ways
_MODULES = re.compile(r"\b(?:(?:np|numpy|math|ufl|sp|sympy|scipy|special)\.|std::)+(?=[a-z])")
_TOKEN = re.compile(r"(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:e[-+]?\d[\d_]*)?|[a-z_]\w*|&&|[!~]=|\.[*/]|\S")
_SYMBOLS = {"&": " and ", "&&": " and ", "!": "~", "~=": "!=", ".*": "*", "./": "/"}
_SYMBOLS |= {"?": f" if {THEN}(", ":": ") else "}
_KEYWORDS = {"and": "logical_and", "or": "logical_or", "if": "where", "not": "not", "else": "else", "mod": "mod"}
"""The words that an operand follows, and what they stand for in an operand's place, as in UFL's And(a, b)."""


def plain(text: str) -> str:
    """Text on one line and in lower case, without typographic signs and the names of modules."""
    text = _RAISED.sub(lambda power: f"^({power[0]})", text)
    text = unicodedata.normalize("NFKC", text).lower()
    text = _ROOT.sub(r"√(\1)", text).translate(_PASTED)
    return _MODULES.sub("", " ".join(text.replace("^", "**").split()))


def in_python(text: str) -> str:
    """Plain text with Python's operators. & and | become `and` and `or`, so they bind less than comparisons.

    A bar opens an absolute value where an operand is due, closes one that is open, and otherwise means `or`.
    """
    opened: list[str] = []
    is_after_operand, or_ends = False, -1

    def translated(match: re.Match[str]) -> str:
        nonlocal is_after_operand, or_ends
        token, follows_operand = match[0], is_after_operand
        is_after_operand = token not in _KEYWORDS and (token[-1].isalnum() or token[-1] in "._)]")
        if token in ("(", "["):
            opened.append(token)
        elif token in (")", "]"):
            del opened[-1:]
        elif token == "|":
            if match.start() == or_ends:  # the second of ||
                return ""
            if not follows_operand:
                opened.append(token)
                return " abs("
            if opened[-1:] != ["|"]:
                or_ends = match.end()
                return " or "
            is_after_operand = True
            opened.pop()
            return ")"
        elif token in _KEYWORDS:
            return token.replace("mod", "%") if follows_operand else _KEYWORDS[token]
        return _SYMBOLS.get(token, token)

    return _TOKEN.sub(translated, text).strip()
