import json
import logging
import sys

import pytest

from connectors.observability.logs import LineFormatter


def record(message, **extra):
    return logging.makeLogRecord({"name": "aiokafka", "levelname": "ERROR", "msg": message, **extra})


@pytest.mark.parametrize("as_json", [True, False])
def test_a_secret_is_blanked_in_the_message_the_fields_and_the_traceback(as_json):
    secret = 'pa"ss\\wörd'
    try:
        raise ValueError(f"login {secret} failed")
    except ValueError:
        line = LineFormatter(as_json, ["", secret]).format(record(secret, url=f"x:{secret}@y", exc_info=sys.exc_info()))
    assert line.count("***") == 3 and "rd" not in line.replace("record", "")


def test_an_entry_is_one_line_whatever_a_cell_is_called():
    entry = record("cell a\n\x1b[2Jb", cell_id="a\nb", partition=3)
    assert LineFormatter(False, []).format(entry).endswith(r'error cell a\n\x1b[2Jb cell_id="a\nb" partition=3')
    fields = json.loads(LineFormatter(True, []).format(entry))
    assert fields.keys() == {"time", "level", "logger", "message", "cell_id", "partition"}
