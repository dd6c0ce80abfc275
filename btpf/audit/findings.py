"""What the audit can find, and how a cycle's note says so."""

from collections.abc import Container
from typing import Final, Literal, NamedTuple

Check = Literal["rows", "columns", "charge", "counters", "cycles", "time", "sign", "voltage", "tests", "refused"]

DOUBTED: Final = "doubted: "
"""Every finding begins with this, in a note, a notice or a warning."""
CONTRADICTED: Final = "contradicted"
"""In a step's evidence: the audit shows that its charge cannot be trusted."""
ROUNDING_A: Final = 5e-5
"""Some exports give the current to a tenth of a milliampere, which is all that a coin cell's has."""


class Finding(NamedTuple):
    file: str
    check: Check
    message: str


class Doubt(NamedTuple):
    """A finding about one cycle."""

    check: Check
    sentence: str

    @property
    def note(self) -> str:
        return DOUBTED + self.sentence


# The keys are stored in a cell's state, as kinds of evidence.
DOUBTS: Final = {
    "late": Doubt("rows", "rows that came twice or too far out of order were left out"),
    "charge_in_rest": Doubt("charge", "charge flowed in what was taken for a rest, and is in no figure"),
    "counter_differs": Doubt("counters", "the capacity counter is not the current times the time"),
    "unbalanced": Doubt("charge", "the log is damaged here, and the discharge does not match the charge before it"),
    "cycles_skipped": Doubt("cycles", "the cycler's numbers skip cycles, so part of the test is missing"),
    "clock_differs": Doubt("time", "the test time does not advance as the wall clock does"),
    "stepped_back": Doubt("time", "the test time steps back in the middle of the test, so rows may count twice"),
    "time_stands": Doubt("time", "the test time stands still under load"),
    "wrong_way": Doubt("sign", "the voltage moves against the sign of the current"),
    "no_response": Doubt("voltage", "the voltage does not follow the current"),
    "moves_at_rest": Doubt("voltage", "the voltage shows a load before the current does, so the resistance is too low"),
    "no_cell_voltage": Doubt("voltage", "the voltage is none that a cell can have"),
    "other_test": Doubt("tests", "the test starts again and the capacity jumps, as for another cell"),
    "clock_went_back": Doubt(
        "tests", "the test starts again at a date before its end, as a second test or a copy does"
    ),
}


def doubts_in(evidence: Container[str]) -> list[Doubt]:
    return [doubt for kind, doubt in DOUBTS.items() if kind in evidence]


def doubts_noted(note: str) -> list[Doubt]:
    """The findings that a cycle's note tells of."""
    return [doubt for doubt in DOUBTS.values() if doubt.note in note] if DOUBTED in note else []
