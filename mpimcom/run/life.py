"""The life of a block: its states, read from its files, and every move that changes them.

    WAITING ──coadd──▶ RUNNING ──▶ DONE ──pad──▶ DONE
       ▲                │  ▲
       │                ▼  │ coadd
       │         PAUSED or FAILED
       └──start again── any state but RUNNING

A finished block that is started again stays in its place, and can be read, until its replacement is written in full.
A move needs the block's lease, and writes through that lease's fence.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto
from pathlib import Path

from mpimcom.config.comparison import Change, config_changes, settings_digest
from mpimcom.config.model import Config
from mpimcom.errors import InputError, MpimcomError
from mpimcom.files import file_stamp, names_in
from mpimcom.parallel.checkpoint import CHECKPOINT_FORMAT, Checkpoint
from mpimcom.parallel.fence import Writer
from mpimcom.parallel.lease import Lease, live_holder
from mpimcom.products.block import Block
from mpimcom.products.label import Label, read_label
from mpimcom.products.paths import Outputs
from mpimcom.products.record import ExposureRecord
from mpimcom.records import encode_record
from mpimcom.run import notes
from mpimcom.spelling import listed


class State(StrEnum):
    DONE = "done"
    RUNNING = "running"
    PAUSED = "paused"
    FAILED = "failed"
    WAITING = "waiting"
    STALE = "stale"  # its exposures have changed. Only `run.staleness` looks at those
    DAMAGED = "damaged"  # its file, or its checkpoint, cannot be read
    MISMATCHED = "mismatched"  # it was made, or begun, with other settings or by another program


class Move(Enum):
    COADD = auto()
    START_AGAIN = auto()
    PAD = auto()
    TIDY = auto()  # clear the checkpoint that a kill left beside a finished block


LEGAL_FROM = {
    Move.COADD: {State.WAITING, State.PAUSED, State.FAILED},
    Move.START_AGAIN: set(State) - {State.RUNNING},
    Move.PAD: {State.DONE, State.MISMATCHED},  # PyIMCOM's blocks too
    Move.TIDY: {State.DONE},
}


@dataclass(frozen=True)
class BlockStatus:
    number: int
    state: State
    detail: str = ""
    file: Path | None = None  # the finished block, even one that awaits its replacement
    is_being_replaced: bool = False
    fraction: float = 0.0
    rate: float = 0.0  # of a running block: its fraction per second
    failed_in_job: str = ""


def change_message(path: Path, changes: Sequence[Change | str]) -> str:
    for change in changes:
        if isinstance(change, Change) and change.key == "FILTER":
            bands = f"is in the band {change.old}, and this config in {change.new}"
            return f"{path} {bands}. Give each band an OUT of its own"
    return f"{path} was made before a change: {listed(changes)}. Pass --overwrite to start again, or change OUT"


@dataclass(frozen=True)
class Listing:
    """One look at the output folder and the state folder, which serves for all the blocks."""

    finished: Mapping[int, str]  # file names
    begun: frozenset[int]

    @classmethod
    def take(cls, config: Config) -> Listing:
        outputs = Outputs(config)
        begun = frozenset(outputs.begun())  # first, or a block that finishes in between would be in neither
        return cls({number: path.name for number, path in outputs.finished().items()}, begun)


class Ledger:
    """The blocks of one config. The listing may be old: it only says where a block with an unusual name lies."""

    def __init__(self, config: Config, listing: Listing | None = None) -> None:
        self.config, self.outputs = config, Outputs(config)
        self.listing = listing or Listing.take(config)

    def statuses(self, numbers: Sequence[int], examine: bool = True) -> list[BlockStatus]:
        """As of the listing, which spares any look at the blocks that it lacks."""
        finished, begun = self.listing.finished, self.listing.begun
        folder = self.outputs.state.parent

        def as_listed(number: int) -> BlockStatus:
            if number in begun:
                return self.status(number, examine)
            if number in finished:
                return self._finished(number, folder / finished[number], examine)
            return BlockStatus(number, State.WAITING)

        return [as_listed(number) for number in numbers]

    def status(self, number: int, examine: bool = True, own_lease: bool = False) -> BlockStatus:
        """As of now. Without `examine`, nothing is found DAMAGED or MISMATCHED."""
        folder = self.outputs.block_state(number)
        try:
            names = names_in(folder)
            file = self._file(number)
            redo = notes.wanted_again(folder, self.config) if file and notes.REDO in names else None
            if file and (redo is None or config_changes(redo, self.config)):
                return self._finished(number, file, examine)
            found = (
                self._unfinished(number, folder, examine, own_lease) if names else BlockStatus(number, State.WAITING)
            )
        except InputError as error:
            return BlockStatus(number, State.DAMAGED, str(error))
        return replace(found, file=file, is_being_replaced=file is not None)

    def _file(self, number: int) -> Path | None:
        usual = self.outputs.block(number)
        names = dict.fromkeys([usual.name, self.listing.finished.get(number, usual.name)])
        return next((usual.with_name(name) for name in names if file_stamp(usual.with_name(name))), None)

    def _finished(self, number: int, file: Path, examine: bool) -> BlockStatus:
        done = BlockStatus(number, State.DONE, file=file, fraction=1.0)
        if not examine or read_label(file) == Label(settings_digest(self.config), number):
            return done
        try:
            block = Block(file)
            block.verify(checksums=False)
            if "MPIMFMT" not in block.header:
                advice = "Pass --overwrite to replace it, or change OUT"
                return BlockStatus(
                    number, State.MISMATCHED, f"{file} exists, and mpimcom did not write it. {advice}", file
                )
            if changes := config_changes(block.config, self.config):
                return BlockStatus(number, State.MISMATCHED, change_message(file, changes), file)
            if block.geometry.number != number:
                raise InputError(f"{file}: holds block {block.geometry.name}, which its name does not say")
        except InputError as error:
            return BlockStatus(number, State.DAMAGED, f"{error}. Delete it to have it coadded again", file)
        return done

    def _unfinished(self, number: int, folder: Path, examine: bool, own_lease: bool) -> BlockStatus:
        holder = None if own_lease else live_holder(folder)
        if holder and holder.fraction is not None:
            return BlockStatus(number, State.RUNNING, f"on {holder.host}", fraction=holder.fraction, rate=holder.rate)
        manifest = notes.read_manifest(folder)
        saved = manifest.fraction if manifest else 0.0
        if holder:
            return BlockStatus(number, State.RUNNING, f"on {holder.host}", fraction=saved)
        has_work = manifest is not None and not Checkpoint(folder).is_empty()
        begun_with = notes.manifest_config(manifest, folder) if examine and manifest and has_work else self.config
        if begun_with is not self.config and (changes := config_changes(begun_with, self.config)):
            return BlockStatus(number, State.MISMATCHED, change_message(folder, changes))
        if failure := notes.read_failure(folder):
            return BlockStatus(number, State.FAILED, failure.message, fraction=saved, failed_in_job=failure.job)
        return BlockStatus(number, State.PAUSED, fraction=saved) if has_work else BlockStatus(number, State.WAITING)

    def claim(self, number: int, move: Move) -> Claim | BlockStatus:
        """Take a block for one move, or return the status that forbids it."""
        if not (lease := Lease.claim(self.outputs.block_state(number))):
            status = self.status(number)
            return status if status.state not in LEGAL_FROM[move] else BlockStatus(number, State.RUNNING, "just now")
        try:
            status = self.status(number, own_lease=True)
        except BaseException:
            lease.release()
            raise
        if status.state in LEGAL_FROM[move]:
            return Claim(self, status, move, lease)
        lease.release()
        return status


class Claim:
    """A block held for one move. Once the lease is lost, every method that would change a file raises LeaseLost."""

    def __init__(self, ledger: Ledger, status: BlockStatus, move: Move, lease: Lease) -> None:
        self.status, self.number, self.lease, self.fence = status, status.number, lease, lease.fence
        self._config, self._outputs, self._move = ledger.config, ledger.outputs, move
        self.folder = lease.folder

    def __enter__(self) -> Claim:
        return self

    def __exit__(self, *_: object) -> None:
        self.lease.release()

    def _for(self, move: Move) -> None:
        assert self._move is move, f"block {self.number} was claimed for {self._move}, not {move}"

    def _clear(self, keep: str = "") -> None:
        """The note of a redo goes first, and the manifest next: without it, the parts count for nothing."""
        names = [name for name in names_in(self.folder) if name != keep and not os.path.isdir(self.folder / name)]
        for name in sorted(names, key=lambda name: (name != notes.REDO, name != notes.MANIFEST)):
            self.fence.remove(self.folder / name)

    def start_again(self, afresh: bool = True) -> None:
        self._for(Move.START_AGAIN)
        self._clear(keep=notes.REDO)
        if self.status.file:
            self.fence.publish_bytes(
                self.folder / notes.REDO, encode_record(notes.Redo(self._config.to_stored(), afresh))
            )

    def resume(self) -> tuple[notes.Manifest | None, set[int]]:
        """Return what the checkpoint was made from, and the tasks that it holds."""
        self._for(Move.COADD)
        if self.status.state is State.FAILED:
            self.fence.remove(self.folder / notes.FAILURE)
        manifest, checkpoint = notes.read_manifest(self.folder), Checkpoint(self.folder, self.fence)
        # Half a block cannot be joined to one whose outliers were found in another way, or on other tiles.
        oldest = 4 if self._config.kernel.is_tiled and self._config.sky.shares_tiles else 3
        is_outdated = manifest is not None and manifest.format < oldest and "outliers" in self._config.cleaning
        if manifest is None or is_outdated:
            checkpoint.clear()
        finished = checkpoint.finished()
        return manifest if finished else None, finished

    def note_progress(self, inputs: list[ExposureRecord], fraction: float, core_seconds: float) -> None:
        """This must come before the first part is added."""
        self._for(Move.COADD)
        manifest = notes.Manifest(CHECKPOINT_FORMAT, self._config.to_stored(), inputs, fraction, core_seconds)
        self.fence.publish_bytes(self.folder / notes.MANIFEST, encode_record(manifest))

    def fail(self, message: str, job: str) -> None:
        self._for(Move.COADD)
        self.fence.publish_bytes(self.folder / notes.FAILURE, encode_record(notes.Failure(message, job)))

    def finish(self, block: Writer, diagnostics: bytes) -> None:
        """The block goes last, because its presence is what makes it DONE."""
        self._for(Move.COADD)
        outputs, path = self._outputs, self._outputs.block(self.number)
        self.fence.publish(
            {outputs.diagnostics(self.number): lambda draft: draft.write_bytes(diagnostics), path: block}
        )
        with suppress(MpimcomError):  # the block is done, and a later run tidies up
            twins = {self.status.file, outputs.partial(self.number), outputs.compressed(self.number)}
            for outdated in filter(None, twins - {path}):
                self.fence.remove(outdated)
            self._clear()

    def tidy(self) -> None:
        """A replacement with other settings that was begun here is somebody's work, and is kept."""
        self._for(Move.TIDY)
        if notes.REDO not in names_in(self.folder):
            self._clear()

    def pad(self, file: Path, block: Writer) -> None:
        self._for(Move.PAD)
        self.fence.publish({file: block})
