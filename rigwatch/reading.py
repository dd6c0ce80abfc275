"""Reading a store from a notebook or a script."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import pyarrow as pa

from btpf.errors import RigwatchError
from connectors.archive.reader import ArchiveReader
from connectors.archive.tables import curves_table, samples_table
from connectors.files.electrodes import read_electrodes
from connectors.store import StoreError, open_store
from connectors.store.cells import matching_cells
from connectors.store.queries.tables import cell_table, result_table
from connectors.store.studies import cells_without_electrodes, use_electrodes

Cells = str | Iterable[str] | None
File = str | os.PathLike[str]
Cycles = int | Iterable[int] | None


def read(store: str | os.PathLike[str]) -> "StoreReader":
    """Open a store for reading. This is safe while rigwatch writes to it.

    Args:
        store: The file that was given to `--store`.

    Raises:
        RigwatchError: The file is missing, or is not a store.

    Example:
        lab = rigwatch.read("lab.db")
        cycles = lab.cycles("A17").to_pandas()     # or polars.DataFrame(lab.cycles("A17"))
    """
    open_store(Path(store)).close()
    return StoreReader(Path(store))


class StoreReader:
    """A store's results and archive as Arrow tables, with the columns that `rigwatch export` writes.

    Each call reads the store as it is at that moment, and leaves nothing open. Wherever a method takes `cells`, that
    is one id, a pattern such as "A*", or several of these. Left out, it is every cell. A name that matches no cell
    raises RigwatchError.
    """

    def __init__(self, store: Path) -> None:
        self._store = store.absolute()

    def __repr__(self) -> str:
        return f"rigwatch.read({str(self._store)!r})"

    def cells(self, cells: Cells = None) -> pa.Table:
        """One row for each cell: its latest SoH and capacity, its life, and a column for each label.

        Args:
            cells: Which cells.
        """
        with self._connection() as connection:
            return cell_table(connection, self._ids(cells))

    def cycles(self, cells: Cells = None) -> pa.Table:
        """One row for each cycle: capacities, SoH, energies, efficiencies, resistance and the other figures.

        Args:
            cells: Which cells.

        Example:
            lab.cycles().to_pandas().pivot(index="cycle", columns="cell_id", values="soh").plot()
        """
        return self._results("cycles", cells)

    def checkups(self, cells: Cells = None) -> pa.Table:
        """One row for each check-up: its day, ageing cycles, capacity, SoH and resistance.

        Args:
            cells: Which cells.

        Example:
            lab.checkups().to_pandas().pivot(index="checkup", columns="cell_id", values="soh").plot()
        """
        return self._results("checkups", cells)

    def checkup_rates(self, cells: Cells = None) -> pa.Table:
        """One row for each rate of each check-up, with its capacity and energy.

        Args:
            cells: Which cells.
        """
        return self._results("checkup_rates", cells)

    def pulses(self, cells: Cells = None) -> pa.Table:
        """One row for each current pulse, with its SoC and its resistances.

        Args:
            cells: Which cells.
        """
        return self._results("pulses", cells)

    def rates(self, cells: Cells = None) -> pa.Table:
        """One row for each cell and rate: the table of a rate test.

        Args:
            cells: Which cells.
        """
        return self._results("rates", cells)

    def dqdv(self, cells: Cells = None) -> pa.Table:
        """One row for each point of each check-up's slow curves, with dQ/dV and dV/dQ.

        Args:
            cells: Which cells.
        """
        return self._results("dqdv", cells)

    def modes(self, cells: Cells = None, positive: File | None = None, negative: File | None = None) -> pa.Table:
        """One row for each slow curve, with the loss of lithium and of each electrode's material.

        Args:
            cells: Which cells.
            positive: The positive electrode's curve, as a CSV file with the columns soc and voltage_v.
            negative: The negative electrode's. With neither, the curves that `rigwatch modes --store` has kept apply.

        Raises:
            RigwatchError: A file cannot be used, or no electrodes are known for any of the cells' curves.
        """
        electrodes = read_electrodes(*(None if file is None else Path(file) for file in (positive, negative)))
        with self._connection() as connection:
            if electrodes is not None:
                use_electrodes(connection, electrodes)
            table = result_table(connection, "modes", self._ids(cells))
            if not len(table) and cells_without_electrodes(connection):
                raise RigwatchError("the electrodes are not known: give their curves as `positive` and `negative`")
            return table

    def predictions(self, cells: Cells = None) -> pa.Table:
        """One row for each estimate of capacity or forecast of life, with its 90 % interval.

        Args:
            cells: Which cells.
        """
        return self._results("predictions", cells)

    def alerts(self, cells: Cells = None) -> pa.Table:
        """One row for each time that an alert fired or was resolved.

        Args:
            cells: Which cells.
        """
        return self._results("alerts", cells)

    def notices(self, cells: Cells = None) -> pa.Table:
        """Gaps, data that was not used, and the notes that people wrote. A note has the kind "note".

        Args:
            cells: Which cells.
        """
        return self._results("notices", cells)

    def samples(self, cells: Cells, cycles: Cycles = None) -> pa.Table:
        """Every row that the cycler logged, from the archive.

        Args:
            cells: Which cells. A long test has millions of rows, so this must be given; None is every cell.
            cycles: One cycle's number or several, as in `cycles()`. Left out, the whole test.

        Example:
            lab.samples("A17", cycles=range(100, 103)).to_pandas()
        """
        with self._connection() as connection:
            reader = ArchiveReader(connection)
            return samples_table(reader, self._archived_ids(reader, cells), _numbers(cycles))

    def curves(self, cells: Cells, cycles: Cycles = None) -> pa.Table:
        """One row for each point of each charge, discharge, rest and EIS sweep, from the archive.

        Args:
            cells: Which cells. None is every cell.
            cycles: One cycle's number or several. Left out, the whole test.
        """
        with self._connection() as connection:
            reader = ArchiveReader(connection)
            return curves_table(reader, self._archived_ids(reader, cells), _numbers(cycles))

    def _results(self, table: str, cells: Cells) -> pa.Table:
        with self._connection() as connection:
            return result_table(connection, table, self._ids(cells))

    def _ids(self, cells: Cells) -> list[str] | None:
        return (
            None if cells is None else matching_cells(self._store, [cells] if isinstance(cells, str) else list(cells))
        )

    def _archived_ids(self, reader: ArchiveReader, cells: Cells) -> list[str]:
        return list(reader.cell_ids()) if (cell_ids := self._ids(cells)) is None else cell_ids

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        with closing(open_store(self._store)) as connection:
            try:
                connection.execute("BEGIN")
                yield connection
            except sqlite3.Error as error:
                raise StoreError(f"cannot read the store {self._store}: {error}") from None


def _numbers(cycles: Cycles) -> list[int] | None:
    if cycles is None:
        return None
    return [int(cycle) for cycle in cycles] if isinstance(cycles, Iterable) else [int(cycles)]
