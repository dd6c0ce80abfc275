"""The tables of an ageing study, from a store: check-ups, rates, degradation modes, and the electrodes' curves."""

import sqlite3
from collections.abc import Collection, Iterator
from typing import Final

import msgspec

from btpf.checkups.modes import Electrodes, ModesRow, modes_of
from btpf.checkups.tables import CheckupRateRow, DifferentialRow, RateRow, differentials_of, rates_of, rates_of_checkup
from btpf.results import Checkup, Cycle, Pulse, SlowCurve
from connectors.store.facts import fact, set_fact
from connectors.store.queries.rows import select

__all__ = ["CheckupRateRow", "DifferentialRow", "ModesRow", "RateRow"]

CHECKUP_COLUMNS: Final = "cell_id checkup start_s end_s day cycles_before capacity_ah c_rate energy_wh soh"
PULSE_COLUMNS: Final = (
    "cell_id start_s duration_s current_a resistance_first_ohm resistance_end_ohm first_time_s rest_voltage_v"
    " end_voltage_v relaxed_voltage_v net_charge_ah temperature_c cycler_cycle note"
    " soc resistance_1s_ohm resistance_10s_ohm checkup"
)
"""These come first, and keep their places."""

_FOR_RATES: Final = (
    "cell_id, time_s, cycle, complete, capacity_ah, charge_capacity_ah, discharge_capacity_ah, charge_time_s,"
    " discharge_time_s, charge_energy_wh, discharge_energy_wh, specific_capacity_mah_g, note"
)
_GIVEN: Final = "given_electrodes"


def checkups_of(connection: sqlite3.Connection, cell_id: str) -> list[Checkup]:
    return select(connection, Checkup, "SELECT * FROM checkups WHERE cell_id = ? ORDER BY checkup", (cell_id,))


def slow_curves_of(connection: sqlite3.Connection, cell_id: str) -> list[SlowCurve]:
    query = "SELECT * FROM slow_curves WHERE cell_id = ? ORDER BY checkup, direction"
    return select(connection, SlowCurve, query, (cell_id,))


def pulses_of_checkups(connection: sqlite3.Connection, cell_id: str, most: int) -> list[Pulse]:
    query = "SELECT * FROM pulses WHERE cell_id = ? AND checkup IS NOT NULL ORDER BY start_s LIMIT ?"
    return select(connection, Pulse, query, (cell_id, most))


def ageing_c_rate(connection: sqlite3.Connection, cell_id: str) -> float | None:
    """That of the latest ageing cycle that has a SoH."""
    query = (
        "SELECT discharge_c_rate FROM cycles WHERE cell_id = ? AND checkup IS NULL AND soh IS NOT NULL"
        " ORDER BY cycle DESC LIMIT 1"
    )
    row = connection.execute(query, (cell_id,)).fetchone()
    return row[0] if row else None


def keep_electrodes(connection: sqlite3.Connection, electrodes: Electrodes, chemistry: str = "") -> None:
    """Keep the curves for the cells of a chemistry. With none, they are for all cells that have no others."""
    set_fact(connection, f"electrodes:{chemistry.casefold()}", msgspec.json.encode(electrodes).decode())


def copy_electrodes(origin: sqlite3.Connection, target: sqlite3.Connection, cell_ids: Collection[str]) -> None:
    """Give these cells of the target the curves that they had, unless it has its own or other cells would get them."""
    others = {one.casefold() for cell_id, one in _with_curves(target) if cell_id not in cell_ids}
    for chemistry in {one.casefold() for cell_id, one in _with_curves(target) if cell_id in cell_ids}:
        is_shared = chemistry in others or (not chemistry and bool(others))
        if not is_shared and not electrodes_for(target, chemistry) and (kept := electrodes_for(origin, chemistry)):
            keep_electrodes(target, kept, chemistry)


def use_electrodes(connection: sqlite3.Connection, electrodes: Electrodes) -> None:
    """Use these curves for every cell, on this connection alone. The store is not changed."""
    text = msgspec.json.encode(electrodes).decode()
    connection.create_function(_GIVEN, 0, lambda: text)


def electrodes_for(connection: sqlite3.Connection, chemistry: str) -> Electrodes | None:
    try:
        text = connection.execute(f"SELECT {_GIVEN}()").fetchone()[0]
    except sqlite3.OperationalError:  # `use_electrodes` has not been called
        text = fact(connection, f"electrodes:{chemistry.casefold()}") or fact(connection, "electrodes:")
    return msgspec.json.decode(text, type=Electrodes) if text else None


def cells_without_electrodes(connection: sqlite3.Connection) -> list[str]:
    """Those that have slow curves, and so would have modes."""
    return [cell_id for cell_id, chemistry in _with_curves(connection) if not electrodes_for(connection, chemistry)]


def modes_rows(connection: sqlite3.Connection) -> Iterator[ModesRow]:
    for cell_id, chemistry in _with_curves(connection):
        if electrodes := electrodes_for(connection, chemistry):
            yield from (row for row, _ in modes_of(slow_curves_of(connection, cell_id), electrodes))


def differential_rows(connection: sqlite3.Connection) -> Iterator[DifferentialRow]:
    for cell_id, _ in _with_curves(connection):
        for curve in slow_curves_of(connection, cell_id):
            yield from differentials_of(curve)


def checkup_rate_rows(connection: sqlite3.Connection) -> Iterator[CheckupRateRow]:
    for checkup in select(connection, Checkup, "SELECT * FROM checkups ORDER BY cell_id, checkup"):
        yield from rates_of_checkup(checkup)


def rates_of_cell(connection: sqlite3.Connection, cell_id: str, nominal_ah: float | None) -> list[RateRow]:
    query = f"SELECT {_FOR_RATES} FROM cycles WHERE cell_id = ? AND capacity_ah IS NOT NULL ORDER BY cycle"
    return rates_of(select(connection, Cycle, query, (cell_id,)), nominal_ah)


def rate_rows(connection: sqlite3.Connection) -> Iterator[RateRow]:
    for cell_id, nominal_ah in connection.execute("SELECT cell_id, nominal_capacity_ah FROM statuses ORDER BY 1"):
        yield from rates_of_cell(connection, cell_id, nominal_ah)


def _with_curves(connection: sqlite3.Connection) -> list[tuple[str, str]]:
    query = "SELECT cell_id, chemistry FROM statuses WHERE cell_id IN (SELECT cell_id FROM slow_curves) ORDER BY 1"
    return connection.execute(query).fetchall()
