"""Rebuilds cells from the archive, hands each new state to its worker, and swaps the results at the worker's receipt.

A cell's results are swapped only when no worker can give more of the old ones: every other id that led to the cell has
first been given another route, and the id that feeds it has sent its receipt.
"""

import logging
import time
from typing import Final

from connectors.kafka.following import GroupPosition
from connectors.kafka.reading import Reader
from connectors.kafka.wire import home_partition
from connectors.mirror.handover import HANDOVER_HEADER, Handover, Route, pack_handover
from connectors.mirror.tables import SentHandover
from connectors.store.cell_rows import copy_record, delete_rows
from stream_app.history.cell_record import CellRecord
from stream_app.history.rebuild import Rebuild
from stream_app.history.rebuilder import Rebuilder
from stream_app.sink.mirror import Mirror
from stream_app.sink.routes import NOWHERE, as_the_worker_sees_it, feeding_id, wanted_route
from stream_app.state import pack_state
from stream_app.worker.saved import saved_states

_MOST_AWAITED: Final = 16
_RECEIPT_WITHIN_S: Final = 600.0
_IDS_AT_ONCE: Final = 500
_FAR_BEHIND_S: Final = 600.0
_CLEARED_WITHIN_S: Final = 0.5
_NOTHING_MISSED: Final = 2**62

_log = logging.getLogger(__name__)


