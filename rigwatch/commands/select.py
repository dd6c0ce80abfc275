"""`rigwatch select`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rigwatch.options import say, settings_of

if TYPE_CHECKING:
    from selection_offline.report.findings import Findings

commands = typer.Typer()


class MethodChoice(StrEnum):
    BEST = "best"
    PAPER = "paper"


@commands.command()
def select(
    context: typer.Context,
    dataset: Annotated[Path, typer.Argument(metavar="DATASET", help="A folder with cells.csv and the cells' data.")],
    recipe: Annotated[
        str,
        typer.Option(
            metavar="R",
            help="A TOML file, or CURVE-TASK. Curves: qv, dqdv, dvdq (each also with charge- in front), eis, drt, "
            "charge-relaxation, discharge-relaxation. Tasks: soh, life.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the definition and its report.")],
    method: Annotated[
        MethodChoice, typer.Option(help="best chooses by cross-validation; paper follows the paper's four steps.")
    ] = MethodChoice.BEST,
) -> None:
    """Learn a definition from recorded cells, and report how good it is.

    Example: rigwatch select my-cells --recipe qv-life --out definitions/life
    """
    from rich.console import Console
    from rich.text import Text

    import selection_offline
    from selection_offline.selector import REPORT_FILE

    settings = settings_of(context)
    with Console(stderr=True).status("Opening the dataset") as status:
        selection = selection_offline.select(
            dataset,
            recipe,
            out,
            "paper" if method is MethodChoice.PAPER else "best",
            files=settings.files,
            segmentation=settings.segmentation,
            soh_basis=settings.processing.soh_basis,
            progress=lambda step: status.update(Text(step)),
        )
    assert selection.findings is not None
    _summarise(selection.findings)
    say(f"Wrote the definition and {out / REPORT_FILE}")


def _summarise(findings: "Findings") -> None:
    definition, chosen, unit = findings.learnt.definition, findings.learnt.chosen, findings.unit
    for note in findings.notes:
        say(note)
    say(f"{definition.id}: {definition.points_text}, r = {chosen.pairing.best_r:.3f}; {chosen.learner.name}")
    for split, score in findings.scores.items():
        say(f"  {split}: MAE {unit.text(score.mae)}, MAPE {score.mape:.1%}, RMSE {unit.text(score.rmse)}")
    if set_aside := sum(len(cell.set_aside) for cell in findings.cells):
        say(f"Curves set aside: {set_aside}. The report gives the reasons.")
    for warning in findings.warnings:
        say(f"Warning: {warning}")
