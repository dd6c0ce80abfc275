"""What a lab's edits add up to. Each is bound to its cell's permanent id, here called a key, and never read anew."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Final, NamedTuple

from msgspec import Struct

from btpf.events import Edit, Registration
from btpf.registration import SINGLE_FIELDS, TABLES, combined

CHANGES_OF_IDENTITY: Final = ("rename", "merge", "remove", "purge")


class Test(NamedTuple):
    """The data that was sent under one id from a start to an end. Without edits, it is one cell."""

    key: str
    sent_id: str = ""
    number: int = 1
    """Counts the tests under that id."""
    name: str = ""
    part_of: str = ""
    """The key of a test that its data has been moved into, by the cell list or a file's name."""
    joins: str = ""
    """The key of the cell that had this name when the test got it."""
    joins_by: str = ""
    """The id of the edit that had given that cell the name. Once that is undone, the two are apart again."""


class Mark(NamedTuple):
    """One archived row, which stands for the cycle that it lies in."""

    source: int
    position: int
    test_time_s: float


class Binding(Struct, frozen=True, omit_defaults=True):
    """What an edit meant when it was made."""

    key: str
    to_key: str = ""
    """For a merge."""
    marks: tuple[Mark, ...] = ()
    """For an exclusion or a note: a row in each of its cycles."""
    numbers: tuple[tuple[int, int], ...] = ()
    """Those of its cycles that have no rows, such as those that were sent as capacities."""
    shown: tuple[float, int] | None = None
    """For a note on no cycle: the cell's time and cycle when it was written."""
    refusal: str = ""
    """Why the edit has no effect."""


class BoundEdit(NamedTuple):
    edit: Edit
    binding: Binding


