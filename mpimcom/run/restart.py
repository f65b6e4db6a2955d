"""Deciding whether earlier work still belongs to these inputs."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from mpimcom.coadding.reading import describe, load_exposure, reaches
from mpimcom.config.comparison import Change
from mpimcom.errors import ConfigError, InputError
from mpimcom.logs import get_logger
from mpimcom.planning.plans import BlockPlan
from mpimcom.products.block import Block
from mpimcom.products.calibration import Calibration
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.paths import Outputs
from mpimcom.products.provenance import InputFile, input_files
from mpimcom.products.record import ExposureRecord
from mpimcom.run.life import change_message

log = get_logger(__name__)


def _change(old: ExposureRecord | None, now: ExposureRecord) -> str:
    path = next(iter(now.stamps), now.file)
    if old is None:
        return f"{path} is new"
    touched = [name for name, stamp in now.stamps.items() if old.stamps.get(name) != stamp]
    return f"{' or '.join(touched) or path} has changed"


def _differs(old: ExposureRecord | None, now: ExposureRecord) -> bool:
    """Files that are untouched count as the same even if the digest is not, as on another kind of processor."""
    if old is None:
        return bool(now.digest)
    return old.stamps != now.stamps and old.digest != now.digest


def changes_between(before: Sequence[ExposureRecord], now: Sequence[ExposureRecord]) -> list[str]:
    """Only what a block uses of an exposure counts."""
    old = {record.key: record for record in before}
    changed = [each for each in now if _differs(old.get(each.key), each)]
    present = {record.key for record in now}
    gone = [f"{record.file} is gone" for record in before if record.digest and record.key not in present]
    return [_change(old.get(record.key), record) for record in changed] + gone


def require_readable(records: Sequence[ExposureRecord], unplaced: Mapping[str, str]) -> None:
    """Earlier work shows that a block needs an exposure, even if that can no longer say where it lies."""
    for record in records:
        if record.digest and record.file in unplaced:
            raise InputError(unplaced[record.file])


def refuse_changes(path: Path, changes: Sequence[Change | str]) -> None:
    if changes:
        raise ConfigError(change_message(path, changes))


def _has_same_files(
    outputs: Outputs, known: ExposureRecord, now: ExposureRecord, stored: Collection[InputFile]
) -> bool:
    """Whether an exposure's files are only moved or touched, by the checksums that a finished block lists."""
    others = [{name: stamp for name, stamp in each.stamps.items() if name.startswith("the ")} for each in (known, now)]
    paths = [Path(name) for name in now.stamps if name not in others[1]]
    if not (stored and known.stamps and others[0] == others[1]):
        return False
    files = input_files(paths, outputs.checksums)
    return len(files) == len(paths) and all(file.sha256 and file in stored for file in files)


def changed_inputs(
    plan: BlockPlan,
    outputs: Outputs,
    before: Sequence[ExposureRecord],
    unplaced: Mapping[str, str],
    calibration: Calibration | None,
    file: Path | None = None,
) -> list[str]:
    """Say how a block's inputs differ from those that it, or its checkpoint, was made from.

    A file with a new size or time is read again. Raise InputError if it cannot be.
    """
    require_readable(before, unplaced)
    old, now = {record.key: record for record in before}, []
    stored = cache(lambda: {InputFile(**row) for row in Block(file).inputs} if file else set())
    for footprint in plan.footprints:
        known, found = old.get(footprint.key), describe(plan.recipe, footprint, calibration)
        if known and (known.stamps == found.stamps or _has_same_files(outputs, known, found, stored())):
            now.append(known)
        elif not known and not footprint.error:
            now.append(replace(found, digest="new" * reaches(plan.recipe, plan.geometry, footprint, calibration)))
        else:
            now.append(load_exposure(plan.recipe, plan.geometry, footprint, calibration).record)
    return changes_between(before, now)


def finished_inputs(plan: BlockPlan, outputs: Outputs, file: Path) -> list[ExposureRecord]:
    """The block's own digests are enough. Its diagnostics add sizes and times, which spare reading the inputs."""
    records = Block(file).records
    with suppress(InputError):
        diagnostics = Diagnostics.read(outputs.diagnostics(plan.number))
        if diagnostics.describes(records):
            return diagnostics.inputs
    return records
