"""report.html: one file that needs no network."""

from pathlib import Path
from typing import Final

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from btpf.method.features import FORMS
from selection_offline.report.figures import figures_of
from selection_offline.report.findings import Findings, percent
from selection_offline.report.outcomes import scores_by_split
from selection_offline.report.scores import CROSS_VALIDATED

MOST_LISTED: Final = 200
SCALES: Final = {"plain": "the label as it is", "relative": "capacity over the cell's first", "log": "log life"}


def render(findings: Findings) -> str:
    from plotly.offline import get_plotlyjs

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["percent"] = percent
    learnt = findings.learnt
    ladder = [(stage, scores_by_split(findings.at_rung(stage.at))) for stage in learnt.definition.stages]
    return environment.get_template("report.html.jinja").render(
        findings=findings,
        definition=learnt.definition,
        task=learnt.task,
        chosen=learnt.chosen,
        candidates=sorted(learnt.candidates, key=lambda candidate: candidate.held_out.error),
        ladder=ladder if learnt.task.is_life else [],
        set_aside=[notice for cell in findings.cells for notice in cell.set_aside],
        unit=findings.unit,
        forms=FORMS,
        scales=SCALES,
        cross_validated=CROSS_VALIDATED,
        most_listed=MOST_LISTED,
        figures=figures_of(findings),
        plotly=get_plotlyjs(),
    )
