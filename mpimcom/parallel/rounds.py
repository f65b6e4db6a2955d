"""The schedule inside a team.

Work goes in rounds, because HDF5 writes only become visible at a collective flush. In a round, ranks first make
the items that several of them need, then each runs a stretch of the task list. Every rank works out the same
plan, so none has to manage.
"""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from mpimcom.parallel.tasks import Key, Plannable, Task

_LOOKAHEAD = 8  # tasks beyond a round for which its items are kept


@dataclass(frozen=True)
class Slot:
    rank: int
    start: int
    size: int


@dataclass(frozen=True)
class Round:
    stages: list[list[list[Key]]]  # by stage and rank: items to make before any task
    tasks: list[list[Task]]  # by rank
    slots: dict[Key, Slot]  # of every stored item, with those that this round writes
    fresh: frozenset[Key]  # those that this round writes


def split_evenly(costs: Sequence[float], parts: int) -> list[int]:
    """Return the bounds of consecutive stretches, such that the dearest is as cheap as can be."""
    totals = [0.0, *accumulate(costs)]

    def bounds(cap: float) -> list[int]:
        found = [0]
        for _ in range(parts):
            found.append(bisect_right(totals, totals[found[-1]] + cap) - 1)
        return found

    low, high = 0.0, totals[-1] * (1 + 1e-9)
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if bounds(middle)[-1] == len(costs) else (middle, high)
    return bounds(high)


class Planner:
    """`capacity` is the number of float64 values that each rank may keep in the store."""

    def __init__(self, work: Plannable, remaining: Sequence[Task], ranks: int, capacity: int) -> None:
        self.work, self.remaining, self.ranks, self.capacity = work, list(remaining), ranks, capacity
        self._slots: dict[Key, Slot] = {}

    def _count(self, budget: float) -> int:
        """The number of tasks for the next round, so that the rounds that are left have equal cost."""
        totals = list(accumulate(task.cost for task in self.remaining))
        if budget <= 0:
            return self.ranks
        share = totals[-1] / -(-totals[-1] // (budget * self.ranks))
        count = max(round(bisect_right(totals, share * (1 + 1e-9)) / self.ranks), 1) * self.ranks
        return len(totals) if share == totals[-1] else count

    def _stretches(self, tasks: list[Task]) -> list[list[Task]]:
        bounds = split_evenly([task.cost for task in tasks], self.ranks)
        stretches = [tasks[start:stop] for start, stop in zip(bounds, bounds[1:])]
        loads = [sum(task.cost for task in stretch) for stretch in stretches]
        # Stretches end on whole tasks, so some ranks would idle. Later tasks that fit fill those gaps.
        longest = max(loads)
        for rank in range(self.ranks):
            while fitting := [t for t in self.remaining[: 2 * self.ranks] if loads[rank] + t.cost <= 1.02 * longest]:
                stretches[rank].append(fitting[0])
                loads[rank] += fitting[0].cost
                self.remaining.remove(fitting[0])
        return stretches

    def next_round(self, budget: float) -> Round:
        """Plan about `budget` of cost for each rank; at least one task, which is all that a budget of 0 gives."""
        count = self._count(budget)
        taken, self.remaining = self.remaining[:count], self.remaining[count:]
        tasks = self._stretches(taken)
        uses: defaultdict[Key, dict[int, list[int]]] = defaultdict(dict)
        for rank, stretch in enumerate(tasks):
            for position, task in enumerate(stretch):
                for key in task.needs:
                    uses[key].setdefault(rank, []).append(position)
        later = {key for task in self.remaining[:_LOOKAHEAD] for key in task.needs}
        self._slots = {key: slot for key, slot in self._slots.items() if key in uses or key in later}
        taken_space: list[list[tuple[int, int]]] = [[] for _ in range(self.ranks)]
        for slot in self._slots.values():
            insort(taken_space[slot.rank], (slot.start, slot.size))

        def reserve(key: Key, rank: int) -> bool:
            size, start = self.work.item(key).size, 0
            for other_start, other_size in taken_space[rank]:
                if other_start - start >= size:
                    break
                start = other_start + other_size
            if size and start + size <= self.capacity:
                insort(taken_space[rank], (start, size))
                self._slots[key] = Slot(rank, start, size)
            return key in self._slots

        before = set(self._slots)
        new = [key for key in uses if key not in before] if self.capacity else []
        shared = sorted((key for key in new if len(uses[key]) > 1), key=lambda key: -self.work.item(key).cost)
        stages: list[list[list[Key]]] = []
        for stage in sorted({self.work.item(key).stage for key in shared}):
            stages.append([[] for _ in range(self.ranks)])
            loads = [0.0] * self.ranks
            for key in (key for key in shared if self.work.item(key).stage == stage):
                maker = next((rank for rank in sorted(uses[key], key=loads.__getitem__) if reserve(key, rank)), None)
                if maker is not None:
                    stages[-1][maker].append(key)
                    loads[maker] += self.work.item(key).cost
        for key in (key for key in new if len(uses[key]) == 1):
            ((rank, positions),) = uses[key].items()
            # A rank's memory carries an item from one task to the next, and no further.
            if key in later or positions[-1] - positions[0] >= len(positions):
                reserve(key, rank)
        return Round(stages, tasks, dict(self._slots), frozenset(self._slots.keys() - before))
