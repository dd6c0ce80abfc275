"""One selection of cells: the page's API, the report, the workbook and `export` agree, and a limited token holds."""

import csv
import html
import io
import json
import re
import shutil
from contextlib import closing

import httpx
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from typer.testing import CliRunner

from btpf import edits
from btpf.errors import RigwatchError
from connectors.store import open_store
from connectors.store.export import table_names
from connectors.store.facts import set_fact
from connectors.web.settings import WebSettings
from dashboards.page import serve_page
from dashboards.page.routes import VIEWS
from rigwatch.commands import export
from rigwatch.running.editing import apply_edits
from rigwatch.running.page import open_page
from rigwatch.settings.tables import Settings
from tests.dashboards.page.stores import (
    alert,
    cycle,
    definition,
    file_report,
    heartbeat,
    one_of_everything,
    status,
    write,
)

LAB, WRITE = "a-token-for-the-lab", "a-token-for-writing"
TOKENS = {"Acme": "a-token-for-acme-inc", "Borealis": "a-token-for-borealis"}
CELLS = {
    f"{project}-{n}": {
        "project": project,
        "owner": f"{project}-{['Ann', 'Ben'][n % 2]}",
        "rig": ["left", "right", "left"][n % 3],
        "protocol": ["fast", "slow"][n < 3],
        "temperature_c": ["25", "45"][n in (1, 4, 5)],
        "status": "finished" if n in (0, 5) else "running",
    }
    for project in ("Acme", "Borealis", "Corvid")
    for n in range(6)
}


def some(*values):
    return st.lists(st.sampled_from(values), max_size=2, unique=True)


SELECTIONS = st.fixed_dictionaries(
    {},
    optional={
        "project": some("Acme", "Borealis", "Corvid"),
        "owner": some("Acme-Ann", "Acme-Ben", "Corvid-Ann"),
        "rig": some("left", "right"),
        "group": some("fast", "slow"),
        "label": some("temperature_c=25", "temperature_c=45", "protocol=fast"),
        "status": some("running", "finished").map(lambda words: words[:1]),
        "cell": some("Acme-1", "Acme-2", "B*", "*-4"),
    },
)


def meant(selection):
    """The cells of a selection, by the plain reading of its words."""
    wanted = {name: values for name, values in selection.items() if name not in ("label", "cell", "group")}
    for name, value in (label.split("=") for label in selection.get("label", ())):
        wanted.setdefault(name, []).append(value)
    patterns = [pattern.replace("*", ".*") for pattern in selection.get("cell") or ["*"]]
    return sorted(
        cell_id
        for cell_id, facts in CELLS.items()
        if all(not values or facts[name] in values for name, values in wanted.items())
        and facts["protocol"] in (selection.get("group") or ["fast", "slow"])
        and any(re.fullmatch(pattern, cell_id) for pattern in patterns)
    )


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    """Every text that belongs to a project has that project's name in it."""
    items = []
    for place, (cell_id, facts) in enumerate(CELLS.items()):
        life, folder = 20 + 2 * place + 25 * (facts["protocol"] == "slow"), f"/data/{facts['project']}"
        own, *others = one_of_everything(cell_id)
        changes = {
            "rig": facts["rig"],
            "labels": {name: facts[name] for name in ("project", "owner", "protocol")},
            "covariates": {"temperature_c": float(facts["temperature_c"])},
            "activity": "ended" if facts["status"] == "finished" else "charge",
            "soh": 1 - 0.2 * 40 / life,
        }
        items += [replace(own, **changes), *others[:19], *others[-20:]]
        items += [cycle(cell_id, n, 1 - 0.2 * n / (life - 0.5)) for n in range(1, 41)]
        items += [
            file_report(f"{cell_id}.csv", cell_id=cell_id, folder=folder),
            file_report(f"{cell_id}.xls", folder=folder, state="refused", problem=f"{cell_id} has no voltage"),
            heartbeat(process=f"watch {folder}", stopped=facts["project"] == "Acme", problems=(f"{folder} is away",)),
            alert("", place, message=f"The disk of {cell_id} is full"),
        ]
    store = write(tmp_path_factory.mktemp("shared") / "Acme-Borealis-Corvid.db", *items, definition())
    with closing(open_store(store, read_only=False)) as connection:
        set_fact(connection, "failure rebuild", "Corvid-1 and Borealis-1 could not be rebuilt")
    return store


@pytest.fixture(scope="module")
def reader(shared_lab):
    web = WebSettings(token=LAB, write_token=WRITE, project_tokens=TOKENS)
    with open_page(Settings(web=web), shared_lab, "127.0.0.1", 0) as url, httpx.Client(base_url=url) as client:

        def ask(path, parameters=None, token=LAB, **more):
            headers = {"Authorization": f"Bearer {token}"}
            return client.request(
                "POST" if more else "GET", path, params=parameters, headers=headers, timeout=60, **more
            )

        yield ask


