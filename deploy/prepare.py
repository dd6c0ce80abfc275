"""Writes what Docker Compose needs before it can start the stack. It needs only Python, and may be run again."""

import argparse
import ipaddress
import os
import re
import secrets
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SECRETS = (
    "GRAFANA_ADMIN_PASSWORD",
    "GRAFANA_SECRET_KEY",
    "INFLUX_ADMIN_PASSWORD",
    "INFLUX_READER_PASSWORD",
    "INFLUX_TOKEN",
    "PAGE_TOKEN",
    "PAGE_WRITE_TOKEN",
)
LAB_SECRETS = ("LAB_PASSWORD", "LAB_KEYSTORE_PASSWORD")
DEMO_FILE = "secrets/demo.env"
DEMO_VALUES = {
    "KAFKA_PORT": "9192",
    "INFLUX_PORT": "8186",
    "GRAFANA_PORT": "3100",
    "GRAFANA_URL": "http://127.0.0.1:3100",
    "PAGE_PORT": "8850",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--watch", metavar="FOLDER", help="Follow the cycler files in this folder. It is only read.")
    parser.add_argument("--timezone", metavar="ZONE", help="The lab's time zone, such as Europe/Berlin.")
    parser.add_argument("--lab-host", metavar="NAME", help="Take data from other PCs, which know this one by NAME.")
    parser.add_argument("--demo", action="store_true", help="Prepare the demo, a separate stack with a simulated rig.")
    options = parser.parse_args()
    if options.demo and (options.watch or options.lab_host):
        parser.error("the demo takes no data of the lab: leave out --demo")
    if options.watch and not options.timezone:
        parser.error("--watch needs --timezone, since a container does not know this computer's time zone")
    try:
        values = {**zone(options.timezone), **watching(options.watch), **listening(options.lab_host)}
    except ValueError as error:
        parser.error(str(error))

    settings = ROOT / "rigwatch.toml"
    if not settings.exists():
        settings.touch()
        settings.chmod(0o644)  # the containers run as another user
    for script in (ROOT / "deploy").glob("*.sh"):
        if b"\r\n" in (text := script.read_bytes()):  # as Git for Windows or an editor leaves it
            script.write_bytes(text.replace(b"\r\n", b"\n"))
    if options.demo:
        write_values(ROOT / DEMO_FILE, {**DEMO_VALUES, **values}, SECRETS)
        explain(DEMO_FILE, f"--env-file {DEMO_FILE} -f docker-compose.yml -f deploy/demo.yml ", 3100, 8850)
    else:
        write_values(ROOT / ".env", values, SECRETS + (LAB_SECRETS if options.lab_host else ()))
        explain(".env", "", 3000, 8750)
        if "LAB_TIMEZONE=" not in (ROOT / ".env").read_text(encoding="utf-8"):
            print("The stack's clocks show UTC. For the lab's own time, run this again with --timezone.")


def zone(timezone: str | None) -> dict[str, str]:
    if timezone is None:
        return {}
    if not re.fullmatch(r"UTC|[A-Z]\w+(/[\w+-]+)+", timezone):
        raise ValueError(f"--timezone takes a name such as Europe/Berlin or UTC, and not {timezone}")
    return {"LAB_TIMEZONE": timezone}


def watching(folder: str | None) -> dict[str, str]:
    if folder is None:
        return {}
    if not Path(folder).is_dir():
        raise ValueError(f"--watch: there is no folder {folder}")
    path = Path(folder).absolute().as_posix()
    if re.search(r"['\n]", path):
        raise ValueError("--watch: Compose cannot read a path with an apostrophe or a line break; use another name")
    return {"WATCH_FOLDER": f"'{path}'", "COMPOSE_PROFILES": "watch"}


def listening(host: str | None) -> dict[str, str]:
    if host is None:
        return {}
    try:
        ipaddress.IPv4Address(host)
        kind = "ip"
    except ValueError:
        kind = "dns"
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]*", host):
        raise ValueError(f"--lab-host takes a computer's name or IPv4 address with no port, and not {host}")
    files = {"COMPOSE_PATH_SEPARATOR": ",", "COMPOSE_FILE": "docker-compose.yml,deploy/lab-network.yml"}
    return {"LAB_HOST": host, "LAB_HOST_KIND": kind, **files}


def write_values(path: Path, values: dict[str, str], secret_names: tuple[str, ...]) -> None:
    """Set the values, and add missing secrets. A secret never changes, since the volumes were made with it."""
    lines = path.read_text(encoding="utf-8-sig").splitlines() if path.exists() else []
    present = {name.strip() for name, _, value in (line.partition("=") for line in lines) if value.strip()}
    values = {**values, **{name: secrets.token_hex(24) for name in secret_names if name not in present}}
    lines = [line for line in lines if line.partition("=")[0].strip() not in values]
    lines += (f"{name}={value}" for name, value in values.items())
    path.parent.mkdir(exist_ok=True)
    unfinished = path.with_name(f"{path.name}.new")
    with open(unfinished, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())
    unfinished.replace(path)


def explain(values_file: str, compose_options: str, grafana_port: int, page_port: int) -> None:
    print(
        f"The secrets are in {values_file}. Keep that file. Start the stack with:\n"
        f"    docker compose {compose_options}up --build --detach --wait\n"
        f"Grafana is then at http://127.0.0.1:{grafana_port}. Log in as admin, with GRAFANA_ADMIN_PASSWORD.\n"
        f"The built-in page is at http://127.0.0.1:{page_port}/?token= followed by PAGE_TOKEN."
    )


if __name__ == "__main__":
    main()
