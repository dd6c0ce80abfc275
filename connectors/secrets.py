"""Secrets that the settings give directly or in a file."""

from pathlib import Path

from pydantic import SecretStr

from btpf.errors import RigwatchError


def read_secret(value: SecretStr | None, file: Path | None, setting: str) -> str:
    """The secret of `setting` or of the file that `setting`_file names, or '' for none. No error shows it."""
    given = value.get_secret_value().strip() if value else ""
    if file is None:
        return given
    if given:
        raise RigwatchError(f"both {setting} and {setting}_file are set: keep one")
    try:
        secret = file.read_text(encoding="utf-8-sig").strip()
    except OSError as error:
        raise RigwatchError(f"{setting}_file: cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise RigwatchError(f"{setting}_file: {file} is not UTF-8 text: save it as that") from None
    if not secret:
        raise RigwatchError(f"{setting}_file: {file} is empty")
    return secret
