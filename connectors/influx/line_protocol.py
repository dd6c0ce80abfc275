"""Text and numbers in InfluxDB's line protocol. influxdb-client's `Point` is slower, and mangles some tags."""

import re
from functools import lru_cache
from math import isfinite
from typing import Final

Value = str | bool | int | float

_LONGEST_TEXT: Final = 4000  # InfluxDB takes 64 KB
_WORD_JOINER: Final = "\u2060"
_UNWRITABLE_BACKSLASH: Final = re.compile(rf"\\{_WORD_JOINER}*(?=[\\ ,=]|\Z)")
_TAG_ESCAPES: Final = str.maketrans({",": r"\,", "=": r"\=", " ": r"\ "})


def stored_tag(text: str) -> str:
    """The text as InfluxDB holds it in a tag.

    Line protocol cannot end a tag in a backslash, and InfluxDB's versions disagree on one that comes before another
    or before a separator. An invisible word joiner after it reads the same, and keeps different names different.
    """
    return _UNWRITABLE_BACKSLASH.sub(rf"\g<0>{_WORD_JOINER}", text.replace("\n", "␊"))


@lru_cache(maxsize=2**17)
def tag(name: str, text: str) -> str:
    """`,name=text`, or nothing for an empty text: InfluxDB reads a missing tag as empty."""
    return f",{name}={stored_tag(text).translate(_TAG_ESCAPES)}" if text else ""


def quoted(text: str) -> str:
    return '"' + text[:_LONGEST_TEXT].replace("\\", "\\\\").replace('"', '\\"').replace("\n", " ") + '"'


def fields(**values: Value | None) -> str:
    """A field set, typed by the values' own types. InfluxDB has no null and no NaN, so those are left out."""
    written = []
    for name, value in values.items():
        if isinstance(value, float):
            if isfinite(value):
                written.append(f"{name}={value}")
        elif isinstance(value, str):
            written.append(f"{name}={quoted(value)}")
        elif isinstance(value, bool):
            written.append(f"{name}={value}")
        elif value is not None:
            written.append(f"{name}={value}i")
    return ",".join(written)


def real(value: float | None) -> float | None:
    """A value for a float field. One whole number typed as an integer would make InfluxDB refuse all later ones."""
    return float(value) if value is not None and isfinite(value) else None
