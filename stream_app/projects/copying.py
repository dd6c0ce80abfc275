"""Copies cells from one store to another: their results, state, archive and edits, and the definitions of those."""

import shutil
import sqlite3
from collections.abc import Collection, Sequence
from typing import Final

from msgspec.structs import replace

from btpf.edit_log import BoundEdit, Test
from btpf.errors import RigwatchError
from btpf.packing import pack, unpack
from btpf.registration import registration_text
from connectors.archive.pieces import ArchiveError, Pieces, piece_name
from connectors.archive.sources import Source, SourceTable
from connectors.store.cell_rows import CELL_TABLES, insert_rows
from connectors.store.connection import path_of
from connectors.store.facts import fact, set_fact
from connectors.store.identities import Identities
from connectors.store.studies import copy_electrodes
from stream_app.history.cell_record import CellRecord, Fingerprint, read_record
from stream_app.history.records import SenderRecord

_CHUNK: Final = "source, start, stop, samples, layout, bytes, piece, body"


def copy_cells(origin: sqlite3.Connection, target: sqlite3.Connection, names: Sequence[str]) -> None:
    """Call it inside a transaction of each. The rows that refer to each other get numbers that the target has free."""
    _Copy(origin, target).run(names)
    copy_electrodes(origin, target, names)


class _Copy:
    def __init__(self, origin: sqlite3.Connection, target: sqlite3.Connection) -> None:
        self._origin, self._target = origin, target
        self._theirs, self._ours = Identities(origin), Identities(target)
        self._pieces = Pieces(path_of(origin)), Pieces(path_of(target))
        self._source_shift, self._event_shift = (
            _last_id(target, name) for name in ("archive_sources", "archive_events")
        )

    def run(self, names: Sequence[str]) -> None:
        records = [record for name in names if (record := read_record(self._origin, name)) and record.key]
        if lacking := sorted(set(names) - {record.cell_id for record in records}):
            raise RigwatchError(
                f"the store has no history of {lacking[0]!r}. Let `rigwatch watch` or the sink run first"
            )
        tests = [test for record in records for test in self._theirs.of_cell(record.key)]
        places = self._copy_tests(tests)
        sources = [one for name in names for one in SourceTable(self._origin).of_cell(name)]
        for source in sources:
            self._copy_source(source, *places[source.sent_id, source.test])
        self._copy_edits({test.key for test in tests}, {key for one in sources for key in (one.id, *one.replaced)})
        for test in tests:
            self._ours.place(test.key)
        for record in records:
            if (name := self._ours.placed(record.key)[1]) != record.cell_id:
                raise RigwatchError(f"the edits of {record.cell_id!r} are damaged: they give it the name {name!r}")
            self._copy_rows(record)
        # The ids of replaced sources must stay unused too, since edits refer to them.
        last = self._source_shift + _last_id(self._origin, "archive_sources")
        self._target.execute("UPDATE sqlite_sequence SET seq = ? WHERE name = 'archive_sources'", (last,))

    def _copy_tests(self, tests: Sequence[Test]) -> dict[tuple[str, int], tuple[str, int]]:
        """A test whose id has others that stay behind goes under its own name. Gives the new id and number of each."""
        places, keys = dict[tuple[str, int], tuple[str, int]](), {test.key for test in tests}
        for sent_id in dict.fromkeys(test.sent_id for test in tests):
            row = self._origin.execute("SELECT body FROM senders WHERE sent_id = ?", (sent_id,)).fetchone()
            sender, own = (
                unpack(row[0], SenderRecord) if row else SenderRecord(sent_id),
                self._theirs.of_sender(sent_id),
            )
            if is_whole := all(test.key in keys for test in own):
                before = (self._source(sender.before[0]), *sender.before[1:])
                self._add_sender(replace(sender, latest_source=self._source(sender.latest_source), before=before))
            for test in (test for test in own if test.key in keys):
                if not is_whole and (sent_id, test.number) not in places:
                    self._add_sender(
                        SenderRecord(test.name, inherited=registration_text(sender.registration(test.number)))
                    )
                place = places.setdefault(
                    (sent_id, test.number), (sent_id, test.number) if is_whole else (test.name, 1)
                )
                if self._ours.test(test.key):
                    raise RigwatchError(f"the store has the cell {test.name!r} already, perhaps by another name")
                self._ours.put(test._replace(sent_id=place[0], number=place[1]))
        return places

    def _add_sender(self, sender: SenderRecord) -> None:
        if self._ours.of_sender(sender.sent_id):
            raise RigwatchError(f"the store has other data that was sent as {sender.sent_id!r}. Use another store")
        self._target.execute("INSERT OR REPLACE INTO senders VALUES (?, ?)", (sender.sent_id, pack(sender)))

    def _copy_source(self, source: Source, sent_id: str, number: int) -> None:
        new = replace(source, id=self._source(source.id), sent_id=sent_id, test=number, passed={})
        new.replaced = tuple(map(self._source, source.replaced))
        row = new.id, sent_id, new.name, new.cell_id, pack(new)
        self._target.execute("INSERT INTO archive_sources VALUES (?, ?, ?, ?, ?)", row)
        chunks = self._origin.execute(f"SELECT {_CHUNK} FROM archive_chunks WHERE source = ?", (source.id,))
        for _, start, stop, samples, layout, size, piece, body in chunks:
            name = piece and piece_name(sent_id, new.id, int(start), int(stop), int(layout))
            if name:
                self._copy_piece(piece, name)
            chunk = new.id, start, stop, samples, layout, size, name, body
            self._target.execute("INSERT INTO archive_chunks VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", chunk)
        shifts = dict.fromkeys(("source", "home", "anchor"), self._source_shift) | {"id": self._event_shift}
        self._copy_table("archive_events", "home", source.id, shifts)

    def _copy_piece(self, piece: str, name: str) -> None:
        origin, target = self._pieces
        if not (path := origin.folder / piece).resolve().is_relative_to(origin.folder.resolve()) or not path.is_file():
            raise ArchiveError(f"the archive's file {piece} is missing")
        target.mark(name)
        (target.folder / name).parent.mkdir(exist_ok=True)
        shutil.copyfile(path, target.folder / name)

    def _copy_edits(self, keys: Collection[str], source_ids: Collection[int]) -> None:
        """Those of these cells, and the exclusions and notes that were made on their data in another."""
        copied: set[str] = set()
        for edit, binding in self._theirs.log.entries.values():
            marks = tuple(
                one._replace(source=self._source(one.source)) for one in binding.marks if one.source in source_ids
            )
            is_own = binding.key in keys and (not edit.cycles or not binding.marks)
            if edit.undoes in copied if edit.undoes else is_own or marks:
                if binding.to_key and binding.to_key not in keys:
                    continue  # a merge with another project's cell, which was undone
                copied.add(edit.edit_id)
                self._ours.write_edit(BoundEdit(edit, replace(binding, marks=marks)))

    def _copy_rows(self, record: CellRecord) -> None:
        name = record.cell_id
        if self._target.execute("SELECT 1 FROM statuses WHERE cell_id = ?", (name,)).fetchone():
            raise RigwatchError(f"the store has a cell {name!r} already. Rename that one first")
        for table in CELL_TABLES:
            shifts = {"bookmarks": {"source": self._source_shift}, "curve_events": {"event": self._event_shift}}
            self._copy_table(table, "cell_id", name, shifts.get(table, {}))
        record.wanted, record.made = self._fingerprint(record.wanted), self._fingerprint(record.made)
        record.latest_source, record.feeder = self._source(record.latest_source), ""
        record.latest_measured = {
            kind: (at_s, self._source(key)) for kind, (at_s, key) in record.latest_measured.items()
        }
        row = (
            name,
            record.generation,
            "; ".join(record.reasons),
            record.can_be_rebuilt,
            record.registration,
            pack(record),
        )
        self._target.execute("INSERT OR REPLACE INTO cells VALUES (?, ?, ?, ?, ?, ?)", row)
        if text := fact(self._origin, key := f"settings {record.settings}"):
            set_fact(self._target, key, text)

    def _copy_table(self, table: str, by: str, value: object, shifts: dict[str, int]) -> None:
        columns = [row[1] for row in self._target.execute(f"PRAGMA table_info({table})")]
        chosen = (f"{column} + {shifts[column]}" if column in shifts else column for column in columns)
        rows = self._origin.execute(f"SELECT {', '.join(chosen)} FROM {table} WHERE {by} = ?", (value,))
        insert_rows(self._target, table, columns, rows)

    def _fingerprint(self, one: Fingerprint) -> Fingerprint:
        pieces = tuple(piece._replace(source=self._source(piece.source)) for piece in one.pieces)
        return replace(one, pieces=pieces, measured=tuple(map(self._source, one.measured)))

    def _source(self, source_id: int) -> int:
        return source_id and source_id + self._source_shift


