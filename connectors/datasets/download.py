"""Downloading files whose checksums are known."""

import hashlib
import http.client
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import Final

from connectors.datasets.errors import DatasetError

_TIMEOUT_S: Final = 30.0
_RETRY_WAITS_S: Final = (0.5, 2.0)
_LARGEST_BYTES: Final = 64 << 20


def download(url: str, sha256: str, path: Path) -> None:
    """Make `path` hold the file with this checksum. One that already does is not fetched again."""
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == sha256:
        return
    if not url.startswith(("https://", "http://")):
        raise DatasetError(f"cannot download {url}: the address must begin with https:// or http://")
    content = _fetch(url)
    if (found := hashlib.sha256(content).hexdigest()) != sha256:
        raise DatasetError(
            f"{url} is not the published file: its SHA-256 is {found}, and should be {sha256}. "
            "A proxy or a login page may be in the way"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _fetch(url: str) -> bytes:
    waits_s = list(_RETRY_WAITS_S)
    while True:
        try:
            with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response:
                content: bytes = response.read(_LARGEST_BYTES)
                if response.length and len(content) < _LARGEST_BYTES:
                    raise ConnectionError("the connection closed before the end of the file")
                return content
        except (OSError, ValueError, http.client.HTTPException) as error:
            refused = isinstance(error, urllib.error.HTTPError) and error.code < 500 and error.code != 429
            if refused or not waits_s:
                raise DatasetError(
                    f"cannot download {url}: {error}. Run the command again to carry on from this file"
                ) from None
            time.sleep(waits_s.pop(0))
