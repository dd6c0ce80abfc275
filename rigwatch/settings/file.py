"""Finding and reading `rigwatch.toml`."""

import re
import tomllib
from pathlib import Path
from typing import Any, Final

from btpf.errors import RigwatchError
from connectors.text.decoding import read_text

DEFAULT_PATH: Final = Path("rigwatch.toml")
_MOST_CHARACTERS: Final = 1_000_000
_DEEPEST: Final = 10
_MOST_DIGITS: Final = 18


class SettingsError(RigwatchError):
    """A setting that is unknown or has a wrong value."""


def read_settings_file(path: Path | None) -> dict[str, Any]:
    """The given file, or else `rigwatch.toml` in the working folder if there is one."""
    if path is None and not DEFAULT_PATH.exists():
        return {}
    text = read_text(path or DEFAULT_PATH)
    try:
        if len(text) > _MOST_CHARACTERS:
            raise ValueError
        settings = tomllib.loads(text)
        _require_modest(settings, _DEEPEST)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path or DEFAULT_PATH} is not valid TOML: {error}{_hint(text, str(error))}") from None
    except (ValueError, RecursionError):
        raise SettingsError(
            f"{path or DEFAULT_PATH} is beyond the limits of a settings file: {_MOST_CHARACTERS:,} characters, lists "
            f"and tables nested {_DEEPEST} deep, and whole numbers of {_MOST_DIGITS} digits"
        ) from None
    return settings


def _require_modest(value: object, depth: int) -> None:
    if depth < 0 or (isinstance(value, int) and abs(value) >= 10**_MOST_DIGITS):
        raise ValueError
    for inner in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        _require_modest(inner, depth - 1)


def _hint(text: str, problem: str) -> str:
    """What people most often mean by the line that failed. The line is not shown, since it may hold a secret."""
    place = re.search(r"line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    if re.search(r'"[^"]*\\', line):
        return ". Put a Windows path or a pattern in single quotes"
    if re.search(r"[“”‘’]", line):
        return ". Use straight quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return ". Write numbers with a decimal point"
    return ""
