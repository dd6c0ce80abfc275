"""Docker cannot run in the tests. The file is checked, and what it would start is started by hand where it can be."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml

from tests.servers.grafana import OpenDashboard
from tests.servers.kafka import ApacheKafka, has_java
from tests.servers.stack import Service, wait_until
from tests.support import ROOT, free_port, unavailable

TEXT = (ROOT / "docker-compose.yml").read_text(encoding="utf-8")
COMPOSE = yaml.safe_load(TEXT)
SERVICES = COMPOSE["services"]


def make(folder, target):
    if not shutil.which("make"):
        unavailable("make is not installed")
    command = ["make", "-s", target, "COMPOSE=echo compose"]
    shutil.copytree(ROOT / "deploy", folder / "deploy", dirs_exist_ok=True)
    (folder / "Makefile").write_text("include deploy/compose.mk\n", encoding="utf-8")
    printed = subprocess.run(command, cwd=folder, check=True, capture_output=True, encoding="utf-8").stdout
    return printed, dict(line.split("=", 1) for line in (folder / ".env").read_text(encoding="utf-8").split())


def test_the_file_follows_the_compose_specification():
    schema = distribution("check-jsonschema").locate_file("check_jsonschema/builtin_schemas/vendor/compose-spec.json")
    jsonschema.validate(COMPOSE, json.loads(schema.read_text(encoding="utf-8")))


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_on_loopback_and_watched(name):
    service = SERVICES[name]
    assert "build" in service or re.fullmatch(r".+:\d+\.\d+\.\d+", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    if service["restart"] != "no" and "profiles" not in service:
        assert service["restart"] == "unless-stopped" and service["healthcheck"]["test"]
    for variable, value in service.get("environment", {}).items():
        assert not re.search("PASSWORD|TOKEN|SECRET", variable) or re.search(r"\$\{\w+:\?", value)


def test_our_image_is_pinned_and_has_no_root():
    dockerfile = (ROOT / "Dockerfile").read_text(encoding="utf-8")
    assert all(re.match(r"python:\d+\.\d+\.\d+-", image) for image in re.findall(r"^FROM (\S+)", dockerfile, re.M))
    assert re.findall(r"^USER (.+)", dockerfile, re.M) == ["10001"]


def test_make_up_writes_each_secret_once_and_keeps_it_private(tmp_path):
    printed, secrets = make(tmp_path, "up")
    assert secrets.keys() == set(re.findall(r"\$\{(\w+):\?", TEXT))
    assert len(set(secrets.values())) == len(secrets) and all(len(secret) == 48 for secret in secrets.values())
    assert (tmp_path / ".env").stat().st_mode & 0o077 == 0 and (tmp_path / "rigwatch.toml").is_file()
    assert "compose up" in printed and not any(secret in printed for secret in secrets.values())
    printed, again = make(tmp_path, "up-demo")
    assert "compose --profile demo up" in printed and again == secrets


class ComposeKafka(ApacheKafka):
    """The broker with the file's settings, which the image derives from its variables like this."""

    def _settings(self):
        self.stack_address = f"127.0.0.1:{free_port()}"
        moved = {
            "://:": "://127.0.0.1:",
            "kafka:19092": self.stack_address,
            "127.0.0.1:19092": self.stack_address,
            "127.0.0.1:9092": self.address,
            "127.0.0.1:9093": f"127.0.0.1:{free_port()}",
            "/var/lib/kafka/data": (self.folder / "data").as_posix(),
        }
        return {
            name.removeprefix("KAFKA_").lower().replace("_", "."): replaced(value, moved)
            for name, value in SERVICES["kafka"]["environment"].items()
        }


def replaced(text, replacements):
    for old, new in replacements.items():
        text = text.replace(old, new)
    return text


class Container:
    """A service's command with its environment, in a folder of its own, and with loopback for the other hosts."""

    def __init__(self, name, folder, secrets, moved):
        self.home = folder / name
        self.home.mkdir()
        self._service = SERVICES[name]
        self._moved = {"9100": str(free_port()), **moved, "/var/lib/rigwatch": str(self.home)}
        self._environment = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        for variable, value in self._service["environment"].items():
            if value is not None:
                value = re.sub(r"\$\{(\w+):[?-]([^}]*)\}", lambda found: secrets.get(found[1], found[2]), value)
                self._environment[variable] = replaced(value, self._moved)
        self.running = Service(self._arguments(self._service["command"]), self.home / "log", self._environment)

    def finish(self):
        assert self.running.process.wait(600) == 0, self.running.output()

    def is_healthy(self):
        assert self.running.process.poll() is None, self.running.output()
        check = self._arguments(self._service["healthcheck"]["test"][1:])
        return subprocess.run(check, env={**os.environ, **self._environment}, capture_output=True).returncode == 0

    def _arguments(self, command):
        return [replaced(word, self._moved) for word in (shlex.split(command) if isinstance(command, str) else command)]


def test_the_demo_profiles_commands_fill_the_dashboards(influx, tmp_path):
    if not has_java():
        unavailable("Apache Kafka needs Java and Maven")
    _, secrets = make(tmp_path, "up-demo")
    with ExitStack() as stack:
        kafka = stack.enter_context(ComposeKafka(tmp_path).running())
        database = stack.enter_context(influx.forwarder(token=secrets["INFLUX_TOKEN"]))
        moved = {
            "kafka:19092": kafka.stack_address,
            "http://influxdb:8086": database.url,
            "/etc/rigwatch": str(tmp_path),
        }

        def start(name):
            container = Container(name, tmp_path, secrets, moved)
            stack.callback(container.running.kill)
            return container

        provisioning, worker, sink = start("provisioning"), start("worker"), start("sink")
        provisioning.finish()
        start("demo-definitions").finish()
        wait_until(lambda: worker.is_healthy() and sink.is_healthy(), "the health checks")
        start("simulated-rig")

        home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
        board = Path(home.replace("/etc/grafana/provisioning", str(provisioning.home))).read_text(encoding="utf-8")
        sources = yaml.safe_load((provisioning.home / "datasources/rigwatch.yaml").read_text(encoding="utf-8"))
        (source,) = sources["datasources"]
        assert source["secureJsonData"]["httpHeaderValue1"].partition("$")[2] in SERVICES["grafana"]["environment"]
        query = partial(influx.query, source["jsonData"]["dbName"])
        rig = OpenDashboard(json.loads(board), query, 0, int(time.time()))
        wait_until(
            lambda: rig["Critical"][0] and rig["Channels that come free, soonest first"][0],
            lambda: f"an alert and a forecast\n{worker.running.output()}\n{sink.running.output()}",
        )
        assert len(rig["Every channel"][0]) == 12
        assert secrets["INFLUX_TOKEN"] not in sink.running.output()
