"""Who may talk to a server: whoever has its token, or where it has none, programs on this machine."""

import hmac
import html
import ipaddress
import re
from collections.abc import Mapping
from typing import Final
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from btpf.errors import RigwatchError
from connectors.secrets import read_secret
from connectors.text.decoding import read_text
from connectors.web.settings import WebSettings

MIN_TOKEN_LENGTH: Final = 16
_COOKIE_LIFE_S: Final = 400 * 86400  # the longest that browsers allow; a wall screen has no keyboard
_HOST_HEADER: Final = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(?::\d+)?")
_PROJECT: Final = "rigwatch.project"
_SIGN_IN: Final = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark"><title>rigwatch</title>
<body style="font: 1rem/1.5 system-ui, sans-serif; max-width: 26rem; margin: 15vh auto; padding: 1rem">
<h1>This page needs a token</h1>
<p>{remark}Ask whoever runs rigwatch for it. This browser will remember it.</p>
<form>{choices}<label>Token <input name="token" type="password" required autofocus style="font: inherit"></label>
<button style="font: inherit">Open</button></form>"""
_SIGN_IN_POLICY: Final = "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'"


def is_loopback(host: str) -> bool:
    """Whether the name stays on this machine. Names are not looked up, since a look-up can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def token_for(host: str, settings: WebSettings) -> str | None:
    """The token of a server on this address. Raises RigwatchError if it is unfit, or needed and missing."""
    token = read_secret(settings.token, settings.token_file, "web.token")
    if not token:
        if is_loopback(host):
            return None
        raise RigwatchError(
            f"other machines can reach the address {host!r}, so it needs a token: "
            "set RIGWATCH_WEB__TOKEN, or token_file under [web]"
        )
    return _checked(token, "token")


def write_token_for(host: str, settings: WebSettings) -> str | None:
    """The token for changes made from the page, if one is set. Raises RigwatchError if it is unfit."""
    token = read_secret(settings.write_token, settings.write_token_file, "web.write_token")
    if token and token == token_for(host, settings):
        raise RigwatchError("web.write_token is the same as web.token, so every reader could write: make another")
    return _checked(token, "write token") if token else None


def project_tokens(host: str, settings: WebSettings) -> dict[str, str]:
    """The project of each limited token. Raises RigwatchError if one is unfit, or would limit nothing."""
    given = [(project, token.get_secret_value()) for project, token in settings.project_tokens.items()]
    if file := settings.project_tokens_file:
        for number, line in enumerate(map(str.strip, read_text(file).splitlines()), start=1):
            project, _, token = line.partition("=")
            if line and not line.startswith("#"):
                if not project.strip() or not token:
                    raise RigwatchError(f"line {number} of {file} is not of the form PROJECT = TOKEN")
                given.append((project, token))
    if given and token_for(host, settings) is None:
        raise RigwatchError("a project's token limits nothing while the page is open without one: set web.token too")
    projects, taken = dict[str, str](), (token_for(host, settings), write_token_for(host, settings))
    for project, token in ((project.strip(), token.strip()) for project, token in given):
        if not project:
            raise RigwatchError("web.project_tokens has a token with no project: give the project's name")
        if token in (*taken, *projects):
            raise RigwatchError(f"the token of the project {project!r} is the same as another token: make a new one")
        projects[_checked(token, f"token of the project {project!r}")] = project
    return projects


def project_of(request: Request) -> str | None:
    """The project that the request's token is limited to, or None if it may see every cell."""
    project: str | None = request.scope.get(_PROJECT)
    return project


def _checked(token: str, name: str) -> str:
    if len(token) < MIN_TOKEN_LENGTH or not re.fullmatch(r"[!-~]+", token):
        raise RigwatchError(
            f"the web {name} must be at least {MIN_TOKEN_LENGTH} ASCII characters with no spaces: "
            'make one with python -c "import secrets; print(secrets.token_urlsafe())"'
        )
    return token


def refusal(status: int, reason: str, headers: dict[str, str] | None = None) -> Response:
    """The answer to a request that was not carried out."""
    return JSONResponse({"error": reason}, status, headers)


