"""Who may talk to a server: whoever has its token, or where it has none, programs on this machine."""

import hmac
import ipaddress
import re
from typing import Final
from urllib.parse import urlencode

from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from btpf.errors import RigwatchError
from connectors.secrets import read_secret
from connectors.web.settings import WebSettings

MIN_TOKEN_LENGTH: Final = 16
_COOKIE_LIFE_S: Final = 400 * 86400  # the longest that browsers allow; a wall screen has no keyboard
_HOST_HEADER: Final = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(?::\d+)?")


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
    if len(token) < MIN_TOKEN_LENGTH or not re.fullmatch(r"[!-~]+", token):
        raise RigwatchError(
            f"the web token must be at least {MIN_TOKEN_LENGTH} ASCII characters with no spaces: "
            'make one with python -c "import secrets; print(secrets.token_urlsafe())"'
        )
    return token


def refusal(status: int, reason: str, headers: dict[str, str] | None = None) -> Response:
    """The answer to a request that was not carried out."""
    return JSONResponse({"error": reason}, status, headers)


def guarded(app: ASGIApp, token: str | None) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        instead = _check_local(request) if token is None else _check_token(request, token)
        await (instead or app)(scope, receive, send)

    return guard


def _check_local(request: Request) -> Response | None:
    """Any web site can aim a browser at loopback, directly or by a name of its own. These two headers give it away."""
    host = request.headers.get("host", "")
    parts = _HOST_HEADER.fullmatch(host)
    if not parts or not is_loopback(parts["ipv6"] or parts["name"]):
        return refusal(403, "without a token this server answers only to localhost; behind a proxy, set a token")
    if request.headers.get("origin", f"http://{host}") != f"http://{host}":
        return refusal(403, "without a token this server takes no requests from other web sites")
    return None


def _check_token(request: Request, token: str) -> Response | None:
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer" and _same(bearer.strip(), token):
        return None
    if request.method in ("GET", "HEAD"):
        # Browsers send a cookie to every port of a host, so it holds a pass for reading and never the token itself.
        pass_value = hmac.new(token.encode(), b"read", "sha256").hexdigest()
        cookie = f"rigwatch_{request.scope['server'][1]}"
        # A "+" in a token that was pasted into a URL arrives as a space.
        if _same(request.query_params.get("token", "").replace(" ", "+"), token):
            rest = [(name, value) for name, value in request.query_params.multi_items() if name != "token"]
            response = RedirectResponse(f"?{urlencode(rest)}", 303)
            response.set_cookie(cookie, pass_value, max_age=_COOKIE_LIFE_S, httponly=True, samesite="lax")
            return response
        if _same(request.cookies.get(cookie, ""), pass_value):
            return None
    return refusal(
        401,
        "this server needs its token: send 'Authorization: Bearer TOKEN', or in a browser open /?token=TOKEN once",
        {"WWW-Authenticate": "Bearer"},
    )


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
