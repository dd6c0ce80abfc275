"""Which files of a folder are data, and what a file's path and the cell list say about its cell."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Final

from btpf.events import Registration
from connectors.files.cell_list import ListedCell, cell_list_in, read_cell_list
from connectors.files.errors import FileError, printable, quoted
from connectors.files.settings import FileSettings, compile_name_pattern
from connectors.files.values.dates import DATE_ORDERS, parse_date

_NEVER_DATA: Final = re.compile(
    r"^[.~]|^(thumbs\.db|desktop\.ini|cells\.csv|cells\.xlsx)$|_metadata\.csv$|[.-](wal|shm|journal|outbox)$"
    r"|\.(tmp|temp|part|partial|filepart|crdownload|download|opdownload|!ut|!qb|!sync|swp|bak|lock"  # a copy under way
    r"|md|toml|json|xml|html|pdf|png|jpe?g|docx?|py|mps|mpl|mgr|sdu|sdx|pln"
    r"|db|sqlite3?|positions|ldb|laccdb)$|\.(db|sqlite3?)-archive$",
    re.IGNORECASE,
)
_PART_OR_COPY: Final = re.compile(
    r"([ _-]+(copy( ?\(?\d+\)?)?|(part|wb)[ _-]?\d+)|\.bdf)+$|_\d\d_[A-Z]{2,6}(?=_C[A-Z\d]\d+$)", re.IGNORECASE
)
_DATE: Final = re.compile(
    r"(?P<day>\d\d?[_.-]\d\d?[_.-]\d\d(\d\d)?|\d{4}[_.-]?\d\d[_.-]?\d\d)"
    r"([ _T-]([01]?\d|2[0-3])[_.-]?[0-5]\d([_.-]?[0-5]\d)?)?",
    re.IGNORECASE,
)
_START_SLACK_S: Final = 3600.0  # people round the start that they type


@dataclass(frozen=True)
class Identity:
    """What a file's name and the cell list say."""

    registration: Registration
    is_stated: bool = True
    """The cell is named by the user, and not merely after the file."""
    cycle: int | None = None
    rpt: int | None = None
    is_by_channel: bool = False
    """Nothing but its channel ties the file to the cell."""
    is_claimed: bool = False
    """The file fits the cell's `files` in the cell list."""

    @property
    def cell_id(self) -> str:
        return self.registration.cell_id


def says_more_than_its_id(registration: Registration) -> bool:
    return bool(registration.model_dump(exclude={"cell_id"}, exclude_defaults=True))


def may_be_data(name: str, settings: FileSettings) -> bool:
    """Whether a file or folder of this name is looked into."""
    return not _NEVER_DATA.search(name) and not any(fnmatch(name, pattern) for pattern in settings.ignore)


def by_stem(name: str) -> tuple[str, str]:
    """An order in which a name comes before those that add to it."""
    return name.rpartition(".")[0] or name, name


def data_files(folder: Path, settings: FileSettings) -> Iterator[Path]:
    """The files under a folder that may be a cycler's."""

    def refuse(error: OSError) -> None:
        raise FileError(
            f"cannot read the folder {printable(error.filename)}: {error.strerror}. "
            "Allow this user to read it, or name it in files.ignore"
        )

    cell_list = settings.cell_list and settings.cell_list.absolute()
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if may_be_data(name, settings))
        paths = (Path(parent, name) for name in sorted(names, key=by_stem) if may_be_data(name, settings))
        yield from (path for path in paths if path.absolute() != cell_list and path.is_file())


def _is_date(text: str) -> bool:
    """Whether digits are a day of the calendar, perhaps with a time of day. A serial number rarely is."""
    if not (found := _DATE.fullmatch(text)):
        return False
    day = re.sub(r"[_.]", "-", found["day"])
    spellings = [day.replace("-", "")] if re.match(r"\d{4}", day) else [day, f"20{day}"]
    return any(parse_date(spelling, order) for spelling in spellings for order in DATE_ORDERS)


def plain_name(path: Path) -> str:
    """The file's name without its extension, and without words for a part or a copy."""
    name = path.name if path.suffix[1:].isdigit() else path.stem  # Maccor's extension is the channel
    return _PART_OR_COPY.sub("", name) or name


def _own_name(path: Path, test_name: str) -> str:
    """The file's name without whatever tells the files of one test apart."""
    name, folder = plain_name(path), path.absolute().parent.name
    if (copy := re.fullmatch(r"(.+?) ?\(\d+\)", name)) and os.path.exists(path.with_stem(copy[1])):  # noqa: PTH110
        return copy[1]
    if folder and (
        re.fullmatch(r"part[ _-]?\d+", name, re.IGNORECASE)
        or _is_date(re.sub(r"^(data|export|log)[ _-]?", "", name, flags=re.IGNORECASE))
    ):
        return folder
    for test in filter(None, (folder, test_name)):
        if name.startswith(test) and (rest := name[len(test) :])[:1] in " _-" and _is_date(rest.lstrip(" _-")):
            return test
    return name


def beginnings(name: str) -> list[str]:
    """The name and each of its beginnings that a separator ends, the longest first."""
    return [name[: found.start()] for found in re.finditer(r"[._ -]|$", name)][::-1]


def as_name(text: str) -> str:
    return printable(text)[-200:]


