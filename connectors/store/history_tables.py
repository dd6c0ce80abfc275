"""The store's version, and its tables that hold no results: the archive, the edit log and the cells' states."""

from typing import Final

STORE_VERSION: Final = 3

HISTORY_OBJECTS: Final = {
    "cell_states": "CREATE TABLE cell_states (cell_id TEXT PRIMARY KEY, state BLOB NOT NULL)",
    # `given` marks those of --definition, which the next that are given that way replace.
    "published": "CREATE TABLE published (recipe TEXT, rig TEXT, chemistry TEXT, body BLOB NOT NULL, given INTEGER)",
    "kept_definitions": """CREATE TABLE kept_definitions (
        definition TEXT, rig TEXT, chemistry TEXT, body BLOB NOT NULL, kept_s REAL,
        PRIMARY KEY (definition, rig, chemistry))""",
    "cell_state_changes": "CREATE TABLE cell_state_changes (cell_id TEXT PRIMARY KEY, delta BLOB NOT NULL)",
    "facts": "CREATE TABLE facts (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "receipts": "CREATE TABLE receipts (run TEXT PRIMARY KEY, commits INTEGER NOT NULL) WITHOUT ROWID",
    "journal": "CREATE TABLE journal (id INTEGER PRIMARY KEY, run TEXT NOT NULL, time_s REAL NOT NULL, body BLOB)",
    "cells": """CREATE TABLE cells (
        cell_id TEXT PRIMARY KEY, generation INTEGER, stale TEXT, whole INTEGER, registration TEXT, body BLOB)""",
    "stale_cells": "CREATE INDEX stale_cells ON cells (cell_id) WHERE stale != ''",
    "senders": "CREATE TABLE senders (sent_id TEXT PRIMARY KEY, body BLOB NOT NULL)",
    "edits": "CREATE TABLE edits (edit_id TEXT PRIMARY KEY, cell_id TEXT NOT NULL, body TEXT NOT NULL)",
    "edit_bindings": "CREATE TABLE edit_bindings (edit_id TEXT PRIMARY KEY, body BLOB NOT NULL)",
    # `root` and `cell_id` are the permanent id and the name of the cell that a test belongs to after all edits.
    "tests": """CREATE TABLE tests (
        key TEXT PRIMARY KEY, sent_id TEXT NOT NULL, number INTEGER NOT NULL, name TEXT NOT NULL, part_of TEXT,
        joins TEXT, joins_by TEXT, root TEXT, cell_id TEXT)""",
    "tests_by_sender": "CREATE INDEX tests_by_sender ON tests (sent_id, number)",
    "tests_by_name": "CREATE INDEX tests_by_name ON tests (name)",
    "tests_by_root": "CREATE INDEX tests_by_root ON tests (root)",
    "tests_by_cell": "CREATE INDEX tests_by_cell ON tests (cell_id)",
    "tests_that_join": "CREATE INDEX tests_that_join ON tests (joins) WHERE joins != ''",
    "observations": """CREATE TABLE observations (
        cell_id TEXT, number INTEGER, body BLOB, PRIMARY KEY (cell_id, number))""",
    # In this table `cell_id` is the cell's permanent id.
    "removed_rows": "CREATE TABLE removed_rows (cell_id TEXT NOT NULL, of_table TEXT NOT NULL, body BLOB NOT NULL)",
    "archive_sources": """CREATE TABLE archive_sources (
        id INTEGER PRIMARY KEY AUTOINCREMENT, sent_id TEXT NOT NULL, name TEXT NOT NULL, cell_id TEXT, body BLOB,
        UNIQUE (sent_id, name))""",
    "archive_sources_by_cell": "CREATE INDEX archive_sources_by_cell ON archive_sources (cell_id)",
    "archive_sources_by_name": "CREATE INDEX archive_sources_by_name ON archive_sources (name)",
    # A chunk's samples are either in `body` or in the Parquet file `piece`.
    "archive_chunks": """CREATE TABLE archive_chunks (
        id INTEGER PRIMARY KEY, source INTEGER NOT NULL, start INTEGER, stop INTEGER, samples INTEGER,
        layout INTEGER, bytes INTEGER, piece TEXT, body BLOB)""",
    "archive_chunks_by_source": "CREATE INDEX archive_chunks_by_source ON archive_chunks (source, stop, start, bytes)",
    "archive_events": """CREATE TABLE archive_events (
        id INTEGER PRIMARY KEY AUTOINCREMENT, source INTEGER NOT NULL, position INTEGER, home INTEGER NOT NULL,
        anchor INTEGER, anchor_position INTEGER, type TEXT, time_s REAL, body BLOB)""",
    "archive_events_by_home": "CREATE INDEX archive_events_by_home ON archive_events (home)",
    "archive_events_by_source": "CREATE INDEX archive_events_by_source ON archive_events (source)",
    "bookmarks": """CREATE TABLE bookmarks (
        cell_id TEXT, number INTEGER, cycle INTEGER, source INTEGER, position INTEGER, body BLOB,
        PRIMARY KEY (cell_id, number))""",
    "curve_events": """CREATE TABLE curve_events (
        cell_id TEXT, cycle INTEGER, kind TEXT, own_time_s REAL, event INTEGER, moment BLOB,
        PRIMARY KEY (cell_id, cycle, kind, own_time_s)) WITHOUT ROWID""",
    "alerts_by_time": "CREATE INDEX alerts_by_time ON alerts (time_s)",
    "notices_by_time": "CREATE INDEX notices_by_time ON notices (time_s)",
}
