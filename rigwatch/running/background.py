"""The threads that look after a store beside a command. Their failures show on the page and in its health."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Final

from btpf.errors import RigwatchError
from connectors.store import open_store
from connectors.store.facts import fact, note_failure
from connectors.store.writer import StoreWriter
from stream_app.embedded import EmbeddedRuntime

_TENDING_S: Final = 1.0
# A rebuild holds the runtime for one step, and then leaves it to the sources for a pause.
_REBUILD_STEP_S: Final = 0.1
_REBUILD_PAUSE_S: Final = 0.05

_log = logging.getLogger(__name__)


@contextmanager
def rebuilding_beside(
    store: Path, open_runtime: Callable[[], AbstractContextManager[EmbeddedRuntime]]
) -> Iterator[None]:
    """Finish the rebuilds that a store is due, so that a page with no source beside it leaves none half done."""
    stop = threading.Event()

    def rebuild() -> None:
        trouble = ""
        while not stop.wait(_TENDING_S * (10 if trouble else 1)):
            try:
                if _has_forgotten_rebuilds(store):
                    with open_runtime() as runtime:
                        while runtime.rebuild_for(_REBUILD_STEP_S) and not stop.wait(_REBUILD_PAUSE_S):
                            pass
                if trouble:
                    _note_trouble(store, trouble := "")
            except Exception as error:
                _note_trouble(store, trouble := _trouble_with(error, trouble, "Rebuilds"))

    with _in_thread(rebuild, stop):
        yield


def _has_forgotten_rebuilds(store: Path) -> bool:
    """Whether cells are stale while no sink and no source runs that would see to it."""
    if not store.exists():
        return False
    with closing(open_store(store)) as connection:
        running = "SELECT 1 FROM heartbeats WHERE NOT stopped AND time_s + 3 * interval_s > ?"
        if fact(connection, "kafka") or connection.execute(running, (time.time(),)).fetchone():
            return False
        return bool(connection.execute("SELECT 1 FROM cells WHERE stale != '' AND whole").fetchone())


def _note_trouble(store: Path, trouble: str) -> None:
    with suppress(RigwatchError), closing(StoreWriter(store)) as writer, writer.transaction():
        note_failure(writer.connection, "upkeep", trouble)


def _trouble_with(error: Exception, known: str, work: str) -> str:
    """The sentence for a failure in the background. A new one is logged."""
    if (trouble := f"{work} have to wait: {str(error) or type(error).__name__}") != known:
        _log.warning("%s", trouble, exc_info=not isinstance(error, RigwatchError))
    return trouble


@contextmanager
def tended(runtime: EmbeddedRuntime) -> Iterator[None]:
    """Do what time makes due in a live runtime, and its rebuilds."""
    stop = threading.Event()

    def tend() -> None:
        pause_s, tended_s = _TENDING_S, 0.0
        runtime.note_trouble("")
        while not stop.wait(pause_s):
            try:
                if time.monotonic() - tended_s >= _TENDING_S:
                    tended_s = time.monotonic()
                    runtime.tend()
                pause_s = _REBUILD_PAUSE_S if runtime.rebuild_for(_REBUILD_STEP_S) else _TENDING_S
                if runtime.trouble and not runtime.has_put_off_rebuilds:
                    runtime.note_trouble("")
            except Exception as error:  # without this thread, a silent channel would raise no alert
                runtime.note_trouble(_trouble_with(error, runtime.trouble, "Silent channels and rebuilds"))
                pause_s = 10 * _TENDING_S

    with _in_thread(tend, stop):
        yield


@contextmanager
def _in_thread(work: Callable[[], None], stop: threading.Event) -> Iterator[None]:
    thread = threading.Thread(target=work, name="runtime", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
