"""Stands in for Docker Compose: reads the files as it would, and runs a service's command on this machine."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from tests.servers.kafka import ApacheKafka
from tests.servers.stack import Service
from tests.support import ROOT, free_port

FILES = ("docker-compose.yml", "deploy/demo.yml", "deploy/lab-network.yml")


def checkout(folder):
    shutil.copytree(ROOT / "deploy", folder / "deploy", dirs_exist_ok=True)
    shutil.copy(ROOT / "docker-compose.yml", folder)


def prepare(folder, *options, check=True):
    """With no other program on the path, and no package but Python's own."""
    command = [sys.executable, "-S", folder / "deploy/prepare.py", *options]
    return subprocess.run(command, env={**os.environ, "PATH": ""}, check=check, capture_output=True, encoding="utf-8")


def values_in(path):
    pairs = (line.split("=", 1) for line in path.read_text(encoding="utf-8").splitlines() if "=" in line)
    return {name: value.strip("'") for name, value in pairs}


def project(values, *files):
    """The files merged, with their variables filled in."""
    merged = {}
    for name in files or values.get("COMPOSE_FILE", FILES[0]).split(","):
        merged = _merged(merged, _filled_in(yaml.safe_load((ROOT / name).read_text(encoding="utf-8")), values))
    return merged


def _merged(base, more):
    if isinstance(base, dict):
        return {**base, **{key: _merged(base.get(key), value) for key, value in more.items()}}
    return base + more if isinstance(base, list) else more


def _filled_in(node, values):
    def value(found):
        if found[0] == "$$":
            return "$"
        return values.get(found[1], found[3]) if found[2] == "-" else values[found[1]]

    if isinstance(node, dict):
        return {key: _filled_in(item, values) for key, item in node.items()}
    if isinstance(node, list):
        return [_filled_in(item, values) for item in node]
    return re.sub(r"\$\$|\$\{(\w+)(?::([?-])([^}]*))?\}", value, node) if isinstance(node, str) else node


def replaced(text, replacements):
    """A bare number is replaced only as a word, since a random secret may have a port's digits in it."""
    patterns = (rf"\b{old}\b" if old.isdigit() else re.escape(old) for old in replacements)
    return re.sub("|".join(patterns), lambda found: replacements[found[0]], text)


class ComposeKafka(ApacheKafka):
    """The broker with the service's settings, which the image derives from its variables like this."""

    def __init__(self, folder, service):
        self._service = service
        super().__init__(folder)

    def _settings(self):
        self.stack_address = f"127.0.0.1:{free_port()}"
        moved = {
            "kafka:19092": self.stack_address,
            "://:19092": f"://{self.stack_address}",
            "://:9092": f"://{self.address}",
            "127.0.0.1:9092": self.address,
            "127.0.0.1:9192": self.address,
            "127.0.0.1:9093": f"127.0.0.1:{free_port()}",
            "://:9094": f"://127.0.0.1:{self.secure_port}",
            ":9094": f":{self.secure_port}",
            "/var/lib/kafka/data": (self.folder / "data").as_posix(),
            "/etc/kafka/secrets": self.folder.as_posix(),
        }
        settings = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): replaced(value, moved)
            for name, value in self._service["environment"].items()
        }
        return {**settings, "offsets.topic.num.partitions": 1, "transaction.state.log.num.partitions": 1}


class Container:
    """A service's command with its environment. `home` stands for its volume, and loopback for every host."""

    def __init__(self, service, home, moved):
        home.mkdir(exist_ok=True)
        self.home, self._service = home, service
        self.port = free_port()
        own = {"9100": str(self.port), "8750": str(self.port), "0.0.0.0": "127.0.0.1", "/var/lib/rigwatch": str(home)}
        self._moved = {**moved, **own}
        self._environment = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        for variable, value in service.get("environment", {}).items():
            if value is not None:
                self._environment[variable] = replaced(value, self._moved)
        command = [*service.get("entrypoint", []), *self._arguments(service["command"])]
        self.running = Service(command, home / f"{self.port}.log", self._environment)

    def finish(self):
        assert self.running.process.wait(600) == 0, self.running.output()

    def execute(self, command):
        environment = {**os.environ, **self._environment}
        return subprocess.run(self._arguments(command), env=environment, capture_output=True, encoding="utf-8")

    def is_healthy(self):
        assert self.running.process.poll() is None, self.running.output()
        return self.execute(self._service["healthcheck"]["test"][1:]).returncode == 0

    def health_and_log(self):
        return f"{self.running.get('/health')}\n{self.running.output()}"

    def _arguments(self, command):
        return [replaced(word, self._moved) for word in (shlex.split(command) if isinstance(command, str) else command)]
