"""Docker cannot run in the tests, so what the stack would start is started by hand, around Apache Kafka."""

import json
import time
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from urllib.request import ProxyHandler, Request, build_opener

import pytest
import yaml

from tests.deploy.containers import FILES, ComposeKafka, Container, checkout, prepare, project, values_in
from tests.servers.grafana import OpenDashboard, through_datasource
from tests.servers.influx import running_influx
from tests.servers.kafka import has_java
from tests.servers.stack import Stack, wait_until
from tests.support import rigwatch, unavailable


@pytest.fixture
def compose(tmp_path, tmp_path_factory):
    """Starts the broker and the database of a project, and gives the means to start its other services."""
    if not has_java():
        unavailable("Apache Kafka needs Java and Maven")
    checkout(tmp_path)
    with ExitStack() as stack:
        influx = stack.enter_context(running_influx(tmp_path_factory.mktemp("influx")))

        def up(values, *files):
            services, moved = project(values, *files)["services"], {"/etc/rigwatch/demo": str(tmp_path / "deploy/demo")}

            def start(name, volume=None):
                container = Container(services[name], tmp_path / (volume or name), moved)
                stack.callback(container.running.kill)
                return container

            (tmp_path / "kafka").mkdir()
            if "lab-certificate" in services:
                start("lab-certificate", "kafka").finish()
            kafka = stack.enter_context(ComposeKafka(tmp_path / "kafka", services["kafka"]).running())
            reader = f"grafana:{services['influxdb']['environment']['GRAFANA_READER_PASSWORD']}"
            database = stack.enter_context(influx.forwarder(token=values["INFLUX_TOKEN"], reader=reader))
            moved.update({"kafka:19092": kafka.stack_address, "http://influxdb:8086": database.url})
            moved.update({"/etc/rigwatch": str(tmp_path), "/exports": str(tmp_path / "exports")})
            return SimpleNamespace(start=start, kafka=kafka, services=services)

        yield up


def rig_dashboard(stack):
    """As the stack's Grafana would fill it, with the provisioned data source and its own environment."""
    (provisioning := stack.start("provisioning")).finish()
    environment = stack.services["grafana"]["environment"]
    home = environment["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    board = Path(home.replace("/etc/grafana/provisioning", str(provisioning.home))).read_text(encoding="utf-8")
    sources = yaml.safe_load((provisioning.home / "datasources/rigwatch.yaml").read_text(encoding="utf-8"))
    query = partial(through_datasource, sources["datasources"][0], environment=environment)
    return OpenDashboard(json.loads(board), query, 0, int(time.time()))


def test_the_demo_fills_the_dashboards(compose, tmp_path):
    prepare(tmp_path, "--demo")
    values = values_in(tmp_path / "secrets/demo.env")
    stack = compose(values, *FILES[:2])
    worker, sink = stack.start("worker"), stack.start("sink")
    stack.start("demo-definitions").finish()
    for service in (worker, sink):
        wait_until(service.is_healthy, service.health_and_log)
    stack.start("simulated-rig")
    rig = rig_dashboard(stack)
    wait_until(
        lambda: rig["Critical"][0] and rig["Channels that come free, soonest first"][0],
        lambda: f"an alert and a forecast\n{worker.running.output()}\n{sink.running.output()}",
    )
    assert len(rig["Every channel"][0]) == 12
    assert values["INFLUX_TOKEN"] not in sink.running.output()


def test_a_folder_and_another_pc_reach_grafana_and_the_page(compose, tmp_path):
    for place, cell_id in (("exports", "007"), ("other-pc", "remote")):
        (tmp_path / place).mkdir()
        rows = "".join(f"{10 * row},3.7,1.0\n" for row in range(50))
        (tmp_path / place / f"{cell_id}.csv").write_text(f"Test Time / s,Voltage / V,Current / A\n{rows}", "utf-8")
    prepare(tmp_path, "--watch", tmp_path / "exports", "--timezone", "UTC", "--lab-host", "127.0.0.1")
    values = values_in(tmp_path / ".env")
    stack = compose(values)
    worker, sink, page, watch = (
        *map(stack.start, ("worker", "sink")),
        stack.start("page", "sink"),
        stack.start("watch"),
    )

    address, certificate = f"127.0.0.1:{stack.kafka.secure_port}", tmp_path / "kafka/lab.pem"
    login = {"tls": True, "ca_file": certificate, "username": "lab", "password": values["LAB_PASSWORD"]}
    with closing(Stack(address, None, "rigwatch", tmp_path, partitions=12, **login)) as other_pc:
        other_pc.run("watch", tmp_path / "other-pc", "--once", "--positions", tmp_path / "other.positions")
        refused = other_pc.run("doctor", env={"RIGWATCH_KAFKA_CLIENT__PASSWORD": "wrong"}, check=False)
        assert "check username, password" in refused.stdout
    assert rigwatch("doctor", "--kafka", address, env={"RIGWATCH_KAFKA_CLIENT__TIMEOUT_S": "2"}, check=False).returncode

    def logs():
        return "\n".join(container.running.output() for container in (worker, sink, page, watch))

    def on_the_page():
        headers = {"Authorization": f"Bearer {values['PAGE_TOKEN']}"}
        request = Request(f"http://127.0.0.1:{page.port}/api/rig", headers=headers)
        with suppress(OSError), build_opener(ProxyHandler({})).open(request, timeout=60) as response:
            return response.read().decode()
        return ""

    wait_until(lambda: sink.is_healthy() and page.is_healthy(), logs)
    rig = rig_dashboard(stack)
    wait_until(lambda: sorted(row["Cell"] for row in rig["Every channel"][0]) == ["007", "remote"], logs)
    wait_until(lambda: {row["Process"].split()[0] for row in rig["Processes"][0]} >= {"sink", "watch"}, logs)
    wait_until(lambda: '"007"' in (text := on_the_page()) and '"remote"' in text, logs)
    report = sink.execute("rigwatch doctor --kafka kafka:19092 --influx http://influxdb:8086").stdout
    assert "with Grafana's login finds 2 cells" in report