def exported(store, table, selection, *more):
    options = [word for name, values in selection.items() for value in values for word in (f"--{name}", value)]
    done = CliRunner().invoke(export.commands, [table, "--store", str(store), *options, *map(str, more)])
    if done.exception:
        raise done.exception
    return list(csv.DictReader(io.StringIO(done.stdout)))


def sheets_of(content):
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
    tables = {sheet.title: list(sheet.values) for sheet in book}
    return {name: [dict(zip(rows[0], row, strict=False)) for row in rows[1:]] for name, rows in tables.items()}


def words_of(answer):
    """All the text in an answer, without the chart library that a report carries."""
    if answer.content.startswith(b"PK"):
        return repr(sheets_of(answer.content))
    return answer.text.partition('<script type="importmap">')[0]


@settings(max_examples=12)
@given(SELECTIONS)
@example({})
@example({"rig": ["left"]})
@example({"project": ["Acme", "Corvid"], "group": ["fast", "slow"]})
@example({"cell": ["Acme-1", "Acme-2"]})
def test_the_page_the_report_the_workbook_and_export_hold_the_same_cells_and_numbers(shared_lab, reader, selection):
    cells = meant(selection)
    rig = reader("/api/rig", selection).json()
    sohs = {tile["status"]["cell_id"]: tile["status"]["soh"] for tile in rig["view"]}
    assert (sorted(sohs), rig["totals"]["cells"]) == (cells, len(cells))
    assert sorted(one["cell_id"] for one in reader("/api/alerts", selection).json()["view"]["firing"]) == cells

    sheets = sheets_of(reader("/download/results.xlsx", selection).content)
    downloaded = csv.DictReader(io.StringIO(reader("/download/statuses.csv", selection).content.decode("utf-8-sig")))
    for rows in sheets["Cells"], downloaded, exported(shared_lab, "statuses", selection):
        assert {row["cell_id"]: float(row["soh"]) for row in rows} == pytest.approx(sohs)
    cycles = exported(shared_lab, "cycles", selection)
    assert [row["cell_id"] for row in cycles] == [cell_id for cell_id in cells for _ in range(40)]
    assert [row["soh"] for row in sheets["Cycles"]] == pytest.approx([float(row["soh"]) for row in cycles])

    report = words_of(reader("/download/report.html", selection))
    data = json.loads(re.search(r'id="data">(.*?)</script>', report)[1])
    assert {one["tile"]["status"]["cell_id"]: one["tile"]["status"]["soh"] for one in data["sections"]} == sohs
    for text in report, repr(sheets):
        assert sorted(set(re.findall(r"\b[A-Z][a-z]+-\d\b", text))) == cells
    if len(cells) > 1:
        compared = reader("/api/compare", selection).json()["view"]
        members = {member["cell_id"]: member for group in compared["groups"] for member in group["members"]}
        assert (sorted(members), data["comparison"]) == (cells, compared)
        assert all(html.escape(one["title"]) in report or compared["by"] == "cell" for one in compared["verdicts"])
        for cell_id, _, value, life, has_ended, *_ in (row.values() for row in sheets["Compared cells"]):
            member = members[cell_id]
            assert [value, life, has_ended] == pytest.approx([member["value"], *member["life"]])
            assert value == pytest.approx(100 * sohs[cell_id], abs=1.5)
        means = [list(row.values())[3] for row in sheets["Comparison"][: len(compared["groups"])]]
        assert means == pytest.approx([group["spread"]["mean"] for group in compared["groups"]])


@settings(max_examples=6)
@given(st.sampled_from(sorted(TOKENS)), SELECTIONS, st.sampled_from(["", "Corvid-1", "Borealis-2", "Acme-3"]))
@example("Acme", {}, "")
@example("Acme", {}, "Corvid-1")
@example("Borealis", {"project": ["Acme"]}, "")
@example("Borealis", {}, "Borealis-2")
def test_a_limited_token_gets_nothing_of_another_project_by_any_route(reader, project, selection, cell):
    parameters = selection | ({"cell": [cell]} if cell else {})
    typed = [value for values in parameters.values() for value in values]
    paths = [
        *(f"/api/{name}" for name in VIEWS),
        *(f"/download/{table}.csv" for table in table_names()),
        *("/download/report.html", "/download/results.xlsx", "/health", "/"),
    ]
    for path in paths:
        if path.startswith("/api/"):
            reader(path, parameters)  # what was kept for the whole lab must not be handed on
        answer = reader(path, parameters, TOKENS[project])
        assert answer.status_code < 500 or path == "/health", answer.text
        text = words_of(answer)
        if answer.status_code == 400:  # a refusal quotes what the reader has typed
            text = re.sub("|".join(map(re.escape, typed)) or "^", "", text)
        elif path.endswith(".html"):
            text = re.sub(r"rigwatch report · .*", "", text)
        assert set(re.findall("Acme|Borealis|Corvid", text)) <= {project}, path
        if path.startswith("/api/") and VIEWS[path[5:]].of == "cell" and CELLS.get(cell, {}).get("project") != project:
            assert answer.json()["view"] is None
    tiles = reader("/api/rig", selection, TOKENS[project]).json()["view"]
    assert sorted(tile["status"]["cell_id"] for tile in tiles) == [one for one in meant(selection) if project in one]


