"""Deciding whether earlier work still belongs to this config and these inputs."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpimcom.config.model import Config
from mpimcom.config.validation import make_config
from mpimcom.errors import ConfigError, InputError, writing
from mpimcom.files import read_record, write_text
from mpimcom.parallel.checkpoint import CHECKPOINT_FORMAT, Checkpoint
from mpimcom.planning.survey import BlockPlan
from mpimcom.products.block import Block
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.paths import Outputs
from mpimcom.work.reading import Record, describe, load_exposure

MANIFEST, FAILURE, REPLACED = "manifest.json", "failure.json", "replaced"
_HARMLESS = ("OUT", "OBSFILE", "TEMPFILE", "INLAYERCACHE", "SKYMAXITER", "ALLOWMISSING", "PSFINTERP")


def deciding_settings(config: Config) -> dict[str, Any]:
    """The settings that decide a block's content. Inputs may move: their content is checked instead of their path."""
    settings = {name: value for name, value in config.to_dict().items() if name not in _HARMLESS}
    settings["PMASK"] = "set" if config.permanent_mask else "none"
    return settings | {name: settings[name][1:] for name in ("INDATA", "INPSF", "INPSFDRAW") if name in settings}


def config_changes(old: Config, new: Config) -> list[str]:
    before, now = deciding_settings(old), deciding_settings(new)
    return [
        f"{name} was {json.dumps(before.get(name))} and is now {json.dumps(now.get(name))}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]


def input_changes(plan: BlockPlan, records: Sequence[Record]) -> list[str]:
    """A file with a new size or time is read again, and counts as changed only if what the block uses differs."""
    before = {(record["obsid"], record["sca"]): record for record in records}
    changes = []
    for footprint in plan.footprints:
        old, now = before.pop((footprint.obsid, footprint.sca), None), describe(plan.config, footprint)
        if old and old.get("stamps") == now["stamps"]:
            continue
        if load_exposure(plan.geometry, footprint).record["digest"] == (old["digest"] if old else ""):
            continue
        touched = [path for path, stamp in now["stamps"].items() if old and old.get("stamps", {}).get(path) != stamp]
        changes.append(f"{' or '.join(touched) or footprint.path} has changed" if old else f"{footprint.path} is new")
    return changes + [f"{record['file']} is gone" for record in before.values() if record["digest"]]


def refuse_changes(place: Path, changes: Sequence[str]) -> None:
    if changes:
        listed = "; ".join(changes[:5]) + (f"; and {len(changes) - 5} more" if len(changes) > 5 else "")
        raise ConfigError(f"{place} was made before a change: {listed}. Pass --overwrite to start again, or change OUT")


def check_finished(plan: BlockPlan, path: Path) -> None:
    try:
        block = Block(path)
        block.verify(checksums=False)
    except InputError as error:
        raise InputError(f"{error}. Delete it to have it coadded again") from None
    if "MPIMFMT" not in block.header:
        raise ConfigError(f"{path} exists, and mpimcom did not write it. Pass --overwrite to replace it, or change OUT")
    refuse_changes(path, config_changes(block.config, plan.config))
    records = block.exposures
    with suppress(InputError):  # the block's own digests are enough; the diagnostics only spare reading the inputs
        records = Diagnostics.read(Outputs(plan.config).diagnostics(plan.number)).inputs
    refuse_changes(path, input_changes(plan, records))


def read_manifest(folder: Path) -> tuple[Config, list[Record]] | None:
    if not (manifest := read_record(folder / MANIFEST)):
        return None
    if manifest["format"] > CHECKPOINT_FORMAT:
        raise InputError(f"{folder}: written by a newer mpimcom; upgrade, or pass --overwrite")
    return make_config(manifest["config"], str(folder / MANIFEST), lenient=True), manifest["inputs"]


def write_manifest(folder: Path, config: Config, records: Sequence[Record], progress: Mapping[str, float]) -> None:
    manifest = {"format": CHECKPOINT_FORMAT, "config": config.to_dict(), "inputs": records, **progress}
    write_text(folder / MANIFEST, json.dumps(manifest))


def check_begun(plan: BlockPlan) -> None:
    folder = Outputs(plan.config).block_state(plan.number)
    if (manifest := read_manifest(folder)) and not Checkpoint(folder).is_empty():
        refuse_changes(folder, config_changes(manifest[0], plan.config) or input_changes(plan, manifest[1]))


def start_again(outputs: Outputs, number: int, finished: Path | None) -> None:
    """The old block is set aside, not deleted, until a new one takes its place. The caller holds the lease."""
    folder = outputs.block_state(number)
    with writing(folder):
        (folder / MANIFEST).unlink(missing_ok=True)
        Checkpoint(folder).clear()
        for path in (finished, outputs.diagnostics(number)):
            if path and path.exists():
                os.replace(path, folder / f"{REPLACED}{path.suffix}")
