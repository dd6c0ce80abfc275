"""The `report` command."""

from pathlib import Path
from typing import Annotated

import typer

from rigwatch import selection_options as choose
from rigwatch.options import RequiredStoreOption, say, settings_of

commands = typer.Typer()


@commands.command()
def report(
    context: typer.Context,
    store: RequiredStoreOption,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The HTML file to write, or a workbook if it ends in .xlsx.")
    ],
    cell: choose.Cells = None,
    by: choose.By = "",
    title: Annotated[str, typer.Option(metavar="TEXT", help="The heading of a report on several cells.")] = "",
    project: choose.Projects = None,
    owner: choose.Owners = None,
    rig: choose.Rigs = None,
    chemistry: choose.Chemistries = None,
    group: choose.Groups = None,
    label: choose.Labels = None,
    status: choose.Status = None,
) -> None:
    """Write one HTML file on a cell or a campaign.

    It opens in any browser with no network, so it can be sent to a colleague.

    Example: rigwatch report --store lab.db --by protocol --out campaign.html
    """
    from btpf.errors import RigwatchError
    from dashboards.page.report import default_title, write_report
    from dashboards.page.snapshot import Scope, snapshot_of
    from dashboards.page.views.compare import Question

    if out.exists() and store.exists() and out.samefile(store):
        raise RigwatchError(f"--out {out} is the store itself: give the report a name of its own")
    selection = choose.selection_of(context)
    with snapshot_of(store, settings_of(context).web.stale_after_s, scope=Scope(selection)) as snapshot:
        snapshot.selection.check(snapshot.visible)
        if out.suffix.lower() == ".xlsx":
            from dashboards.page.report.workbook import write_workbook

            write_workbook(snapshot, out, Question())
        else:
            out.write_text(
                write_report(snapshot, title or default_title(snapshot, store), Question()),
                encoding="utf-8",
                newline="",
            )
    say(f"Wrote {out}")
