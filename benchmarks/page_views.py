"""What each view of the page costs with a long history, against a tenth of it.

    python benchmarks/page_views.py --cells 2000 --cycles 2000

Both stores are asked through a real server. "First" is the first answer of a server that has just started and has
kept nothing. "Live" is the median of later answers, before each of which a new reading and, for one cell in a hundred,
a new cycle has arrived. The cell on show has a year of readings and an archive of all its cycles; the other cells have
results alone, and are all past their end of life, which is the dearest case. The page asks for a comparison in two
steps, the figure and then the lives, and so does this.
"""

import argparse
import tempfile
import time
import urllib.request
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

import numpy as np

from btpf import results
from btpf.events import FinishedCurve, Sweep
from connectors.store import open_store
from connectors.store.writer import StoreWriter
from connectors.web.settings import WebSettings
from dashboards.page import serve_page
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings

SHOWN = "cell-0"
START_S = 1.7e9
CYCLE_S = 365 * 86_400 / 2000
REQUESTS = {
    "rig": "rig",
    "rig, selected": "rig?label=protocol=P1",
    "cell": f"cell?cell={SHOWN}",
    "figures": f"figures?cell={SHOWN}",
    "cycles": f"cycles?cell={SHOWN}",
    "ahead": f"ahead?cell={SHOWN}",
    "curves": f"curves?cell={SHOWN}",
    "sweeps": f"sweeps?cell={SHOWN}",
    "readings, all": f"readings?cell={SHOWN}",
    "compare, figure": "compare?by=protocol&quick=true",
    "compare, lives": "compare?by=protocol",
    "outlook": "outlook",
    "alerts": "alerts",
    "files": "files",
    "models": "models",
    "learning": "learning",
}
_NUMBERS = "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < :count)"
_EACH_CYCLE = f":start + n * {CYCLE_S}, n"
_SOH = "1 - n * (0.2 + statuses.rowid % 7 * 0.01) / :count"
_FILLINGS = (
    f"""INSERT OR REPLACE INTO cycles (cell_id, time_s, cycle, complete, end_s, soh, capacity_ah, discharge_capacity_ah,
            coulombic_efficiency, resistance_ohm, throughput_ah)
        SELECT cell_id, {_EACH_CYCLE}, 1, n * {CYCLE_S}, {_SOH}, 2 * ({_SOH}), 2 * ({_SOH}), 0.999, 0.05, 4 * n
        FROM statuses CROSS JOIN numbers""",
    f"""INSERT OR REPLACE INTO predictions
            (cell_id, time_s, cycle, definition, target, value, lower, upper, in_range, soh)
        SELECT cell_id, {_EACH_CYCLE}, 'eis-1', 'capacity_ah', 2 * ({_SOH}), 1, 2, 1, {_SOH}
        FROM statuses CROSS JOIN numbers WHERE n % 5 = 0""",
    f"""INSERT OR REPLACE INTO notices (cell_id, time_s, cycle, kind, message)
        SELECT cell_id, {_EACH_CYCLE}, 'gap', 'Rows are missing' FROM statuses CROSS JOIN numbers WHERE n % 100 = 0""",
    f"""INSERT OR REPLACE INTO alerts (cell_id, time_s, cycle, number, rule, severity, state, message)
        SELECT cell_id, {_EACH_CYCLE}, n, 'fade', 'info', 'firing', 'Fade is faster'
        FROM statuses CROSS JOIN numbers WHERE n % 100 = 0""",
)


def status(number: int, cycle: int) -> results.CellStatus:
    return results.CellStatus(
        cell_id=f"cell-{number}",
        time_s=START_S + cycle * CYCLE_S,
        has_clock=True,
        channel=str(number),
        activity="charge",
        cycle=cycle,
        soh=0.8,
        labels={"protocol": f"P{number % 8}"},
    )