def test_a_limited_token_changes_nothing_and_still_learns_that_its_cells_are_not_watched(reader):
    assert reader("/actions", token=TOKENS["Acme"], json={"action": "end", "cells": ["Acme-1"]}).status_code == 401
    assert reader("/api/rig", token=TOKENS["Acme"]).json()["access"]["read_only"]
    absence, failure = reader("/health", token=TOKENS["Acme"]).json()["problems"]
    assert "Nobody watches 4 running cells" in absence and "has a fault" in failure


def test_the_cookie_of_a_limited_token_is_limited_and_a_former_name_opens_no_other_project(lab, tmp_path):
    changes = [edits.set_values("A17", {"project": "Acme"}), edits.rename("A18", "secret")]
    apply_edits(Settings(), changes, store=lab)
    (file := tmp_path / "tokens").write_text(f"# customers\nAcme = {TOKENS['Acme']}\n", encoding="utf-8")
    with (
        serve_page(lab, "127.0.0.1", 0, WebSettings(token=LAB, project_tokens_file=file)) as url,
        httpx.Client(base_url=url, follow_redirects=True, timeout=60) as client,
    ):
        client.get("/", params={"token": TOKENS["Acme"]}).raise_for_status()
        assert client.get("/api/curves?cell=A17").json()["view"]["curves"]
        for path in "api/cell", "api/curves", "api/sweeps", "download/cycles.csv":
            assert "secret" not in client.get(f"/{path}?cell=A18").text
        assert client.get("/api/sweeps?cell=secret").json()["view"] is None


@pytest.mark.parametrize(
    ("web", "cause"),
    [
        ({"project_tokens": TOKENS}, "limits nothing"),
        ({"token": LAB, "project_tokens": {"Acme": LAB}}, "same as another"),
        ({"token": LAB, "project_tokens": {"Acme": "short"}}, "at least 16"),
        ({"token": LAB, "project_tokens": {" ": TOKENS["Acme"]}}, "no project"),
    ],
)
def test_a_limited_token_that_would_not_limit_is_refused(store, web, cause):
    with pytest.raises(RigwatchError, match=cause), serve_page(store, "127.0.0.1", 0, WebSettings(**web)):
        pass


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ({"project": ["Acne"]}, "did you mean 'Acme'"),
        ({"label": ["protocl=fast"]}, "did you mean 'protocol'"),
        ({"label": ["fast"]}, "NAME=VALUE"),
        ({"group": ["medium"], "by": ["protocol"]}, "no cell has the protocol 'medium'"),
        ({"status": ["done"]}, "running or finished"),
        ({"cell": ["Acme-1", "Acme-77"]}, "no cell 'Acme-77'"),
    ],
)
def test_a_slip_in_a_selection_gives_no_empty_file(shared_lab, reader, selection, cause):
    with pytest.raises(RigwatchError, match=cause):
        exported(shared_lab, "cycles", selection)
    answer = reader("/download/results.xlsx", selection)
    assert (answer.status_code, cause in answer.json()["error"]) == (400, True)


def test_spaces_around_a_name_do_not_count(shared_lab, reader):
    assert len(exported(shared_lab, "statuses", {"project": [" Acme "], "cell": ["Acme-1 ", " Acme-2"]})) == 2
    assert reader("/api/cell", {"cell": " Acme-2 "}).json()["view"]["tile"]["status"]["cell_id"] == "Acme-2"
    assert len(reader("/api/rig", {"search": " acme-ann "}).json()["view"]) == 3
    assert reader("/api/files", {"search": " acme-1.csv "}).json()["view"]["files"]["matching"] == 1


def test_samples_and_the_workbook_of_the_command_obey_the_selection(lab, tmp_path):
    apply_edits(Settings(), [edits.set_values("A18", {"owner": "Ben"}), edits.rename("A18", "B2")], store=lab)
    for selection in {"owner": ["Ben"]}, {"cell": ["A18"]}:
        exported(lab, "curves", selection, "--cycles", "2", "--out", out := tmp_path / "curves.csv")
        assert {row["cell_id"] for row in csv.DictReader(out.read_text("utf-8").splitlines())} == {"B2"}
        exported(lab, "workbook", selection, "--out", out := tmp_path / "lab.xlsx")
        assert {row["cell_id"] for row in sheets_of(out.read_bytes())["Cycles"]} == {"B2"}


def test_a_download_of_one_condition_holds_the_tiles_that_are_shown(shared_lab, store, client):
    shutil.copy(shared_lab, store)
    write(store, status("calm"))
    rows = client.get("/download/statuses.csv?only=ok").content.decode("utf-8-sig").splitlines()
    assert [row.partition(",")[0] for row in rows] == ["cell_id", "calm"]
