"""The files view."""

from typing import Final

from msgspec import Struct

from connectors.store.queries.sources import Files, files
from dashboards.page.snapshot import Snapshot

FILES_ON_A_PAGE: Final = 200


class FilesView(Struct, frozen=True):
    files: Files
    page_size: int
    cell_ids: list[str]
    """Those of the files' cells that have a view of their own."""


def files_view(snapshot: Snapshot, state: str, search: str, page: int) -> FilesView:
    offset, unfollowed = page * FILES_ON_A_PAGE, snapshot.unfollowed_folders
    found = files(snapshot.connection, FILES_ON_A_PAGE, offset, state=state, search=search, unfollowed=unfollowed)
    cell_ids = {status.cell_id for status in snapshot.cells} & {report.cell_id for report in found.reports}
    return FilesView(found, FILES_ON_A_PAGE, sorted(cell_ids))
