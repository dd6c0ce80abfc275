import hashlib
import tarfile
import threading
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from connectors.datasets import DatasetError, is_dataset, open_dataset
from connectors.datasets.download import download
from tests.support import rigwatch


class Files(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.requests[self.path] += 1
        if self.path in self.server.cut_once and self.server.requests[self.path] == 1:
            self.send_response(200)
            self.send_header("Content-Length", "100")
            self.end_headers()
            self.wfile.write(b"less")
        else:
            super().do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    root = tmp_path / "mirror"
    root.mkdir()
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=root)) as server:
        server.root, server.url = root, f"http://127.0.0.1:{server.server_port}"
        server.requests, server.cut_once = Counter(), set()
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def test_an_interrupted_fetch_carries_on_and_builds_the_reference_dataset(shared, mirror, tmp_path):
    with tarfile.open(shared / "originals" / "severson.tar.xz") as archive:
        for member in archive:
            (mirror.root / member.name).parent.mkdir(parents=True, exist_ok=True)
            (mirror.root / member.name).write_bytes(archive.extractfile(member).read())
    out = tmp_path / "severson"
    command = ("datasets", "fetch", "severson", "--out", out, "--mirror", mirror.url)
    late = (mirror.root / "data/train/cell7.csv").rename(tmp_path / "late.csv")

    assert "train/cell7.csv: HTTP Error 404" in rigwatch(*command, check=False).stderr
    assert not is_dataset(out)
    late.rename(mirror.root / "data/train/cell7.csv")
    assert "CC BY 4.0" in rigwatch(*command).stderr

    assert Counter(mirror.requests.values()) == {1: 126, 2: 1}
    assert sorted(path.name for path in out.iterdir()) == ["cells.csv", "curves.parquet"]
    assert open_dataset(out).fingerprint() == open_dataset(shared / "data" / "severson").fingerprint()
    assert "is not empty" in rigwatch(*command, check=False).stderr


def test_a_broken_transfer_is_tried_again_and_a_damaged_copy_replaced(mirror, tmp_path):
    (mirror.root / "a").write_bytes(b"right")
    (tmp_path / "a").write_bytes(b"rig")
    mirror.cut_once.add("/a")
    download(f"{mirror.url}/a", hashlib.sha256(b"right").hexdigest(), tmp_path / "a")
    assert (tmp_path / "a").read_bytes() == b"right"


def test_a_file_with_the_wrong_checksum_is_not_kept(mirror, tmp_path):
    (mirror.root / "a").write_bytes(b"<html>Please log in</html>")
    with pytest.raises(DatasetError, match="is not the published file"):
        download(f"{mirror.url}/a", hashlib.sha256(b"right").hexdigest(), tmp_path / "a")
    assert not (tmp_path / "a").exists()


def test_a_wrong_name_gets_the_right_one(mirror, tmp_path):
    refusal = rigwatch("datasets", "fetch", "sevreson", "--mirror", mirror.url, cwd=tmp_path, check=False)
    assert "did you mean 'severson'" in refusal.stderr
