"""The `service` command."""

import getpass
import os
import re
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from btpf.errors import RigwatchError
from rigwatch.options import DefinitionsOption, KafkaOption, StoreOption, say, settings_of
from rigwatch.settings.file import DEFAULT_PATH

commands = typer.Typer()


class System(StrEnum):
    SYSTEMD = "systemd"
    WINDOWS = "windows"


@commands.command()
def service(
    context: typer.Context,
    folder: Annotated[str, typer.Argument(help="Where the cyclers export to.")],
    store: StoreOption = None,
    kafka: KafkaOption = None,
    definition: DefinitionsOption = None,
    serve: Annotated[bool, typer.Option("--serve", help="With --store: show the built-in page.")] = False,
    host: Annotated[str | None, typer.Option(metavar="ADDRESS", help="The page's address.")] = None,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="The page's port.")] = None,
    learn: Annotated[bool, typer.Option("--learn", help="Learn definitions as cells finish.")] = False,
    system: Annotated[System | None, typer.Option(help="By default, what this computer has.")] = None,
    name: Annotated[str, typer.Option(help="The name of the service, its file and its log.")] = "rigwatch",
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the service's file and its log go.")] = Path(),
) -> None:
    """Write what starts `watch` at boot and after a crash, and print the command that installs it.

    It takes the options of `watch`, and installs nothing itself.

    Example: rigwatch service exports --store lab.db --serve
    """
    from rigwatch.running import autostart

    settings_of(context)  # a mistake in them is better found now than in the log
    if (store is None) == (kafka is None):
        raise RigwatchError("give either --store FILE, to run embedded, or --kafka HOST:PORT")
    if (serve or learn or definition) and not store:
        raise RigwatchError("--serve, --learn and --definition go with --store")
    if system is None and sys.platform == "darwin":
        raise RigwatchError("macOS has neither systemd nor Task Scheduler: start `rigwatch watch` from launchd")
    on_windows = system is System.WINDOWS or (system is None and sys.platform == "win32")
    watched = _whole_path(folder)
    if not Path(watched).is_dir():
        say(f"The folder {watched} is not there now. The service will keep trying until it is.")
    config = context.find_root().params.get("config") or (DEFAULT_PATH if DEFAULT_PATH.exists() else None)
    out.mkdir(parents=True, exist_ok=True)
    arguments = [
        *("-P", "-m", "rigwatch", "--log-file", _whole_path(out / f"{name}.log")),
        *(("--config", _whole_path(config)) if config else ()),
        *("watch", watched),
        *(("--store", _whole_path(store)) if store else ("--kafka", str(kafka))),
        *(word for one in definition or () for word in ("--definition", _whole_path(one))),
        *(word for flag, value in (("--host", host), ("--port", port)) if value for word in (flag, str(value))),
        *["--serve"] * serve,
        *["--learn"] * learn,
    ]
    user = "\\".join(filter(None, (os.environ.get("USERDOMAIN") if on_windows else "", getpass.getuser())))
    start = autostart.Autostart(name, sys.executable, arguments, _whole_path("."), user)
    start.check()
    if on_windows:
        (path := out / f"{name}.xml").write_bytes(autostart.windows_task(start))
        install = autostart.windows_install_command(_whole_path(path), start)
    else:
        (path := out / f"{name}.service").write_text(autostart.systemd_unit(start), encoding="utf-8", newline="\n")
        install = autostart.systemd_install_command(_whole_path(path), name)
        if warning := autostart.selinux_warning(start):
            say(warning)
    if variables := sorted(one for one in os.environ if one.startswith("RIGWATCH_") and one != "RIGWATCH_CONFIG"):
        place = "the settings file" if on_windows else f"the settings file or in {name}.env here"
        say(f"The service will not have {', '.join(variables)} from this terminal: put them in {place}.")
    say(f"Wrote {path}. To install and start it, run this{' as an administrator' * on_windows}:")
    typer.echo(install)


def _whole_path(path: str | Path) -> str:
    """The absolute path. On Windows a mapped drive becomes its network path, since a task sees no mapped drives."""
    if re.match(r"\\\\|[A-Za-z]:\\", str(path)) and sys.platform != "win32":
        return str(path)
    return str(Path(path).expanduser().resolve() if sys.platform == "win32" else Path(path).absolute())
