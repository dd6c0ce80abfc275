"""The tables of a store: one for each kind of result, with a column for each field, and one for cell state."""

from typing import Final

from btpf import results

STORE_VERSION: Final = 1
APPLICATION_ID: Final = 0x52494757  # "RIGW": tells a store from any other SQLite file

TABLE_OF: Final[dict[type, str]] = {
    results.Reading: "readings",
    results.Cycle: "cycles",
    results.Prediction: "predictions",
    results.LiveError: "live_errors",
    results.CurveView: "curve_views",
    results.Alert: "alerts",
    results.Notice: "notices",
    results.CellStatus: "statuses",
    results.DefinitionInfo: "definitions",
    results.DeadLetter: "dead_letters",
}

# Arrays and nested values are JSON text.
SCHEMA: Final = """
CREATE TABLE cell_states (cell_id TEXT PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE published (
    recipe TEXT, rig TEXT, chemistry TEXT, body BLOB NOT NULL,
    given INTEGER  -- by --definition, and so replaced by the next that is given that way
);
CREATE TABLE readings (
    cell_id TEXT, time_s REAL, cycle INTEGER, activity TEXT, voltage_v REAL, current_a REAL, temperature_c REAL,
    PRIMARY KEY (cell_id, time_s)
) WITHOUT ROWID;
CREATE TABLE cycles (
    cell_id TEXT, time_s REAL, cycle INTEGER, complete INTEGER, start_s REAL, end_s REAL, charge_capacity_ah REAL,
    discharge_capacity_ah REAL, capacity_ah REAL, soh REAL, coulombic_efficiency REAL, rpt INTEGER,
    cycler_cycle INTEGER, has_gap INTEGER, note TEXT,
    PRIMARY KEY (cell_id, cycle)
) WITHOUT ROWID;
CREATE TABLE predictions (
    cell_id TEXT, time_s REAL, cycle INTEGER, definition TEXT, target TEXT, value REAL, lower REAL, upper REAL,
    in_range INTEGER, basis TEXT, soh REAL, soh_lower REAL, soh_upper REAL, feature REAL, remaining REAL,
    end_time_s REAL,
    PRIMARY KEY (cell_id, definition, cycle)
) WITHOUT ROWID;
CREATE TABLE live_errors (
    cell_id TEXT, time_s REAL, cycle INTEGER, definition TEXT, estimated_ah REAL, measured_ah REAL,
    inside_interval INTEGER,
    PRIMARY KEY (cell_id, definition, cycle)
) WITHOUT ROWID;
CREATE TABLE curve_views (
    cell_id TEXT, time_s REAL, cycle INTEGER, reference_cycle INTEGER, definition TEXT, x_label TEXT, y_label TEXT,
    log_x INTEGER, reference_x TEXT, reference_y TEXT, latest_x TEXT, latest_y TEXT, marks_x TEXT, marks_y TEXT,
    PRIMARY KEY (cell_id, definition)
);
CREATE TABLE alerts (
    cell_id TEXT, time_s REAL, number INTEGER, cycle INTEGER, rule TEXT, severity TEXT, state TEXT, message TEXT,
    value REAL, rig TEXT, channel TEXT, chemistry TEXT, notify INTEGER,
    PRIMARY KEY (cell_id, number)
) WITHOUT ROWID;
CREATE INDEX alerts_by_time ON alerts (time_s);
CREATE TABLE notices (
    cell_id TEXT, time_s REAL, cycle INTEGER, kind TEXT, message TEXT, missing INTEGER,
    PRIMARY KEY (cell_id, time_s, kind, message)
) WITHOUT ROWID;
CREATE INDEX notices_by_time ON notices (time_s);
CREATE TABLE statuses (
    cell_id TEXT PRIMARY KEY, time_s REAL, has_clock INTEGER, rig TEXT, channel TEXT, chemistry TEXT,
    nominal_capacity_ah REAL, activity TEXT, replayed INTEGER, cycle INTEGER, voltage_v REAL, current_a REAL,
    temperature_c REAL, soh REAL, soh_measured REAL, soh_estimated REAL, life TEXT, in_range INTEGER,
    no_prediction TEXT, gaps INTEGER, firing TEXT,
    stored_s REAL DEFAULT ((julianday('now') - 2440587.5) * 86400.0)
);
CREATE TABLE definitions (
    definition TEXT, recipe TEXT, target TEXT, points TEXT, model TEXT, validated_mae REAL, training_cells INTEGER,
    rig TEXT, chemistry TEXT,
    PRIMARY KEY (definition, rig, chemistry)
);
CREATE TABLE dead_letters (
    id INTEGER PRIMARY KEY, reason TEXT, payload BLOB, cell_id TEXT, origin TEXT, time_s REAL,
    digest TEXT UNIQUE
);
"""