def guarded(
    app: ASGIApp, token: str | None, write_token: str | None = None, projects: Mapping[str, str] | None = None
) -> ASGIApp:
    """Let through only the requests that may be answered. One that carries `write_token` needs no other."""

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        if token is None:
            instead = _check_local(request)
        elif write_token and _carries(request, write_token):
            instead = None
        else:
            instead = _check_token(request, {**(projects or {}), token: None})
        await (instead or app)(scope, receive, send)

    return guard


def check_write(request: Request, write_token: str | None) -> Response | None:
    """The refusal of a change that comes from another web site, or lacks the write token."""
    if not _is_same_origin(request):
        return refusal(403, "this server takes no changes from other web sites")
    # A form on another site cannot send this type, and a script there must first ask for a permission that we deny.
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        return refusal(415, "a change must be sent as application/json")
    if write_token is not None and not _carries(request, write_token):
        return refusal(401, "a change needs the write token", {"WWW-Authenticate": "Bearer"})
    return None


def _is_same_origin(request: Request) -> bool:
    """Browsers say so themselves over HTTPS and on localhost. Programs other than browsers send neither header."""
    if site := request.headers.get("sec-fetch-site"):
        return site == "same-origin"
    host = request.headers.get("host", "")
    return request.headers.get("origin") in (None, f"http://{host}", f"https://{host}")


def _carries(request: Request, token: str) -> bool:
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    return scheme.lower() == "bearer" and _same(bearer.strip(), token)


def _check_local(request: Request) -> Response | None:
    """Any web site can aim a browser at loopback, directly or by a name of its own. These two headers give it away."""
    host = request.headers.get("host", "")
    parts = _HOST_HEADER.fullmatch(host)
    if not parts or not is_loopback(parts["ipv6"] or parts["name"]):
        return refusal(403, "without a token this server answers only to localhost; behind a proxy, set a token")
    if request.headers.get("origin", f"http://{host}") != f"http://{host}":
        return refusal(403, "without a token this server takes no requests from other web sites")
    return None


def _check_token(request: Request, projects: Mapping[str, str | None]) -> Response | None:
    """The answer to give in the application's place, if any. `projects` has each token, with its limit or None."""
    is_reading = request.method in ("GET", "HEAD")
    usable = [token for token, project in projects.items() if is_reading or project is None]
    found = next((token for token in usable if _carries(request, token)), None)
    if found is None and is_reading:
        cookie = f"rigwatch_{request.scope['server'][1]}"
        # A "+" in a token that was pasted into a URL arrives as a space.
        typed = request.query_params.get("token", "").replace(" ", "+")
        if given := next((token for token in usable if _same(typed, token)), None):
            place = f"./{request.url.path.rpartition('/')[2]}?{urlencode(_choices(request))}".rstrip("?")
            response = RedirectResponse(place, 303)
            response.set_cookie(cookie, _pass_for(given), max_age=_COOKIE_LIFE_S, httponly=True, samesite="lax")
            return response
        found = next((token for token in usable if _same(request.cookies.get(cookie, ""), _pass_for(token))), None)
    if found is None:
        return _ask_for_token(request)
    request.scope[_PROJECT] = projects[found]
    return None


def _pass_for(token: str) -> str:
    """Browsers send a cookie to every port of a host, so it holds a pass for reading and never the token itself."""
    return hmac.new(token.encode(), b"read", "sha256").hexdigest()


def _choices(request: Request) -> list[tuple[str, str]]:
    return [(name, value) for name, value in request.query_params.multi_items() if name != "token"]


def _ask_for_token(request: Request) -> Response:
    """A form for a person at a browser, and JSON for a program."""
    headers = {"WWW-Authenticate": "Bearer"}
    if request.method != "GET" or "text/html" not in request.headers.get("accept", ""):
        remedy = "send 'Authorization: Bearer TOKEN', or in a browser open /?token=TOKEN once"
        return refusal(401, f"this server needs its token: {remedy}", headers)
    hidden = '<input type="hidden" name="{}" value="{}">'
    form = _SIGN_IN.format(
        remark="<strong>That is not the token.</strong> " if "token" in request.query_params else "",
        choices="".join(hidden.format(*map(html.escape, choice)) for choice in _choices(request)),
    )
    return HTMLResponse(form, 401, headers | {"Content-Security-Policy": _SIGN_IN_POLICY})


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
