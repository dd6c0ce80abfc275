"""The `rigwatch` command."""

import importlib
import pkgutil
import sys
from pathlib import Path
from typing import Annotated

import typer

import rigwatch.commands
from btpf.errors import RigwatchError


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    @app.callback()
    def root(config: Annotated[Path | None, typer.Option(envvar="RIGWATCH_CONFIG")] = None) -> None:
        """A live monitor for battery test rigs."""

    for module in pkgutil.iter_modules(rigwatch.commands.__path__):
        app.add_typer(importlib.import_module(f"rigwatch.commands.{module.name}").commands)
    return app


def main() -> None:
    try:
        build_app()()
    except RigwatchError as error:
        sys.exit(f"rigwatch: {error}")
