"""What `watch` runs: the watcher, its destination, and beside them the page, the heartbeat and learning."""

import logging
import os
import sqlite3
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from btpf.errors import RigwatchError
from connectors.delivery.destination import Destination
from connectors.files.errors import printable
from connectors.files.settings import FileSettings
from connectors.files.watch.moved_folder import holds_files_of
from connectors.files.watch.positions import Positions, default_positions_path
from connectors.files.watch.survey import stamp_of
from connectors.files.watch.watcher import Watcher
from connectors.store.layouts import saved_layouts
from rigwatch.options import say
from rigwatch.running.supervision import supervised
from rigwatch.running.wiring import open_destination, reconfigure
from rigwatch.settings.file import DEFAULT_PATH, read_settings_file
from rigwatch.settings.in_force import are_given, settings_in_force
from rigwatch.settings.tables import Settings, load_settings
from stream_app.embedded import EmbeddedRuntime

logger = logging.getLogger(__name__)

_LAYOUTS_EVERY_S: Final = 2.0
_TAKEN_UP_WHILE_RUNNING: Final = {"files", "processing", "segmentation", "protocols", "rules"}


@dataclass(frozen=True)
class WatchJob:
    folder: Path
    store: Path | None
    kafka: str | None
    definitions: Sequence[Path]
    positions: Path | None
    settings_file: Path | None
    learn: bool

    @property
    def feeder(self) -> str:
        return f"watch {printable(self.folder.resolve())}"

    @property
    def own_paths(self) -> list[Path]:
        return [Path(f"{self.store}{ending}") for ending in ("", "-archive")] if self.store else []


class SettingsFile:
    """Notices when the settings file has been saved with other settings."""

    def __init__(self, path: Path | None, settings: Settings, store: Path | None = None) -> None:
        self._given, self.path, self._store = path, path or DEFAULT_PATH, store
        self.settings = settings
        self._seen = self._read = stamp_of(self.path)
        self.problem = ""

    def changed_tables(self) -> set[str]:
        """A file counts once it is the same at two looks. If it is missing, empty or wrong, the settings stay."""
        stamp, seen = stamp_of(self.path), self._seen
        self._seen = stamp
        if stamp is None or stamp != seen or stamp == self._read:
            return set()
        self._read = stamp
        try:
            if are_given(self.settings) and not read_settings_file(self._given):
                raise RigwatchError(f"{self.path} is empty. For the defaults, write the line [processing] in it")
            new = settings_in_force(load_settings(self._given), self._store, tell=False)
            before, self.settings, self.problem = self.settings, new, ""
        except RigwatchError as error:
            self.problem = f"the settings stay as they were: {error}"
            logger.warning("%s", self.problem)
            return set()
        return {name for name in Settings.model_fields if getattr(before, name) != getattr(self.settings, name)}


def _open(
    stack: ExitStack, job: WatchJob, settings: Settings, stop: threading.Event, live: bool
) -> tuple[Positions, Destination, Settings]:
    """Gives the settings in force too."""
    if (job.store is None) == (job.kafka is None):
        raise RigwatchError("give either --store FILE, to run embedded, or --kafka HOST:PORT")
    path = job.positions or default_positions_path(job.store, job.kafka)
    positions = stack.enter_context(closing(Positions(path, job.folder)))
    positions.follow_move(lambda records: holds_files_of(job.folder, records))
    if job.store and not job.store.exists() and not positions.folder.identity:
        positions.forget_folder()  # those of the first release do not say which store they belong to
    earlier = [f"watch {printable(os.fsdecode(path))}" for path in positions.folder.earlier_paths]
    settings = settings_in_force(settings, job.store, [job.feeder, *earlier])
    destination = open_destination(
        settings,
        store=job.store,
        kafka=job.kafka,
        definitions=job.definitions,
        live=live,
        stop=stop,
        feeder=job.feeder,
        earlier_feeders=earlier,
    )
    return positions, stack.enter_context(destination), settings


def _file_settings(job: WatchJob, settings: Settings) -> FileSettings:
    """With the layouts that people have saved on the page."""
    saved = saved_layouts(job.store) if job.store else {}
    return settings.files.model_copy(update={"layouts": settings.files.layouts | saved}) if saved else settings.files


def watch_once(job: WatchJob, settings: Settings, stop: threading.Event) -> None:
    with ExitStack() as stack:
        positions, destination, settings = _open(stack, job, settings, stop, live=False)
        Watcher(
            job.folder,
            _file_settings(job, settings),
            positions,
            destination,
            once=True,
            stop=stop,
            tell=say,
            own_paths=job.own_paths,
        ).poll(time.time())
    if job.learn and job.store and not stop.is_set():
        from rigwatch.running.editing import publish_to_store
        from rigwatch.running.learning import BackgroundLearner

        with closing(BackgroundLearner(job.store, settings, say)) as learner:
            learner.run()
        publish_to_store(settings, [], job.store)  # it finishes the rebuilds that a new definition calls for


def watch_until_stopped(
    job: WatchJob, settings: Settings, stop: threading.Event, interval_s: float, page_address: tuple[str, int] | None
) -> None:
    with ExitStack() as stack:
        settings_file = SettingsFile(job.settings_file, settings, job.store)
        positions, destination, settings = _open(stack, job, settings, stop, live=True)
        settings_file.settings, layouts_read_s = settings, time.monotonic()
        supervisor = stack.enter_context(supervised(job.feeder, settings, store=job.store, kafka=job.kafka))
        watcher = Watcher(
            job.folder,
            _file_settings(job, settings),
            positions,
            destination,
            stop=stop,
            tell=say,
            own_paths=job.own_paths,
            alive=lambda problems: supervisor.alive(
                [*problems, *filter(None, [settings_file.problem, _trouble_of(destination)])]
            ),
        )
        if page_address and job.store:
            from rigwatch.running.page import open_page

            say(f"The page is at {stack.enter_context(open_page(settings, job.store, *page_address))}")
        learner = None
        if job.learn and job.store:
            from rigwatch.running.learning import BackgroundLearner

            learner = stack.enter_context(closing(BackgroundLearner(job.store, settings, say)))

        def between_polls() -> None:
            nonlocal layouts_read_s
            if (changed := settings_file.changed_tables()) or time.monotonic() - layouts_read_s >= _LAYOUTS_EVERY_S:
                layouts_read_s = time.monotonic()
                with suppress(
                    RigwatchError, sqlite3.Error
                ):  # the poll that follows reports a store that cannot be read
                    watcher.use(_file_settings(job, settings_file.settings))
            if changed:
                reconfigure(destination, settings_file.settings, job.feeder)
                _tell_of_change(settings_file.path, changed, _TAKEN_UP_WHILE_RUNNING if job.store else {"files"})
            if learner:
                learner.poll()

        say(f"Watching {job.folder} (Ctrl+C stops it)")
        watcher.run(interval_s, between_polls)


def _trouble_of(destination: Destination) -> str:
    return destination.trouble if isinstance(destination, EmbeddedRuntime) else ""


def _tell_of_change(path: Path, changed: set[str], taken_up: set[str]) -> None:
    if now := ", ".join(f"[{name}]" for name in sorted(changed & taken_up)):
        say(f"{path} has changed: {now} now applies, and the cells that it changes are rebuilt")
    if later := ", ".join(f"[{name}]" for name in sorted(changed - taken_up)):
        say(f"{path} has changed: {later} applies once the commands that use it are started again")
