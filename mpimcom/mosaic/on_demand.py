"""Blocks that are dear to open, being remote or gzipped, and so are looked at only when they are asked for."""

from collections.abc import Iterator, Mapping

from mpimcom.config.comparison import config_changes
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.products.block import opened_block
from mpimcom.products.locations import Location, Naming, stamp_of
from mpimcom.spelling import listed


class BlocksOnDemand(Mapping[int, Location]):
    """Usable blocks by number. `problems` gains the reason for each that turns out not to be."""

    def __init__(
        self,
        config: Config,
        places: Naming | Mapping[int, Location],
        known: Mapping[int, Location],
        problems: dict[int, str],
    ) -> None:
        self._config, self._places, self._problems = config, places, problems
        self._seen: dict[int, Location | None] = dict(known)

    def _candidates(self, number: int) -> list[Location]:
        if isinstance(self._places, Naming):
            return self._places.locations(*divmod(number, self._config.blocks_per_side))
        return [self._places[number]] if number in self._places else []

    def _look(self, number: int) -> Location | None:
        if (place := next(filter(stamp_of, self._candidates(number)), None)) is None:
            return None
        block = opened_block(place)
        block.verify(checksums=False)
        if changes := config_changes(block.config, self._config):
            raise InputError(f"{place}: was made with other settings: {listed(changes)}")
        if block.geometry.number != number:
            raise InputError(f"{place}: holds block {block.geometry.name}, which its name does not say")
        return place

    def __getitem__(self, number: int) -> Location:
        if number not in self._seen:
            try:
                self._seen[number] = self._look(number)
            except InputError as error:
                self._seen[number], self._problems[number] = None, str(error)
        if (place := self._seen[number]) is None:
            raise KeyError(number)
        return place

    def __iter__(self) -> Iterator[int]:
        return (number for number in range(self._config.blocks_per_side**2) if number in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)