def _listed_cells(settings: FileSettings, folders: Sequence[Path]) -> list[ListedCell]:
    beside = [path for folder in dict.fromkeys(folders) if (path := cell_list_in(folder)).is_file()]
    lists = [settings.cell_list] if settings.cell_list else beside
    cells = (cell for path in lists for cell in read_cell_list(path, settings.date_order, settings.timezone))
    return list({cell.cell_id: cell for cell in cells}.values())


class Namer:
    """Gives each file its cell: by the name pattern, else by the cell list, else after the file."""

    def __init__(
        self, settings: FileSettings, folders: Sequence[Path], listed: Sequence[tuple[Registration, str]] | None = None
    ) -> None:
        """`listed` stands in for the cell list: each cell with its `files`."""
        self._pattern = compile_name_pattern(settings.name_pattern) if settings.name_pattern else None
        rows = _listed_cells(settings, folders) if listed is None else []
        self.listed = [(row.registration, row.columns.get("files", "")) for row in rows] if listed is None else listed
        self.doubt = next((row.doubt for row in rows if row.doubt), "")
        """Why the cell list may have been cut off."""
        self._listed = {cell.cell_id: cell for cell, _ in self.listed}
        self._claims: list[tuple[str, str, str]] = []
        self._by_channel: dict[str, list[Registration]] = {}
        for cell, files in self.listed:
            if pattern := files.replace("\\", "/"):
                # Looking for the longest plain piece is far quicker than matching, with thousands of cells.
                piece = max(re.split(r"\[.*\]|[*?]", os.path.normcase(pattern)), key=len)
                self._claims.append((piece, f"*/{pattern}", cell.cell_id))
            if cell.channel:
                self._by_channel.setdefault(cell.channel.lstrip("0"), []).append(cell)

    def is_listed(self, cell_id: str) -> bool:
        return cell_id in self._listed

    def is_beyond_doubt(self, path: Path, cell_id: str) -> bool:
        """Whether more ties a file to the cell that `identify` gave it than how its name begins."""
        found = self._pattern.search(path.absolute().as_posix()) if self._pattern else None
        by_name_pattern = found is not None and not {"cell", "channel"}.isdisjoint(found.groupdict())
        return by_name_pattern or cell_id in (*self._claimants(path), _own_name(path, cell_id))

    def identify(
        self, path: Path, test_name: str, cell_id: str | None = None, start_unix_time_s: float | None = None
    ) -> Identity:
        """With `cell_id`, the file is that cell's. The start chooses among cells that had one channel in turn."""
        found = self._pattern.search(path.absolute().as_posix()) if self._pattern else None
        fields = {name: as_name(value) for name, value in found.groupdict().items()} if found else {}
        claimants = self._claimants(path)
        stated, on_channel = cell_id or fields.get("cell"), None
        if not stated and "channel" in fields:
            stated = on_channel = self._on_channel(fields.get("rig"), fields["channel"], start_unix_time_s)
        stated = stated or self._listed_id(path, claimants, start_unix_time_s)
        cell_id = as_name(stated or _own_name(path, test_name))
        listed = self._listed.get(cell_id)
        known: dict[str, object] = {name: fields[name] for name in ("rig", "channel", "chemistry") if name in fields}
        known |= listed.model_dump(exclude_none=True) if listed else {"cell_id": cell_id}
        cycle, rpt = (int(fields[name]) if name in fields else None for name in ("cycle", "rpt"))
        is_by_channel = bool(on_channel) and cell_id not in (path.absolute().parent.name, *beginnings(path.name))
        return Identity(
            Registration.model_validate(known), bool(stated), cycle, rpt, is_by_channel, cell_id in claimants
        )

    def _claimants(self, path: Path) -> list[str]:
        whole = os.path.normcase(path.absolute().as_posix()) if self._claims else ""
        return [cell_id for piece, pattern, cell_id in self._claims if piece in whole and fnmatch(whole, pattern)]

    def _listed_id(self, path: Path, claimants: list[str], start_s: float | None) -> str | None:
        if claimants:
            if cell_id := _running_at([self._listed[claimant] for claimant in claimants], start_s):
                return cell_id
            raise FileError(
                f"{printable(path)} fits the `files` of both {' and '.join(map(quoted, claimants[:2]))} in the cell "
                "list; make them differ, or give each cell its start_datetime"
            )
        candidates = (path.stem, path.absolute().parent.name, *beginnings(path.name))
        return next((candidate for candidate in candidates if candidate in self._listed), None)

    def _on_channel(self, rig: str | None, channel: str, start_s: float | None) -> str | None:
        cells = self._by_channel.get(channel.lstrip("0"), [])
        return _running_at([cell for cell in cells if rig is None or cell.rig in (None, rig)], start_s)


def _running_at(cells: list[Registration], start_s: float | None) -> str | None:
    """The only cell, or the one that was started last before a file began. None if that leaves a doubt."""
    if len(cells) > 1 and start_s is not None:
        starts_s = [cell.start_unix_time_s or -math.inf for cell in cells]
        latest_s = max((it for it in starts_s if it <= start_s + _START_SLACK_S), default=min(starts_s))
        cells = [cell for cell, it in zip(cells, starts_s, strict=True) if it == latest_s]
    return cells[0].cell_id if len(cells) == 1 else None
