from pathlib import Path

import numpy as np
import pytest
from helpers import SQUARE, TORSION, space, write
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocalx as nx
from nonlocalx.forms.assembly import dof_points
from nonlocalx.tables import parse_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=400)
LINE = space(nx.meshes.interval([0, 1], 4))
CLEAN = "x,z\n0,1.5\n0.5,-2.25\n1,0\n"


def profile(content, **options):
    Path("bed.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return nx.Data("bed.csv", **options).on(LINE, "model.initial").x.array[np.argsort(dof_points(LINE)[:, 0])].tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        f"Höhe über NN\n{CLEAN}".encode("cp1252"),
        f"Профиль дна\n{CLEAN}".encode("cp1251"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("-", "−"),
        "sep=;\nx;z\n0;1,5\n0,5;-2,25\n1;0\n",
        'x,z\n"0","1,5"\n"0,5","-2,25"\n"1","0"\n',
        "0\t1.5\n0.5\t-2.25\n1\t0",
        "  0    1,5\n  0,5 -2,25\n  1    0\n",
        "Survey 3, June 2024\n\nX (m), Z (m),,\n1, 0,,\n,,\n\n0, 1.5,,\n.5, -2.25E0,,\nEnd of data\n",
        "# x z\n0 1.5\n# 0.2 9\n0.5 -2.25 # a pool\n1 0\n1 0\n",
        "Z,X\n1.5,0\n-2.25,0.5\n0,1\n",
        ",x,z\n0,0,1.5\n1,0.5,-2.25\n2,1,0\n",
        "station,x,z,note\nA,0,1.5,\nB,0.5,-2.25,deep pool\nC,1,0,\n",
    ],
)
def test_a_table_however_it_was_saved(content):
    assert profile(content) == [1.5, -0.375, -2.25, -1.125, 0]


@pytest.mark.parametrize("columns", [["distance", "BED"], [2, 4]])
def test_columns_by_name_or_number(columns):
    assert profile("id;Distance [m];water;bed\n1;0;9;0\n2;1;9;4\n", columns=columns) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("x,z\n0,1\n0.5,n/a\n1,0\n0.7,1\n", {}, "line 3: 'n/a' is not a finite number"),
        ("x,z\n0,1\n#DIV/0!,2\n1,0\n", {}, "line 3: '#DIV/0!'"),
        ("0,oops\n0.1,1\n1,0\n", {}, "line 1: 'oops'"),
        ("x,z\n0,1\n0.5,NaN\n1,0\n", {}, "line 3"),
        ("x,z\n0,1\n1,0\n0.5", {}, "line 4 has 1 cells"),
        ("x,z\n0,1\n0,5,2,5\n1,0\n", {}, "line 3 has 4 cells"),
        ("0,1\n0.5,2\n0.5,3\n1,0\n", {}, "lines 2 and 3 give two values"),
        ("x,z\n0,1\n0.9,0\n", {}, r"0\.9 \(line 3\) and do not cover"),
        ("x;z\n0;1,500\n1;2\n", {}, "line 2: 1,500 could be 1500 or 1.5"),
        ("x;z\n0;1,5\n0.5;1\n1;2\n", {}, "line 3.*decimal mark"),
        ("0,1,2\n1,2,3\n", {}, "line 1 has 3 numbers.*columns"),
        (CLEAN, {"columns": ["x", "zz"]}, "did you mean 'z'"),
        ("", {}, "no line has two numbers"),
        (CLEAN.encode("utf-16")[:-1], {}, "truncated"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, options, words):
    with pytest.raises(nx.InputError, match=f"^model.initial: bed.csv: .*{words}"):
        profile(content, **options)


def test_the_decimal_mark_can_be_given():
    assert [profile("x;z\n0;1,500\n1;2\n", decimal=mark)[0] for mark in ",."] == [1.5, 1500]


@seeded
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=2, max_size=8),
    dialect=st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("  ", "."), (" ", ",")]
    ),
    layout=st.sampled_from(["{:.2f}", "{:+.5f}", "{:.6e}"]),
    title=st.sampled_from(["", "Bed survey\n", "Reach 12, left bank\n\n"]),
    has_header=st.booleans(),
    gap=st.sampled_from(["\n", "\n\n"]),
)
def test_any_dialect_gives_the_numbers_that_were_written(rows, dialect, layout, title, has_header, gap):
    (separator, mark), cells = dialect, [[layout.format(x) for x in row] for row in rows]
    lines = [separator.join(cell.replace(".", mark) for cell in row) for row in cells]
    text = title + gap.join([f"x{separator}z"] * has_header + lines)
    np.testing.assert_array_equal(parse_table(text, "x").values, np.array(cells, dtype=float))


@seeded
@given(st.text(st.sampled_from([*'0123.,;-e \t"#x', "\n", "\n"]), max_size=50))
def test_any_text_is_a_table_or_a_refusal(text):
    try:
        values = parse_table(text, "x").values
    except nx.InputError as error:
        assert "line" in str(error)
    else:
        assert values.shape[1] == 2
        assert np.isfinite(values).all()


def test_scattered_points():
    points = np.vstack([np.random.default_rng(0).random((40, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]])
    np.savetxt("field.txt", np.column_stack([points, points @ [2, -3]]))
    V = space(nx.meshes.rectangle(SQUARE, 5), 2)
    np.testing.assert_allclose(nx.Data("field.txt").on(V, "key").x.array, dof_points(V) @ [2, -3], atol=1e-12)
    with pytest.raises(nx.InputError, match=r"do not cover the domain at \(2, .*line"):
        nx.Data("field.txt").on(space(nx.meshes.rectangle([[0, 2], [0, 1]], 5)), "key")


def test_a_source_from_a_table_beside_the_case_file():
    Path("work").mkdir()
    write("0 0 1\n1 0 1\n0 1 1\n1 1 1\n", "work/f.txt")
    case = write(TORSION.replace('source = "1"', 'source = { file = "f.txt" }'), "work/case.toml")
    formula = nx.solve_case(write(TORSION), plots=False)
    assert nx.solve_case(case, plots=False).summary["max"] == pytest.approx(formula.summary["max"])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_an_earlier_run_on_another_mesh(cell):
    """Degree 2 holds this solution exactly."""
    changes = {"model.p": 2, "model.source": -4, "boundary.value": "x^2 + y^2", "domain.degree": 2, "domain.cell": cell}
    nx.solve_case(write(TORSION), "first", changes=changes | {"domain.grading": 2}, plots=False)
    V = space(nx.meshes.rectangle(SQUARE, 13))
    np.testing.assert_allclose(nx.Data("first").on(V, "key").x.array, (dof_points(V) ** 2).sum(axis=1), atol=1e-9)
    with pytest.raises(nx.InputError, match="does not cover"):
        nx.Data("first").on(space(nx.meshes.disc(0.3)), "key")
