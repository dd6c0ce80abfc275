"""Wildcards in the paths of a command line on Windows, whose shells leave them to the program.

Only parameters that take paths are expanded. A pattern of cells, such as `Zelle*`, must reach its command as typed.
"""

import glob
import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, get_args, get_type_hints


def expand_paths_of(command: Any) -> None:
    """Make every path parameter of the command, and of those under it, expand `*`, `?`, `~` and variables."""
    for inner in getattr(command, "commands", {}).values():
        expand_paths_of(inner)
    hints = get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    for parameter in command.params:
        if _takes_paths(hints.get(parameter.name)):
            parameter.process_value = partial(_process_expanded, parameter.process_value)


def _takes_paths(hint: object) -> bool:
    return hint is Path or any(map(_takes_paths, get_args(hint)))


def _process_expanded(process: Callable[[Any, object], object], context: Any, value: object) -> object:
    if isinstance(value, list | tuple):
        value = [path for one in value for path in _matches(str(one))]
    elif isinstance(value, str):
        if len(paths := _matches(value)) > 1:
            context.fail(f"{value} matches {len(paths)} files, and only one can be given there")
        value = paths[0]
    return process(context, value)


def _matches(text: str) -> list[str]:
    """The files that the text names. A name such as `cell[1].csv` is no pattern if there is such a file."""
    if os.path.lexists(text):
        return [text]
    pattern = os.path.expandvars(os.path.expanduser(text))  # noqa: PTH111
    return sorted(glob.glob(pattern, recursive=True)) or [pattern]  # noqa: PTH207
