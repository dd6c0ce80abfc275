"""The request of the dialog that corrects a file's columns."""

from typing import Literal

from msgspec import Struct


class CorrectColumns(Struct, frozen=True, kw_only=True, tag_field="action", tag="columns", forbid_unknown_fields=True):
    """Show what a file gives when it is read so, save that for all files with its header, or remove what was saved."""

    step: Literal["preview", "save", "remove"]
    folder: str
    name: str
    choices: list[tuple[str, str, str]] | None = None
    """The label, role and unit of each column. Left out, the file is shown as it is read now."""
    current_sign: Literal["auto", "charge_positive", "discharge_positive"] = "auto"