class EditLog:
    """The edits in the order in which they count. `test_of` gives the test with a key, if that still has data."""

    def __init__(self, entries: Iterable[BoundEdit], test_of: Callable[[str], Test | None]) -> None:
        self._test_of = test_of
        self.entries: Final = {entry.edit.edit_id: entry for entry in entries}
        self._fold()

    def add(self, entry: BoundEdit) -> None:
        """Take in a new edit, or a new binding of one that is known."""
        is_known = entry.edit.edit_id in self.entries
        self.entries[entry.edit.edit_id] = entry
        if is_known or entry.edit.action == "undo":
            self._fold()
        else:
            self._apply(entry)

    def with_edit(self, entry: BoundEdit) -> "EditLog":
        return EditLog([*self.entries.values(), entry], self._test_of)

    def root(self, key: str) -> str:
        """The key of the cell that this one belongs to."""
        passed = [key]
        while (parent := self._parent(key)) and self._test_of(parent):
            if parent in passed:  # cells were merged one way, and then their files were moved the other way
                return min(passed[passed.index(parent) :], key=lambda one: (self._is_part(one), one))
            passed.append(key := parent)
        return key

    def name_of(self, key: str) -> str | None:
        """The name of the cell that this key belongs to, or None if that is removed or has no data any more."""
        root = self.root(key)
        return None if root in self._removed or self._test_of(root) is None else self.last_name_of(root)

    def last_name_of(self, key: str) -> str:
        """The same, but for a removed cell the name that it had."""
        root = self.root(key)
        return self.renames[root].to if root in self.renames else test.name if (test := self._test_of(root)) else ""

    def is_removed(self, key: str) -> bool:
        return self.root(key) in self._removed

    def is_purged(self, key: str) -> bool:
        return bool(self.standing("purge", [self.root(key)]))

    def cell_of(self, entry: BoundEdit) -> str:
        """The present name of the cell that an edit was made on."""
        return self.last_name_of(entry.binding.key) or entry.edit.cell_id

    def subject_of(self, entry: BoundEdit) -> BoundEdit:
        """The edit itself, or for an undo the edit that it takes back or puts in force again."""
        for _ in self.entries:
            if entry.edit.action != "undo" or entry.edit.undoes not in self.entries:
                break
            entry = self.entries[entry.edit.undoes]
        return entry

    def standing(self, action: str, keys: Collection[str], sources: Iterable[int] = ()) -> list[BoundEdit]:
        """The edits in force that belong to these keys, or to rows of these sources."""
        by_key = (one for key in keys for one in self._by_key.get(key, ()))
        by_rows = (one for source in sources for one in self._by_source.get(source, ()))
        return list({one.edit.edit_id: one for one in (*by_key, *by_rows) if one.edit.action == action}.values())

    def undone_on_rows(self, keys: Collection[str], sources: Collection[int]) -> list[BoundEdit]:
        """The undone edits that are tied to rows, and belong to these keys or sources."""
        return [
            entry
            for entry in filter(None, map(self.entries.get, sorted(self.undone)))
            if any(entry.binding.key in keys or mark.source in sources for mark in entry.binding.marks)
        ]

    def registration(self, keys: Sequence[str], base: Registration) -> Registration:
        """`base` with the values that were set for these keys. Those of later keys win."""
        own = Registration(cell_id=base.cell_id)
        for edit, _ in self.standing("set", keys):
            own = combined(_without(own, edit.unset), edit.values)
        return combined(base, own)

    def clash(self, entry: BoundEdit, keys: Collection[str], holder_of: Callable[[str], str | None]) -> str:
        """Why the edit would make one cell of two that were not meant, or nothing.

        `keys` are all that it may concern. `holder_of` gives the key of the cell that has a name now.
        """
        after, names = self.with_edit(entry), dict[str, str]()
        (edit, binding), merges = self.subject_of(entry), after.merges.items() - self.merges.items()
        if edit.action == "merge" and edit.edit_id in self.undone - after.undone:  # a later one may hide it
            merges.add((binding.key, binding.to_key))
        for key, to_key in merges:
            if self.root(key) == self.root(to_key):
                return "the two are one cell already"
        for root in sorted({after.root(key) for key in keys}):
            if (name := after.name_of(root)) is None:
                continue
            others = (names.setdefault(name, root), holder_of(name))
            if any(other and after.root(other) != root and after.name_of(other) == name for other in others):
                return f"there is another cell {name!r}. Rename it first, or if the two are one cell, merge them"
        return ""

    def _is_part(self, key: str) -> bool:
        return bool((test := self._test_of(key)) and test.part_of)

    def _parent(self, key: str) -> str:
        if (test := self._test_of(key)) is None:
            return ""
        is_joined = test.joins_by not in self.undone and key not in self.renames and key not in self._removed
        return test.part_of or self.merges.get(key) or (test.joins if is_joined else "")

    def _fold(self) -> None:
        self.undone: set[str] = set()
        self.renames: dict[str, Edit] = {}
        self.merges: dict[str, str] = {}
        self._removed: set[str] = set()
        self._by_key: defaultdict[str, list[BoundEdit]] = defaultdict(list)
        self._by_source: defaultdict[int, list[BoundEdit]] = defaultdict(list)
        for edit, binding in reversed(self.entries.values()):  # so that an undo can itself be undone
            if edit.action == "undo" and edit.edit_id not in self.undone and not binding.refusal:
                self.undone.add(edit.undoes)
        for entry in self.entries.values():
            self._apply(entry)

    def _apply(self, entry: BoundEdit) -> None:
        edit, binding = entry
        if binding.refusal or edit.edit_id in self.undone:
            return
        if edit.action == "rename":
            self.renames[binding.key] = edit
        elif edit.action == "merge":
            self.merges[binding.key] = binding.to_key
        elif edit.action in ("remove", "purge"):
            self._removed.add(binding.key)
        if not (edit.cycles and binding.marks) or binding.numbers:
            self._by_key[binding.key].append(entry)
        for source in {mark.source for mark in binding.marks} if edit.cycles else ():
            self._by_source[source].append(entry)


def bound_by_names(edits: Iterable[Edit]) -> EditLog:
    """The log as far as the edits alone tell it, for use without a store. The ids that data is sent under are keys."""
    log = EditLog((), lambda key: Test(key, name=key))

    def holders(name: str) -> Iterator[str]:
        return (log.root(key) for key in (*log.renames, name) if log.name_of(key) == name)

    for edit in (edit for edit in edits if edit.edit_id not in log.entries):
        key, to_key = (next(holders(name), log.root(name)) for name in (edit.cell_id, edit.to))
        key = log.entries[edit.undoes].binding.key if edit.undoes in log.entries else key
        entry = BoundEdit(edit, Binding(key, to_key * (edit.action == "merge"), numbers=edit.cycles))
        refusal = log.clash(entry, {key, *log.merges}, lambda name: next(filter(log.renames.get, holders(name)), None))
        log.add(BoundEdit(edit, Binding(key, refusal=refusal)) if refusal else entry)
    return log


def _without(registration: Registration, names: Sequence[str]) -> Registration:
    tables = {table: {k: v for k, v in getattr(registration, table).items() if k not in names} for table in TABLES}
    return registration.model_copy(update={name: None for name in names if name in SINGLE_FIELDS} | tables)
