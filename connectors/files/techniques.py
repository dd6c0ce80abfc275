"""BioLogic's looped runs. Each technique has a file of its own, so the files take turns in time."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Final

import numpy as np

from btpf.packing import Floats
from connectors.files.opening import open_shared

_NAME: Final = re.compile(r"(.+)_\d\d_[A-Z][A-Za-z0-9]{1,5}(_C[A-Z\d]?\d+\.mp[rt])", re.IGNORECASE)
_LOOPS: Final = re.compile(rb"Number of loops *: *(?!1\b)\d")
_TITLE_BYTES: Final = 2**16

Span = tuple[float, float]
"""The wall clock of a file's first and last sample."""


def may_be_looped(path: Path) -> bool:
    """Whether a file is named as one technique of several and, if it is text, says that it has loops."""
    if not _NAME.fullmatch(path.name):
        return False
    if path.suffix.lower() == ".mpr":  # it lists its loops only once the run has ended
        return True
    with suppress(OSError), open_shared(path) as file:
        return bool(_LOOPS.search(file.read(_TITLE_BYTES)))
    return False


def techniques_beside(path: Path) -> list[Path]:
    """The other files of the same run and channel that may be in a loop with this one."""
    if not (own := _NAME.fullmatch(path.name)) or not may_be_looped(path):
        return []
    names = (name for name in sorted(os.listdir(path.parent)) if name != path.name)  # noqa: PTH208
    alike = (path.with_name(name) for name in names if (it := _NAME.fullmatch(name)) and it.groups() == own.groups())
    return list(filter(may_be_looped, alike))


def taking_turns(path: Path, spans: dict[Path, Span]) -> list[Path]:
    """The files whose times overlap this one's, or those of a file that does."""
    group: list[Path] = []
    end_s = -np.inf
    for other, (first_s, last_s) in sorted(spans.items(), key=lambda item: item[1]):
        if first_s >= end_s:
            if path in group:
                break
            group = []
        group, end_s = [*group, other], max(end_s, last_s)
    return group if path in group else [path]


def in_turn(tables: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
    """The rows of all the tables, by their wall clock. A column that one lacks is empty in its rows."""
    order = np.argsort(np.concatenate([table["unix_time_s"] for table in tables]), kind="stable")
    names = dict.fromkeys(name for table in tables for name in table if name != "cycle")  # each counts for itself
    return {
        name: np.concatenate([it.get(name, np.full(len(it["unix_time_s"]), np.nan)) for it in tables])[order]
        for name in names
    }
