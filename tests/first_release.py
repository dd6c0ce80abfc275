"""Earlier releases, taken from this repository's history, to make what users have stored and to compare against."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support import ROOT, unavailable

COMMIT, SECOND_COMMIT = "58a5ca6", "e8c1403"


def release(commit):
    """The folder of the source at a commit, which is unpacked once."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rigwatch"
    folder = cache / f"release-{commit}"
    if not folder.is_dir():
        done = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if done.returncode:
            unavailable(f"this checkout's history lacks the release {commit}")
        cache.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(dir=cache) as scratch,
            tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive,
        ):
            archive.extractall(Path(scratch, "source"), filter="data")
            if not folder.is_dir():  # another test process may have been quicker
                Path(scratch, "source").rename(folder)
    return folder


def release_command(commit):
    """What stands for `rigwatch` in a command line, from any working folder."""
    start = f"import sys; sys.path[0] = {str(release(commit))!r}; from rigwatch.cli import main; main()"
    return [sys.executable, "-c", start]


def first_release():
    return release(COMMIT)


def first_release_command():
    return release_command(COMMIT)
