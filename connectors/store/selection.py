"""Which cells are meant. The page, its downloads, the report, `export` and limited tokens all choose cells here."""

import sqlite3
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Final, Literal, Self

from msgspec import Struct
from msgspec.structs import replace

from btpf.errors import RigwatchError, suggest
from btpf.labels import label_names, label_of, searchable_text
from btpf.results import CellStatus
from connectors.store.edits import present_name
from connectors.store.queries.cells import statuses
from connectors.store.schema import RESULT_TABLES

NAMED_LABELS: Final = ("project", "owner", "rig", "chemistry")
"""These have a parameter and an option of their own. Any other label is given as `label=NAME=VALUE`."""
PARAMETERS: Final = (*NAMED_LABELS, "label", "group", "by", "status", "search", "cell")
Progress = Literal["", "running", "finished"]


class SelectionError(RigwatchError):
    """A selection that cannot be understood, or that names what the store does not have."""


class Selection(Struct, frozen=True, kw_only=True):
    """A cell must meet every part that is not empty. Several values of one part are alternatives."""

    cells: tuple[str, ...] = ()
    """Ids, or patterns with `*` and `?`."""
    labels: tuple[tuple[str, str], ...] = ()
    """Names, such as project or rig, each with a value."""
    groups: tuple[str, ...] = ()
    by: str = ""
    """The label that `groups` are values of. Left empty, the first label that has one of them."""
    status: Progress = ""
    search: str = ""

    @classmethod
    def parse(cls, given: Mapping[str, Iterable[str]]) -> Self:
        """From the values of PARAMETERS, as an address or the command line has them. Other names are ignored."""
        values = {name: tuple(filter(None, map(str.strip, given.get(name, ())))) for name in PARAMETERS}
        named = ((name, value) for name in NAMED_LABELS for value in values[name])
        progress = {word.lower() for word in values["status"]}
        if wrong := progress - {"running", "finished"}:
            raise SelectionError(f"a cell's status is running or finished, not {wrong.pop()!r}")
        return cls(
            cells=values["cell"],
            labels=(*named, *map(_label, values["label"])),
            groups=values["group"],
            by="".join(values["by"][-1:]),
            status="running" if progress == {"running"} else "finished" if progress == {"finished"} else "",
            search="".join(values["search"][-1:]),
        )

    @property
    def is_everything(self) -> bool:
        return replace(self, by="") == Selection()

    def describe(self) -> str:
        """The selection in words, for the head of a report."""
        parts = {"cell": self.cells, **self._wanted_labels(), self.by or "group": self.groups}
        words = [f"{name} {' or '.join(values)}" for name, values in parts.items() if values]
        words += [f"{self.status} cells"] * bool(self.status) + [f"matching “{self.search}”"] * bool(self.search)
        return ", ".join(words) or "all cells"

    def resolved(self, cells: Sequence[CellStatus]) -> Self:
        """With `by` filled in, if there are groups and it was left empty."""
        if self.by or not self.groups:
            return self
        fitting = (name for name in label_names(cells) if any(label_of(one, name) in self.groups for one in cells))
        return replace(self, by=next(fitting, "group"))

    def among(self, cells: Sequence[CellStatus]) -> list[CellStatus]:
        """Those of the cells that are selected, in the same order."""
        wanted = list(self._wanted_labels().items())
        wanted += [(self.resolved(cells).by, self.groups)] if self.groups else []
        named = set[str]().union(*(_named(pattern, cells) for pattern in self.cells))
        search = self.search.casefold()
        return [
            one
            for one in cells
            if (not self.cells or one.cell_id in named)
            and all(label_of(one, name) in values for name, values in wanted)
            and self.status in ("", "finished" if one.activity == "ended" else "running")
            and (not search or search in searchable_text(one).casefold())
        ]

    def check(self, cells: Sequence[CellStatus]) -> None:
        """Raise SelectionError if a name or a value fits none of the cells, since it is then a slip of the pen."""
        for pattern in self.cells:
            if not _named(pattern, cells):
                raise SelectionError(f"the store has no cell {pattern!r}: {_hint(pattern, _named('*', cells))}")
        by = self.resolved(cells).by
        for name, values in (*self._wanted_labels().items(), *([(by, self.groups)] if by else [])):
            if not (known := {label_of(one, name) for one in cells} - {""}):
                raise SelectionError(f"the cells have no label {name!r}: {suggest(name, label_names(cells))}")
            for value in sorted(set(values) - known):
                raise SelectionError(f"no cell has the {name} {value!r}: {_hint(value, known)}")

    def _wanted_labels(self) -> dict[str, tuple[str, ...]]:
        return {name: tuple(value for own, value in self.labels if own == name) for name, _ in self.labels}


