"""The calls by which a rig script sends the measurements of one cell."""

import time
from collections.abc import Mapping
from typing import Any, Literal, Protocol

from numpy.typing import ArrayLike

from btpf.errors import EventError
from btpf.events import MAX_SAMPLES, Event, parse_event


class EventSender(Protocol):
    """What a feed needs of its connection."""

    def send(self, *events: Event) -> None: ...


class CellFeed:
    """Sends the data of one cell. `Connection.cell` makes it.

    Positive current charges. A call that raises EventError has sent nothing.
    """

    def __init__(self, connection: EventSender, cell_id: str) -> None:
        self._connection = connection
        self.cell_id = cell_id

    def describe(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        active_mass_mg: float | None = None,
        area_cm2: float | None = None,
        cell_type: Literal["full", "anode_half", "cathode_half"] | None = None,
        formation_cycles: int | None = None,
    ) -> None:
        """Say more of the cell, at any time. What is left out keeps the value that it had.

        Args:
            labels: Text by which cells are grouped, such as their protocol or batch.
            active_mass_mg: Gives each cycle a capacity in mAh/g.
            area_cm2: Gives each cycle a capacity in mAh/cm².
            cell_type: Left out, it is found from the data.
            formation_cycles: How many of the first cycles are formation. Left out, it is found from the data.

        Example:
            >>> cell.describe(labels={"batch": "B7"}, active_mass_mg=12.4)
        """
        known = {"active_mass_mg": active_mass_mg, "area_cm2": area_cm2, "formation_cycles": formation_cycles}
        self._connection.send(make_event("registration", self.cell_id, labels=labels, cell_type=cell_type, **known))

    def sample(
        self,
        *,
        test_time_s: float,
        voltage_v: float,
        current_a: float,
        cycle: int | None = None,
        step_id: int | None = None,
        temperature_c: float | None = None,
        charge_capacity_ah: float | None = None,
        discharge_capacity_ah: float | None = None,
    ) -> None:
        """One sample, taken just now.

        Args:
            test_time_s: The time since the test began.
            voltage_v: The cell's voltage.
            current_a: Positive while it charges.
            cycle: The cycler's number for the cycle. Left out, rigwatch counts the cycles.
            step_id: The cycler's number for the step of its schedule.
            temperature_c: The cell's temperature. With several probes, give the hottest.
            charge_capacity_ah: The cycler's own counter, which may reset. Left out, the current is integrated.
            discharge_capacity_ah: The same for the discharge.

        Example:
            >>> cell.sample(test_time_s=60.0, voltage_v=3.71, current_a=1.0, temperature_c=25.1)
        """
        self.samples(
            test_time_s=[test_time_s],
            voltage_v=[voltage_v],
            current_a=[current_a],
            unix_time_s=[time.time()],
            cycle=_row(cycle),
            step_id=_row(step_id),
            temperature_c=_row(temperature_c),
            charge_capacity_ah=_row(charge_capacity_ah),
            discharge_capacity_ah=_row(discharge_capacity_ah),
        )

    def samples(
        self,
        *,
        test_time_s: ArrayLike,
        voltage_v: ArrayLike,
        current_a: ArrayLike,
        unix_time_s: ArrayLike | None = None,
        cycle: ArrayLike | None = None,
        step_id: ArrayLike | None = None,
        temperature_c: ArrayLike | None = None,
        charge_capacity_ah: ArrayLike | None = None,
        discharge_capacity_ah: ArrayLike | None = None,
    ) -> None:
        """Any number of consecutive samples, as lists, arrays or pandas columns of one length.

        The arguments are those of `sample`, and a missing value is None or NaN.

        Args:
            test_time_s: Seconds, or durations such as `timedelta64`.
            unix_time_s: Unix time in seconds, or dates that have a time zone.

        Example:
            >>> cell.samples(test_time_s=[120, 180], voltage_v=[3.72, 3.73], current_a=[1.0, 1.0])
        """
        given = {
            "test_time_s": test_time_s,
            "voltage_v": voltage_v,
            "current_a": current_a,
            "unix_time_s": unix_time_s,
            "cycle": cycle,
            "step_id": step_id,
            "temperature_c": temperature_c,
            "charge_capacity_ah": charge_capacity_ah,
            "discharge_capacity_ah": discharge_capacity_ah,
        }
        columns: dict[str, Any] = {name: column for name, column in given.items() if column is not None}
        try:
            lengths = {name: len(column) for name, column in columns.items()}
        except TypeError:
            raise EventError("samples takes a list or array for each column: use sample for one row") from None
        if len(set(lengths.values())) > 1:
            raise EventError(f"columns differ in length: {', '.join(f'{name} has {n}' for name, n in lengths.items())}")
        self._connection.send(
            *(
                make_event(
                    "samples", self.cell_id, **{name: rows[at : at + MAX_SAMPLES] for name, rows in columns.items()}
                )
                for at in range(0, max(lengths.values(), default=0), MAX_SAMPLES)
            )
        )

    def sweep(
        self,
        *,
        frequency_hz: ArrayLike,
        z_real_ohm: ArrayLike,
        z_imag_ohm: ArrayLike,
        cycle: int | None = None,
        rpt: int | None = None,
        unix_time_s: float | None = None,
        covariates: Mapping[str, float] | None = None,
    ) -> None:
        """One EIS spectrum, or just the two frequencies that a definition uses.

        Args:
            frequency_hz: In any order.
            z_real_ohm: The real part of the impedance at each frequency.
            z_imag_ohm: The imaginary part, which is negative when capacitive.
            cycle: The cycle that it belongs to. By default the cell's present one.
            rpt: The number of the RPT that it belongs to, from 0.
            unix_time_s: When it was measured. By default now.
            covariates: Numbers that a recipe may use as inputs, by their names.

        Example:
            >>> cell.sweep(frequency_hz=[596.7, 6.98], z_real_ohm=[0.024, 0.031], z_imag_ohm=[-0.002, -0.004])
        """
        spectrum = {"frequency_hz": frequency_hz, "z_real_ohm": z_real_ohm, "z_imag_ohm": z_imag_ohm}
        self._measured("sweep", cycle, rpt, unix_time_s, covariates=covariates, **spectrum)

    def curve(
        self,
        kind: Literal["charge", "discharge", "charge_rest", "discharge_rest"],
        *,
        voltage_v: ArrayLike,
        capacity_ah: ArrayLike | None = None,
        time_s: ArrayLike | None = None,
        cycle: int | None = None,
        rpt: int | None = None,
        unix_time_s: float | None = None,
        covariates: Mapping[str, float] | None = None,
    ) -> None:
        """A finished curve whose samples are not sent. The last four arguments are those of `sweep`.

        Args:
            kind: A charge, a discharge, or the rest after one of them.
            voltage_v: The voltage at each point.
            capacity_ah: For a charge or discharge: the charge that has passed since it began.
            time_s: For a rest: the time since it began.

        Example:
            >>> cell.curve("charge_rest", voltage_v=[4.19, 4.18], time_s=[0, 120], cycle=1)
        """
        points = {"voltage_v": voltage_v, "capacity_ah": capacity_ah, "time_s": time_s}
        self._measured("curve", cycle, rpt, unix_time_s, kind=kind, covariates=covariates, **points)

    def capacity(
        self, capacity_ah: float, *, cycle: int | None = None, rpt: int | None = None, unix_time_s: float | None = None
    ) -> None:
        """The capacity of a full discharge whose samples are not sent. The other arguments are those of `sweep`.

        Args:
            capacity_ah: The measured capacity.

        Example:
            >>> cell.capacity(1.98, cycle=1)
        """
        self._measured("capacity", cycle, rpt, unix_time_s, capacity_ah=capacity_ah)

    def end(self, of: Literal["cycle", "rpt", "test"] = "test") -> None:
        """Say that something is over.

        Args:
            of: After the "test", the cell's silence raises no alert. A "cycle" or "rpt" gets its result at once.

        Example:
            >>> cell.end()
        """
        self._connection.send(make_event("end", self.cell_id, of=of))

    def _measured(
        self, type_: str, cycle: int | None, rpt: int | None, unix_time_s: float | None, **fields: Any
    ) -> None:
        unix_time_s = time.time() if unix_time_s is None else unix_time_s
        self._connection.send(make_event(type_, self.cell_id, cycle=cycle, rpt=rpt, unix_time_s=unix_time_s, **fields))


def _row(value: float | None) -> list[float] | None:
    return None if value is None else [value]


def make_event(type_: str, cell_id: str, **fields: object) -> Event:
    given = {name: value for name, value in fields.items() if value is not None}
    return parse_event({"type": type_, "cell_id": cell_id, **given})
