"""The page's server: its files, the chart library, and the headers that keep the page to itself."""

import mimetypes
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Final

from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from btpf.errors import RigwatchError
from connectors.store import open_store
from connectors.store.selection import SelectionError
from connectors.web.guard import project_tokens, refusal
from connectors.web.server import serving
from connectors.web.settings import WebSettings
from dashboards.page.actions import ActionRoutes, Operator
from dashboards.page.api import Api, told_to
from dashboards.page.query import QueryError

_STATIC: Final = Path(__file__).parent / "static"
# plotly.js makes an empty <style> element and fills it by script. This is the hash of no text.
_EMPTY_STYLE: Final = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_HEADERS: Final = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY_STYLE}; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "private, no-cache",
}


@contextmanager
def serve_page(
    store: Path, host: str, port: int, settings: WebSettings, operator: Operator | None = None
) -> Iterator[str]:
    """Serve the page from a background thread, and give its URL. The store need not exist yet.

    Without an `operator`, which carries out what users do on the page, it is read-only.
    """
    if store.exists():
        open_store(store).close()  # a wrong file is refused here rather than on the page
    actions = ActionRoutes(operator, host, settings)
    app, projects = _page_app(store, settings, actions), project_tokens(host, settings)
    with serving(app, host, port, settings, actions.write_token, projects) as url:
        yield url


def _page_app(store: Path, settings: WebSettings, actions: ActionRoutes) -> ASGIApp:
    mimetypes.add_type("text/javascript", ".js")  # the Windows registry often says text/plain, which browsers refuse
    plotly_folder = Path(str(files("plotly") / "package_data"))
    index = _index(plotly_folder / "plotly.min.js")
    routes = [
        Route("/", lambda _: HTMLResponse(index)),
        *Api(store, settings, actions.access).routes,
        *actions.routes,
        Mount("/static", StaticFiles(directory=_STATIC)),
        Mount("/plotly", StaticFiles(directory=plotly_folder)),
    ]
    app = Starlette(routes=routes, exception_handlers={RigwatchError: _refused})
    return _with_headers(GZipMiddleware(app, compresslevel=1))


def _refused(request: Request, error: Exception) -> Response:
    if isinstance(error, QueryError):
        return JSONResponse({"error": str(error), "parameter": error.parameter}, 400)
    return refusal(400, str(error)) if isinstance(error, SelectionError) else refusal(503, told_to(request, error))


def _index(plotly_script: Path) -> str:
    """plotly.js adds an inline style sheet for maps, which the policy would block, unless its id is already taken."""
    sheet = re.search(rb'getElementById\("([0-9a-f]{64})"\)', plotly_script.read_bytes())
    return (
        (_STATIC / "index.html").read_text(encoding="utf-8").replace("MAP_STYLE_ID", sheet[1].decode() if sheet else "")
    )


def _with_headers(app: ASGIApp) -> ASGIApp:
    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        await app(scope, receive, send_with_headers)

    return wrapped
