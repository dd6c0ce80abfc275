import base64
import json
import threading

import pytest

from btpf.errors import RigwatchError
from btpf.results import CellStatus
from connectors.influx.settings import InfluxSettings
from connectors.influx.writer import InfluxWriter
from dashboards.grafana.alert_rules import alert_rules
from dashboards.grafana.check import query_as_grafana
from dashboards.grafana.push import push
from dashboards.grafana.settings import GrafanaSettings
from dashboards.grafana.views import dashboards
from tests.servers.grafana import GrafanaApi, through_datasource
from tests.support import free_port, rigwatch

VIEWS = ("rig", "cell", "alerts", "models", "compare", "checkups")
SETTINGS = GrafanaSettings(token="right-secret")
OWN_SOURCE = {"influx_url": "http://influxdb:8086", "bucket": "lab", "datasource_uid": None}


@pytest.fixture
def grafana():
    with GrafanaApi("Bearer right-secret") as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def test_the_command_sends_everything_and_may_be_repeated(grafana):
    secrets = {"RIGWATCH_GRAFANA_CLIENT__TOKEN": "right-secret", "RIGWATCH_GRAFANA_CLIENT__INFLUX_TOKEN": "read-secret"}
    done = rigwatch("dashboards", "push", "--grafana", grafana.url, "--influx", "http://influxdb:8086", env=secrets)
    assert done.stdout.split() == [f"{grafana.url}/d/rigwatch-{view}" for view in VIEWS]
    assert "-secret" not in done.stdout + done.stderr
    assert grafana.datasources["rigwatch-influxdb"]["secureJsonData"] == {"httpHeaderValue1": "Token read-secret"}
    push(grafana.url, SETTINGS, **OWN_SOURCE)
    assert list(grafana.dashboards.values()) == dashboards()
    assert list(grafana.rules.values()) == alert_rules()
    assert grafana.datasources["rigwatch-influxdb"]["jsonData"]["dbName"] == "lab"


@pytest.fixture
def secured(influx):
    """InfluxDB with one cell, and with logins as version 2 takes them."""
    bucket = influx.new_bucket()
    InfluxWriter(influx.url, bucket, InfluxSettings()).write([CellStatus(cell_id="a", time_s=0.0)])
    with influx.forwarder(token="a-token", reader="grafana:pass:word") as forwarder:
        yield forwarder.url, bucket


@pytest.mark.parametrize("login", ["grafana:pass:word", "a-token"])
def test_the_data_source_can_log_in_also_after_a_push_without_the_secret(grafana, secured, login):
    url, bucket = secured
    for settings in (GrafanaSettings(token="right-secret", influx_token=login), SETTINGS):
        push(grafana.url, settings, influx_url=url, bucket=bucket, datasource_uid=None)
        assert len(through_datasource(grafana.datasources["rigwatch-influxdb"], "SELECT * FROM status")) == 1
    assert "finds 1 cells" in query_as_grafana(url, bucket, GrafanaSettings(influx_token=login), InfluxSettings())


def test_the_check_uses_grafanas_login_and_not_the_sinks(secured):
    of_the_sink = InfluxSettings(token="a-token")
    with pytest.raises(RigwatchError, match=r"every panel is empty.*grafana_client\.influx_token"):
        query_as_grafana(*secured, GrafanaSettings(influx_token="grafana:wrong"), of_the_sink)
    assert "not checked" in query_as_grafana(*secured, GrafanaSettings(), of_the_sink)


def test_a_data_source_of_the_lab_is_used_and_left_alone(grafana):
    grafana.datasources["ours"] = {"uid": "ours"}
    push(grafana.url, SETTINGS, **{**OWN_SOURCE, "datasource_uid": "ours"})
    sent = json.dumps([grafana.dashboards, grafana.rules])
    assert '"uid": "ours"' in sent and "rigwatch-influxdb" not in sent
    assert grafana.datasources == {"ours": {"uid": "ours"}}


def test_a_user_and_password_serve_as_the_token(grafana):
    grafana.authorization = f"Basic {base64.b64encode(b'admin:pass:word').decode()}"
    assert len(push(grafana.url, GrafanaSettings(token="admin:pass:word"), **OWN_SOURCE)) == len(VIEWS)


def test_each_failure_says_what_to_set(grafana):
    with pytest.raises(RigwatchError, match=r"grafana_client\.token") as refusal:
        push(grafana.url, GrafanaSettings(token="wrong-secret"), **OWN_SOURCE)
    assert "wrong-secret" not in str(refusal.value)
    with pytest.raises(RigwatchError, match=r"no data source .* give --influx"):
        push(grafana.url, SETTINGS, **{**OWN_SOURCE, "influx_url": None})
    with pytest.raises(RigwatchError, match="cannot reach Grafana"):
        push(f"http://127.0.0.1:{free_port()}", SETTINGS, **OWN_SOURCE)
    assert not grafana.dashboards
