"""The `rigwatch` command."""

import gc
import importlib
import io
import logging
import pkgutil
import sqlite3
import sys
from pathlib import Path
from typing import Annotated, Any, Final

import typer
from typer.core import TyperGroup

import rigwatch.commands
from btpf.errors import RigwatchError
from rigwatch.allocator import reuse_freed_memory
from rigwatch.settings.option_defaults import option_defaults
from rigwatch.version import VERSION

_SECTIONS: Final = {
    "Start": ("demo", "init", "doctor"),
    "Get data in": ("watch", "replay", "poll", "listen", "simulate"),
    "Get predictions": ("learn", "decide", "conditions", "select", "publish", "definitions", "datasets"),
    "See and act": ("serve", "status", "export", "report", "cells", "projects", "alerts", "end", "dead-letters"),
    "Look at files": ("cycles", "checkups", "pulses", "modes", "knee", "audit", "convert", "schema"),
    "Run unattended": ("service", "backup", "notifications"),
    "Run on servers": ("worker", "sink", "archiver", "dashboards"),
}


class _Sectioned(TyperGroup):
    def main(self, *arguments: Any, **options: Any) -> Any:
        if sys.platform == "win32":
            from rigwatch.wildcards import expand_paths_of

            expand_paths_of(self)
        options["windows_expand_args"] = False  # or every argument is matched against files, a pattern of cells too
        return super().main(*arguments, **options)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for heading, listed in _SECTIONS.items():
            names = [name for name in listed if name in self.commands]
            if not names:
                continue
            with formatter.section(heading):
                formatter.write_dl([(f"{name:12}", self.commands[name].get_short_help_str(200)) for name in names])


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"rigwatch {VERSION}")
        raise typer.Exit


def _root(
    context: typer.Context,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", envvar="RIGWATCH_CONFIG", help="The settings file, if not ./rigwatch.toml."),
    ] = None,
    log_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write messages to this file, which is rotated at 5 MB.")
    ] = None,
    version: Annotated[
        bool, typer.Option("--version", is_eager=True, callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A live monitor for battery test rigs: health and life from two points on a curve.

    Start with: rigwatch demo
    """
    if log_file:
        from rigwatch.running.log_file import send_messages_to

        send_messages_to(log_file)
    context.default_map = option_defaults(context.command, config)


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_Sectioned,
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for module in pkgutil.iter_modules(rigwatch.commands.__path__):
        app.add_typer(importlib.import_module(f"rigwatch.commands.{module.name}").commands)
    return app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # data and messages are UTF-8, whatever the computer's code page
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors=stream.errors)
    # At the default of 700, searches for cycles slow the start, and stop a worker that holds thousands of cells.
    gc.set_threshold(50_000)
    reuse_freed_memory()
    logging.basicConfig(format="rigwatch: %(message)s")
    try:
        build_app()(prog_name="rigwatch", max_content_width=120)
    except RigwatchError as error:
        sys.exit(f"rigwatch: {error}")
    except sqlite3.Error as error:
        from connectors.store.connection import explain_store_error

        sys.exit(f"rigwatch: {explain_store_error(error)}")
    except OSError as error:
        sys.exit(f"rigwatch: {f'{error.filename}: {error.strerror}' if error.filename else error}")
