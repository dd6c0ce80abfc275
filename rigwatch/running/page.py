"""The built-in page with its buttons wired to the functions that the commands use."""

import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import assert_never

from btpf import edits
from btpf.errors import EventError, RigwatchError
from btpf.events import Edit
from btpf.results import Heartbeat
from connectors.store import open_store
from connectors.store.facts import fact
from dashboards.page import actions, serve_page
from dashboards.page.columns import CorrectColumns
from dashboards.page.views.edits import in_plain_words
from rigwatch.options import say
from rigwatch.running.answers import answer_alerts, end_tests
from rigwatch.running.correcting_columns import correct_columns
from rigwatch.running.editing import apply_edits, publish_to_store
from rigwatch.running.learning import BackgroundLearner, restore_definition
from rigwatch.running.projects import close_project, reopen_project
from rigwatch.running.wiring import open_destination
from rigwatch.settings.tables import Settings


@contextmanager
def open_page(settings: Settings, store: Path, host: str, port: int, *, kafka: str | None = None) -> Iterator[str]:
    """Serve the page from a background thread, and give its URL.

    If a sink writes the store, changes go to Kafka: to `kafka`, or else to the servers that the sink uses.
    """
    with (
        closing(PageOperator(settings, store, kafka)) as operator,
        serve_page(store, host, port, settings.web, operator) as url,
    ):
        yield url


class PageOperator:
    def __init__(self, settings: Settings, store: Path, kafka: str | None) -> None:
        self._settings, self._store, self._given_kafka = settings, store, kafka
        self._learner: BackgroundLearner | None = None
        self._learning: threading.Thread | None = None
        self._lock = threading.Lock()

    @property
    def is_learning(self) -> bool:
        return self._learning is not None and self._learning.is_alive()

    def close(self) -> None:
        if (learner := self._learner) is not None:
            self._learner = None
            learner.close()

    def perform(self, action: actions.Action) -> object:
        settings, store, kafka = self._settings, self._store, self._kafka()
        match action:
            case actions.AnswerAlerts(cells=cells, answer=answer, rule=rule):
                hours = action.hours if answer == "silence" else None
                return answer_alerts(settings, answer, cells, rule, hours, store=store, kafka=kafka)
            case actions.EndTests():
                return end_tests(settings, action.cells, store=store, kafka=kafka)
            case actions.CloseProject():
                change = reopen_project if action.reopen else close_project
                return change(settings, action.project, store=store, kafka=kafka)
            case actions.WriteNote():
                return self._edit([edits.note(action.cell, action.text, action.cycle)], "The note is saved.")
            case actions.EditCell():
                return self._edit(_edits_of(action), f"{action.rename.strip() or action.cell} is changed.")
            case actions.ExcludeCycles():
                edit = edits.exclude(action.cell, action.cycles, action.reason)
                return self._edit([edit], f"Excluded from {action.cell}: {action.cycles}.")
            case actions.UndoEdit():
                return self._edit([edits.undo(action.cell, action.edit_id)], "It is undone.")
            case actions.Learn():
                return self._learn(kafka)
            case actions.RestoreDefinition():
                done = restore_definition(store, action.definition, settings, kafka)
                self._rebuild(kafka)
                return done
            case actions.RetireSource():
                return self._retire(action, kafka)
            case CorrectColumns():
                return correct_columns(action, settings, store, kafka)
            case _:
                assert_never(action)

    def _kafka(self) -> str | None:
        """Where changes go if a sink writes the store. Written into the store itself, the workers would miss them."""
        with closing(open_store(self._store)) as connection:
            sinks_servers = fact(connection, "kafka")
        return (self._given_kafka or sinks_servers) if sinks_servers else None

    def _edit(self, changes: list[Edit], done: str) -> str:
        if not changes:
            raise RigwatchError("nothing was changed")
        apply_edits(self._settings, changes, store=self._store, kafka=(kafka := self._kafka()))
        return "The change was sent to Kafka, and shows here once the sink has it." if kafka else done

    def _learn(self, kafka: str | None) -> str:
        with self._lock:
            self._learner = self._learner or BackgroundLearner(self._store, self._settings, say, kafka)
            if self.is_learning or not self._learner.request():
                raise RigwatchError("learning is already under way")
            self._learning = threading.Thread(target=self._finish_learning, args=(self._learner, kafka), daemon=True)
            self._learning.start()
        return "Learning has started. The outcome appears under Learning."

    def _finish_learning(self, learner: BackgroundLearner, kafka: str | None) -> None:
        learner.wait()
        try:
            if self._learner is not None:
                self._rebuild(kafka)
        except RigwatchError as error:
            say(f"The cells could not be rebuilt after learning: {error}")

    def _rebuild(self, kafka: str | None) -> None:
        """Give the cells their new predictions, since no `watch` may be running to do it. On Kafka the sink does."""
        if kafka is None:
            publish_to_store(self._settings, [], self._store)

    def _retire(self, source: actions.RetireSource, kafka: str | None) -> str:
        beat = Heartbeat(process=source.process, host=source.host, time_s=time.time(), interval_s=0.0, stopped=True)
        store = None if kafka else self._store
        with open_destination(self._settings, store=store, kafka=kafka, live=False) as destination:
            destination.report(beat)
        return f"“{source.process}” is marked as stopped."


def _edits_of(action: actions.EditCell) -> list[Edit]:
    """Spaces around a name or a value do not count."""
    values = {name.strip(): value.strip() for name, value in action.values.items()}
    given, new_name = {name: value for name, value in values.items() if value}, action.rename.strip()
    try:
        changes = [edits.set_values(action.cell, given, sorted(values.keys() - given.keys()))] if values else []
    except EventError as error:
        raise EventError(in_plain_words(str(error))) from None
    return [*changes, edits.rename(action.cell, new_name)] if new_name not in ("", action.cell) else changes
