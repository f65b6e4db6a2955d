"""Opening ASDF files, and finding things in their trees."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.files import Location, open_input


def require_asdf() -> None:
    if not all(find_spec(package) for package in ("asdf", "gwcs")):
        raise ConfigError('INDATA: ASDF exposures need the asdf extra: run pip install ".[asdf]" in mpimcom\'s folder')


@contextmanager
def quietly_reading(path: object) -> Iterator[None]:
    """Without a mission's own package, asdf warns about each of its tags, and reads it as a mapping."""
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def save_tree(path: Path, tree: dict[str, Any]) -> None:
    """asdf takes a name for a URL, and would drop what follows a # or a ?. So it is only ever given open files."""
    import asdf

    with open(path, "wb") as stream:
        asdf.AsdfFile(tree).write_to(stream, all_array_compression="lz4")


def open_unbuffered(path: Location) -> BinaryIO:
    """asdf reads past a file's buffer, which would then mislead any other reader of the same stream."""
    return open_input(path, buffering=0)


@contextmanager
def open_stream_and_tree(path: Location) -> Iterator[tuple[BinaryIO, Any]]:
    """Yield the open file, and its tree, whose parts are read as they are used."""
    import asdf

    with quietly_reading(path):
        _ = asdf.get_config().extensions  # loaded in the context below, they would be loaded again for each file
        stream = open_unbuffered(path)
    with stream:
        with quietly_reading(path), asdf.config_context() as settings:
            settings.validate_on_read = False
            options = {"memmap": isinstance(path, Path), "ignore_missing_extensions": True}
            tree = asdf.open(stream, lazy_load=True, lazy_tree=True, **options)
        with tree:
            yield stream, tree


@contextmanager
def open_tree(path: Location) -> Iterator[Any]:
    with open_stream_and_tree(path) as (_, tree):
        yield tree


def node(tree: Any, dotted: str, path: object, required: bool = True) -> Any:
    with quietly_reading(path):
        for name in dotted.split("."):
            try:
                tree = tree[name]
            except (KeyError, TypeError):
                if required:
                    raise InputError(f"{path}: has no {dotted}") from None
                return None
    return tree
