"""The routes that read the store: JSON for the views, and CSV downloads."""

import io
import re
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Annotated, Final

import msgspec
from msgspec import Meta, Struct
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from btpf.errors import RigwatchError
from btpf.events import LAST_TIME_S
from connectors.store import StoreError, open_store
from connectors.store.export import EXPORTS, export_csv
from connectors.store.queries.alerts import AlertFilter
from connectors.store.queries.cells import totals
from connectors.web.guard import refusal
from connectors.web.settings import WebSettings
from dashboards.page import views

_JSON: Final = msgspec.json.Encoder(enc_hook=lambda numbers: numbers.tolist())


class _Query(Struct, frozen=True):
    """The parameters of a request. Each view reads those that it knows."""

    cell: str = ""
    rig: str = ""
    chemistry: str = ""
    severity: str = ""
    search: str = ""
    page: Annotated[int, Meta(ge=0, le=10**9)] = 0
    span_s: Annotated[float, Meta(gt=0, le=LAST_TIME_S)] = LAST_TIME_S
    to_s: Annotated[float, Meta(ge=-LAST_TIME_S, le=LAST_TIME_S)] = LAST_TIME_S


_VIEWS: Final[dict[str, Callable[[views.Snapshot, _Query], object]]] = {
    "rig": lambda snapshot, _: snapshot.tiles(),
    "cell": lambda snapshot, query: views.cell_view(snapshot, query.cell),
    "readings": lambda snapshot, query: views.readings_view(snapshot, query.cell, query.span_s, query.to_s),
    "alerts": lambda snapshot, query: views.alerts_view(
        snapshot,
        AlertFilter(rig=query.rig, chemistry=query.chemistry, severity=query.severity, search=query.search),
        query.page,
    ),
    "models": lambda snapshot, _: views.models_view(snapshot),
}


def api_routes(store: Path, settings: WebSettings) -> list[Route]:
    def view(request: Request) -> Response:
        if (gather := _VIEWS.get(request.path_params["name"])) is None:
            return refusal(404, f"the views are {', '.join(_VIEWS)}")
        try:
            query = msgspec.convert(dict(request.query_params), _Query, strict=False)
            with _reading(store) as connection:
                snapshot = views.Snapshot(connection, time.time(), settings.stale_after_s)
                answer = {"store": store.name, "totals": totals(connection), "view": gather(snapshot, query)}
        except msgspec.ValidationError as error:
            return refusal(400, str(error))
        except RigwatchError as error:
            return refusal(503, str(error))
        return Response(_JSON.encode(answer), media_type="application/json")

    def download(request: Request) -> Response:
        table, cell_id = request.path_params["table"], request.query_params.get("cell")
        if table not in EXPORTS:
            return refusal(404, f"the downloads are {', '.join(EXPORTS)}")
        try:
            file = _exported(store, table, cell_id)
        except RigwatchError as error:
            return refusal(503, str(error))
        name = table if cell_id is None else f"{table}-{re.sub(r'[^A-Za-z0-9_.-]+', '_', cell_id)}"
        headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
        return StreamingResponse(_chunks(file), media_type="text/csv", headers=headers)

    return [Route("/api/{name}", view), Route("/download/{table}.csv", download)]


@contextmanager
def _reading(store: Path) -> Iterator[sqlite3.Connection]:
    """One consistent read. The store is opened anew each time, since it may appear late or be replaced."""
    with closing(open_store(store)) as connection:
        try:
            connection.execute("BEGIN")
            yield connection
        except (sqlite3.Error, OSError) as error:
            raise StoreError(f"cannot read the store {store}: {error}") from None


def _exported(store: Path, table: str, cell_id: str | None) -> IO[bytes]:
    """Written out first, so that a slow download holds no read open and a failure cannot pass for a short file."""
    with _reading(store) as connection:
        text = io.TextIOWrapper(tempfile.TemporaryFile(), encoding="utf-8", newline="")  # noqa: SIM115
        text.write("\ufeff")  # without the byte-order mark, Excel reads the file in the machine's own code page
        export_csv(connection, table, text, cell_id)
        return text.detach()


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(lambda: file.read(1 << 18), b"")
