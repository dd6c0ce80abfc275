"""The guide to an ageing study, on its real files: its commands, its table, its figure and its page."""

import csv
import re
import shlex
import shutil

import pytest
from playwright.sync_api import expect
from pytest import approx

from connectors.web.settings import WebSettings
from dashboards.page import serve_page
from tests.dashboards.page.browsing import traces
from tests.rigwatch.test_real_checkups import FOLDER, command
from tests.support import ROOT
from tests.test_docs import blocks

GUIDE = ROOT / "docs" / "ageing-study.md"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared is missing")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The folder in which the guide was followed, and the rows that each command printed, by their file's name."""
    folder, printed = tmp_path_factory.mktemp("study"), {}
    shutil.copytree(FOLDER / "p45b", folder / "exports", copy_function=shutil.copyfile)
    (folder / "exports").chmod(0o755)
    shutil.copyfile(FOLDER / "maccor_life_test.062", folder / "exports/example_cycl.062")
    (folder / "exports/cells.csv").write_text(*blocks(GUIDE, "csv"), encoding="utf-8")
    for name in ("positive", "negative"):
        shutil.copyfile(FOLDER / f"p45b_{name}.csv", folder / f"{name}.csv")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for line in "".join(blocks(GUIDE, "sh")).splitlines():
            words, _, out = line.partition(" > ")
            printed[out] = command(*shlex.split(words)[1:])
        exec(*blocks(GUIDE, "python"), {})
    return folder, printed


def test_the_guide_s_table_and_figures_are_those_of_its_commands(study):
    folder, printed = study
    lines = re.findall(r"^\| (.*) \|$", GUIDE.read_text(encoding="utf-8").partition("## 2.")[2], re.MULTILINE)
    table = csv.DictReader((line.replace("`", "") for line in lines), delimiter="|")
    rows = [row for row in printed["checkups.csv"] if row["cell_id"] == "pouch"]
    for shown, row in zip(table, rows, strict=True):
        for name, text in ((name.strip(), text.strip()) for name, text in shown.items()):
            assert row[name] == text or f"{float(row[name]):.{len(text.partition('.')[2])}f}" == text, name
    (life,) = [row for row in printed["summary.csv"] if row["cell_id"] == "pouch"]
    assert (float(life["life_cycles"]), float(life["life_days"])) == approx((131, 27), abs=0.5)
    assert [bool(row["lam_negative"]) for row in printed["modes.csv"]] == [True] * 2 + [False] * 7
    assert (folder / "figure.png").stat().st_size and (folder / "study.xlsx").stat().st_size


def test_the_page_shows_the_checkups_and_the_fit(study, page):
    with serve_page(study[0] / "study.db", "127.0.0.1", 0, WebSettings()) as url:
        page.goto(f"{url}/?view=cell&cell=pouch")
        card = page.get_by_role("region", name="Check-ups", exact=True)
        expect(card).to_contain_text(re.compile(r"68\.4.% at C/20 in check-up 5, and 5\.3.% at C/3"))
        expect(card).to_contain_text("Slow cycle, pulses: cycles 72 to 74")
        assert traces(page, "SoH at each check-up")[0]["x"] == [0, 48, 96, 144, 192]
        page.goto(f"{url}/?view=cell&cell=P45B&fit=3")
        measured, fitted = traces(page, "The fit over the slow curve")
        assert fitted["y"][10:-10] == approx(measured["y"][10:-10], abs=0.03)
        assert measured["x"][-1] == approx(4.253, abs=0.01)
        expect(page.get_by_role("region", name="Degradation modes")).to_contain_text("Not determined")
