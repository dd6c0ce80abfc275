"""The `backup` command."""

from pathlib import Path
from typing import Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import RequiredStoreOption, poll_positions_beside, say

commands = typer.Typer()


@commands.command()
def backup(
    store: RequiredStoreOption,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The copy.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Write over an earlier copy. Only the new part of the archive is copied.")
    ] = False,
) -> None:
    """Copy a store with its archive, its settings and its positions, also while it is in use.

    The copy is a store like any other. To restore it, copy it back with this same command.

    Example: rigwatch backup --store lab.db --out backups/monday.db
    """
    from tempfile import TemporaryDirectory

    from connectors.archive.backup import copy_store
    from connectors.files.watch.positions import copy_positions, default_positions_path
    from connectors.notifications.outbox import copy_outbox

    if out.exists() and not replace:
        raise RigwatchError(f"{out} is already there. Choose another name, or add --replace if it is an earlier backup")
    if out.resolve() == store.resolve():
        raise RigwatchError(f"{out} is the store itself: choose another file for the copy")
    with TemporaryDirectory() as scratch:
        # They are taken first, since positions that are behind their store lose nothing.
        copy_positions(default_positions_path(store, None), positions := Path(scratch, "positions"))
        polled = poll_positions_beside(store)
        copy_store(store, out, {"poll positions": polled.read_text(encoding="utf-8")} if polled.is_file() else {})
        copy_positions(positions, default_positions_path(out, None))
    copy_outbox(Path(f"{store}-outbox"), Path(f"{out}-outbox"))
    say(f"Copied {store} to {out}. Keep it together with everything named {out.name}*.")
