import pytest

from nonlocalx.plots.style import figure


@pytest.mark.parametrize(("values", "span"), [([-3, -3 + 1e-13, -3], 0.3), ([1e-20, 3e-20], 2.2e-20)])
def test_rounding_is_drawn_level_but_a_small_curve_is_not(values, span, tmp_path):
    with figure(tmp_path / "u.png") as (axes,):
        axes.plot(values)
    low, high = axes.get_ylim()
    assert high - low == pytest.approx(span, rel=1e-6, abs=0)
