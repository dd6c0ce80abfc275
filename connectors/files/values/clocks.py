"""Durations and wall clocks, a column at a time."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import Final
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from btpf.events import LAST_TIME_S
from btpf.packing import Floats
from connectors.files.values.dates import DATE_ORDERS, DateOrder, parse_date

DAY_S: Final = 86400
FIRST_UNIX_TIME_S: Final = 4e8  # 1982; a smaller number is not a wall clock

_EPOCH: Final = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH_DAYS: Final = 25569
_DURATION: Final = (
    r"^:?(?:(?P<days>\d+)(?: ?d(?:ays?)?,? *|[-.: ]))?(?P<hours>\d+):(?P<minutes>\d\d?):(?P<seconds>\d\d?(?:[.,]\d*)?)$"
)
_CLOCK: Final = (
    "^(?P<day>[^:]*[0-9.日])(?:[ \t\u00a0Tt,_]+"
    r"(?P<hours>\d\d?):(?P<minutes>\d\d)"
    r"(?::(?P<seconds>\d\d(?:[.,:]\d+)?))? ?(?P<suffix>[^\d.,:].*)?)?$"
)
_SUFFIX: Final = re.compile(r"(?:([ap])\.?m\.?)? ?(z|utc|gmt)? ?(?:([+-])(\d\d):?(\d\d)?)?")


def to_floats(values: pa.Array) -> Floats:
    """Numbers, with NaN for null."""
    floats: Floats = pc.cast(values, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return floats


def for_each_distinct(texts: pa.Array, value_of: Callable[[str], float]) -> Floats:
    """A function of each text, worked out once for each distinct one. Null gives NaN."""
    encoded = pc.dictionary_encode(texts)
    values = np.array([*map(value_of, encoded.dictionary.to_pylist()), np.nan])
    found: Floats = values[encoded.indices.fill_null(len(values) - 1).to_numpy()]
    return found


def _seconds_of_day(parts: pa.Array) -> tuple[Floats, Floats]:
    """The hours, and the seconds past them."""
    hours, minutes, seconds = (
        pc.utf8_lpad(pc.struct_field(parts, name), 1, "0") for name in ("hours", "minutes", "seconds")
    )
    try:
        fraction = to_floats(seconds)
    except pa.ArrowInvalid:
        fraction = to_floats(pc.replace_substring_regex(seconds, "[,:]", "."))
    return to_floats(hours), to_floats(minutes) * 60 + fraction


def is_duration(text: str) -> bool:
    return bool(re.match(_DURATION, text.strip()))


def parse_durations(texts: pa.Array) -> Floats:
    """Seconds from h:m:s, with any number of hours or with days before them. NaN for other text."""
    parts = pc.extract_regex(pc.utf8_trim_whitespace(texts), _DURATION)
    hours, seconds = _seconds_of_day(parts)
    days = to_floats(pc.utf8_lpad(pc.struct_field(parts, "days"), 1, "0"))
    return (days * 24 + hours) * 3600 + seconds


def day_of(text: str) -> str:
    """The date with which a date and time begins, or '' if the text is not one."""
    found = re.match(_CLOCK, text.strip())
    return found["day"] if found and any(parse_date(found["day"], order) for order in DATE_ORDERS) else ""


def local_to_unix(local_s: Floats, timezone: str) -> Floats:
    """Unix time from a local clock's seconds since 1970."""
    zone = ZoneInfo(timezone) if timezone else None
    known = (local_s > FIRST_UNIX_TIME_S) & (local_s < LAST_TIME_S - DAY_S)
    hours, which = np.unique(local_s[known] // 3600, return_inverse=True)
    offsets = [(_EPOCH + timedelta(hours=hour)).replace(tzinfo=zone).timestamp() - hour * 3600 for hour in hours]
    unix_s = np.full(len(local_s), np.nan)
    unix_s[known] = local_s[known] + np.array(offsets)[which]
    return unix_s


def numbers_to_unix(numbers: Floats, timezone: str) -> Floats:
    """Unix time from a count since 1970 in any usual unit, or from a spreadsheet's days. Their size tells which."""
    unix_s = local_to_unix(np.round((numbers - _SPREADSHEET_EPOCH_DAYS) * DAY_S, 3), timezone)
    for per_second in (1, 1e3, 1e6, 1e7, 1e9):  # Arbin counts in 100 ns
        fits = (numbers >= FIRST_UNIX_TIME_S * per_second) & (numbers < LAST_TIME_S * per_second)
        unix_s[fits] = numbers[fits] / per_second
    return unix_s


def _half_of_day(suffix: str) -> float:
    """The hours to add on a twelve-hour clock; -1 on any other; NaN for a suffix that is not understood."""
    found = _SUFFIX.fullmatch(suffix.strip().lower())
    return {"a": 0, "p": 12, None: -1}[found[1]] if found else np.nan


def _utc_offset_s(suffix: str) -> float:
    found = _SUFFIX.fullmatch(suffix.strip().lower())
    if found and found[3]:
        return (int(found[4]) * 3600 + int(found[5] or 0) * 60) * (1 if found[3] == "+" else -1)
    return 0 if found and found[2] else np.nan


class WrittenClock:
    """A column of dates and times, taken apart once so that either order of day and month can be tried."""

    def __init__(self, texts: pa.Array) -> None:
        parts = pc.extract_regex(pc.utf8_trim_whitespace(texts), _CLOCK)
        self._days = pc.struct_field(parts, "day")
        suffixes = pc.struct_field(parts, "suffix")
        hours, seconds = _seconds_of_day(parts)
        half = for_each_distinct(suffixes, _half_of_day)
        self._time_of_day_s = np.where(half < 0, hours, hours % 12 + half) * 3600 + seconds
        self._utc_offset_s = for_each_distinct(suffixes, _utc_offset_s)

    def days(self) -> list[str]:
        """The distinct dates, as written and in the order written."""
        distinct: list[str] = pc.unique(self._days).drop_null().to_pylist()
        return distinct

    def unix_time_s(self, order: DateOrder, timezone: str) -> Floats:
        def midnight_s(text: str) -> float:
            day = parse_date(text, order)
            return (day - date(1970, 1, 1)).days * DAY_S if day else np.nan

        written_s = for_each_distinct(self._days, midnight_s) + self._time_of_day_s
        zoned_s = written_s - self._utc_offset_s
        return np.where(np.isnan(zoned_s), local_to_unix(written_s, timezone), zoned_s)
