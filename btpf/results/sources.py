"""What is known of the sources themselves: their files, their signs of life, and input that was set aside."""

from hashlib import sha256
from typing import Literal

from msgspec import Struct

from btpf.results.base import Key


class DeadLetter(Struct, frozen=True, kw_only=True, tag_field="type", tag="dead_letter"):
    """An event that was set aside, whole, with the reason."""

    reason: str
    payload: bytes
    cell_id: str = ""
    origin: str = ""
    """Where it came from: a file, an endpoint, or a topic with its partition and offset."""
    time_s: float = 0.0
    """The wall clock when it was set aside. The processor leaves this to its runtime."""

    @property
    def key(self) -> Key:
        return self.origin, self.cell_id, self.reason, sha256(self.payload).hexdigest()


class FileReport(Struct, frozen=True, kw_only=True, tag_field="type", tag="file"):
    """A file that `watch` has seen, and what became of it."""

    folder: str
    name: str
    """Its path within the folder."""
    time_s: float
    """The wall clock of this report."""
    state: Literal["reading", "finished", "waiting", "refused", "gone", "doubted"]
    """Only the page says "doubted", of a file that is read and has findings."""
    cell_id: str = ""
    format: str = ""
    rows: int = 0
    assumed: tuple[str, ...] = ()
    """What the file does not say, and rigwatch had to work out or take from the settings."""
    problem: str = ""
    """Why it was refused, or what it waits for."""
    findings: tuple[str, ...] = ()
    """What the audit found wrong with its rows or columns. What it found in the cycles is among the cell's notices."""
    start_unix_time_s: float | None = None
    """The wall clock of its first row."""

    @property
    def key(self) -> Key:
        return self.folder, self.name


class Heartbeat(Struct, frozen=True, kw_only=True, tag_field="type", tag="heartbeat"):
    """The latest sign of life of a process that feeds or serves the lab."""

    process: str
    """The command and what it works on, such as `watch exports`."""
    host: str
    time_s: float
    """The wall clock of this heartbeat."""
    interval_s: float
    """The next is due this much later."""
    stopped: bool = False
    """It was ended on purpose."""
    problems: tuple[str, ...] = ()
    """What keeps it from doing its work now, such as a folder that is away or a recipient who is refused."""

    @property
    def key(self) -> Key:
        return self.process, self.host
