"""One rank's supply of items: from its memory, else from the store, else computed."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from mpimcom.arrays import Float64
from mpimcom.parallel.rounds import Round, Slot
from mpimcom.parallel.store import Store
from mpimcom.parallel.tasks import Key, Workload
from mpimcom.stopwatch import Stopwatch


class Supply:
    def __init__(self, work: Workload, store: Store, watch: Stopwatch) -> None:
        self.work, self.store, self.watch = work, store, watch
        self.traffic: Counter[str] = Counter()
        self.computed: list[Key] = []
        self._held: dict[Key, Float64] = {}
        self._spare: list[Float64] = []
        self._slots: dict[Key, Slot] = {}
        self._owed: set[Key] = set()  # what this rank is to write, and has not yet
        store.begin_block()

    def begin(self, plan: Round) -> None:
        self._slots = plan.slots
        self._owed = {key for key in self._owed | plan.fresh if self._is_mine(key)}

    def _is_mine(self, key: Key) -> bool:
        return key in self._slots and self._slots[key].rank == self.store.team.rank

    def keep_only(self, keys: Iterable[Key]) -> None:
        """Drop the other items. Their buffers serve the next ones, which spares the cost of fresh pages."""
        wanted = set(keys)
        dropped = [self._held.pop(key) for key in list(self._held) if key not in wanted]
        self._spare = dropped or self._spare

    def _buffer(self, size: int) -> Float64:
        fitting = [k for k, spare in enumerate(self._spare) if size <= spare.size <= 1.25 * size]
        if fitting:
            return self._spare.pop(min(fitting, key=lambda k: self._spare[k].size))
        freed = 0
        while self._spare and freed < size:
            freed += self._spare.pop().size
        return np.empty(size + size // 32)

    def _read(self, key: Key, out: Float64) -> bool:
        if key not in self._slots or key in self._owed:
            return False
        with self.watch("store"):
            found = self.store.read(self._slots[key], out)
        if found:
            self.traffic["bytes_read"] += out.nbytes
            self.traffic["items_read_back" if self._is_mine(key) else "items_from_others"] += 1
        return found

    def _write(self, key: Key, values: Float64) -> None:
        self._owed.remove(key)
        with self.watch("store"):
            written = self.store.write(self._slots[key], values)
        if written:
            self.traffic["bytes_written"] += values.nbytes
            self.traffic["items_written"] += 1

    def fetch(self, key: Key) -> Float64:
        size = self.work.item(key).size
        if key not in self._held:
            buffer = self._buffer(size)
            if not self._read(key, buffer[:size]):
                self.work.make(key, self.fetch, buffer[:size])
                self.computed.append(key)
            self._held[key] = buffer
        values = self._held[key][:size]
        if key in self._owed:
            self._write(key, values)
        return values

    def forget(self, key: Key) -> None:
        self._spare.append(self._held.pop(key))
