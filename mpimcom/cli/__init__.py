"""The `mpimcom` command. Each subcommand is a thin module that imports its numerics only when it runs."""

import sys
import traceback
from contextlib import suppress
from importlib import import_module
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from mpimcom.cli import common
from mpimcom.errors import MpimcomError
from mpimcom.parallel import launcher
from mpimcom.version import __version__

COMMANDS = {
    "Try it out": ("demo", "simulate"),
    "Make a coadd": ("init", "check", "calibrate", "run", "status", "collect"),
    "Look at it": ("verdict", "report", "picture"),
    "Write it out": ("cutout", "export", "compress"),
    "Measure the sky": ("catalogue", "lightcurve", "difference", "shear"),
    "Test the coadd": ("analyse", "truth", "properties", "inspect"),
}


class _GroupedCommands(TyperGroup):
    """Lists the commands under headings, each with the whole first line of its docstring."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for heading, names in COMMANDS.items():
            rows = [(name.ljust(width), (self.commands[name].help or "").partition("\n")[0]) for name in names]
            with formatter.section(heading):
                formatter.write_dl(rows)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"mpimcom {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Coadd dithered exposures into one image with a uniform PSF. Start with `mpimcom demo`."""


def make_app() -> typer.Typer:
    app = typer.Typer(
        cls=_GroupedCommands,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in chain(*COMMANDS.values()):
        app.command(name)(getattr(import_module(f"mpimcom.cli.{name}"), name))
    return app


def main() -> None:
    launcher.single_threaded_blas()
    launcher.keep_freed_memory()
    launcher.keep_imported_objects()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
    common.start_logging()
    try:
        make_app()(prog_name="mpimcom")
    except MpimcomError as error:
        # These are raised on every rank together, so all can leave in good order.
        sys.exit(common.complain(error))
    except SystemExit as leaving:
        if leaving.code == common.INTERRUPTED:
            common.abort_all(common.INTERRUPTED)
        raise
    except Exception:
        sys.stderr.write(traceback.format_exc())
        common.abort_all(common.FAULT)
        sys.exit(common.FAULT)
