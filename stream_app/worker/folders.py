"""The folder in which a worker keeps its copy of the cells' state."""

import fcntl
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Final

from btpf.errors import RigwatchError

_PREFIX: Final = "rigwatch-worker-"


@contextmanager
def state_folder(state: Path | None, installation: str) -> Iterator[Path]:
    """Give the folder for the state: the installation's own under `state`, or else a temporary one."""
    if state is not None:
        try:
            (state / installation).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RigwatchError(f"cannot keep state in {state}: {error.strerror}") from None
        yield state / installation
        return
    _remove_abandoned()
    with (
        tempfile.TemporaryDirectory(prefix=_PREFIX, ignore_cleanup_errors=True) as folder,
        Path(folder, "new").open("wb") as lock,
    ):
        fcntl.flock(lock, fcntl.LOCK_EX)
        Path(folder, "new").rename(Path(folder, "in-use"))
        yield Path(folder)


def _remove_abandoned() -> None:
    """Delete the temporary folders of workers that were killed, which are those that nobody has locked."""
    for path in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*/in-use"):
        with suppress(OSError), path.open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(path.parent)
