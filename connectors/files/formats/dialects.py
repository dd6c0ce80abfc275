"""The vendors. Each row says only how a vendor differs from the common names in `roles`."""

from dataclasses import dataclass, field
from typing import Final


@dataclass(frozen=True)
class Dialect:
    name: str
    known_by: str = ""
    """Names in the header that give it away: alternatives separated by commas, each of names joined by +."""
    names: dict[str, str] = field(default_factory=dict)
    """Its own names for roles, matched in this order and before the common ones. * stands for anything, and an
    empty name leaves the role unread."""
    writes_si: bool = True
    """A column with no unit is in s, V, A, Ah, Hz or ohm, unless the data shows otherwise."""
    signs_known: bool = True
    """It always follows the Battery Data Format's signs, or has a state column."""
    month_first: bool = False
    """Its dates put the month first in every locale."""
    table_ends: str = ""
    """An expression for a line that ends the table. Another header may come later."""
    skips: str = ""
    """An expression for a line among the rows that holds no sample."""
    splits_readings: bool = False
    """A quantity may stand in either of two columns, as a present or as a mean value."""
    units: dict[str, str] = field(default_factory=dict)
    """The units of roles whose labels give none."""
    mixes_sweeps: bool = False
    """Its table of samples may have columns for spectra, which are empty in the other rows."""
    end_states: tuple[str, ...] = ()
    """States that say that the test is over."""


PLAIN: Final = Dialect("plain table", writes_si=False, signs_known=False)

_GAMRY_ENTRY: Final = r"\W*[A-Z][A-Z0-9_]+\W+(TABLE|TOGGLE|I?QUANT|LABEL|POTEN|SELECTOR)\b"

DIALECTS: Final = (
    Dialect(
        "BioLogic",
        known_by="ewe, ewe-ece, ecell + mode + error, ecell + ns, ecell + cycle number, "
        "ns changes, ox/red, q-qo, freq + re z + cycle number",
        names={
            "voltage": "ecell, ewe-ece, ewe",
            "counter_electrode": "ece",
            "step": "ns",
            "control_mode": "mode",
            "control_current": "control, control/v",
            "net_capacity": "q-qo, q charge/discharge",
        },
        month_first=True,
        splits_readings=True,
        table_ends=r"\W*(EC|BT)-Lab ASCII FILE",
    ),
    Dialect(
        "Gamry",
        known_by="pt + zreal",
        names={"voltage": "vdc", "current": "idc"},
        table_ends=_GAMRY_ENTRY,
    ),
    Dialect(
        "Gamry curve",
        known_by="pt + vf",
        names={"test_time": "t", "voltage": "vf", "current": "im", "temperature": "temp"},
        signs_known=False,
        table_ends=_GAMRY_ENTRY,
    ),
    Dialect("VersaStudio", known_by="definition segment, action id + z real", signs_known=False, table_ends=r"\W*</"),
    Dialect("Ivium"),
    Dialect("ZPlot or Autolab", known_by="z'a + z''b"),
    Dialect(
        "Maccor",
        known_by="rec + step, cyc + amp-hr, cycle p, cycle c, dpt time",
        names={
            "step": "step",
            "step_time": "step time, step",
            "test_time": "test time, test",
            "cycle": "cyc, cycle c, cycle p",
            "state": "state, md",
            "clock": "dpt time, dpt",
            "capacity": "amp-hr, mamp-hr, amp hours",
            "temperature": "temp 1, log temp*",
            "ambient_temperature": "ev temp",
        },
        signs_known=False,
    ),
    Dialect(
        "Novonix",
        known_by="run time + potential",
        names={"net_capacity": "capacity"},
        table_ends=r"\W*\[Summary\]",
    ),
    Dialect(
        "BaSyTec",
        known_by="line + command, dataset + u + i, t-step + u",
        names={
            "step": "line",
            "state": "command",
            "cycle": "cyc-count",
            "step_time": "t-step",
            "net_capacity": "ah",
            "capacity": "ah-step",
        },
        table_ends=r"\W*~Resultfile",
        end_states=("stop",),
    ),
    Dialect(
        "Digatron",
        known_by="prog time, program duration, program time, progr zeit, ah accu, ah akku",
        names={
            "test_time": "prog time, program duration, program time, progr zeit",
            "step_time": "step time, step duration, schrittdauer",
            "step": "step, schritt",
            "state": "status, zustand",
            "cycle": "cycle, zyklus",
            "clock": "time stamp, zeit",
            "charge_capacity": "ah cha, ah lad",
            "discharge_capacity": "ah dch, ah ela",
            "net_capacity": "capacity, ah accu, ah akku, ah bal",
            "temperature": "temperature, log temp*",
            "ambient_temperature": "t env",
            "frequency": "act freq",
            "z_real": "zreal1",
            "z_imag": "zimg1",
        },
        units={"z_real": "mOhm", "z_imag": "mOhm", "frequency": "Hz"},
        mixes_sweeps=True,
        table_ends=r"\W*Measurement ID",
        end_states=("sto",),
    ),
    Dialect(
        "Landt",
        known_by="date time iso string, channel index + step name, sys time, record + test time",
        names={"clock": "date time iso string, sys time", "state": "step name, step state, work mode"},
        signs_known=False,
    ),
    Dialect(
        "Chroma",
        known_by="工步種類, 工步執行時間",
        names={
            "test_time": "執行時間",
            "step_time": "工步執行時間",
            "clock": "實際開始時間, 測試時間, 日期時間",
            "state": "工步種類",
            "cycle": "循環",
            "step": "工步, 工步編號",
            "capacity": "電量",
        },
        signs_known=False,
    ),
    Dialect(
        "Repower",
        known_by="work step no",
        names={"step_time": "relative time", "state": "step state", "ambient_temperature": "warm temp"},
        signs_known=False,
        skips=r"\D*\d+ ?: ?\d+ .*\(\d+--\d+\)",
    ),
    Dialect(
        "Neware",
        known_by="data point + time, record id, record index, record number, relative time, 数据序号, 记录序号, 记录号",
        names={
            "voltage": "voltage, vol",
            "step_time": "relative time, time, time in step, 相对时间, 时间",
            "charge_capacity": "capacitance chg",
            "discharge_capacity": "capacitance dchg",
            "specific_capacity": "spec cap, specific capacity, cmp cap, 比容量",
            "record": "data point, record id, record index, record number, 数据序号, 记录序号, 记录号",
        },
        signs_known=False,
        end_states=("end",),
    ),
    Dialect(
        "Admiral",
        known_by="working electrode + step name",
        names={"voltage": "working electrode", "net_capacity": "cumulative charge", "step": ""},
    ),
    Dialect(
        "Bitrode",
        known_by="total time + loop counter #1, data acquisition flag",
        names={"net_capacity": "amp-hours", "charge_capacity": "", "discharge_capacity": ""},
        signs_known=False,
    ),
    Dialect("Neware binary", known_by="total time + step count + step type", names={"net_capacity": "capacity"}),
    Dialect("Battery Archive", known_by="cycle index + environment temperature"),
    Dialect("Arbin", known_by="test time + step index + cycle index, test time + data point"),
    Dialect("Battery Data Format", known_by="test time + cycle count, test time + unix time, real impedance"),
)

BY_NAME: Final = {dialect.name: dialect for dialect in (*DIALECTS, PLAIN)}
