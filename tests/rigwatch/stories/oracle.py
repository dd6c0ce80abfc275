"""Which cycles and edits belong to which cell, worked out with no files, sources or stores.

A run is the test of one physical cell, and a cycle is (run, number).
"""

from dataclasses import dataclass, field


@dataclass
class Oracle:
    cycles: set = field(default_factory=set)
    """All that any file has ever shown."""
    listed: dict = field(default_factory=dict)
    """The name that the cell list gives each run, in the order in which they got it."""
    edits: list = field(default_factory=list)
    """Each is (id, action, run, value)."""

    def standing(self, action):
        undone = set()
        for edit_id, kind, _, value in reversed(self.edits):
            if kind == "undo" and edit_id not in undone:
                undone.add(value)
        return [(run, value) for edit_id, kind, run, value in self.edits if kind == action and edit_id not in undone]

    def root(self, run, passed=()):
        """The run whose edits name the cell. None if merges go round in a circle."""
        host = next(other for other, name in self.listed.items() if name == self.listed[run])
        parent = host if host != run else dict(self.standing("merge")).get(run)
        return run if parent is None else None if parent in passed else self.root(parent, (*passed, run))

    def names(self):
        """The name of each cell that is not removed, by its root."""
        roots = {self.root(run) for run in self.listed} - {run for run, _ in self.standing("remove")}
        return {root: dict(self.standing("rename")).get(root, self.listed.get(root)) for root in roots}

    def is_sound(self):
        return None not in (names := self.names()) and len(set(names.values())) == len(names)

    def cell(self, root):
        """Its cycles, those that are excluded, its notes with their cycles, and the nominal capacities it may have."""
        cycles = sorted(cycle for cycle in self.cycles if self.root(cycle[0]) == root)
        excluded = {cycle for _, marked in self.standing("exclude") for cycle in marked if cycle in cycles}
        notes = {
            (text, cycle)
            for run, (text, cycle) in self.standing("note")
            if self.root(cycle[0] if cycle else run) == root
        }
        nominal = {run: value for run, value in self.standing("set") if self.root(run) == root}
        return cycles, excluded, notes, [nominal[root]] if root in nominal else [*nominal.values()] or [None]
