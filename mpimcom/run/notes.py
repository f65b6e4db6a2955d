"""The small files in an unfinished block's folder. Only `run.life` writes them."""

from dataclasses import dataclass
from pathlib import Path

from mpimcom.config.keys import Settings
from mpimcom.config.model import Config
from mpimcom.config.validation import stored_config
from mpimcom.parallel.checkpoint import CHECKPOINT_FORMAT
from mpimcom.products.record import ExposureRecord
from mpimcom.records import decode_record, read_if_there, read_record

MANIFEST, FAILURE, REDO = "manifest.json", "failure.json", "redo.json"


@dataclass(frozen=True)
class Manifest:
    """What the checkpoint's parts were made from."""

    format: int
    config: Settings
    inputs: list[ExposureRecord]
    fraction: float = 0.0
    core_seconds: float = 0.0


@dataclass(frozen=True)
class Failure:
    message: str
    job: str = ""


@dataclass(frozen=True)
class Redo:
    """The finished block is to be made again with these settings. Until then it stays where it is."""

    config: Settings
    afresh: bool = False  # whether it is to have the calibration of a first run


def read_manifest(folder: Path) -> Manifest | None:
    return read_record(folder / MANIFEST, Manifest, CHECKPOINT_FORMAT)


def manifest_config(manifest: Manifest, folder: Path) -> Config:
    return stored_config(manifest.config, str(folder / MANIFEST))


def read_failure(folder: Path) -> Failure | None:
    return read_record(folder / FAILURE, Failure)


def wanted_again(folder: Path, otherwise: Config) -> Config | None:
    """The config with which a finished block is to be redone, if it is. A damaged note still says that it is."""
    if (raw := read_if_there(folder / REDO)) is None:
        return None
    redo = decode_record(raw, Redo, folder / REDO)
    return stored_config(redo.config, str(folder / REDO)) if redo else otherwise
