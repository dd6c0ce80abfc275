"""What tests of every package use."""

import itertools
import os
import socket
import subprocess
import sys
from collections import deque
from contextlib import suppress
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


_PORTS = range(12_000, 32_000)  # below those that the system gives to connections, and to servers that ask for port 0
_PORT_NUMBERS = itertools.count(os.getpid() * 997)
_PORT_CLAIMS = deque()
_MOST_PORT_CLAIMS = 100


def free_port():
    """A TCP port that no other test gets. The UDP port of that number is held, as a claim that all processes see."""
    if len(_PORT_CLAIMS) >= _MOST_PORT_CLAIMS:
        _PORT_CLAIMS.popleft().close()
    for number in itertools.islice(_PORT_NUMBERS, len(_PORTS)):
        address = "127.0.0.1", _PORTS[number % len(_PORTS)]
        claim = socket.socket(type=socket.SOCK_DGRAM)
        with suppress(OSError), socket.socket() as probe:
            claim.bind(address)
            probe.bind(address)
            _PORT_CLAIMS.append(claim)
            return address[1]
        claim.close()
    pytest.fail("no port is free")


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
