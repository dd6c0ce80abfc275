"""An ageing study: what do the check-ups say of capacity and resistance, against cycles and days?"""

from typing import Final

from grafana_foundation_sdk.builders import dashboard, table, xychart

from dashboards.grafana.layout import all_selected, new_dashboard, to_the_cell, variable
from dashboards.grafana.panels import points, rows, transformation, without
from dashboards.grafana.queries import has, matches

_CELLS: Final = matches("cell_id", "cells")
_STANDING: Final = f'FROM "checkup" WHERE {_CELLS} AND "withdrawn" = false'


def build() -> dashboard.Dashboard:
    panels = [
        _against("SoH against ageing cycles / %", "cycles_before", "soh", 100),
        _against("SoH against days / %", "day", "soh", 100),
        _against("Resistance against ageing cycles / mΩ", "cycles_before", "resistance_ohm", 1000),
        _against("Resistance against days / mΩ", "day", "resistance_ohm", 1000),
        _against("Ohmic resistance from EIS against days / mΩ", "day", "ohmic_ohm", 1000),
        _pulses(),
        _table(),
    ]
    cells = variable("cells", """SHOW TAG VALUES FROM "checkup" WITH KEY = "cell_id" WHERE "cell_id" != ''""")
    return new_dashboard("checkups", "Check-ups", panels, since="5y", refresh="5m").variables([all_selected(cells)])


def _by_cell(title: str, query: str) -> xychart.Panel:
    """One series for each cell."""
    return points(title, [query], width=12).transformations([transformation("partitionByValues", fields=["Cell"])])


def _against(title: str, age: str, figure: str, factor: int) -> xychart.Panel:
    columns = f'"{age}", "{figure}" * {factor} AS "figure", "cell_id" AS "Cell"'
    return _by_cell(title, f"SELECT {columns} {_STANDING} AND {has(age)} AND {has(figure)}")


def _pulses() -> xychart.Panel:
    query = f"""
        SELECT "soc" * 100 AS "SoC / %", "resistance_ohm" * 1000 AS "figure", "cell_id" AS "Cell" FROM "pulse"
        WHERE {_CELLS} AND "current_a" < 0 AND "duration_s" < 121 AND "rest_s" >= 15
            AND {has("checkup")} AND {has("soc")} AND {has("resistance_ohm")}"""
    return _by_cell("Discharge pulses against SoC / mΩ", query)


def _table() -> table.Panel:
    query = f"""
        SELECT "cell_id" AS "Cell", "checkup" AS "Check-up", "day" AS "Day", "cycles_before" AS "Ageing cycles",
            "capacity_ah" AS "Capacity / Ah", "c_rate" AS "C-rate", "energy_wh" AS "Energy / Wh",
            "soh" * 100 AS "SoH / %", "resistance_ohm" * 1000 AS "Resistance / mΩ", "found_by" AS "Found by",
            "note" AS "Note"
        {_STANDING}"""
    return (
        rows("Check-ups", query, empty="No check-up in this time range", height=12)
        .transformations([without("Time")])
        .data_links([to_the_cell()])
    )
