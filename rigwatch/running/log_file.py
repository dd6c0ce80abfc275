"""A log file that never grows past a limit, for a command that nobody watches."""

import io
import logging
import os
import shutil
import sys
import threading
from contextlib import suppress
from logging.handlers import RotatingFileHandler
from pathlib import Path
from typing import Final

_MOST_BYTES: Final = 5_000_000
_OLDER_FILES: Final = 5


class _Handler(RotatingFileHandler):
    def doRollover(self) -> None:
        """Begin a new log. If somebody has an older one open on Windows, it is tried again with the next line."""
        if self.stream:
            self.stream.close()
            self.stream = None
        logs = [Path(f"{self.baseFilename}{f'.{age}' * bool(age)}") for age in range(_OLDER_FILES + 1)]
        # Only those before the first gap move, so that an attempt that is repeated deletes no further log.
        last = next((age for age, log in enumerate(logs) if not log.exists()), _OLDER_FILES)
        with suppress(OSError):
            for age in range(last, 1, -1):
                logs[age - 1].replace(logs[age])
            _move(logs[0], logs[1])
        self.stream = self._open()

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk must not stop the command, and there is nowhere else to say so."""


def _move(log: Path, older: Path) -> None:
    try:
        log.replace(older)
    except PermissionError:  # Windows renames no file that somebody is reading, but lets it be emptied
        shutil.copyfile(log, older)
        os.truncate(log, 0)


class RotatingLog(io.TextIOBase):
    """A text stream whose lines go to the file, each with its time."""

    def __init__(self, path: Path, most_bytes: int = _MOST_BYTES) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._handler = _Handler(
            path, maxBytes=most_bytes, backupCount=_OLDER_FILES, encoding="utf-8", errors="replace"
        )
        self._handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S%z"))
        self._lock, self._unfinished = threading.RLock(), ""

    def write(self, text: str) -> int:
        with self._lock:
            *lines, self._unfinished = (self._unfinished + text).split("\n")
            for line in lines:
                self._handler.handle(logging.makeLogRecord({"msg": line}))
        return len(text)

    def close(self) -> None:
        self._handler.close()
        super().close()


def send_messages_to(path: Path) -> None:
    """Write everything that would go to standard error to the file, tracebacks too."""
    sys.stderr = RotatingLog(path)
    logging.basicConfig(format="rigwatch: %(message)s", force=True)