def fill(store: Path, cells: int, cycles: int) -> None:
    voltage_v, frequency_hz = np.linspace(4.2, 3.0, 200), np.geomspace(0.1, 1e4, 50)
    impedance = 0.02 + 0.03 / (1 + 1j * frequency_hz / 30)
    spectrum = {"frequency_hz": frequency_hz, "z_real_ohm": impedance.real, "z_imag_ohm": impedance.imag}
    with open_destination(Settings(), store=store, kafka=None, live=False) as destination:
        for cycle in range(1, cycles + 1):
            curve = {"kind": "discharge", "voltage_v": voltage_v, "capacity_ah": 4.2 - voltage_v}
            destination.send([FinishedCurve(cell_id=SHOWN, cycle=cycle, **curve)])
            destination.send([Sweep(cell_id=SHOWN, cycle=cycle, **spectrum)] if cycle % 5 == 0 else [])
    definition = results.DefinitionInfo(
        definition="eis-1",
        recipe="eis",
        target="capacity_ah",
        points="",
        model="",
        validated_mae=0.01,
        training_cells=4,
    )
    with closing(StoreWriter(store)) as writer, writer.transaction():
        writer.write({}, [definition, *(status(number, cycles) for number in range(cells))])
    with closing(open_store(store, read_only=False)) as connection:
        for filling in _FILLINGS:
            connection.execute(f"{_NUMBERS} {filling}", {"count": cycles, "start": START_S})
        connection.execute(
            f"""{_NUMBERS} INSERT INTO readings (cell_id, time_s, cycle, activity, voltage_v, current_a)
                SELECT '{SHOWN}', :start + 30 * n, 1, 'charge', 3 + n % 100 / 100.0, 1 FROM numbers""",
            {"count": int(cycles * CYCLE_S / 30), "start": START_S},
        )


def advance(store: Path, cells: int, cycles: int, step: int) -> None:
    time_s = START_S + cycles * CYCLE_S + 30 * step
    news: list[results.Result] = [
        results.Reading(cell_id=SHOWN, time_s=time_s, cycle=cycles, activity="charge", voltage_v=3.7, current_a=1.0)
    ]
    for number in range(step, cells, 100):
        cycle = {"cycle": cycles + 1, "complete": True, "soh": 0.75, "end_s": (cycles + 1) * CYCLE_S}
        news += [status(number, cycles + 1), results.Cycle(cell_id=f"cell-{number}", time_s=time_s, **cycle)]
    with closing(StoreWriter(store)) as writer, writer.transaction():
        writer.write({}, news)


def cost_ms(url: str) -> float:
    """CPU time, which takes in the server's thread."""
    started_s = time.process_time()
    with urllib.request.urlopen(url) as answer:
        answer.read()
    return 1000 * (time.process_time() - started_s)


def first_cost_ms(store: Path, name: str) -> float:
    with serve_page(store, "127.0.0.1", 0, WebSettings()) as url:
        if name == "compare, lives":
            cost_ms(f"{url}/api/{REQUESTS['compare, figure']}")
        return cost_ms(f"{url}/api/{REQUESTS[name]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=2000)
    parser.add_argument("--cycles", type=int, default=2000)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    costs: dict[tuple[str, int], list[float]] = {}
    lengths = options.cycles // 10, options.cycles
    with tempfile.TemporaryDirectory() as folder, ExitStack() as servers:
        stores, urls = {cycles: Path(folder, f"{cycles}.db") for cycles in lengths}, {}
        for cycles, store in stores.items():
            fill(store, options.cells, cycles)
            urls[cycles] = servers.enter_context(serve_page(store, "127.0.0.1", 0, WebSettings()))
        firsts = {(name, cycles): first_cost_ms(store, name) for name in REQUESTS for cycles, store in stores.items()}
        for step in range(1, options.rounds + 2):
            for cycles, store in stores.items():
                for name, request in REQUESTS.items():
                    costs.setdefault((name, cycles), []).append(cost_ms(f"{urls[cycles]}/api/{request}"))
                advance(store, options.cells, cycles, step)
    print(f"{options.cells} cells; CPU ms with {lengths[0]} and with {lengths[1]} cycles each")
    print(f"{'View':16}{'First':>18}{'Live':>18}{'Live ratio':>12}")
    for name in REQUESTS:
        first = "".join(f"{firsts[name, cycles]:9.1f}" for cycles in lengths)
        short, long = (median(costs[name, cycles][1:]) for cycles in lengths)
        print(f"{name:16}{first}{short:9.1f}{long:9.1f}{long / short:12.2f}")


if __name__ == "__main__":
    main()
