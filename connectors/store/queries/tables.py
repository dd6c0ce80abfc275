"""A store's results as Arrow tables, with the columns of the CSV exports."""

import sqlite3
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Final

import pyarrow as pa

from connectors.store.export import WORKED_OUT, columns_of, table_rows
from connectors.store.queries.cells import statuses

_BATCH_ROWS: Final = 20_000
_TYPES: Final = {"flag": pa.bool_(), "integer": pa.int64(), "real": pa.float64(), "text": pa.string()}


def result_schema(table: str) -> pa.Schema:
    return pa.schema([(name, _TYPES[form]) for name, form in columns_of(table).items()])


def result_table(connection: sqlite3.Connection, table: str, cell_ids: Sequence[str] | None) -> pa.Table:
    """Any table that `export` has, of these cells or of all that the connection shows."""
    schema, batches = result_schema(table), []
    rows = _rows(connection, table, cell_ids)
    while some := list(islice(rows, _BATCH_ROWS)):
        columns = zip(schema, zip(*some, strict=True), strict=True)
        batches.append(pa.record_batch([pa.array(column).cast(field.type) for field, column in columns], schema=schema))
    return pa.Table.from_batches(batches, schema)


def _rows(connection: sqlite3.Connection, table: str, cell_ids: Sequence[str] | None) -> Iterator[Sequence[object]]:
    if cell_ids is None:
        return table_rows(connection, table)
    if table in WORKED_OUT:
        wanted = set(cell_ids)
        return (row for row in table_rows(connection, table) if row[0] in wanted)
    return chain.from_iterable(table_rows(connection, table, cell_id) for cell_id in cell_ids)


def cell_table(connection: sqlite3.Connection, cell_ids: Sequence[str] | None) -> pa.Table:
    """One row for each cell as it stands, with its life forecast and a column for each label and covariate."""
    table = result_table(connection, "statuses", cell_ids)
    by_id = {status.cell_id: status for status in statuses(connection)}
    cells = [by_id[cell_id] for cell_id in table["cell_id"].to_pylist()]
    for name, field, kind in (
        ("life", "value", pa.float64()),
        ("life_lower", "lower", pa.float64()),
        ("life_upper", "upper", pa.float64()),
        ("life_target", "target", pa.string()),
    ):
        table = table.append_column(name, pa.array([getattr(cell.life, field, None) for cell in cells], kind))
    for field, kind in ("labels", pa.string()), ("covariates", pa.float64()):
        mappings = [getattr(cell, field) for cell in cells]
        for label in sorted({label for mapping in mappings for label in mapping}):
            name = label
            while name in table.column_names:
                name = f"label_{name}"
            table = table.append_column(name, pa.array([mapping.get(label) for mapping in mappings], kind))
    return table
