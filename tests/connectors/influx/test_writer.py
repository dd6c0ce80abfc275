import logging
import math

import pytest

from btpf.errors import DeliveryError, NewerFormatError, RigwatchError
from btpf.results import CellStatus, Reading
from connectors.influx.settings import InfluxSettings
from connectors.influx.writer import InfluxWriter


def reading(cell_id, time_s=60.0):
    return Reading(cell_id=cell_id, time_s=time_s, cycle=1, activity="rest", voltage_v=3.7, current_a=0.0)


READINGS = [reading(f"cell-{number:02}") for number in range(20)]


@pytest.fixture
def bucket(influx):
    return influx.new_bucket()


@pytest.fixture
def forwarder(influx):
    with influx.forwarder() as forwarder:
        yield forwarder


def cells_in(influx, bucket):
    return sorted(row["cell_id"] for row in influx.query(bucket, "SELECT * FROM reading"))


def test_the_main_path_and_the_old_one_store_the_same(influx, forwarder):
    main, old = influx.new_bucket(), f'{influx.new_bucket()} "of ours"'
    InfluxWriter(forwarder.url, main, InfluxSettings()).write(READINGS)
    InfluxWriter(influx.url + "/", old, InfluxSettings()).write(READINGS)
    assert "/api/v2/write" in forwarder.paths and "/write" not in forwarder.paths
    assert len(cells_in(influx, main)) == 20
    assert influx.dump(main) == influx.dump(old)


def test_a_refused_line_is_returned_and_the_others_are_written(influx, bucket, forwarder):
    forwarder.refuse = "cell-13"
    (letter,) = InfluxWriter(forwarder.url, bucket, InfluxSettings()).write(READINGS)
    assert (letter.cell_id, letter.origin) == ("cell-13", "influxdb")
    assert letter.payload.startswith(b"reading,cell_id=cell-13 ") and "failure writing" in letter.reason
    assert cells_in(influx, bucket) == [each.cell_id for each in READINGS if each.cell_id != "cell-13"]


def test_a_retention_period_refuses_old_data_and_keeps_snapshots(influx, bucket):
    influx.query(bucket, f"CREATE DATABASE {bucket} WITH DURATION 30d")
    results = [reading("old"), reading("new", 4e9), CellStatus(cell_id="old", time_s=60.0)]
    (letter,) = InfluxWriter(influx.url, bucket, InfluxSettings()).write(results)
    assert letter.cell_id == "old" and "retention" in letter.reason
    assert cells_in(influx, bucket) == ["new"]
    assert len(influx.query(bucket, "SELECT * FROM status")) == 1


def test_a_result_with_an_impossible_time_stops_no_other(influx, bucket):
    results = [reading("nan", math.nan), reading("far", 1e12), reading("good")]
    letters = InfluxWriter(influx.url, bucket, InfluxSettings()).write(results)
    assert [letter.cell_id for letter in letters] == ["nan", "far"]
    assert cells_in(influx, bucket) == ["good"]


def test_more_than_the_server_takes_in_one_request_is_split(influx, bucket, forwarder):
    InfluxWriter(forwarder.url, bucket, InfluxSettings()).write([reading("c" * 200, time) for time in range(20_000)])
    assert forwarder.paths.count("/api/v2/write") >= 5
    assert influx.query(bucket, "SELECT count(voltage_v) FROM reading")[0]["count"] == 20_000


@pytest.mark.parametrize(
    ("fault", "value", "message"),
    [
        ("down", True, "does not answer"),
        ("delay_s", 4.0, "timed out"),
        ("answer", (503, "busy"), "503: busy"),
        ("answer", (429, "slow down"), "429"),
        ("answer", (400, "no such organization"), "no such organization"),
        ("answer", (404, 'bucket "b" not found'), "create the bucket"),
    ],
)
def test_nothing_is_given_up_while_the_server_is_at_fault(influx, bucket, forwarder, fault, value, message):
    writer = InfluxWriter(forwarder.url, bucket, InfluxSettings(timeout_s=3 if fault == "delay_s" else 60))
    writer.check()
    setattr(forwarder, fault, value)
    with pytest.raises(DeliveryError, match=message):
        writer.write(READINGS)
    delattr(forwarder, fault)
    assert writer.write(READINGS) == []
    assert len(cells_in(influx, bucket)) == 20


def test_writing_resumes_after_the_server_restarts(influx, bucket):
    writer = InfluxWriter(influx.url, bucket, InfluxSettings())
    writer.write(READINGS[:10])
    influx.stop()
    with pytest.raises(DeliveryError, match="check that it is running"):
        writer.write(READINGS[10:])
    influx.start()
    writer.write(READINGS[10:])
    assert len(cells_in(influx, bucket)) == 20


def test_tls_and_a_token_from_a_file(influx, bucket, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    token_file = tmp_path / "token"
    token_file.write_text("right-secret\n", encoding="utf-8")
    with influx.forwarder(token="right-secret", tls=True) as secured:
        settings = InfluxSettings(token_file=token_file, ca_file=secured.ca_file)
        assert InfluxWriter(secured.url, bucket, settings).write(READINGS) == []
        with pytest.raises(DeliveryError, match=r"influx_client\.token") as wrong_token:
            InfluxWriter(secured.url, bucket, InfluxSettings(token="wrong-secret", ca_file=secured.ca_file)).check()
        with pytest.raises(DeliveryError, match=r"influx_client\.ca_file") as untrusted:
            InfluxWriter(secured.url, bucket, InfluxSettings(token_file=token_file)).check()
    assert len(cells_in(influx, bucket)) == 20
    assert "-secret" not in f"{caplog.text} {wrong_token.value} {untrusted.value}"


@pytest.mark.parametrize(
    "url", ["127.0.0.1:1", "http://me:secret@127.0.0.1:1", "http://127.0.0.1:1?p=secret", "http://[x"]
)
def test_a_bad_address_is_refused_without_being_shown(url):
    with pytest.raises(RigwatchError, match="--influx takes an address") as refusal:
        InfluxWriter(url, "bucket", InfluxSettings())
    assert "secret" not in str(refusal.value)


def test_a_bucket_of_a_later_release_is_refused(influx, bucket):
    InfluxWriter(influx.url, bucket, InfluxSettings()).check()
    influx.request("POST", f"/write?db={bucket}", "rigwatch_schema,version=2 present=true")
    with pytest.raises(NewerFormatError):
        InfluxWriter(influx.url, bucket, InfluxSettings()).write(READINGS)
    assert cells_in(influx, bucket) == []


def test_lag_is_recorded_for_each_group(influx, bucket):
    InfluxWriter(influx.url, bucket, InfluxSettings()).write_pipeline({"worker": 7, "sink": 0})
    rows = influx.query(bucket, "SELECT * FROM pipeline WHERE time > now() - 5m")
    assert {row["consumer_group"]: row["lag"] for row in rows} == {"worker": 7, "sink": 0}
