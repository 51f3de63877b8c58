"""index.html: one page that needs no network."""

import numbers
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from nonlocalx import __version__

from .experiment import Experiment, Paper

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 2px solid #1c2126 }
h3 { margin-bottom: .3rem }
section { border-top: 1px solid #d5d9dd; margin-top: 1.5rem }
img { display: block; max-width: 100%; max-height: 30rem; margin: .8rem 0 }
table { border-collapse: collapse; display: block; overflow-x: auto; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e3e6e9 }
th { vertical-align: bottom }
nav td, nav th { text-align: left }
nav td:not(:last-child) { white-space: nowrap }
a { color: #0063a0 }
.equation { font: 1.1rem Georgia, serif; background: #f3f5f7; padding: .6rem 1rem }
.holds, .fails { font-weight: 600; padding: .05rem .5rem; border-radius: .3rem; white-space: nowrap }
.holds { background: #d9f2e3; color: #0b5a2e }
.fails { background: #fbdcd7; color: #8f1d0b }
.chosen { background: #fff2c7; padding: 0 .2rem; white-space: nowrap }
.small { color: #56606a; font-size: .9rem }
"""


def page(papers: Sequence[tuple[Paper, Sequence[Experiment]]]) -> str:
    everything = [(paper, each) for paper, experiments in papers for each in experiments]
    overview = "".join(
        f'<tr><td>{escape(paper.title)}</td><td><a href="#{escape(each.name)}">{escape(each.title)}</a></td>'
        f"<td>{_verdict(each)}</td><td>{escape(each.claim)}</td></tr>\n"
        for paper, each in everything
    )
    body = "".join(
        f"<h2>{escape(paper.title)}</h2>\n<p>{escape(paper.citation)}</p>\n<p>{escape(paper.remark)}</p>\n"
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
<p>Computed by nonlocalx {__version__}. {sum(each.holds for _, each in everything)} of {len(everything)} claims hold.
Each verdict is computed from the results, by the rule stated beside it. Parameters that a paper leaves open are
<span class="chosen">marked *</span>; none was tuned to match.</p>
<nav><table>{overview}</table></nav>
{body}</html>
"""


def _verdict(experiment: Experiment) -> str:
    return '<span class="holds">holds</span>' if experiment.holds else '<span class="fails">does not hold</span>'


def _section(paper: Paper, experiment: Experiment) -> str:
    name, case = escape(experiment.name), escape(experiment.case)
    parameters = [escape(f"{key} = {value}") for key, value in experiment.given.items()]
    parameters += [
        f'<span class="chosen">{escape(f"{key} = {value}")} *</span>' for key, value in experiment.chosen.items()
    ]
    remark = f"<p><b>Where we differ.</b> {escape(experiment.remark)}</p>" if experiment.remark else ""
    return f"""<section id="{name}">
<h3>{escape(experiment.title)}</h3>
<p class="equation">{escape(paper.equation)}</p>
<p>{"; &nbsp;".join(parameters)}</p>
<p>{_verdict(experiment)} {escape(experiment.claim)} <span class="small">Rule: {escape(experiment.test)}</span></p>
<a href="{name}.png"><img src="{name}.png" alt="{escape(experiment.title)}: {escape(experiment.claim)}"></a>
{_table(experiment.table)}
{remark}
<p class="small"><a href="{name}.csv">The numbers</a> · <a href="{case}.toml">The case file</a></p>
</section>
"""


def _table(columns: Mapping[str, Sequence[Any]]) -> str:
    def text(cell: Any) -> str:
        if isinstance(cell, numbers.Integral) or not isinstance(cell, float):
            return escape(str(cell))
        return f"{cell:.4e}" if 0 < abs(cell) < 1e-3 else f"{cell:.5g}"

    rows = ["".join(f"<td>{text(cell)}</td>" for cell in row) for row in zip(*columns.values(), strict=True)]
    header = "".join(f"<th>{escape(key)}</th>" for key in columns)
    return "<table>" + "".join(f"<tr>{row}</tr>\n" for row in (header, *rows)) + "</table>"
