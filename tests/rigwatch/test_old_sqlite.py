import sqlite3

import pytest

from rigwatch.diagnosis import diagnose
from rigwatch.settings.tables import Settings


@pytest.mark.parametrize(("version", "is_too_old"), [((3, 26, 0), True), ((3, 34, 0), False)])
def test_doctor_names_a_sqlite_that_is_too_old(monkeypatch, version, is_too_old):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    findings = diagnose(Settings, None, None, "rigwatch", None)
    assert any("needs 3.34 or later" in str(finding) for finding in findings) == is_too_old
