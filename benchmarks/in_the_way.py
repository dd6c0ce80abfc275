"""How often a cycler on Windows is refused its own file because `watch` has it open.

python -m benchmarks.in_the_way
python -m benchmarks.in_the_way --against FOLDER_OF_ANOTHER_RELEASE
"""

import argparse
import ctypes
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from ctypes import wintypes
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HEADER = "Test Time / s,Voltage / V,Current / A\n"
FIRST_ROWS = 2000


def open_exclusively(path: Path) -> None:
    """Open the file for writing while sharing nothing, and close it again."""
    kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel.CreateFileW.restype, kernel.CloseHandle.argtypes = wintypes.HANDLE, [wintypes.HANDLE]
    generic_write, open_existing = 0x40000000, 3
    handle = kernel.CreateFileW(str(path), generic_write, 0, None, open_existing, 0, None)
    if handle == wintypes.HANDLE(-1).value:
        raise ctypes.WinError(ctypes.get_last_error())
    kernel.CloseHandle(handle)


class Cycler:
    """Has one file that it replaces whole, one that it appends to, and one that stays as it is."""

    def __init__(self, folder: Path) -> None:
        (exports := folder / "exports").mkdir(parents=True)
        self.folder, self.exports, self.rows = folder, exports, FIRST_ROWS
        self.refused: Counter[str] = Counter()
        self._text = HEADER + "".join(map(self._line, range(self.rows)))
        for name in ("replaced", "appended", "idle"):
            (exports / f"{name}.csv").write_text(self._text, encoding="ascii")

    def add_row(self) -> None:
        self._text += (line := self._line(self.rows))
        self.rows += 1
        with (self.exports / "appended.csv").open("a", encoding="ascii") as file:
            file.write(line)

    def attempt(self) -> None:
        (new := self.folder / "new.csv").write_text(self._text, encoding="ascii")
        attempts = {
            "Replacing a file that keeps changing": lambda: new.replace(self.exports / "replaced.csv"),
            "An exclusive open of a growing file": lambda: open_exclusively(self.exports / "appended.csv"),
            "An exclusive open of a finished file": lambda: open_exclusively(self.exports / "idle.csv"),
        }
        for name, attempt in attempts.items():
            try:
                attempt()
                self.refused[name] += 0
            except PermissionError:
                self.refused[name] += 1

    @staticmethod
    def _line(row: int) -> str:
        return f"{row},{3.5 + row % 500 / 1000:.4f},1.0\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--against", type=Path, help="The source of another release, which runs at the same time.")
    options = parser.parse_args()
    if sys.platform != "win32":
        parser.error("only Windows refuses: run this with .ci/windows-python")
    sources = {"this checkout": ROOT, **({options.against.name: options.against.resolve()} if options.against else {})}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, ExitStack() as stack:
        cyclers = {name: Cycler(Path(scratch, name)) for name in sources}
        for name, cycler in cyclers.items():
            command = [sys.executable, "-m", "rigwatch", "watch", "exports", "--store", "lab.db"]
            environment = {**os.environ, "PYTHONPATH": str(sources[name])}
            watch = subprocess.Popen(command, cwd=cycler.folder, env=environment, stderr=subprocess.DEVNULL)
            stack.callback(watch.wait), stack.callback(watch.kill)
        while not all((cycler.folder / "lab.db").exists() for cycler in cyclers.values()):
            time.sleep(0.1)
        time.sleep(5)
        attempts, chance, began_s = 0, random.Random(0), time.monotonic()
        while (passed_s := time.monotonic() - began_s) < options.seconds:
            attempts += 1
            for cycler in cyclers.values():
                if cycler.rows < FIRST_ROWS + passed_s * 10:
                    cycler.add_row()
                cycler.attempt()
            time.sleep(chance.uniform(0, 0.004))
    for name, cycler in cyclers.items():
        for kind, refused in cycler.refused.items():
            print(f"{name}: {kind}: {refused} of {attempts} refused, {1000 * refused / attempts:.2f} in 1,000")


if __name__ == "__main__":
    main()
