"""Columns that no role has taken, although their labels look as if they matter.

They are parsed all the same, so that the audit can see whether they hold anything.
"""

import re
from collections.abc import Container, Sequence
from typing import Final, NamedTuple


class Suspect(NamedTuple):
    looks_like: str
    remedy: str
    """The role to give it."""
    label: re.Pattern[str]
    of_no_use: re.Pattern[str]
    needless_with: tuple[str, ...] = ()
    """Roles that give the same thing."""


def _pattern(expression: str) -> re.Pattern[str]:
    return re.compile(expression, re.IGNORECASE)


SUSPECTS: Final = {
    "unread_temperature": Suspect(
        "a temperature",
        "temperature_2",
        _pattern(r"temp(?!s\b|o\b)|therm|[温溫]度|온도|темп|°\s?[CF]|deg\W?[CF]\b|celsius|^t[_ -]\w+$|\bntc"),
        _pattern(
            r"circuit|cpu|board|pcb|heat\W?sink|set|target|soll|limit|dt|rate|/s|/min|delta|diff|max|min|av[eg]|mean"
            r"|rise|attempt|templat|^t[_ -](step|cyc|test|total|sec|s$|h$)"
        ),
    ),
    "unread_frequency": Suspect(
        "the frequency of a spectrum",
        "frequency",
        _pattern(r"fre?q|\bk?hz\b|频率|頻率"),
        _pattern(r"start|end|stop|sampl|log|pwm|mains|line"),
        ("z_real", "z_modulus"),
    ),
    "unread_counter": Suspect(
        "a capacity counter",
        "net_capacity",
        _pattern(r"(?<![a-z])[mu]?a[ .·_-]?h(rs?)?(?![a-z])|amp\w*[ _-]?h|capacity|kapazit|容量"),
        _pattern(r"/\s?[kmc]?[gm]|spec|nominal|rated|design|remain|full|dq|dv|%|ratio|retention|比"),
        ("charge_capacity", "discharge_capacity", "net_capacity", "capacity", "z_real", "z_modulus"),
    ),
    "unread_name": Suspect(
        "the name of a test or a cell",
        "test",
        _pattern(
            r"^(test|cell|batter(y|ie)|sample|specimen|dut|experiment|device|channel|chan|kanal)[ _-]?"
            r"(id|name|no\.?|nr\.?|number|#)?$|barcode|serial|条码"
        ),
        _pattern(r"^sample[ _-]?(no\.?|nr\.?|number|#)?$"),
    ),
}


def suspect_columns(labels: Sequence[str], taken: Container[int], roles: Container[str]) -> dict[str, int]:
    """For each kind of suspect, the first column that looks like it."""
    found: dict[str, int] = {}
    for role, suspect in SUSPECTS.items():
        if any(other in roles for other in suspect.needless_with):
            continue
        for index, label in enumerate(labels):
            is_free = index not in taken and index not in found.values()
            if is_free and suspect.label.search(label) and not suspect.of_no_use.search(label):
                found[role] = index
                break
    return found
