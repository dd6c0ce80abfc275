"""What tests of every package use."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
RIGWATCH = [sys.executable, "-m", "rigwatch"]


def unavailable(reason):
    """Skip for want of a tool or data; in CI, where nothing may skip, fail."""
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and nothing may be skipped in CI")
    pytest.skip(reason)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def rigwatch(*arguments, check=True, env=None, **options):
    """Run the command as a user would."""
    done = subprocess.run(
        [*RIGWATCH, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        env={**os.environ, **(env or {})},
        **options,
    )
    assert not check or done.returncode == 0, done.stderr
    return done
