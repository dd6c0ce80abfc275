"""The user's rules on what belongs to a check-up."""

from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from pathlib import PureWindowsPath

from btpf.checkups.loads import Load
from btpf.checkups.settings import CheckupSettings


def named_sources(names: Mapping[str, str], settings: CheckupSettings) -> list[str]:
    """The sources whose files, with or without their folders, match a pattern of `checkup_files`."""
    return [
        source
        for source, name in names.items()
        if any(
            fnmatchcase(text.casefold(), pattern.casefold())
            for pattern in settings.checkup_files
            for text in (name, PureWindowsPath(name).name)
        )
    ]


def is_named(load: Load, sources: Collection[str], settings: CheckupSettings) -> bool:
    """Whether a rule says that the load belongs to a check-up. `sources` are those of `named_sources`."""
    log, limits_c = load.log, settings.checkup_temperature_c
    if limits_c is not None and not limits_c[0] <= log.temperature_c <= limits_c[1]:
        return False
    if not (settings.checkup_step_ids or settings.checkup_cycles or settings.checkup_files):
        return limits_c is not None
    return (
        log.step_id in settings.checkup_step_ids
        or log.last_step_id in settings.checkup_step_ids
        or load.cycle in settings.checkup_cycles
        or any(load.source == source or load.source.startswith(f"{source}/") for source in sources)
    )
