"""What became of each block in one job."""

from dataclasses import dataclass
from enum import StrEnum

from mpimcom.errors import LeaseLost, MpimcomError, Stopped
from mpimcom.run.life import BlockStatus, State


class Ending(StrEnum):
    DONE = "done"
    EMPTY = "without exposures"
    SKIPPED = "already done"
    FAILED = "failed"
    STOPPED = "unfinished"
    ELSEWHERE = "with another job"
    NOT_TRIED = "not tried, for want of disk space"

    @property
    def has_block(self) -> bool:
        return self in (Ending.DONE, Ending.EMPTY, Ending.SKIPPED)

    @property
    def wants_another_run(self) -> bool:
        return self in (Ending.STOPPED, Ending.ELSEWHERE)


@dataclass(frozen=True, slots=True)
class Outcome:
    number: int
    ending: Ending
    detail: str = ""

    @classmethod
    def of_error(cls, number: int, error: MpimcomError) -> "Outcome":
        if isinstance(error, Stopped):
            return cls(number, Ending.STOPPED, f"stopped by {error}")
        return cls(number, Ending.ELSEWHERE if isinstance(error, LeaseLost) else Ending.FAILED, str(error))

    @classmethod
    def of_untouched(cls, status: BlockStatus, otherwise: Ending) -> "Outcome":
        """For a block that this job did not coadd."""
        if status.state is State.DONE:
            return cls(status.number, Ending.SKIPPED)
        if status.state is State.RUNNING:
            return cls(status.number, Ending.ELSEWHERE, "another job has it, or had it under 90 s ago")
        if status.state in (State.DAMAGED, State.MISMATCHED):
            return cls(status.number, Ending.FAILED, status.detail)
        return cls(status.number, otherwise)
