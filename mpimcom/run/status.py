"""How long a run has left, from its files alone, so that any process can ask."""

import time
from collections.abc import Sequence
from contextlib import suppress

from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.products.paths import Outputs
from mpimcom.run.life import BlockStatus, State
from mpimcom.run.notes import read_manifest

_SAMPLED_BLOCKS = 8


def seconds_left(statuses: Sequence[BlockStatus]) -> float | None:
    """At the pace of the blocks that are running now."""
    rate = sum(status.rate for status in statuses)
    to_do = (State.RUNNING, State.PAUSED, State.WAITING)
    return sum(1 - status.fraction for status in statuses if status.state in to_do) / rate if rate else None


class Pace:
    """Turns the fractions of a block that are done into a rate."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def rate(self, fraction: float) -> float:
        now = time.monotonic()
        first_time, first_fraction = self._first = self._first or (now, fraction)
        return (fraction - first_fraction) / max(now - first_time, 1e-3)


def core_seconds_left(config: Config, statuses: Sequence[BlockStatus]) -> float | None:
    """At the cost of a few finished blocks, or else of the checkpointed work."""
    outputs, costs = Outputs(config), []
    for status in [status for status in statuses if status.state is State.DONE][:_SAMPLED_BLOCKS]:
        with suppress(InputError):
            costs.append(sum(Diagnostics.read(outputs.diagnostics(status.number)).seconds_by_phase().values()))
    if not costs:
        for status in [status for status in statuses if 0 < status.fraction < 1][:_SAMPLED_BLOCKS]:
            manifest = read_manifest(outputs.block_state(status.number))
            if manifest and manifest.core_seconds:
                costs.append(manifest.core_seconds / status.fraction)
    return sum(costs) / len(costs) * sum(1 - status.fraction for status in statuses) if costs else None
