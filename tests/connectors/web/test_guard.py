import socket

import httpx
import pytest
from starlette.responses import PlainTextResponse

from btpf.errors import RigwatchError
from connectors.web.server import serving
from connectors.web.settings import WebSettings

TOKEN = "a+token/of-some=length"
HELLO = PlainTextResponse("hello")


@pytest.fixture(scope="module")
def without_token():
    with serving(HELLO, "127.0.0.1", 0, WebSettings()) as url:
        yield url


@pytest.fixture(scope="module")
def with_token():
    with serving(HELLO, "127.0.0.1", 0, WebSettings(token=TOKEN)) as url:
        yield url


@pytest.fixture
def no_binding(monkeypatch):
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("the refusal must come before binding"))


@pytest.mark.parametrize("host", ["0.0.0.0", "", "::", "192.0.2.1", "lab-pc.example", "127.0.0.1.example"])
@pytest.mark.parametrize("token", [None, ""])
def test_any_other_address_is_refused_without_a_token(no_binding, host, token):
    with pytest.raises(RigwatchError, match="needs a token"), serving(HELLO, host, 0, WebSettings(token=token)):
        pass


@pytest.mark.parametrize("text", ["short", "long enough but with spaces"])
def test_an_unfit_token_is_refused(no_binding, tmp_path, text):
    (tmp_path / "token").write_text(text)
    settings = WebSettings(token_file=tmp_path / "token")
    with pytest.raises(RigwatchError, match="at least 16"), serving(HELLO, "127.0.0.1", 0, settings):
        pass


def test_a_missing_token_file_is_named(no_binding, tmp_path):
    settings = WebSettings(token_file=tmp_path / "nowhere")
    with pytest.raises(RigwatchError, match="nowhere"), serving(HELLO, "127.0.0.1", 0, settings):
        pass


def test_a_taken_port_is_named(without_token):
    port = httpx.URL(without_token).port
    with pytest.raises(RigwatchError, match=f"port {port} .* taken"), serving(HELLO, "127.0.0.1", port, WebSettings()):
        pass


def test_the_port_is_free_again_after_the_server_stops():
    with serving(HELLO, "127.0.0.1", 0, WebSettings()) as url:
        assert httpx.get(url).text == "hello"
    with serving(HELLO, "127.0.0.1", httpx.URL(url).port, WebSettings()) as again:
        assert httpx.get(again).text == "hello"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000"}, 200),
        ({"Host": "[::1]:9000", "Origin": "http://[::1]:9000"}, 200),
        ({"Host": "site.example"}, 403),
        ({"Host": "localhost.site.example:80"}, 403),
        ({"Origin": "https://site.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_without_a_token_only_this_machine_is_answered(without_token, headers, status):
    assert httpx.post(without_token, headers=headers).status_code == status


@pytest.mark.parametrize(
    ("authorization", "status"), [(f"Bearer {TOKEN}", 200), (f"Bearer {TOKEN}x", 401), ("Bearer", 401), (TOKEN, 401)]
)
def test_with_a_token_every_request_needs_it(with_token, authorization, status):
    answer = httpx.post(with_token, headers={"Authorization": authorization, "Host": "proxy.example"})
    assert answer.status_code == status
    assert TOKEN not in answer.text


def test_a_browser_trades_the_token_for_a_cookie_that_can_only_read(with_token):
    with httpx.Client(base_url=with_token, follow_redirects=True) as browser:
        assert browser.get("/?token=wrong").status_code == 401
        answer = browser.get(f"/?view=cell&token={TOKEN}&cell=a%26b")
        assert (answer.text, answer.url.query) == ("hello", b"view=cell&cell=a%26b")
        assert browser.get("/").text == "hello"
        assert browser.post("/").status_code == 401
        (cookie,) = browser.cookies.values()
        assert browser.post("/", headers={"Authorization": f"Bearer {cookie}"}).status_code == 401


def test_the_token_can_come_from_a_file_saved_on_windows(tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\r\n", encoding="utf-8-sig")
    with serving(HELLO, "127.0.0.1", 0, WebSettings(token_file=tmp_path / "token")) as url:
        assert httpx.get(url).status_code == 401
        assert httpx.get(url, headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
