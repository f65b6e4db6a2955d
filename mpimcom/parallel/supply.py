"""One rank's supply of items: from its memory, else from the store, else computed."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from mpimcom.arrays import Array
from mpimcom.parallel.rounds import Round
from mpimcom.parallel.store import Store
from mpimcom.parallel.tasks import Key, Workload
from mpimcom.stopwatch import Stopwatch


class Supply:
    def __init__(self, work: Workload, store: Store, watch: Stopwatch) -> None:
        self.work, self.store, self.watch = work, store, watch
        self.traffic: Counter[str] = Counter()
        self.computed: list[Key] = []
        self._held: dict[Key, Array] = {}
        self._spare: list[Array] = []
        self._round = Round([], [], {}, frozenset())
        self._unwritten: set[Key] = set()

    def begin(self, plan: Round) -> None:
        self._round, self._unwritten = plan, set(plan.fresh)

    def published(self, keys: Iterable[Key]) -> None:
        self._unwritten -= set(keys)

    def keep_only(self, keys: Iterable[Key]) -> None:
        """Drop the other items. Their buffers serve the next ones, which spares the cost of fresh pages."""
        wanted = set(keys)
        dropped = [self._held.pop(key) for key in list(self._held) if key not in wanted]
        self._spare = dropped or self._spare

    def _buffer(self, size: int) -> Array:
        fitting = [k for k, spare in enumerate(self._spare) if size <= spare.size <= 1.25 * size]
        if fitting:
            return self._spare.pop(min(fitting, key=lambda k: self._spare[k].size))
        freed = 0
        while self._spare and freed < size:
            freed += self._spare.pop().size
        return np.empty(size + size // 32)

    def fetch(self, key: Key) -> Array:
        size, slot = self.work.item(key).size, self._round.slots.get(key)
        if key not in self._held:
            buffer = self._buffer(size)
            if slot and key not in self._unwritten:
                with self.watch("store"):
                    self.store.read(slot, buffer[:size])
                self.traffic["bytes_read"] += 8 * size
                self.traffic["items_read_back" if slot.rank == self.store.team.rank else "items_from_others"] += 1
            else:
                self.work.make(key, self.fetch, buffer[:size])
                self.computed.append(key)
            self._held[key] = buffer
        values = self._held[key][:size]
        if slot and key in self._unwritten and slot.rank == self.store.team.rank:
            with self.watch("store"):
                self.store.write(slot, values)
            self._unwritten.remove(key)
            self.traffic["bytes_written"] += 8 * size
            self.traffic["items_written"] += 1
        return values

    def forget(self, key: Key) -> None:
        self._spare.append(self._held.pop(key))