def _last_id(connection: sqlite3.Connection, table: str) -> int:
    row = connection.execute("SELECT seq FROM sqlite_sequence WHERE name = ?", (table,)).fetchone()
    return int(row[0]) if row else 0


def copy_definitions(origin: sqlite3.Connection, target: sqlite3.Connection, in_use: bool) -> None:
    """Keep the definitions that the target's cells have predictions of or are due. If `in_use`, those apply there."""
    cells = (unpack(body, CellRecord) for (body,) in target.execute("SELECT body FROM cells").fetchall())
    wanted = {key for cell in cells for key in cell.wanted.definitions}
    wanted |= {key for (key,) in target.execute("SELECT DISTINCT definition FROM predictions")}
    for row in origin.execute("SELECT * FROM kept_definitions"):
        if row[0] in wanted:
            target.execute("INSERT OR IGNORE INTO kept_definitions VALUES (?, ?, ?, ?, ?)", row)
    if in_use:
        bodies = {body for (body,) in target.execute("SELECT body FROM kept_definitions")}
        published = origin.execute("SELECT * FROM published ORDER BY rowid")
        target.executemany(
            "INSERT INTO published VALUES (?, ?, ?, ?, ?)", [row for row in published if row[3] in bodies]
        )
        columns = [row[1] for row in target.execute("PRAGMA table_info(definitions)")]
        rows = origin.execute(f"SELECT {', '.join(columns)} FROM definitions")
        insert_rows(target, "definitions", columns, [row for row in rows if row[columns.index("definition")] in wanted])
        for key in ("definitions_version", "end_of_life"):
            if value := fact(origin, key):
                set_fact(target, key, value)
