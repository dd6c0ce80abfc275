"""What a file would give with other columns, units or sign, for the page's dialog that corrects them.

It is worked out in a child process, so that a file which crashes a library cannot stop the page or the watching.
"""

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Final

from msgspec import Struct

from btpf.audit.findings import DOUBTED
from btpf.audit.ledger import Ledger, audited
from btpf.errors import RigwatchError
from btpf.events import End, Event, Samples, Sweep
from btpf.observer import final_cycles
from btpf.results import Cycle
from btpf.segmentation.settings import SegmentationSettings
from connectors.files.audit.head import head_of
from connectors.files.audit.layouts import OFFERED_ROLES, Choice, as_toml, choices_of, layout_of, name_for
from connectors.files.errors import FileError, printable
from connectors.files.feed import FeedContext, FeedPlace, FileFeed, Sent
from connectors.files.grouping import DataFile
from connectors.files.naming import Namer
from connectors.files.outline import Outline
from connectors.files.reader import ReaderState, read_file
from connectors.files.settings import FileSettings, TableSettings

_MOST_ROWS: Final = 300_000
_CYCLES_SHOWN: Final = 8
_LONGEST_VALUE: Final = 40
_PATIENCE_S: Final = 120.0
_START: Final = "import sys; sys.path[:] = sys.argv[1:]; from connectors.files.audit.preview import serve; serve()"


class Preview(Struct):
    choices: list[Choice] = []
    rows: list[list[str]] = []
    current_sign: str = "auto"
    roles: tuple[str, ...] = OFFERED_ROLES
    problem: str = ""
    """Why the file is refused when it is read so."""
    findings: list[str] = []
    assumed: list[str] = []
    cycles: list[Cycle] = []
    cycle_count: int = 0
    sweep_count: int = 0
    is_partial: bool = False
    """Only the beginning of a long file was read."""
    settings: str = ""
    """The same choices for the settings file."""


def preview(
    path: Path, settings: TableSettings, segmentation: SegmentationSettings, choices: list[Choice] | None, sign: str
) -> Preview:
    """Without `choices`, the file as the settings read it."""
    found = Preview()
    if head := head_of(path, settings):
        found.choices = choices or choices_of(head.header, settings)
        found.current_sign = sign if choices else settings.for_labels(head.header.labels).current_sign
        found.rows = [[value[:_LONGEST_VALUE] for value in row[: len(found.choices)]] for row in head.rows]
    try:
        if head:
            layout = layout_of(found.choices, found.current_sign)
            found.settings = as_toml(name_for(path), layout)
            if choices:
                settings = settings.model_copy(update={"layouts": {"": layout}})
        _read(path, settings, segmentation, found)
    except RigwatchError as error:
        found.problem = str(error).replace(printable(path), printable(path.name))
    return found


def _read(path: Path, settings: TableSettings, segmentation: SegmentationSettings, found: Preview) -> None:
    reading, ledger = ReaderState(), Ledger()

    def events() -> Iterator[Event]:
        feed, rows = None, 0
        with closing(read_file(path, reading, settings)) as chunks:
            for chunk in chunks:
                if feed is None:
                    file = DataFile(path, Outline(chunk.run), Namer(FileSettings(), []).identify(path, "", "cell"), 0)
                    feed = FileFeed(
                        file, FeedContext("cell", "", has_samples=False, with_remarks=False), Sent(), FeedPlace()
                    )
                for event in feed.events(chunk):
                    rows += event.size * isinstance(event, Samples)
                    yield event
                if rows >= _MOST_ROWS:
                    found.is_partial = True
                    break
        yield from feed.open_sweep() if feed else ()
        yield End(cell_id="cell")

    def counted(events: Iterable[Event]) -> Iterator[Event]:
        for event in events:
            found.sweep_count += isinstance(event, Sweep)
            yield event

    cycles = list(audited(counted(events()), lambda own: final_cycles(own, segmentation), ledger))
    found.cycles, found.cycle_count = cycles[:_CYCLES_SHOWN], len(cycles)
    found.findings = [it.removeprefix(DOUBTED) for it in reading.assumed if it.startswith(DOUBTED)]
    found.findings += (finding.message for finding in ledger.findings())
    found.assumed = [it for it in reading.assumed if not it.startswith(DOUBTED)]


def preview_apart(
    path: Path, settings: TableSettings, segmentation: SegmentationSettings, choices: list[Choice] | None, sign: str
) -> Preview:
    """`preview`, in a child process."""
    request = pickle.dumps((path, settings, segmentation, choices, sign))
    command = [sys.executable, "-c", _START, *sys.path]
    try:
        done = subprocess.run(command, input=request, capture_output=True, timeout=_PATIENCE_S, check=True)
    except (OSError, subprocess.SubprocessError):
        raise FileError(f"{printable(path.name)} could not be shown. It may be damaged; export it again") from None
    answer: Preview = pickle.loads(done.stdout)
    return answer


def serve() -> None:
    """The child of `preview_apart`."""
    logging.disable()
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # libraries print
        pickle.dump(preview(*pickle.load(sys.stdin.buffer)), answers)
