"""The Compose files, and what prepares their start."""

import json
import os
import re
import shutil
import subprocess
from importlib.metadata import distribution

import jsonschema
import pytest
import yaml

from tests.deploy.containers import FILES, checkout, prepare, project, replaced, values_in
from tests.support import ROOT, unavailable

TEXTS = {name: (ROOT / name).read_text(encoding="utf-8") for name in FILES}
SERVICES = yaml.safe_load(TEXTS["docker-compose.yml"])["services"]


@pytest.fixture
def folder(tmp_path):
    checkout(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", FILES)
def test_a_file_follows_the_compose_specification(name):
    schema = distribution("check-jsonschema").locate_file("check_jsonschema/builtin_schemas/vendor/compose-spec.json")
    jsonschema.validate(yaml.safe_load(TEXTS[name]), json.loads(schema.read_text(encoding="utf-8")))


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_pinned_on_loopback_and_watched(name):
    service = SERVICES[name]
    assert "build" in service or re.fullmatch(r".+:\d+\.\d+\.\d+", service["image"])
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    if service["restart"] != "no" and "profiles" not in service:
        assert service["restart"] == "unless-stopped" and service["healthcheck"]["test"]
    for variable, value in service.get("environment", {}).items():
        # With no value, a variable is passed on from .env.
        assert not re.search("PASSWORD|TOKEN|SECRET", variable) or value is None or re.search(r"\$\{\w+:\?", value)


def test_grafanas_plugins_do_not_update_themselves():
    assert SERVICES["grafana"]["environment"]["GF_PLUGINS_PREINSTALL_AUTO_UPDATE"] == "false"


def test_grafana_and_the_sink_are_passed_their_mail_settings():
    passed = {name for service in SERVICES.values() for name, value in service["environment"].items() if value is None}
    smtp = {f"GF_SMTP_{key.upper()}" for key in ("enabled", "host", "user", "password", "from_address")}
    assert smtp <= passed & SERVICES["grafana"]["environment"].keys()
    assert "RIGWATCH_NOTIFICATIONS__SMTP_PASSWORD" in passed & SERVICES["sink"]["environment"].keys()


def test_every_process_has_the_labs_time_zone_without_a_watched_folder(folder):
    assert "--timezone" in prepare(folder).stdout
    assert "--timezone" not in prepare(folder, "--timezone", "Asia/Seoul").stdout
    services = project(values_in(folder / ".env"))["services"].values()
    assert {service["environment"]["TZ"] for service in services if "build" in service} == {"Asia/Seoul"}


def test_influxdb_runs_a_first_start_script_that_has_lost_its_run_bit(folder):
    """The stand-in for the image's entry point runs the scripts with run-parts, as the real one does."""
    prepare(folder)
    service, script = project(values_in(folder / ".env"))["services"]["influxdb"], folder / "first-start.sh"
    source, target, _ = service["volumes"][-1].split(":")
    shutil.copyfile(folder / source, script)
    script.chmod(0o644)
    scripts = folder / "initdb.d"
    programs = {
        "entrypoint.sh": f'run-parts --regex ".*sh$" {scripts}; "$@"',
        "influx": 'echo influx "$1" "$2" "$3" >&2',
        "influxd": "echo influxd >&2",
    }
    for name, text in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n", encoding="utf-8")
        (folder / name).chmod(0o755)
    moved = {target: str(script), "/docker-entrypoint-initdb.d": str(scripts), "/entrypoint.sh": "entrypoint.sh"}
    command = [replaced(word, moved) for word in (*service["entrypoint"], *service["command"])]
    path = f"{folder}:{os.environ['PATH']}"
    environment = {**service["environment"], "DOCKER_INFLUXDB_INIT_BUCKET_ID": "1", "PATH": path}
    done = subprocess.run(command, env=environment, check=True, capture_output=True, encoding="utf-8")
    assert done.stderr.splitlines() == ["influx v1 dbrp create", "influx v1 auth create", "influxd"]


def test_our_image_is_pinned_and_has_no_root():
    dockerfile = (ROOT / "Dockerfile").read_text(encoding="utf-8")
    assert all(re.match(r"python:\d+\.\d+\.\d+-", image) for image in re.findall(r"^FROM (\S+)", dockerfile, re.M))
    assert re.findall(r"^USER (.+)", dockerfile, re.M) == ["10001"]


def test_each_secret_is_written_once_and_kept_private(folder):
    (folder / ".env").write_text("\nINFLUX_TOKEN=of-the-first-release\r\n# ours\nWORKERS=4\n", encoding="utf-8")
    printed, values = prepare(folder).stdout, values_in(folder / ".env")
    assert values.keys() - {"WORKERS"} == set(re.findall(r"\$\{(\w+):\?", TEXTS["docker-compose.yml"]))
    assert values["INFLUX_TOKEN"] == "of-the-first-release" and len(set(values.values())) == len(values)
    assert (folder / ".env").stat().st_mode & 0o077 == 0 and (folder / "rigwatch.toml").is_file()
    assert "docker compose up" in printed and values["PAGE_TOKEN"] not in printed
    prepare(folder)
    assert values_in(folder / ".env") == values


def test_a_watched_folder_is_mounted_read_only(folder):
    (exports := folder / "cycler exports $1").mkdir()
    assert "--timezone" in prepare(folder, "--watch", exports, check=False).stderr
    assert "no folder" in prepare(folder, "--watch", folder / "typo", "--timezone", "UTC", check=False).stderr
    prepare(folder, "--watch", exports, "--timezone", "Europe/Berlin")
    prepare(folder)
    values = values_in(folder / ".env")
    watch = project(values)["services"]["watch"]
    mount = watch["volumes"][-1]
    assert (mount["source"], mount["read_only"]) == (exports.as_posix(), True)
    assert watch["profiles"] == [values["COMPOSE_PROFILES"]] and watch["environment"]["TZ"] == "Europe/Berlin"


def test_the_demo_shares_no_volume_port_secret_or_settings_with_the_lab(folder):
    prepare(folder), prepare(folder, "--demo")
    lab_values, demo_values = values_in(folder / ".env"), values_in(folder / "secrets/demo.env")
    lab, demo = project(lab_values), project(demo_values, *FILES[:2])

    def ports(stack):
        return {port.split(":")[1] for service in stack["services"].values() for port in service.get("ports", [])}

    assert lab["name"] != demo["name"] and not ports(lab) & ports(demo)
    assert not set(lab_values.values()) & set(demo_values.values())
    assert "simulate" not in str(lab) and "demo.toml" in demo["services"]["sink"]["environment"]["RIGWATCH_CONFIG"]


def test_make_prepares_and_starts_each_stack(folder):
    if not shutil.which("make"):
        unavailable("make is not installed")
    command = ["make", "-s", "-f", "deploy/compose.mk", "up", "up-demo", "COMPOSE=echo started"]
    printed = subprocess.run(command, cwd=folder, check=True, capture_output=True, encoding="utf-8").stdout
    assert "started up" in printed and "started --project-name rigwatch-demo" in printed
    assert (folder / ".env").exists() and (folder / "secrets/demo.env").exists()


def test_a_windows_checkout_leaves_the_scripts_runnable(folder):
    shutil.copy(ROOT / ".gitattributes", folder)
    for arguments in (["init"], ["add", "."], ["checkout-index", "--all", "--prefix=windows/"]):
        subprocess.run(["git", "-c", "core.autocrlf=true", *arguments], cwd=folder, check=True, capture_output=True)
    script = folder / "windows/deploy/influxdb-first-start.sh"
    assert b"\r\n" in (folder / "windows/deploy/prepare.py").read_bytes() and b"\r" not in script.read_bytes()

    script.write_bytes(script.read_bytes().replace(b"\n", b"\r\n"))  # as in a checkout of an earlier release
    prepare(folder / "windows")
    assert b"\r" not in script.read_bytes()
