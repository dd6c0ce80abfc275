"""`rigwatch audit`."""

import sys
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import CellOption, say, settings_of

if TYPE_CHECKING:
    from btpf.audit.findings import Finding
    from connectors.files.audit.account import CellAccount
    from rigwatch.settings.tables import Settings

commands = typer.Typer()


@commands.command()
def audit(
    context: typer.Context,
    paths: Annotated[list[Path], typer.Argument(metavar="PATH", help="Datasets, files, or folders of files.")],
    cell: CellOption = None,
) -> None:
    """Check files against themselves, and print one CSV row for each finding.

    There are no rows if all is well. The account of each file's rows, columns and charge goes to standard error. For a
    file that is doubted or refused, so do the settings with which to correct its columns.

    Example: rigwatch audit exports > findings.csv
    """
    from btpf.audit.findings import Finding
    from connectors.text.csv_output import write_csv

    settings = settings_of(context)
    if missing := next((path for path in paths if not path.exists()), None):
        raise RigwatchError(f"there is no file or folder {missing}")
    findings: list[Finding] = []

    def refuse(file: str, why: str) -> None:
        findings.append(Finding(file, "refused", why))

    for account in _accounts(paths, settings, cell, refuse):
        say("\n".join(account.lines()))
        findings.extend(account.findings)
    _offer_settings(findings, settings)
    write_csv(sys.stdout, Finding._fields, findings)
    say(f"The audit has {len(findings)} finding(s)." if findings else "The audit has no findings.")
    if any(finding.check == "refused" for finding in findings):
        raise typer.Exit(1)


def _offer_settings(findings: list["Finding"], settings: "Settings") -> None:
    """Once for each header among the files that are doubted or refused."""
    from connectors.files.audit.head import head_of
    from connectors.files.audit.layouts import settings_to_paste

    offered = set()
    for path in filter(Path.is_file, dict.fromkeys(Path(finding.file) for finding in findings)):
        own = settings.files.for_file(path)
        if (head := head_of(path, own)) and head.header.labels not in offered:
            offered.add(head.header.labels)
            say(f"\n# If the columns of {path.name!a} are misread, correct this and paste it into rigwatch.toml.")
            say(settings_to_paste(path, head.header, own))


def _accounts(
    paths: list[Path], settings: "Settings", cell_id: str | None, refuse: Callable[[str, str], None]
) -> Iterator["CellAccount"]:
    """A file that is refused does not keep the others from being audited."""
    from btpf.audit.ledger import audited
    from btpf.observer import final_cycles
    from connectors.datasets import is_dataset
    from connectors.files.audit.account import CellAccount, audited_cycles
    from connectors.files.audit.head import looks_like_a_log
    from connectors.files.errors import FileError, NoTableError, printable
    from connectors.files.whole_files import cells_in
    from connectors.replay.recordings import recorded_cells

    cycles_of = partial(final_cycles, settings=settings.protocol_settings.segmentation_for)
    datasets = list(filter(is_dataset, paths))
    for events in recorded_cells(datasets, settings.files, cell_id):
        account = CellAccount()
        deque(audited(events(), cycles_of, account.ledger), 0)
        yield account
    files = [path for path in paths if path not in datasets]

    def on_refusal(path: Path, error: FileError) -> None:
        if (
            path in paths
            or not isinstance(error, NoTableError)
            or looks_like_a_log(path, settings.files.for_file(path))
        ):
            refuse(printable(path), str(error))
        else:
            say(f"passed over: {error}")

    for cell in cells_in(files, settings.files, cell_id, on_refusal):
        account = CellAccount()
        try:
            deque(audited_cycles(cell, cycles_of, account), 0)
        except FileError as error:
            names = [printable(cell.given_paths[file]) for file in cell.files]
            refuse(next((name for name in names if name in str(error)), names[0]), str(error))
        else:
            yield account
