"""The errors that rigwatch reports to its user. Each message gives the cause and, where there is one, the remedy."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class RigwatchError(Exception):
    """Something that the user can put right. The command prints its message and exits non-zero."""


class EventError(RigwatchError):
    """An event that cannot be understood."""


class DeliveryError(RigwatchError):
    """A store, broker or database did not take what was sent. Sending it again is safe."""


class NewerFormatError(RigwatchError):
    """Stored data that a later release wrote."""

    def __init__(self, what: str, found: int, known: int) -> None:
        super().__init__(f"{what} has format version {found}, and this rigwatch knows up to {known}: upgrade rigwatch")


class MissingExtraError(RigwatchError):
    """An optional dependency that is not installed."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(f"{purpose} needs an extra: in the rigwatch checkout, run pip install '.[{extra}]'")


def suggest(name: str, choices: Iterable[str]) -> str:
    """Words to follow a wrong name: the nearest right one, or else all of them."""
    known = sorted(choices)
    nearest = get_close_matches(name, known, n=1)
    listed = ", ".join(known[:40]) + (", ..." if len(known) > 40 else "")
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {listed}"


def explain(error: "ValidationError") -> str:
    """A pydantic error on one line. The input is left out: it may be huge, or a secret."""
    problems = error.errors(include_input=False, include_url=False)
    return "; ".join(
        ": ".join(filter(None, [".".join(map(str, problem["loc"])), _plain(problem["msg"])]))
        for problem in problems[:5]
    )


def _plain(message: str) -> str:
    """Pydantic's words for programmers, as words for users."""
    message = re.sub(
        r"^(Input|String|List|Tuple|Dictionary|Value) should ", "must ", message.removeprefix("Value error, ")
    )
    message = re.sub(r", (unable to parse string as an? \w+|got a number with a fractional part)$", "", message)
    return message.replace("a valid integer", "a whole number").replace("a valid number", "a number")
