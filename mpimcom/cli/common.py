"""What the subcommands share: options, exit statuses, logging and the ranks."""

import logging
import math
import re
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpimcom import typed
from mpimcom.errors import ConfigError, MpimcomError
from mpimcom.parallel import launcher
from mpimcom.parallel.imports import sharing_imports
from mpimcom.parallel.team import Team

if TYPE_CHECKING:
    from mpimcom.config.model import Config

FAILED, REFUSED, FAULT, UNFINISHED, INTERRUPTED = 1, 2, 70, 75, 130
FITS_SUFFIXES = (".fits", ".fits.gz", ".fit", ".fts", ".fit.gz")
PICTURE_SUFFIXES = (".png", ".pdf", ".jpg", ".jpeg", ".svg", ".tif", ".tiff", ".webp", ".eps")
_KNOWN_SUFFIXES = (
    *FITS_SUFFIXES, *PICTURE_SUFFIXES, ".gif", ".bmp", ".ps", ".html", ".htm", ".json", ".toml", ".yaml", ".yml",
    ".asdf", ".h5", ".hdf5", ".npy", ".npz", ".csv", ".ecsv", ".parquet", ".xlsx", ".md", ".txt", ".gz", ".fz", ".bz2",
    ".xz", ".zip",
)  # fmt: skip

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A JSON or TOML config.", show_default=False)]
ConfigPaths = Annotated[
    list[Path], typer.Argument(metavar="CONFIG...", help="JSON or TOML configs, or a folder of them.")
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Replace a key of the config.")
]
Blocks = Annotated[
    str | None,
    typer.Option("--blocks", help="Only these: 3, 0-7, 01_02, 2/16 (every 16th from 2) or suite, with commas."),
]
Threads = Annotated[
    int | None, typer.Option(min=1, max=256, help="Threads for each rank: 1 under a launcher, or else the cores.")
]
TargetIndex = Annotated[int, typer.Option("--target", min=0, help="Which target PSF, counted from 0.")]


@cache
def world() -> Team:
    return Team.world()


def speaks() -> bool:
    """Whether this rank prints what all ranks know."""
    return world().leads if world.cache_info().currsize else launcher.is_first_rank()


def say(text: str) -> None:
    if speaks():
        print(text)


def warn(text: str) -> None:
    logging.getLogger("mpimcom").warning("%s", text)


def abort_all(status: int) -> None:
    """A rank that leaves alone would hang the rest."""
    if world.cache_info().currsize:
        sys.stderr.flush()
        time.sleep(1.5 * (world().size > 1))  # an abort drops the output that the launcher has not yet passed on
        world().abort(status)


class _Handler(logging.Handler):
    """Says each thing once, on whatever stream is current, so that a progress bar can make room."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            warning = record.levelno >= logging.WARNING
            (sys.stderr if warning else sys.stdout).write(f"{'warning: ' * warning}{message}\n")


def start_logging() -> None:
    logger = logging.getLogger("mpimcom")
    logger.setLevel(logging.INFO)
    logger.propagate = False
    logger.handlers = [_Handler()]


def read_config(path: Path, assignments: list[str] | None, *modules: str) -> "Config":
    """Collective: one rank reads the file, and the code of the modules that all will import next."""

    def load_code() -> None:
        for name in modules:
            import_module(name)

    def read() -> "Config":
        from mpimcom.config.parsing import parse_assignments
        from mpimcom.planning.loading import load_config

        config = load_config(path, **parse_assignments(assignments or []))
        load_code()
        return config

    return sharing_imports(world(), read, load_code)


def config_paths(given: Sequence[Path]) -> list[Path]:
    """Collective. A folder stands for its configs, if it has any."""

    def inside(path: Path) -> list[Path]:
        names = sorted(path.iterdir()) if isinstance(path, Path) and path.is_dir() else []
        configs = [each for each in names if re.fullmatch(r"(?i)[^.].*(?<!asn)\.(json|toml)", each.name)]
        return configs if configs and not any(re.search(r"_\d+_\d+\..*fits", each.name) for each in names) else [path]

    return world().by_leader(lambda: list(dict.fromkeys(each for path in given for each in inside(path))))


def for_each(paths: Sequence[Path], command: Callable[[Path], int]) -> None:
    """Collective. Carry out a command for several configs, whatever becomes of one, and leave with the worst status."""
    statuses = []
    for path in paths:
        if len(paths) == 1:
            raise typer.Exit(command(path))
        say(f"{path}:")
        try:
            statuses.append(command(path))
        except MpimcomError as error:
            statuses.append(complain(error))
    say(f"{len(paths)} configs, {sum(map(bool, statuses))} with problems")
    raise typer.Exit(max(statuses))


def complain(error: MpimcomError) -> int:
    """Print an error that every rank has, and return the exit status for it."""
    if speaks():
        print(f"error: {error}", file=sys.stderr)
    return REFUSED if isinstance(error, ConfigError) else FAILED


def as_begun(config: "Config") -> "Config":
    """Collective. The config, with the keys that it leaves open as its mosaic has them."""
    from mpimcom.run import settling
    from mpimcom.run.life import Listing

    return world().by_leader(lambda: settling.as_begun(config, Listing.take(config)) or config)


def block_names(config: "Config", numbers: Sequence[int], most: int = 50) -> str:

    names = ", ".join(config.geometry(number).name for number in numbers[:most])
    return names + (f" and {len(numbers) - most} more" if len(numbers) > most else "")


def _typed(parse: Callable[[str], float], text: str, flag: str, low: float, high: float) -> float:
    try:
        value = parse(text)
    except ValueError as error:
        raise ConfigError(f"{flag}: {error}") from None
    if not low <= value <= high:
        raise ConfigError(f"{flag}: {text!r} is not from {low:g} to {high:g}")
    return value


def parse_duration(text: str, flag: str) -> float:
    return _typed(typed.seconds, text, flag, 0, math.inf)


def parse_position(ra: str, dec: str) -> tuple[float, float]:
    return (
        _typed(partial(typed.degrees, is_ra=True), ra, "--ra", -360, 360),
        _typed(partial(typed.degrees, is_ra=False), dec, "--dec", -90, 90),
    )


def parse_size(text: str, low: float = 0, high: float = 1e6) -> float:
    """In arcsec."""
    return _typed(typed.arcseconds, text, "--size", low, high)


def require_suffix(path: Path, allowed: Sequence[str], what: str) -> None:
    """Refuse a name that promises another format. An ending that promises nothing is the user's own affair."""
    name = path.name.lower()
    if not name.endswith(tuple(allowed)) and name.endswith(_KNOWN_SUFFIXES) and not path.is_dir():
        advice = f"; end its name in {' or '.join(allowed[:3])}" if allowed else ""
        raise ConfigError(f"--output: {path} ends in {path.suffix}, but this command writes {what}{advice}")


def format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def format_bytes(count: float) -> str:
    power = min(max((int(count).bit_length() - 1) // 10, 2), 5)
    return f"{count / 1024**power:.1f} {'KMGTP'[power - 1]}iB"
