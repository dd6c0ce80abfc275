"""The routes that read the store: JSON for the views, downloads, and /health."""

import io
import re
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import IO, get_args

from msgspec.structs import replace
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from btpf.errors import RigwatchError, suggest
from connectors.store.export import export_csv, table_names
from connectors.store.selection import PARAMETERS, Selection, SelectionError
from connectors.web.guard import project_of, refusal
from connectors.web.settings import WebSettings
from dashboards.page.actions import Access
from dashboards.page.encoding import to_json
from dashboards.page.health import health_of
from dashboards.page.query import parse_query
from dashboards.page.report import default_title, write_report
from dashboards.page.routes import VIEWS
from dashboards.page.snapshot import Caches, Scope, Snapshot, snapshot_of
from dashboards.page.triage import Condition
from dashboards.page.views.choices import choices_of
from dashboards.page.views.totals import totals_of


class Api:
    """Every route reads through `_snapshot`, which applies the selection and the limit of the reader's token."""

    def __init__(self, store: Path, settings: WebSettings, access: Callable[[Request], Access]) -> None:
        self._store, self._settings, self._access = store, settings, access
        self._caches = Caches()
        self.routes = [
            Route("/api/{name}", self._view),
            Route("/health", self._health),
            Route("/download/{table}.csv", self._csv),
            Route("/download/report.html", self._report),
            Route("/download/results.xlsx", self._workbook),
        ]

    def _snapshot(self, request: Request, scope: Scope) -> AbstractContextManager[Snapshot]:
        scope = scope._replace(project=project_of(request))
        return snapshot_of(self._store, self._settings.stale_after_s, self._caches, scope)

    @contextmanager
    def _for_download(self, request: Request) -> Iterator[Snapshot]:
        """A selection that names what is not there is refused, since an empty file would not say why."""
        if (condition := request.query_params.get("only", "")) not in ("", *get_args(Condition)):
            raise SelectionError(f"no tile has the condition {condition!r}: {suggest(condition, get_args(Condition))}")
        with self._snapshot(request, Scope(_selection(request), condition=condition)) as snapshot:
            snapshot.selection.check(snapshot.visible)
            yield snapshot

    def _view(self, request: Request) -> Response:
        if (view := VIEWS.get(name := request.path_params["name"])) is None:
            return refusal(404, f"the views are {', '.join(VIEWS)}")
        query = parse_query(request.query_params)
        shows_one = view.of == "cell" or name == "cell"
        ignored = PARAMETERS if view.of == "lab" else ["cell"] * shows_one + ["search"] * view.own_search
        scope = Scope(_selection(request, ignored), shown=query.cell if shows_one else "", with_strays=True)
        if view.of == "cell":
            scope = scope._replace(selection=Selection(cells=(query.cell,)))
        with self._snapshot(request, scope) as snapshot:
            query = replace(query, cell=snapshot.shown)
            is_withheld = {"cell": snapshot.status(query.cell) is None, "lab": snapshot.project is not None}
            answer = {"view": None if is_withheld.get(view.of) else view.gather(snapshot, query)}
            if view.of == "selection":
                answer |= {
                    "store": snapshot.project or self._store.name,
                    "totals": totals_of(snapshot),
                    "choices": choices_of(snapshot),
                    "health": health_of(snapshot, self._store),
                    "access": self._access(request),
                }
        return Response(to_json(answer), media_type="application/json")

    def _health(self, request: Request) -> Response:
        try:
            with self._snapshot(request, Scope(_selection(request))) as snapshot:
                problems = health_of(snapshot, self._store).all_problems
        except RigwatchError as error:
            problems = [told_to(request, error)]
        return JSONResponse({"ok": not problems, "problems": problems}, 503 if problems else 200)

    def _csv(self, request: Request) -> Response:
        if (table := request.path_params["table"]) not in table_names():
            return refusal(404, f"the downloads are {', '.join(table_names())}")
        with self._for_download(request) as snapshot:
            text = io.TextIOWrapper(tempfile.TemporaryFile(), encoding="utf-8", newline="")  # noqa: SIM115
            text.write("\ufeff")  # without the byte-order mark, Excel reads the file in the machine's own code page
            export_csv(snapshot.connection, table, text)
        return _attachment(text.detach(), table, snapshot.selection, "csv", "text/csv")

    def _report(self, request: Request) -> Response:
        question = parse_query(request.query_params).question
        with self._for_download(request) as snapshot:
            page = write_report(snapshot, default_title(snapshot, self._store), question)
        return _attachment(io.BytesIO(page.encode()), "report", snapshot.selection, "html")

    def _workbook(self, request: Request) -> Response:
        from dashboards.page.report.workbook import write_workbook  # Arrow is slow to import

        question = parse_query(request.query_params).question
        with self._for_download(request) as snapshot, tempfile.TemporaryDirectory() as folder:
            write_workbook(snapshot, path := Path(folder, "results.xlsx"), question)
            return _attachment(io.BytesIO(path.read_bytes()), "results", snapshot.selection, "xlsx")


def told_to(request: Request, error: Exception) -> str:
    """What a reader is told of a fault of the store. A limited token does not learn where that is."""
    return str(error) if project_of(request) is None else "the results cannot be read. Tell whoever runs rigwatch"


def _selection(request: Request, ignored: Collection[str] = ()) -> Selection:
    return Selection.parse({name: request.query_params.getlist(name) for name in PARAMETERS if name not in ignored})


def _attachment(
    file: IO[bytes], stem: str, selection: Selection, suffix: str, media_type: str = "application/octet-stream"
) -> Response:
    """The file is written out first, so that a slow download holds no read open and a failure is not a short file."""
    chosen = (*selection.cells, *(value for _, value in selection.labels), *selection.groups, selection.status)
    name = "-".join([stem, *(re.sub(r"[^A-Za-z0-9_.-]+", "_", word) for word in chosen if word)])[:120]
    headers = {"Content-Disposition": f'attachment; filename="{name}.{suffix}"'}
    return StreamingResponse(_chunks(file), media_type=media_type, headers=headers)


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        yield from iter(lambda: file.read(1 << 18), b"")
