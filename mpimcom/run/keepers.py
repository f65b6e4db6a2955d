"""Where a block's work is kept: on disk under the block's lease, or in memory."""

import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from mpimcom.files import Location
from mpimcom.parallel.checkpoint import Checkpoint
from mpimcom.parallel.tasks import Result
from mpimcom.parallel.team import Team
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.locations import InMemory
from mpimcom.products.paths import Outputs
from mpimcom.products.provenance import InputFile, input_files
from mpimcom.products.record import ExposureRecord
from mpimcom.products.writer import save_hdus, stream_hdus
from mpimcom.run import restart
from mpimcom.run.life import Claim


class Keeper(Protocol):
    """Every rank of the team adds results and takes checksums. The other methods are for its leader."""

    name: object  # what messages call the block

    def add(self, results: list[Result]) -> Path:
        """Keep some tasks' results, and return the name of the part that holds them."""

    def expect(self, parts: Iterable[Path]) -> None:
        """Note the parts that the ranks have added, so that a lost one is noticed."""

    def checksums(self, files: Sequence[Location]) -> list[InputFile]: ...

    def resume(self, records: list[ExposureRecord]) -> set[int]:
        """Return the tasks that earlier work has finished, once that is known to be from these pixels."""

    def note_progress(self, records: list[ExposureRecord], fraction: float, core_seconds: float) -> None: ...

    def results(self, among: range) -> Iterator[Result]:
        """Yield the results of some tasks, by rising number."""

    def require_own(self) -> None:
        """Raise LeaseLost if another job has taken the block."""

    def finish(self, hdus: Sequence[Any], diagnostics: Diagnostics, is_blank: bool) -> None: ...


class OnDisk:
    """Keeps a checkpoint and then the block's files. Every rank must make one; only the leader has the claim."""

    def __init__(self, outputs: Outputs, number: int, claim: Claim | None, team: Team, unplaced: Mapping[str, str]):
        self.name: object = outputs.block(number)
        self._outputs = outputs
        self._claim = claim
        self._unplaced = unplaced
        self._checkpoint = Checkpoint(outputs.block_state(number), team.broadcast(claim and claim.fence))

    def add(self, results: list[Result]) -> Path:
        return self._checkpoint.add(results)

    def expect(self, parts: Iterable[Path]) -> None:
        self._checkpoint.expect(parts)

    def checksums(self, files: Sequence[Location]) -> list[InputFile]:
        return input_files(files, self._outputs.checksums)

    def resume(self, records: list[ExposureRecord]) -> set[int]:
        """The checkpoint is held against the pixels just read, since files may have changed while the job ran."""
        assert self._claim
        manifest, finished = self._claim.resume()
        if manifest:
            restart.require_readable(manifest.inputs, self._unplaced)
            restart.refuse_changes(self._claim.folder, restart.changes_between(manifest.inputs, records))
        return finished

    def note_progress(self, records: list[ExposureRecord], fraction: float, core_seconds: float) -> None:
        if self._claim:
            self._claim.note_progress(records, fraction, core_seconds)

    def results(self, among: range) -> Iterator[Result]:
        return self._checkpoint.results(among)

    def require_own(self) -> None:
        self._checkpoint.fence.require_standing()

    def finish(self, hdus: Sequence[Any], diagnostics: Diagnostics, is_blank: bool) -> None:
        """A blank block is gzipped under its usual name, and so takes next to no room."""
        assert self._claim
        self._claim.finish(partial(save_hdus, hdus, packed=is_blank), diagnostics.to_bytes())


class HeldInMemory:
    """For one rank, with nothing to resume. Once it is finished, `block` holds the bytes of the block's file."""

    def __init__(self, name: str) -> None:
        self.name: object = name
        self.block: InMemory | None = None
        self._results: dict[int, Result] = {}

    def add(self, results: list[Result]) -> Path:
        self._results |= {result.number: result for result in results}
        return Path()

    def expect(self, parts: Iterable[Path]) -> None: ...

    def checksums(self, files: Sequence[Location]) -> list[InputFile]:
        return []

    def resume(self, records: list[ExposureRecord]) -> set[int]:
        return set()

    def note_progress(self, records: list[ExposureRecord], fraction: float, core_seconds: float) -> None: ...

    def results(self, among: range) -> Iterator[Result]:
        return (self._results.pop(number) for number in sorted(self._results) if number in among)

    def require_own(self) -> None: ...

    def finish(self, hdus: Sequence[Any], diagnostics: Diagnostics, is_blank: bool) -> None:
        stream_hdus(hdus, content := io.BytesIO())
        self.block = InMemory(str(self.name), content.getvalue())
