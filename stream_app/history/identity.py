"""Which cell each source belongs to: dividing an id's sources into tests, and giving each its permanent id.

An id stays with the data that it was first given to. So when a corrected name or cell list moves a file, its cell's
edits go with it, and they come back if the file does.
"""

import logging
import uuid
from collections.abc import Collection
from itertools import chain, pairwise

from btpf.edit_log import Test
from connectors.archive.sources import Source
from connectors.archive.timeline import in_test_order
from connectors.store.identities import own_name
from stream_app.history.moving import moving_cells
from stream_app.history.records import Records
from stream_app.history.restarts import Restart, restarts_among

Place = tuple[str, int]
"""An id that data is sent under, and the number of a test."""

_log = logging.getLogger(__name__)


def latest_test(records: Records, sent_id: str) -> Test:
    """The test that the next data under this id belongs to. It is made if the id is new."""
    if not (tests := records.identities.of_sender(sent_id)):
        regroup(records, [sent_id])
        tests = records.identities.of_sender(sent_id)
    return max(tests, key=lambda test: (test.number, not test.part_of))


def regroup(
    records: Records, sent_ids: Collection[str], given_up: Collection[str] = (), newcomer: Source | None = None
) -> None:
    """Work out the tests of these ids anew, and bring their cells up to date. Those `given_up` have none."""
    identities, groups, news = records.identities, dict[Place, list[Source]](), list[Restart]()
    for sent_id in sent_ids:
        sources = records.sources.sent_under(sent_id)
        news += _divide(records, sent_id, sources, newcomer)
        numbers = range(1, records.sender(sent_id).test + 1)
        groups |= {(sent_id, number): [one for one in sources if one.test == number] for number in numbers}
    before = {test.key: test for sent_id in (*sent_ids, *given_up) for test in identities.of_sender(sent_id)}
    tests = _tests_of(records, groups, before)
    if {key: test[:5] for key, test in tests.items()} != {key: test[:5] for key, test in before.items()}:
        with moving_cells(records, {*before, *tests}):
            for key in before.keys() - tests.keys():
                identities.delete(key)
            for key, test in tests.items():
                if key not in before or before[key][:5] != test[:5]:
                    identities.put(test)
    for (sent_id, number), sources in groups.items():
        name = identities.cell_of(sent_id, number)
        for source in (source for source in sources if source.cell_id != name):
            records.sources.move(source, sent_id, name)
    for name in {identities.cell_of(*place) for place in groups}:
        has_data = name is not None and any(source.has_data for source in records.sources.of_cell(name))
        if name is not None and (has_data or records.find_cell(name)):
            records.review_timeline(cell := records.cell(name))
            records.review_registration(cell)
    for restart in news:
        _tell_of_restart(records, restart)


def _divide(records: Records, sent_id: str, sources: list[Source], newcomer: Source | None) -> list[Restart]:
    """Number the tests of one id. Gives the restarts that people have not been told of."""
    sender, log = records.sender(sent_id), records.identities.log
    ordered = in_test_order(source for source in sources if not source.pending)

    def continues(source: Source) -> bool | None:
        keys = [key for home in source.homes[:1] for key in (home, log.root(home))]
        return log.registration(keys, sender.registration(source.test)).continues

    restarts, news, number = {one.later.id: one for one in restarts_among(ordered, continues)}, [], 1
    if any(source.missing for source in sources):  # what has results and no archive cannot be divided anew
        settled = [source for source in ordered if source is not newcomer and source.homes]
        restarts |= {
            later.id: Restart(earlier, later, earlier.test != later.test)
            for earlier, later in pairwise(settled)
            if later.id in restarts or earlier.test != later.test
        }
    for source in ordered:
        if restart := restarts.get(source.id):
            if restart.is_new_test and number not in sender.earlier:
                follows_data = sender.before[:2] == (restart.earlier.id, restart.earlier.samples)
                sender.earlier[number] = sender.before[2] if follows_data else sender.partial
            number += restart.is_new_test
            news += [restart] * ((source is newcomer and not source.replayed) or source.test != number)
        for part in records.sources.with_parts(sent_id, source.name) if source.test != number else ():
            part.test, part.homes = number, part.homes * (source is not newcomer)
            records.sources.mark(part)
    for source in (source for source in sources if source.test > number):  # those with no samples
        source.test = number
        records.sources.mark(source)
    sender.test, sender.latest_source = number, ordered[-1].id if ordered else 0
    sender.earlier = {test: text for test, text in sender.earlier.items() if test < number}
    return news


def _tests_of(records: Records, groups: dict[Place, list[Source]], before: dict[str, Test]) -> dict[str, Test]:
    """Each id goes to a group with a source that it was given to: the one that has it now, or else the first."""
    claims: dict[str, list[tuple[int, Place]]] = {}
    homes = {place: list(dict.fromkeys(home for one in own for home in one.homes)) for place, own in groups.items()}
    for place, keys in homes.items():
        # A group that was a guest of the cell has an id of its own, and lets the cell's go with the cell's data.
        held = [key for key in keys if key in before and before[key][1:3] == place]
        has_other = any(before[key].part_of for key in held)
        for key in keys:
            is_kept = key in held and (not has_other or bool(before[key].part_of))
            if key in before or records.identities.test(key) is None:
                claims.setdefault(key, []).append((0 if is_kept else 2 if key in held else 1, place))
    winners = {key: min(found, key=lambda claim: claim[0])[1] for key, found in claims.items()}
    present = {test[1:3]: key for key, test in before.items() if not test.part_of}
    tests: dict[str, Test] = {}
    for place, sources in groups.items():
        won = [[home for home in source.homes if winners.get(home) == place] for source in sources]
        firsts, own = [keys[0] for keys in won if keys], present.get(place)
        if own is None or (own not in firsts and (firsts or own in winners)):
            own = firsts[0] if firsts else uuid.uuid4().hex[:12]
        for source in (source for source in sources if source.has_data and not source.pending):
            if not (source.homes and firsts):
                source.homes += (own,)
                records.sources.mark(source)
        for key in dict.fromkeys(chain([own], *won)):
            is_same = key in before and before[key][1:3] == place
            name = before[key].name if is_same else own_name(*place)
            tests[key] = Test(key, *place, name, own * (key != own))
    return tests


def _tell_of_restart(records: Records, restart: Restart) -> None:
    old, source = restart.earlier.cell_id, restart.later
    if (new := source.cell_id) is None:
        return
    if not restart.is_new_test:
        message = (
            f"The test time starts again in {source.title}, which is counted as the same cell. "
            f"If it is another cell, run: rigwatch cells set {new} continues=no"
        )
    else:
        message = f"A new test began under the id {source.sent_id}, and is the cell {new}"
        message += f". If it is the same cell as {old}, run: rigwatch cells merge {new} {old}" * (
            old not in (None, new)
        )
    _log.warning("%s", message)
    for name in {old or new, new}:
        records.notice(name, "new_test", message, source.start_s)
