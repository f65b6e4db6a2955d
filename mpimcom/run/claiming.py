"""How a team's leader gets its next block: from its own share, and then from the ends of a few others'."""

from collections.abc import Iterator, Sequence
from itertools import chain

from mpimcom.errors import MpimcomError
from mpimcom.parallel.teams import stolen_blocks
from mpimcom.run.life import LEGAL_FROM, Claim, Ledger, Move
from mpimcom.run.outcomes import Outcome


class Claimer:
    """`shares` are block numbers. `failures` gathers the blocks that could not even be claimed."""

    def __init__(self, ledger: Ledger, shares: Sequence[Sequence[int]], team: int, job: str) -> None:
        self._ledger, self._shares, self._team, self._job = ledger, shares, team, job
        self._held: Claim | None = None
        self.failures: list[Outcome] = []

    def _take(self, number: int) -> bool:
        """A look comes first, because it costs the file system much less than a lease."""
        status = self._ledger.status(number, examine=False)
        if status.state not in LEGAL_FROM[Move.COADD] or status.failed_in_job == self._job:
            return False
        claim = self._ledger.claim(number, Move.COADD)
        if not isinstance(claim, Claim):
            return False
        if claim.status.failed_in_job == self._job:
            claim.lease.release()
            return False
        self._held = claim
        return True

    def _try(self, number: int) -> bool:
        try:
            return self._take(number)
        except MpimcomError as error:
            self.failures.append(Outcome.of_error(number, error))
            return False

    def __iter__(self) -> Iterator[Claim]:
        own = (number for number in self._shares[self._team] if self._try(number))
        for _ in chain(own, stolen_blocks(self._shares, self._team, self._try)):
            assert self._held
            yield self._held
