import base64
import json
import threading

import pytest

from btpf.errors import RigwatchError
from dashboards.grafana.alert_rules import alert_rules
from dashboards.grafana.push import push
from dashboards.grafana.settings import GrafanaSettings
from dashboards.grafana.views import dashboards
from tests.servers.grafana import GrafanaApi
from tests.support import free_port, rigwatch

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
    assert done.stdout.split() == [f"{grafana.url}/d/rigwatch-{view}" for view in ("rig", "cell", "alerts", "models")]
    assert "-secret" not in done.stdout + done.stderr
    assert grafana.datasources["rigwatch-influxdb"]["secureJsonData"] == {"httpHeaderValue1": "Token read-secret"}
    push(grafana.url, SETTINGS, **OWN_SOURCE)
    assert list(grafana.dashboards.values()) == dashboards()
    assert list(grafana.rules.values()) == alert_rules()
    assert grafana.datasources["rigwatch-influxdb"]["jsonData"]["dbName"] == "lab"


def test_a_data_source_of_the_lab_is_used_and_left_alone(grafana):
    grafana.datasources["ours"] = {"uid": "ours"}
    push(grafana.url, SETTINGS, **{**OWN_SOURCE, "datasource_uid": "ours"})
    sent = json.dumps([grafana.dashboards, grafana.rules])
    assert '"uid": "ours"' in sent and "rigwatch-influxdb" not in sent
    assert grafana.datasources == {"ours": {"uid": "ours"}}


def test_a_user_and_password_serve_as_the_token(grafana):
    grafana.authorization = f"Basic {base64.b64encode(b'admin:pass:word').decode()}"
    assert len(push(grafana.url, GrafanaSettings(token="admin:pass:word"), **OWN_SOURCE)) == 4


def test_each_failure_says_what_to_set(grafana):
    with pytest.raises(RigwatchError, match=r"grafana_client\.token") as refusal:
        push(grafana.url, GrafanaSettings(token="wrong-secret"), **OWN_SOURCE)
    assert "wrong-secret" not in str(refusal.value)
    with pytest.raises(RigwatchError, match=r"no data source .* give --influx"):
        push(grafana.url, SETTINGS, **{**OWN_SOURCE, "influx_url": None})
    with pytest.raises(RigwatchError, match="cannot reach Grafana"):
        push(f"http://127.0.0.1:{free_port()}", SETTINGS, **OWN_SOURCE)
    assert not grafana.dashboards
