import pandas as pd
import pytest

from tests.rigwatch.stories.edited_lab import EditedLab

START_S = 1_281_966_316
LABELS = {
    "test_time_s": "Test Time / s",
    "voltage_v": "Voltage / V",
    "current_a": "Current / A",
    "cycle": "Cycle Count / 1",
    "step": "Step ID",
    "unix_time_s": "Unix Time / s",
    "temperature_c": "Surface Temperature / degC",
    "date": "Date Time",
}


@pytest.fixture(scope="package")
def calce(shared):
    """The text of an export of a real cell. Each run of cycles is a first and a last."""
    frames = {}

    def text(*runs, cell="CS2_38", clock="unix", days=0, temperature_c=None, start_s=START_S, header=True):
        if cell not in frames:
            frames[cell] = pd.read_parquet(shared / "data" / "calce_cs2" / f"{cell}.parquet").query("cycle <= 60")
        whole = frames[cell]
        rows = pd.concat([whole[whole["cycle"].between(*run)] for run in runs])
        unix_time_s = rows["test_time_s"] + start_s + 86400 * days
        rows = rows.assign(**{"temperature_c": temperature_c} if temperature_c is not None else {})
        if clock == "unix":
            rows = rows.assign(unix_time_s=unix_time_s)
        elif clock == "date":
            rows = rows.assign(date=pd.to_datetime(unix_time_s, unit="s").dt.strftime("%Y-%m-%d %H:%M:%S"))
        return rows[[name for name in LABELS if name in rows]].rename(columns=LABELS).to_csv(index=False, header=header)

    return text


@pytest.fixture
def lab(tmp_path):
    lab = EditedLab(tmp_path / "lab")
    yield lab
    lab.stop()
