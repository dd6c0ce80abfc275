"""The manual is true of the product: its commands exist, its examples run, and its generated files are fresh."""

import json
import re
import shlex
import subprocess
import sys

import pytest

from btpf.events import event_schema, parse_event
from rigwatch.cli import build_app
from rigwatch.settings.option_defaults import option_defaults
from rigwatch.settings.tables import load_settings
from rigwatch.settings.template import settings_template
from tests.formats.test_interface import commands
from tests.support import ROOT, rigwatch

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = dict(commands())
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def assert_known(line):
    words = shlex.split(line, comments=True)
    path = max((path for path in COMMANDS if words[: len(path.split())] == path.split()), key=len)
    flags = {flag for one in COMMANDS[path].params for flag in one.opts + one.secondary_opts} | {"--help"}
    assert path != "rigwatch" or words[1].startswith("-"), line
    assert {word.partition("=")[0] for word in words if word.startswith("--")} <= flags, line


@each_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


@each_page
def test_commands_and_their_flags_exist(page):
    for block in blocks(page, "(?:sh|console)"):
        for line in re.findall(r"^(?:\$ )?(rigwatch [^|>&\n]*)", block.replace("\\\n", " "), re.MULTILINE):
            assert_known(line)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "console")], ids=lambda page: page.name)
def test_console_sessions_run(page, tmp_path):
    lines = re.findall(r"^\$ rigwatch (.*)", "".join(blocks(page, "console")), re.MULTILINE)
    assert lines
    for line in lines:
        rigwatch(*shlex.split(line.partition(" > ")[0], comments=True), cwd=tmp_path)


@each_page
def test_settings_are_valid(page, tmp_path):
    for block in (block for block in blocks(page, "toml") if not re.search(r"^curve = ", block, re.MULTILINE)):
        (path := tmp_path / "rigwatch.toml").write_text(block, encoding="utf-8")
        assert option_defaults(COMMANDS["rigwatch"], path) and load_settings(path)


def test_the_example_events_are_valid():
    (block,) = blocks(ROOT / "docs" / "events.md", "json")
    assert [parse_event(line).type for line in block.splitlines()] == ["registration", "samples", "sweep", "end"]


def test_generated_references_are_fresh():
    assert (ROOT / "docs" / "rigwatch.toml").read_text(encoding="utf-8") == settings_template(), "run make docs"
    assert json.loads((ROOT / "docs" / "event.schema.json").read_bytes()) == event_schema(), "run make docs"


@pytest.mark.parametrize("path", [path for path, command in COMMANDS.items() if not hasattr(command, "commands")])
def test_the_help_of_each_command_has_an_example(path):
    assert_known(re.search(rf"Example: ({path}\b[^|>&\n]*)", COMMANDS[path].help)[1])


def test_the_help_lists_every_command():
    assert set(re.findall(r"(?m)^  ([a-z][\w-]+)  ", rigwatch("--help").stdout)) == set(COMMANDS["rigwatch"].commands)


def test_help_imports_nothing_heavy():
    script = f"import sys; from {build_app.__module__} import build_app; build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "pydantic", "pyarrow", "scipy", "faust", "xgboost"} & set(loaded)
