"""index.html: one page that needs no network."""

import numbers
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from nonlocalx import __version__

from .experiment import Experiment, Paper
from .mathematics import plain, typeset

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 2px solid #1c2126 }
h3 { margin-bottom: .3rem }
section { border-top: 1px solid #d5d9dd; margin-top: 1.5rem }
img { display: block; max-width: 100%; max-height: 30rem; margin: .8rem 0 }
table { border-collapse: collapse; display: block; overflow-x: auto; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e3e6e9 }
th { vertical-align: bottom }
nav td, nav th { text-align: left; vertical-align: baseline }
nav td:not(:last-child) { white-space: nowrap }
nav .differs { display: block; margin-top: .2rem }
a { color: #0063a0 }
.equation { font-size: 1.1rem; overflow-x: auto; background: #f3f5f7; padding: .6rem 1rem }
.holds, .fails, .differs { font-weight: 600; padding: .05rem .5rem; border-radius: .3rem; white-space: nowrap }
.holds { background: #d9f2e3; color: #0b5a2e }
.fails { background: #fbdcd7; color: #8f1d0b }
.differs { background: #ffe3c2; color: #7a3d00 }
.mismatch { color: #7a3d00 }
.chosen { background: #fff2c7; padding: 0 .2rem; white-space: nowrap }
.small { color: #56606a; font-size: .9rem }
"""


def page(papers: Sequence[tuple[Paper, Sequence[Experiment]]]) -> str:
    everything = [(paper, each) for paper, experiments in papers for each in experiments]
    overview = "".join(
        f'<tr><td>{typeset(paper.title)}</td><td><a href="#{escape(each.name)}">{escape(each.title)}</a></td>'
        f"<td>{_verdict(each)}</td><td>{typeset(each.claim)}{_mismatch(each)}</td></tr>\n"
        for paper, each in everything
    )
    body = "".join(
        f"<h2>{typeset(paper.title)}</h2>\n<p>{escape(paper.citation)}</p>\n<p>{typeset(paper.remark)}</p>\n"
        + "".join(_section(paper, each) for each in experiments)
        for paper, experiments in papers
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The papers, reproduced</title>
<style>{_STYLE}</style>
<h1>The papers, reproduced</h1>
{_total(everything)}
<p>Computed by nonlocalx {__version__}.
Each verdict is computed from the results, by the rule stated beside it. Parameters that a paper leaves open are
<span class="chosen">marked *</span>; none was tuned to match.</p>
<nav><table>{overview}</table></nav>
{body}</html>
"""


def _total(everything: Sequence[tuple[Paper, Experiment]]) -> str:
    total = f"{sum(each.holds for _, each in everything)} of {len(everything)} claims hold"
    items = [
        f'<li><a href="#{escape(each.name)}">{typeset(paper.title)}, {escape(each.title)}</a>. '
        f"{typeset(each.mismatch)}</li>\n"
        for paper, each in everything
        if each.mismatch
    ]
    if not items:
        return f"<p><b>{total}.</b></p>"
    return (
        f"<p><b>{total}, but in {len(items)} of the experiments we do not match the printed values:</b></p>\n"
        f"<ul>{''.join(items)}</ul>"
    )


def _verdict(experiment: Experiment) -> str:
    verdict = '<span class="holds">holds</span>' if experiment.holds else '<span class="fails">does not hold</span>'
    return verdict + (' <span class="differs">values differ</span>' if experiment.mismatch else "")


def _mismatch(experiment: Experiment) -> str:
    return f'<br><span class="mismatch">{typeset(experiment.mismatch)}</span>' if experiment.mismatch else ""


def _section(paper: Paper, experiment: Experiment) -> str:
    name, case = escape(experiment.name), escape(experiment.case)
    parameters = [typeset(each) for each in experiment.given]
    parameters += [f'<span class="chosen">{typeset(each)} *</span>' for each in experiment.chosen]
    remark = f"<p><b>Where we differ.</b> {typeset(experiment.remark)}</p>" if experiment.remark else ""
    return f"""<section id="{name}">
<h3>{escape(experiment.title)}</h3>
<p class="equation">{typeset(paper.equation)}</p>
<p>{"; &nbsp;".join(parameters)}</p>
<p>{_verdict(experiment)} {typeset(experiment.claim)}
<span class="small">Rule: {typeset(experiment.test)}</span>{_mismatch(experiment)}</p>
<a href="{name}.png"><img src="{name}.png" alt="{escape(experiment.title)}: {escape(plain(experiment.claim))}"></a>
{_table(experiment.table)}
{remark}
<p class="small"><a href="{name}.csv">The numbers</a> · <a href="{case}.toml">The case file</a></p>
</section>
"""


def _table(columns: Mapping[str, Sequence[Any]]) -> str:
    def text(cell: Any) -> str:
        if isinstance(cell, numbers.Integral) or not isinstance(cell, float):
            return typeset(str(cell))
        return f"{cell:.4e}" if 0 < abs(cell) < 1e-3 else f"{cell:.5g}"

    rows = ["".join(f"<td>{text(cell)}</td>" for cell in row) for row in zip(*columns.values(), strict=True)]
    header = "".join(f"<th>{typeset(key)}</th>" for key in columns)
    return "<table>" + "".join(f"<tr>{row}</tr>\n" for row in (header, *rows)) + "</table>"
