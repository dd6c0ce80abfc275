"""What makes an operating system start a command at boot, and again when it has ended."""

import re
import shlex
import subprocess
from pathlib import Path
from typing import Final, NamedTuple
from xml.etree import ElementTree

from btpf.errors import RigwatchError

_SELINUX_MODE: Final = Path("/sys/fs/selinux/enforce")


class Autostart(NamedTuple):
    name: str
    program: str
    arguments: list[str]
    folder: str
    """Where it runs."""
    user: str

    def check(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,99}", self.name, re.ASCII):
            raise RigwatchError(f"{self.name!r} cannot name a service: use letters, digits, dots and hyphens")
        for text in (self.program, self.folder, self.user, *self.arguments):
            if not text.isprintable() or text != text.strip():
                raise RigwatchError(
                    f"{text!r} has a line break or a space at its end, which a service cannot take: rename it"
                )


def systemd_unit(start: Autostart) -> str:
    def word(text: str) -> str:
        return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%") + '"'

    folder = start.folder.replace("%", "%%")
    command = " ".join([word(start.program), *(word(argument).replace("$", "$$") for argument in start.arguments)])
    return f"""\
[Unit]
Description=rigwatch ({start.name})
Wants=network-online.target
After=network-online.target remote-fs.target
# Never give up: a share may be away for days.
StartLimitIntervalSec=0

[Service]
User={start.user.replace("%", "%%")}
WorkingDirectory={folder}
# RIGWATCH_ variables, such as the recipients' URLs, go in this file.
EnvironmentFile=-{folder}/{start.name}.env
ExecStart={command}
Restart=always
RestartSec=10

[Install]
WantedBy=multi-user.target
"""


def selinux_warning(start: Autostart) -> str | None:
    """What to say if SELinux is enforcing and the unit needs a home folder, which its policy closes to systemd."""
    try:
        if _SELINUX_MODE.read_text(encoding="ascii").strip() != "1":
            return None
    except OSError:
        return None
    homes = Path("/home"), Path("/root"), Path.home()
    # A virtual environment's Python is a link, and systemd must be allowed both it and its target.
    needed = Path(start.program), Path(start.program).resolve(), Path(start.folder)
    if closed := [path for path in needed if any(map(path.is_relative_to, homes))]:
        return (
            f"SELinux is enforcing here, and will probably keep systemd from {closed[0]}, since that is in a home "
            "folder. If the unit fails with 'Permission denied', install rigwatch under /opt, and run this command "
            "in a folder under /var/lib."
        )
    return None


def systemd_install_command(unit_path: str, name: str) -> str:
    """The command that installs the unit as a copy. A link into a home folder may not resolve yet at boot."""
    script = f'install -m 644 "$1" /etc/systemd/system/ && systemctl daemon-reload && systemctl enable --now {name}'
    return shlex.join(["sudo", "sh", "-c", script, "sh", unit_path])


def windows_task(start: Autostart) -> bytes:
    """The task's XML. It is due every minute unless it runs, since Task Scheduler's restart ends after 255 tries."""
    every_minute = {"Repetition": {"Interval": "PT1M"}, "StartBoundary": "2020-01-01T00:00:00", "Enabled": "true"}
    content = {
        "RegistrationInfo": {"Description": f"rigwatch ({start.name})"},
        "Triggers": {"BootTrigger": {"Enabled": "true"}, "TimeTrigger": every_minute},
        # Only a logon with a password can reach a network share.
        "Principals": {"Principal": {"UserId": start.user, "LogonType": "Password", "RunLevel": "LeastPrivilege"}},
        "Settings": {
            "MultipleInstancesPolicy": "IgnoreNew",
            "DisallowStartIfOnBatteries": "false",
            "StopIfGoingOnBatteries": "false",
            "StartWhenAvailable": "true",
            "ExecutionTimeLimit": "PT0S",  # else it is ended after three days
        },
        "Actions": {
            "Exec": {
                "Command": subprocess.list2cmdline([start.program]),
                "Arguments": subprocess.list2cmdline(start.arguments),
                "WorkingDirectory": start.folder,
            }
        },
    }
    if found := re.search(r"%\w+%", " ".join([start.program, start.folder, *start.arguments])):
        raise RigwatchError(f"Task Scheduler would take {found[0]} for a variable: rename the folder that has it")
    task = ElementTree.Element("Task", version="1.2", xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task")
    _fill(task, content)
    ElementTree.indent(task)
    written: bytes = ElementTree.tostring(task, encoding="UTF-16")
    return written


def windows_install_command(task_path: str, start: Autostart) -> str:
    """The command that installs the task. It asks for the user's password, which Windows keeps."""
    return f'schtasks /Create /F /TN {start.name} /XML "{task_path}" /RU "{start.user}" /RP *'


def _fill(element: ElementTree.Element, content: object) -> None:
    if isinstance(content, dict):
        for name, inner in content.items():
            _fill(ElementTree.SubElement(element, name), inner)
    else:
        element.text = str(content)