class RebuildJob:
    """It works between the batches of the store's job, on the same connection."""

    def __init__(self, mirror: Mirror, reader: Reader, partitions: int) -> None:
        self._mirror, self._reader, self._partitions = mirror, reader, partitions
        self._history, self._records, self._tables = mirror.history, mirror.records, mirror.tables
        self._rebuilder = Rebuilder(mirror.cells, self._is_ready, self._finish)
        self._awaiting: dict[str, tuple[str, Rebuild]] = {}  # by token, each with the id of its handover
        self._outgoing: list[Handover] = []
        self._busy: set[str] = set()
        self._began_s = time.time()

    def work(self, until_s: float) -> bool:
        """True if there is more to do at once."""
        # One that was stored before a kill may never have been sent, so it is not waited for.
        self._busy = self._tables.awaited_ids(max(self._began_s, time.time() - _RECEIPT_WITHIN_S))
        for token in [token for token, (sent_id, _) in self._awaiting.items() if sent_id not in self._busy]:
            self._awaiting.pop(token)[1].close()
        if sent_ids := [one for one in self._tables.unchecked_ids(_IDS_AT_ONCE) if one not in self._busy]:
            with self._mirror.transaction():
                for sent_id in sent_ids:
                    self._check_route(sent_id)
            self._send()
        return len(self._busy) < _MOST_AWAITED and self._rebuilder.work(until_s)

    def on_receipt(self, sent_id: str, token: str, partition: int, offset: int) -> None:
        """Inside the transaction that has stored all results before it."""
        tables, awaited = self._tables, self._awaiting.pop(token, None)
        former = tables.route(sent_id).cell_id
        tables.ask_for_check([sent_id])
        if (sent := tables.take_handover(token)) is None:
            if not tables.is_own_token(token):  # an earlier store has rebuilt it, and its old results came first
                self._distrust(self._history.cell_of(sent_id), "it was rebuilt before this store was made")
            return
        name = sent.route.cell_id
        if former is not None and former != name and self._records.find_cell(former) is None:
            self._clear_rows(former, self._records.identities.present_name(former))
        is_swapped = awaited is not None and self._swap(awaited[1])
        tables.set_route(sent_id, sent.route, ahead=sent.has_state and not is_swapped)
        if is_swapped or former != name:
            tables.note_replaced(filter(None, (former, name)), partition, offset)

    def start_afresh(self) -> None:
        """Give up what was under way, after a rollback. The cells are still stale, so they are rebuilt again."""
        self._rebuilder.close()
        for _, rebuild in self._awaiting.values():
            rebuild.close()
        self._awaiting, self._outgoing, self._began_s = {}, [], time.time()

    def _check_route(self, sent_id: str) -> None:
        known, wanted = self._tables.route(sent_id), wanted_route(self._mirror, sent_id)
        if known == wanted and not self._tables.has_handover(sent_id):
            self._tables.note_checked(sent_id)
            return
        for name in (known.cell_id, self._history.cell_of(sent_id)):
            self._distrust(name, "its edits or its sources have changed")
        cell = self._records.find_cell(wanted.cell_id)
        if cell is not None and cell.can_be_rebuilt:
            self._tables.note_checked(sent_id)  # its rebuild brings the route
        elif wanted.cell_id is None or self._is_clear(wanted.cell_id, sent_id):
            self._hand_over_route(sent_id, wanted, keeps_state=wanted.cell_id is None or cell is not None)

    def _distrust(self, cell_id: str | None, why: str) -> None:
        """Have a cell rebuilt whose worker has been given other events than its timeline has."""
        if (
            (cell := self._records.find_cell(cell_id))
            and cell.can_be_rebuilt
            and (not cell.reasons or cell.lacks_only_predictions)
        ):
            cell.revise(why)

    def _is_clear(self, cell_id: str, feeder: str | None) -> bool:
        """Whether no other id leads to this cell. Those that still do are told."""
        others = [one for one in self._tables.ids_leading_to(cell_id) if one != feeder]
        for sent_id in (one for one in others if one not in self._busy):
            # One that is to feed another cell gets its route with that cell, unless each would wait for the other.
            if feeder is None and wanted_route(self._mirror, sent_id).cell_id not in (None, cell_id):
                self._tables.ask_for_check([sent_id])
            else:
                self._hand_over_route(sent_id, NOWHERE, keeps_state=True)
        return not others

    def _is_ready(self, cell: CellRecord) -> bool:
        if len(self._busy) >= _MOST_AWAITED:
            return False
        with self._mirror.transaction():
            feeder = None if cell.is_gone else feeding_id(self._mirror, cell.cell_id)
            is_free = feeder not in self._busy and self._is_clear(cell.cell_id, feeder)
        self._send()
        if not is_free:
            self._rebuilder.put_off(cell.cell_id, _CLEARED_WITHIN_S)
        return is_free and (feeder is None or self._archive_is_up_to_date(feeder))

    def _archive_is_up_to_date(self, sent_id: str) -> bool:
        """Whether the archive has nearly all of the id's events. An earlier handover would leave them to the worker."""
        position, partition = self._archived_until(sent_id), home_partition(sent_id, self._partitions)
        return (
            time.time() - position.time_ms / 1000 < _FAR_BEHIND_S
            or position.offset >= self._reader.bounds(self._mirror.cluster.events, partition)[1]
        )

    def _archived_until(self, sent_id: str) -> GroupPosition:
        cluster = self._mirror.cluster
        place = cluster.events, home_partition(sent_id, self._partitions)
        return self._tables.positions(cluster.archive_group).get(place, GroupPosition(0))

    def _finish(self, rebuild: Rebuild) -> None:
        mirror, cell_id = self._mirror, rebuild.cell_id
        with mirror.transaction():  # no event is archived meanwhile, so the state is exactly that of the offset
            is_concluded = mirror.cells.conclude(rebuild)
            feeder = feeding_id(mirror, cell_id) if self._records.find_cell(cell_id) else None
            if not is_concluded or feeder in self._busy or not self._is_clear(cell_id, feeder):
                rebuild.close()
            elif feeder is not None and not rebuild.failure:
                self._hand_over_state(feeder, rebuild)
            elif self._swap(rebuild):
                self._tables.note_replaced([cell_id])
                unrouted = (one for one, name in self._tables.routed_cells().items() if name is None)
                self._tables.ask_for_check([one for one in unrouted if self._history.cell_of(one) == cell_id])
            elif feeder is not None:
                self._tables.ask_for_check([feeder])
        self._send()

    def _swap(self, rebuild: Rebuild) -> bool:
        cells = self._mirror.cells
        cells.save()
        told, is_swapped = len(cells.news), cells.swap(rebuild)
        del cells.news[told:]  # InfluxDB gets them with the cell
        if is_swapped and rebuild.state is not None:
            _log.info("%s was rebuilt, because %s", rebuild.cell_id, " and ".join(rebuild.reasons))
        rebuild.close()
        return is_swapped

    def _clear_rows(self, old: str, new: str | None) -> None:
        """Delete results that were stored under a name before the archive knew that it is no cell."""
        if new is not None and new != old:
            copy_record(self._mirror.connection, old, new)
        delete_rows(self._mirror.connection, old)

    def _hand_over_route(self, sent_id: str, route: Route, keeps_state: bool) -> None:
        token = self._tables.add_handover(SentHandover(sent_id, route, has_state=False))
        next_offset = _NOTHING_MISSED if keeps_state else self._archived_until(sent_id).offset
        self._outgoing.append(Handover(sent_id, route, None, next_offset, token, keeps_state=keeps_state))
        self._busy.add(sent_id)

    def _hand_over_state(self, sent_id: str, rebuild: Rebuild) -> None:
        mirror, cell_id, route = self._mirror, rebuild.cell_id, wanted_route(self._mirror, sent_id)
        assert rebuild.state is not None
        state = as_the_worker_sees_it(mirror, sent_id, rebuild.state)
        query = "SELECT coalesce(max(number) + 1, 0) FROM alerts WHERE cell_id = ?"
        if not (replaces_alerts := rebuild.nobody_is_told()):
            state.alerts.count = max(state.alerts.count, mirror.connection.execute(query, (cell_id,)).fetchone()[0])
        token = self._tables.add_handover(SentHandover(sent_id, route, has_state=True))
        handover = Handover(
            sent_id,
            route,
            pack_state(state),
            self._archived_until(sent_id).offset,
            token,
            previous=self._previous_state(sent_id, cell_id),
            replaces_alerts=replaces_alerts,
        )
        self._outgoing.append(handover)
        self._awaiting[token] = sent_id, rebuild
        self._busy.add(sent_id)

    def _previous_state(self, sent_id: str, cell_id: str) -> bytes | None:
        """If another id has fed the cell until now, the state that its worker has kept."""
        others = self._history.sent_ids(cell_id) if self._tables.route(sent_id) == NOWHERE else []
        for other in (one for one in reversed(others) if one != sent_id):
            for found, state in saved_states(self._mirror.cluster, home_partition(other, self._partitions)):
                if found == other:
                    return pack_state(state)
        return None

    def _send(self) -> None:
        """Only after the commit, so that every receipt finds its record."""
        outgoing, self._outgoing, producer = self._outgoing, [], self._mirror.producer
        for handover in outgoing:
            partition = home_partition(handover.sent_id, self._partitions)
            producer.send(
                self._mirror.cluster.events, partition, pack_handover(handover), headers={HANDOVER_HEADER: b""}
            )
        producer.flush()
