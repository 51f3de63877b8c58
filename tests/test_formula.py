import math

import pytest
from dolfinx import fem
from helpers import space
from hypothesis import example, given, settings
from hypothesis import strategies as st

import nonlocalx as nx
from nonlocalx.forms.coefficients import ScalarFunction
from nonlocalx.forms.formula import FUNCTIONS, Formula

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
MESH = space(nx.meshes.interval([0, 1], 2)).mesh


def at(text, s):
    return ScalarFunction(Formula(text, "key", "s"), MESH, fem.Constant(MESH, 0.0))(s)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-s^2", -0.25),
        ("2^3^s", 2 ** (3**0.5)),
        ("2**-s", 2**-0.5),
        ("−2×π·s", -math.pi),
        ("SIN(Pi*S)", 1),
        ("s² + s⁻¹", 2.25),
        ("where(0 < s <= 0.5 and not s == 1, 3, 4)", 3),
        ("(s > 1) + 2*(s ≤ 1 or s > 9)", 2),
        ("max(s, 1, 3, 2) + min(s, 0)", 3),
        ("ln(e) + log10(200*s) + arctan(2*s) + gamma(4)", 9 + math.pi / 4),
        ("1E-1*s", 0.05),
    ],
)
def test_values(text, value):
    assert at(text, 0.5) == pytest.approx(value)


@pytest.mark.parametrize("name", [name for name, (count, _) in FUNCTIONS.items() if count == 1 and name != "gamma"])
def test_each_function_in_ufl_is_that_of_math(name):
    s = 1.3 if name == "acosh" else 0.3
    assert at(f"{name}(s)", s) == pytest.approx(FUNCTIONS[name][1](s))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').system('true')", "no meaning"),
        ("s.real", "formulas lack"),
        ("exec(s)", "unknown function"),
        ("(lambda: 1)()", "no meaning"),
        ("1 if s else 2", "formulas lack"),
        ("sinn(s)", "did you mean 'sin'"),
        ("2s", "does not parse"),
        ("", "does not parse"),
        ("1,5*s", "decimals with a point"),
        ("s # 2", "no meaning"),
        ("2j", "formulas lack"),
        ("9^9^9^9", "constant power"),
        ("s^100000", "constant power"),
        ("1e999", "not finite"),
        ("s/0", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("s+" * 1500 + "s", "longer than 2000"),
        ("-" * 500 + "s", "operations deep"),
        ("(" * 900 + "s" + ")" * 900, "does not parse"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(nx.InputError, match=f"^key: .*{words}"):
        Formula(text, "key", "s")


def _combined(children):
    operations = {"+": lambda a, b: a + b, "-": lambda a, b: a - b, "*": lambda a, b: a * b}
    binary = st.builds(
        lambda a, o, b: (f"({a[0]} {o} {b[0]})", operations[o](a[1], b[1])), children, st.sampled_from("+-*"), children
    )
    unary = st.builds(lambda f, a: (f"{f}({a[0]})", getattr(math, f)(a[1])), st.sampled_from(["sin", "atan"]), children)
    choice = st.builds(
        lambda a, b: (f"where({a[0]} < 0.123, {b[0]}, s)", b[1] if a[1] < 0.123 else 0.7), children, children
    )
    return binary | unary | choice


@seeded
@given(st.recursive(st.just(("s", 0.7)) | st.integers(0, 9).map(lambda n: (str(n), n)), _combined, max_leaves=12))
def test_any_formula_has_the_value_that_it_was_built_with(built):
    assert at(built[0], 0.7) == pytest.approx(built[1], abs=1e-9)


PIECES = [*"s019.,()+-*/^<>=_ ", "pi", "where", "max", "sin", "not ", " and ", "1e308", "True", "None", "π", "\n"]


@seeded
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
@example("9" * 400)
def test_any_text_is_a_formula_or_one_line_of_refusal(text):
    try:
        outcome = at(text, 0.7)
    except nx.InputError as error:
        outcome = str(error)
    assert isinstance(outcome, float) or (outcome.startswith("key: ") and "\n" not in outcome)
