"""The tables that leave a store. Each is offered by `export`, as a download on the page, and in the workbook."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Final, NamedTuple, TextIO

from msgspec import Struct

from btpf import results
from btpf.errors import RigwatchError, suggest
from btpf.results.fields import Form, fields_of
from connectors.campaign.decisions import CellDecision, decision_rows
from connectors.campaign.tables import ForecastRow, SummaryRow, forecast_rows, summary_rows
from connectors.store import studies
from connectors.store.cells import label_columns, labels_of
from connectors.store.schema import TABLE_OF
from connectors.text.csv_output import write_csv


class Export(NamedTuple):
    """A table of stored results."""

    kind: type[Struct]
    first_columns: str
    """These keep their places, since scripts rely on them. The result's other fields follow, as they are declared."""
    order: str
    left_out: str = ""
    sheet: str = ""
    """Its name in the workbook, if it is to be there."""

    @property
    def columns(self) -> str:
        placed = {*self.first_columns.split(), *self.left_out.split()}
        others = (field.name for field in fields_of(self.kind) if field.form != "nested" and field.name not in placed)
        return " ".join([self.first_columns, *others])


class WorkedOut(NamedTuple):
    """A table that is worked out from the results when it is asked for."""

    kind: type[Struct]
    """Of its rows. The fields are the columns, and the first is `cell_id`."""
    rows: Callable[[sqlite3.Connection], Iterable[Struct]]
    """The connection shows the selected cells alone."""
    sheet: str = ""


WORKED_OUT: Final[dict[str, WorkedOut]] = {
    "summary": WorkedOut(SummaryRow, summary_rows, sheet="Summary"),
    "forecasts": WorkedOut(ForecastRow, forecast_rows, sheet="Fade ahead"),
    "decisions": WorkedOut(CellDecision, decision_rows, sheet="Decisions"),
    "rates": WorkedOut(studies.RateRow, studies.rate_rows, "Rates"),
    "checkup_rates": WorkedOut(studies.CheckupRateRow, studies.checkup_rate_rows, "Check-up rates"),
    "modes": WorkedOut(studies.ModesRow, studies.modes_rows, "Modes"),
    "dqdv": WorkedOut(studies.DifferentialRow, studies.differential_rows),
}
EXPORTS: Final = {
    "cycles": Export(
        results.Cycle,
        "cell_id cycle start_s end_s charge_capacity_ah discharge_capacity_ah complete"
        " capacity_ah soh coulombic_efficiency rpt cycler_cycle has_gap note time_s",
        "cycle",
        sheet="Cycles",
    ),
    "predictions": Export(
        results.Prediction,
        "cell_id cycle target value lower upper soh in_range definition"
        " basis soh_lower soh_upper feature remaining end_time_s time_s",
        "cycle, target, definition",
        sheet="Predictions",
    ),
    "alerts": Export(
        results.Alert,
        "cell_id cycle rule severity state value message time_s",
        "time_s, number",
        "number rig channel chemistry notify owner",
        sheet="Alerts",
    ),
    "checkups": Export(results.Checkup, studies.CHECKUP_COLUMNS, "checkup", "withdrawn", sheet="Check-ups"),
    "pulses": Export(results.Pulse, studies.PULSE_COLUMNS, "start_s", sheet="Pulses"),
    "readings": Export(results.Reading, "cell_id time_s cycle activity voltage_v current_a temperature_c", "time_s"),
    "notices": Export(results.Notice, "cell_id cycle kind missing message time_s", "time_s", sheet="Notices"),
    "statuses": Export(
        results.CellStatus,
        "cell_id rig channel chemistry activity cycle soh soh_measured soh_estimated no_prediction gaps time_s",
        "time_s",
    ),
}


def as_text(text: str) -> str:
    """With an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def table_names() -> list[str]:
    return [*EXPORTS, *WORKED_OUT]


def sheet_names() -> dict[str, str]:
    """The tables that have a sheet in the workbook, each with the sheet's name."""
    sheets = {name: table.sheet for tables in (WORKED_OUT, EXPORTS) for name, table in tables.items()}
    return {name: sheet for name, sheet in sheets.items() if sheet}


def columns_of(table: str) -> dict[str, Form]:
    """A table's columns in their order, each with the form of its values."""
    if table not in table_names():
        raise RigwatchError(f"cannot export {table!r}: {suggest(table, table_names())}")
    if table in WORKED_OUT:
        return {field.name: field.form for field in fields_of(WORKED_OUT[table].kind) if field.form != "nested"}
    forms = {field.name: field.form for field in fields_of(EXPORTS[table].kind)}
    return {name: forms[name] for name in EXPORTS[table].columns.split()}


def table_rows(connection: sqlite3.Connection, table: str, cell_id: str | None = None) -> Iterator[Sequence[Any]]:
    """A table's rows, of one cell or of all that the connection shows. A flag may be 0 or 1."""
    columns = columns_of(table)
    if table in WORKED_OUT:
        rows = ([getattr(row, name) for name in columns] for row in WORKED_OUT[table].rows(connection))
        return (row for row in rows if cell_id in (None, row[0]))
    where, parameters = ("", ()) if cell_id is None else ("WHERE cell_id = ?", (cell_id,))
    source = f"SELECT {', '.join(columns)} FROM {TABLE_OF[EXPORTS[table].kind]}"
    return connection.execute(f"{source} {where} ORDER BY cell_id, {EXPORTS[table].order}", parameters)


def export_csv(connection: sqlite3.Connection, table: str, stream: TextIO, cell_id: str | None = None) -> None:
    """Write a table, of one cell or of all that the connection shows. The cell's labels are the last columns."""
    columns = columns_of(table)
    flags = [form == "flag" for form in columns.values()]
    labels = labels_of(connection, cell_id)
    headings = label_columns(labels, columns)

    def rows() -> Iterator[list[object]]:
        for row in table_rows(connection, table, cell_id):
            yield [
                bool(value) if is_flag and value is not None else value
                for is_flag, value in zip(flags, row, strict=True)
            ] + [labels.get(row[0], {}).get(name) for name in headings]

    write_csv(stream, [*columns, *map(as_text, headings.values())], rows())
