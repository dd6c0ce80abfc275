import json

import jsonschema
import numpy as np
import pytest

from btpf.errors import EventError
from btpf.events import event_json, event_schema, parse_event

SAMPLES = {"type": "samples", "cell_id": "a", "test_time_s": [0, 1], "voltage_v": [3.7, None], "current_a": [1, 1]}


def test_an_event_survives_json_and_fits_the_schema():
    again = parse_event(text := event_json(parse_event(json.dumps(SAMPLES))))
    assert again.voltage_v[0] == 3.7 and np.isnan(again.voltage_v[1])
    jsonschema.validate(json.loads(text), event_schema())


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (b"\xff\xfe{", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("[]", "JSON object"),
        ({**SAMPLES, "version": 2, "new": 1}, "version 2.*upgrade"),
        ({**SAMPLES, "type": "sample"}, "'samples'"),
        ({**SAMPLES, "cell_id": ""}, "cell_id"),
        ({**SAMPLES, "cell_id": "a\nb"}, "cell_id"),
        ({**SAMPLES, "voltage_mv": [1, 2]}, "voltage_mv"),
        ({**SAMPLES, "current_a": [1]}, "current_a has 1"),
        ({**SAMPLES, "current_a": ["1,5", "2"]}, "current_a: must hold numbers"),
        ({**SAMPLES, "current_a": [[1], [2]]}, "flat list"),
        ({**SAMPLES, "unix_time_s": [1.7e12, 1.7e12]}, "milliseconds"),
        ({"type": "capacity", "cell_id": "a", "capacity_ah": -1}, "capacity_ah"),
        ({"type": "curve", "cell_id": "a", "kind": "charge_rest", "voltage_v": [4]}, "needs time_s"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_malformed_event_is_refused_with_its_cause(raw, cause):
    with pytest.raises(EventError, match=cause):
        parse_event(raw)
