"""Logs on standard error, one line each: text for people, or JSON for a collector."""

import json
import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Final

_OWN_PACKAGES: Final = ("btpf", "connectors", "rigwatch", "stream_app")
_STANDARD_FIELDS: Final = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime"}


class LineFormatter(logging.Formatter):
    """Whatever is given as `extra` becomes a field. Secrets are blanked, even in a library's message or traceback."""

    def __init__(self, as_json: bool, secrets: Sequence[str]) -> None:
        super().__init__()
        self._as_json = as_json
        self._secrets = sorted(filter(None, secrets), key=len, reverse=True)

    def format(self, record: logging.LogRecord) -> str:
        extra = {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
        if record.exc_info and record.exc_info[0] is not None:
            extra["traceback"] = self.formatException(record.exc_info)
        extra = {name: self._blank(value) for name, value in extra.items()}
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), str(self._blank(record.getMessage()))
        if self._as_json:
            return json.dumps({"time": time, "level": level, "logger": record.name, "message": message, **extra})
        printable = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in message)
        return " ".join([time, level, printable, *(f"{name}={json.dumps(value)}" for name, value in extra.items())])

    def _blank(self, value: object) -> object:
        if isinstance(value, int | float):
            return value
        text = str(value)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def start_logging(as_json: bool, secrets: Sequence[str]) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(LineFormatter(as_json, secrets))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for package in _OWN_PACKAGES:
        logging.getLogger(package).setLevel(logging.INFO)
