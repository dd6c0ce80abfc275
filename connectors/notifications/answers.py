"""What a web service answered to a notification, as the error to raise."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any, Final

import requests

from btpf.errors import DeliveryError
from connectors.notifications.channel import BusyError, explain_connection_error

_LONGEST_WAIT_S: Final = 3600.0  # a wrong header must not silence a recipient for days
_failures: ContextVar[list[DeliveryError] | None] = ContextVar("failures", default=None)


def refusal(response: requests.Response) -> DeliveryError:
    """The error for an answer that is no success. It is a BusyError if the answer has a `Retry-After`."""
    is_page = "html" in response.headers.get("Content-Type", "") and response.content.lstrip().startswith(b"<")
    words = "" if is_page else " ".join(response.content[:300].decode(errors="replace").split())
    reason = f"it answered {response.status_code} {words or response.reason}".strip()
    wait_s = _retry_after_s(response.headers.get("Retry-After", ""))
    return DeliveryError(reason) if wait_s is None else BusyError(reason, wait_s)


@contextmanager
def recording_failures() -> Iterator[list[DeliveryError]]:
    """Collect the errors of the HTTP requests that are made within, of which apprise tells only that they failed."""
    _listen_to_requests()
    failures: list[DeliveryError] = []
    token = _failures.set(failures)
    try:
        yield failures
    finally:
        _failures.reset(token)


@cache
def _listen_to_requests() -> None:
    """Wrap the one method that every request of `requests` passes. Outside `recording_failures` it adds nothing."""
    send = requests.Session.send

    def send_and_record(session: requests.Session, request: requests.PreparedRequest, **options: Any) -> Any:
        if (failures := _failures.get()) is None:
            return send(session, request, **options)
        try:
            response = send(session, request, **options)
        except requests.RequestException as error:
            failures.append(DeliveryError(explain_connection_error(error)))
            raise
        if not response.ok:
            failures.append(refusal(response))
        return response

    requests.Session.send = send_and_record  # type: ignore[method-assign,assignment]


def _retry_after_s(header: str) -> float | None:
    """The wait that the header asks for, in seconds or as a date (RFC 9110, section 10.2.3)."""
    try:
        wait_s = int(header) if header.strip().isdigit() else parsedate_to_datetime(header).timestamp() - time.time()
    except (ValueError, OverflowError):
        return None
    return min(max(wait_s, 0.0), _LONGEST_WAIT_S)
