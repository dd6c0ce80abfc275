"""What can be done from the page. Whoever serves the page gives it the means, so that it shares the commands' code."""

import re
from collections.abc import Callable
from itertools import accumulate
from typing import Annotated, Final, Literal, Protocol

import msgspec
from msgspec import Meta, Struct
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from btpf.errors import DeliveryError, RigwatchError
from connectors.web.guard import check_write, is_loopback, project_of, refusal, token_for, write_token_for
from connectors.web.settings import WebSettings
from dashboards.page.columns import CorrectColumns
from dashboards.page.encoding import to_json

_MOST_BYTES: Final = 1 << 20
_MOST_LEVELS: Final = 8
_MOST_DIGITS: Final = 32
_TEXT: Final = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_LONG_NUMBER: Final = re.compile(rb"[0-9]{%d}" % (_MOST_DIGITS + 1))
_RIGHT_VALUES: Final = {
    "cycle": "the cycle must be a whole number from 0",
    "hours": "a silence lasts more than 0 and at most 100,000 hours",
}
CellIds = Annotated[list[str], Meta(min_length=1)]


class _Action(Struct, frozen=True, kw_only=True, tag_field="action", forbid_unknown_fields=True):
    pass


class AnswerAlerts(_Action, frozen=True, tag="answer"):
    cells: CellIds
    answer: Literal["acknowledge", "unacknowledge", "silence", "unsilence"]
    rule: str | None = None
    hours: Annotated[float, Meta(gt=0, le=100_000)] = 24.0


class EndTests(_Action, frozen=True, tag="end"):
    cells: CellIds


class CloseProject(_Action, frozen=True, tag="close"):
    project: str
    reopen: bool = False


class WriteNote(_Action, frozen=True, tag="note"):
    cell: str
    text: str
    cycle: Annotated[int, Meta(ge=0, le=10**9)] | None = None


class EditCell(_Action, frozen=True, tag="edit"):
    cell: str
    values: dict[str, str] = {}
    """Fields and labels. An empty value leaves that one to the cell list again."""
    rename: str = ""


class ExcludeCycles(_Action, frozen=True, tag="exclude"):
    cell: str
    cycles: str
    reason: str = ""


class UndoEdit(_Action, frozen=True, tag="undo"):
    cell: str
    edit_id: str


class Learn(_Action, frozen=True, tag="learn"):
    pass


class RestoreDefinition(_Action, frozen=True, tag="restore"):
    definition: str


class RetireSource(_Action, frozen=True, tag="retire"):
    """Says that a process which gives no sign of life is not expected back."""

    process: str
    host: str


Action = (
    AnswerAlerts
    | EndTests
    | CloseProject
    | WriteNote
    | EditCell
    | ExcludeCycles
    | UndoEdit
    | Learn
    | RestoreDefinition
    | RetireSource
    | CorrectColumns
)


class Operator(Protocol):
    def perform(self, action: Action) -> object:
        """Carry it out, and give a sentence on what was done, or what a dialog is to show. Raises RigwatchError."""

    @property
    def is_learning(self) -> bool: ...


class Access(Struct, frozen=True):
    """What the browser is told, so that it offers only what will work."""

    read_only: str
    """Why, or empty if changes can be made."""
    needs_token: bool
    learning: bool


class ActionRoutes:
    def __init__(self, operator: Operator | None, host: str, settings: WebSettings) -> None:
        self.write_token = write_token_for(host, settings)
        self._operator = operator
        self._forbidden = ""
        if operator is None or settings.read_only:
            self._forbidden = "this page was started as read-only"
        # A server with a token may stand behind a proxy, so even on loopback it counts as open to other machines.
        elif self.write_token is None and (token_for(host, settings) or not is_loopback(host)):
            self._forbidden = (
                "other machines can reach this page, so changes need a token of their own: "
                "set RIGWATCH_WEB__WRITE_TOKEN, or write_token_file under [web]"
            )
        self.routes = [Route("/actions", self._post, methods=["POST"])]

    def access(self, request: Request) -> Access:
        if project_of(request) is not None:
            return Access("this token can only read", False, False)
        if self._forbidden or self._operator is None:
            return Access(self._forbidden, False, False)
        return Access("", self.write_token is not None, self._operator.is_learning)

    async def _post(self, request: Request) -> Response:
        if self._forbidden or self._operator is None:
            return refusal(403, self._forbidden)
        if refused := check_write(request, self.write_token):
            return refused
        body = bytearray()
        try:
            async for chunk in request.stream():
                body += chunk
                if len(body) > _MOST_BYTES:
                    return refusal(413, f"a request holds at most {_MOST_BYTES:,} bytes")
            if excess := _beyond_the_limits(body):
                return refusal(400, excess)
            action = msgspec.json.decode(body, type=Action)
        except (msgspec.DecodeError, UnicodeError, ClientDisconnect) as error:
            right = (words for name, words in _RIGHT_VALUES.items() if str(error).endswith(f"`$.{name}`"))
            return refusal(400, next(right, f"the request cannot be understood: {str(error)[:200]}"))
        return await run_in_threadpool(_answer, self._operator.perform, action)


def _beyond_the_limits(body: bytearray) -> str:
    """Why the JSON is not worth parsing, or nothing. No action comes near these limits."""
    structure = _TEXT.sub(b"", body)
    steps = (1 if mark in b"[{" else -1 for mark in re.sub(rb"[^][{}]+", b"", structure))
    if any(level > _MOST_LEVELS for level in accumulate(steps)):
        return f"a request may be nested at most {_MOST_LEVELS} levels deep"
    return f"a number may have at most {_MOST_DIGITS} digits" if _LONG_NUMBER.search(structure) else ""


def _answer(perform: Callable[[Action], object], action: Action) -> Response:
    try:
        return Response(to_json({"done": perform(action)}), media_type="application/json")
    except DeliveryError as error:
        return refusal(503, str(error))
    except RigwatchError as error:
        return refusal(422, str(error))
