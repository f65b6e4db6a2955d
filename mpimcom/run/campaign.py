"""Several mosaics in one job."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.parallel.team import Team

T = TypeVar("T")


def require_own_outputs(configs: Sequence[Config], names: Sequence[Path]) -> None:
    owners: dict[Path, int] = {}
    for number, config in enumerate(configs):
        if (first := owners.setdefault(Path(config.out).resolve(), number)) != number:
            both = " and ".join(f"{names[k]} ({configs[k].band})" for k in (first, number))
            raise ConfigError(f"{both} have the same OUT, {config.out}; give each its own")


def share_out(world: Team, count: int, work: Callable[[int, Team], T]) -> list[T]:
    """Collective. Do `work` for each of some mosaics on a group of ranks, and give every rank all the results.

    The groups are as many as the ranks allow. The last few mosaics get larger ones, so that no rank stands idle.
    """
    results: dict[int, T] = {}
    while (first := len(results)) < count:
        groups = min(world.size, count - first)
        colour = world.rank * groups // world.size
        team = world if groups == 1 else world.split(colour)
        mine = {k: work(k, team) for k in range(first + colour, count - (count - first) % groups, groups)}
        for share in world.broadcast(world.gather(mine if team.leads else {})):
            results |= share
    return [results[number] for number in range(count)]
