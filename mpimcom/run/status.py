"""The state of a run's blocks, from its files alone, so that any process can ask."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.files import read_record
from mpimcom.parallel.lease import is_live, latest_lease
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.paths import Outputs
from mpimcom.run.restart import FAILURE, MANIFEST


@dataclass(frozen=True)
class BlockStatus:
    number: int
    state: str  # done, running, failed, paused or waiting
    fraction: float = 0.0
    rate: float = 0.0  # of a running block: its fraction per second
    detail: str = ""


def block_states(config: Config, numbers: Sequence[int]) -> list[BlockStatus]:
    outputs = Outputs(config)
    begun, finished = outputs.begun(), outputs.finished()

    def state(number: int) -> BlockStatus:
        if number in finished:
            return BlockStatus(number, "done", 1.0)
        if number not in begun:
            return BlockStatus(number, "waiting")
        saved = read_record(begun[number] / MANIFEST).get("fraction", 0.0)
        if (lease := latest_lease(begun[number])) and is_live(lease):
            notes = read_record(lease)
            where = f"on {notes.get('place', 'a node').split()[0]}"
            return BlockStatus(number, "running", notes.get("fraction", saved), notes.get("rate", 0.0), where)
        if failure := read_record(begun[number] / FAILURE):
            return BlockStatus(number, "failed", saved, detail=failure["message"])
        return BlockStatus(number, "paused" if saved else "waiting", saved)

    return [state(number) for number in numbers]


def seconds_left(states: Sequence[BlockStatus]) -> float | None:
    """At the pace of the blocks that are running now."""
    rate = sum(status.rate for status in states)
    return sum(1 - status.fraction for status in states if status.state != "failed") / rate if rate else None


class Pace:
    """Turns a block's fractions into the notes that its lease publishes."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def notes(self, fraction: float) -> dict[str, float]:
        now = time.monotonic()
        self._first = self._first or (now, fraction)
        return {"fraction": fraction, "rate": (fraction - self._first[1]) / max(now - self._first[0], 1e-3)}


def core_seconds_left(config: Config, states: Sequence[BlockStatus]) -> float | None:
    """At the cost of a few finished blocks, or else of the checkpointed work."""
    outputs, costs = Outputs(config), []
    for status in [status for status in states if status.state == "done"][:8]:
        with suppress(InputError):
            costs.append(sum(Diagnostics.read(outputs.diagnostics(status.number)).seconds_by_phase().values()))
    for status in states if not costs else ():
        if status.fraction and (
            spent := read_record(outputs.block_state(status.number) / MANIFEST).get("core_seconds")
        ):
            costs.append(spent / status.fraction)
    return sum(costs) / len(costs) * sum(1 - status.fraction for status in states) if costs else None