EVERY_CELL: Final = Selection()


def select_cells(connection: sqlite3.Connection, selection: Selection) -> list[CellStatus]:
    """Check the selection, narrow the connection to it, and give its cells."""
    selection = with_present_names(connection, selection, every := statuses(connection))
    selection.check(every)
    chosen = selection.among(every)
    if not selection.is_everything:
        narrow(connection, [one.cell_id for one in chosen])
    return chosen


def with_present_names(connection: sqlite3.Connection, selection: Selection, cells: Sequence[CellStatus]) -> Selection:
    """The selection with each former name of one of these cells replaced, so that old links and scripts still work."""
    ids = {one.cell_id for one in cells}
    if not (unknown := set(selection.cells) - ids - {""}):
        return selection
    present = {name: now for name in unknown if (now := present_name(connection, name)) is not None and now in ids}
    return replace(selection, cells=tuple(present.get(name, name) for name in selection.cells))


def narrow(connection: sqlite3.Connection, cell_ids: Collection[str], with_strays: bool = False) -> None:
    """From now on, each table of results shows this connection the rows of these cells alone.

    Temporary views take the tables' names, so no query can forget the selection. A query that must see every cell,
    such as one for a forecast's reference cells, names `main.cycles`. Strays are the rows of no cell: refused files,
    and alerts about rigwatch itself.
    """
    (was_read_only,) = connection.execute("PRAGMA query_only").fetchone()
    connection.execute("PRAGMA query_only = OFF")  # it also forbids temporary tables
    try:
        connection.execute("CREATE TEMP TABLE chosen_cells (cell_id TEXT PRIMARY KEY) WITHOUT ROWID")
        connection.executemany("INSERT OR IGNORE INTO chosen_cells VALUES (?)", ((one,) for one in cell_ids))
        for name, condition in _conditions(with_strays).items():
            connection.execute(f"CREATE TEMP VIEW {name} AS SELECT * FROM main.{name} WHERE {condition}")
    finally:
        connection.execute(f"PRAGMA query_only = {was_read_only}")


def _conditions(with_strays: bool) -> dict[str, str]:
    chosen = "cell_id IN chosen_cells"
    conditions = {table.name: chosen for kind, table in RESULT_TABLES.items() if "cell_id" in kind.__struct_fields__}
    if with_strays:
        or_stray = f"{chosen} OR cell_id NOT IN (SELECT cell_id FROM main.statuses)"
        return conditions | dict.fromkeys(("files", "dead_letters", "alerts"), or_stray)
    conditions["definitions"] = """EXISTS (
        SELECT 1 FROM statuses WHERE definitions.rig IN ('', statuses.rig)
        AND lower(definitions.chemistry) IN ('', lower(statuses.chemistry)))"""
    return conditions


def _label(text: str) -> tuple[str, str]:
    name, _, value = map(str.strip, text.partition("="))
    if not name or not value:
        raise SelectionError(f"a label is chosen as NAME=VALUE, such as batch=B2, and not as {text!r}")
    return name, value


def _named(pattern: str, cells: Sequence[CellStatus]) -> set[str]:
    """An id that looks like a pattern names its own cell alone."""
    ids = {one.cell_id for one in cells}
    return {pattern} if pattern in ids else {cell_id for cell_id in ids if fnmatchcase(cell_id, pattern)}


def _hint(name: str, known: Collection[str]) -> str:
    return suggest(name, known) if known else "it is empty"
