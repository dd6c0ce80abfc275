"""What a column can be, and the names that it commonly goes by."""

from dataclasses import dataclass
from typing import Final

from connectors.files.audit.suspects import SUSPECTS
from connectors.files.formats import units


@dataclass(frozen=True)
class Role:
    scale_of: units.Scale
    names: str
    """Separated by commas, the likeliest first. Case, spaces and punctuation do not count."""


PROBE_ROLES: Final = ("temperature", *(f"temperature_{number}" for number in range(2, 33)))

ROLES: Final = {
    "test_time": Role(
        units.seconds,
        "test time, total time, cumulative time, run time, elapsed time, time elapsed, elapsed, time, t, seconds, "
        "secs, minutes, hours, milliseconds, "
        "zeit, temps, 总时间, 测试时间",
    ),
    "step_time": Role(units.seconds, "step time, schritt zeit"),
    "clock": Role(
        units.anything,
        "unix time, date time, date and time, time stamp, absolute time, real time, system time, epoch, epoch time, "
        "unix timestamp, date, datum, zeitstempel, 绝对时间, 系统时间, 日期",
    ),
    "voltage": Role(
        units.volts,
        "voltage, cell voltage, volts, volt, mvolts, millivolts, "
        "potential, terminal voltage, battery voltage, voltage measured, "
        "pack voltage, pack volts, "
        "ecell, vcell, ucell, vbat, vol, u, v, e, spannung, tension, 电压, 電壓",
    ),
    "current": Role(
        units.amperes,
        "current, cell current, amps, mamps, uamps, amperes, milliamps, milliamperes, microamps, "
        "battery current, current measured, pack current, "
        "pack amps, curr, cur, icell, ibat, i, "
        "strom, courant, 电流, 電流",
    ),
    "state": Role(units.anything, "state, status, step type, step name, step mode, mode, 状态, 工步类型, 工步状态"),
    "cycle": Role(
        units.count, "cycle, cycle index, cycle number, cycle count, cycle id, cycle no, cyc, zyklus, 循环号, 循环"
    ),
    "step": Role(units.count, "step id, step index, step, step number, step no, schritt nr, 工步号, 步次, 工步序号"),
    "step_count": Role(units.count, "step count"),
    "temperature": Role(
        units.temperature,
        "surface temperature, surface temperature t1, cell surface temperature, cell temperature, cell temp, "
        "battery temperature, battery temp, temperature, temp, temperature 1, temp 1, temperature t1, "
        "temperature measured, t1, t, temperatur, 温度, 溫度",
    ),
    "ambient_temperature": Role(
        units.temperature,
        "ambient temperature, environment temperature, chamber temperature, ambient temp, chamber temp, "
        "station temperature, 溫箱溫度",
    ),
    "charge_capacity": Role(
        units.ampere_hours, "charge capacity, charging capacity, chg capacity, chg cap, q charge, 充电容量"
    ),
    "discharge_capacity": Role(
        units.ampere_hours, "discharge capacity, discharging capacity, dchg capacity, dchg cap, q discharge, 放电容量"
    ),
    "net_capacity": Role(units.ampere_hours, "net capacity"),
    "capacity": Role(units.ampere_hours, "capacity, cap, step capacity, ah, mah, 容量"),
    "frequency": Role(units.hertz, "frequency, freq, f, frequenz, 频率"),
    "z_real": Role(
        units.ohms, "real impedance, z real, z re, re z, real z, z', z'a, z1, real, re, real part, impedance real, zr"
    ),
    "z_imag": Role(
        units.ohms,
        "imaginary impedance, z imag, z imaginary, z im, z img, im z, imag z, z'', z''b, z2, imaginary, imag, im, "
        "imaginary part, impedance imaginary, impedance imag, zi",
    ),
    "z_modulus": Role(
        units.ohms,
        "absolute impedance, z mod, z mag, z abs, mod z, abs z, |z|, z, modulus, magnitude, impedance, mag, "
        "impedance magnitude",
    ),
    "z_phase": Role(units.degrees, "phase, phase z, z phase, z phz, phase angle, impedance phase, angle, phi, theta"),
    "cell": Role(units.count, "cell id"),
    "test": Role(units.count, "test id"),
    "record": Role(units.count, "data point"),
    "specific_capacity": Role(units.ampere_hours_per_gram, ""),
    "counter_electrode": Role(units.volts, ""),
    "control_mode": Role(units.count, ""),
    "control_current": Role(units.amperes, ""),
    # A second column of the same quantity, which holds it in the rows where the first is zero.
    "second_voltage": Role(units.volts, ""),
    "second_counter_electrode": Role(units.volts, ""),
    "second_current": Role(units.amperes, ""),
    **dict.fromkeys(PROBE_ROLES[1:], Role(units.temperature, "")),
    **dict.fromkeys(SUSPECTS, Role(units.anything, "")),
}
