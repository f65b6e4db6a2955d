"""The schedule inside a team.

Work goes in rounds, because HDF5 writes only become visible at a collective flush. In a round, ranks first make
the items that several of them need, then each runs a stretch of the task list, and then steals from the ends of the
others' stretches. Every rank works out the same plan, so none has to manage.
"""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import accumulate, count

from mpimcom.parallel.tasks import Key, Plannable, Task

SEAL_SIZE = 2  # values after each stored item, by which a reader knows it
_LOOKAHEAD = 8  # tasks beyond a round for which its items are kept


@dataclass(frozen=True)
class Slot:
    rank: int
    start: int
    size: int  # with the seal
    serial: int = 0  # tells the item from earlier ones in the same place


@dataclass(frozen=True)
class Round:
    stages: list[list[list[Key]]]  # by stage and rank: items to make before any task
    tasks: list[list[Task]]  # by rank
    slots: dict[Key, Slot]  # of every stored item, with those that this round writes
    fresh: frozenset[Key]  # those that this round writes

    @property
    def all_tasks(self) -> list[Task]:
        return [task for stretch in self.tasks for task in stretch]


def task_to_steal(plan: Round, victims: Sequence[int], taken: Container[int]) -> Task | None:
    """The last free task of the rank that has most left. A rank keeps its first task, whose items it holds already."""
    backlogs = ([task for task in plan.tasks[rank][1:] if task.number not in taken] for rank in victims)
    longest = max(backlogs, key=lambda backlog: sum(task.cost for task in backlog), default=[])
    return longest[-1] if longest else None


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


_Uses = dict[Key, dict[int, list[int]]]  # by item and rank: the places in its stretch of the tasks that need the item


def _uses(stretches: list[list[Task]]) -> _Uses:
    uses: _Uses = defaultdict(dict)
    for rank, stretch in enumerate(stretches):
        for position, task in enumerate(stretch):
            for key in task.needs:
                uses[key].setdefault(rank, []).append(position)
    return uses


class Planner:
    """`capacity` is the number of float64 values that each rank may store. A rank runs `width` tasks at once."""

    def __init__(self, work: Plannable, remaining: Sequence[Task], ranks: int, capacity: int, width: int = 1) -> None:
        self.width = width
        self.work, self.remaining, self.ranks, self.capacity = work, list(remaining), ranks, capacity
        self._slots: dict[Key, Slot] = {}
        self._serials = count()

    def _count(self, budget: float) -> int:
        """The number of tasks for the next round, so that the rounds that are left have equal cost."""
        totals = list(accumulate(task.cost for task in self.remaining))
        if budget <= 0:
            return self.ranks * self.width
        share = totals[-1] / -(-totals[-1] // (budget * self.ranks))
        each = max(round(bisect_right(totals, share * (1 + 1e-9)) / self.ranks), self.width)
        return len(totals) if share == totals[-1] else each * self.ranks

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

    def _reserve(self, key: Key, rank: int) -> bool:
        """Give an item the first gap that fits it in a rank's region."""
        size, start = self.work.item(key).size + SEAL_SIZE, 0
        for other_start, other_size in self._occupied[rank]:
            if other_start - start >= size:
                break
            start = other_start + other_size
        if size == SEAL_SIZE or start + size > self.capacity:
            return False
        insort(self._occupied[rank], (start, size))
        self._slots[key] = Slot(rank, start, size, next(self._serials))
        return True

    def _keep_slots(self, keys: Container[Key]) -> None:
        self._slots = {key: slot for key, slot in self._slots.items() if key in keys}
        self._occupied: list[list[tuple[int, int]]] = [[] for _ in range(self.ranks)]
        for slot in self._slots.values():
            insort(self._occupied[slot.rank], (slot.start, slot.size))

    def _share_out(self, keys: list[Key], uses: _Uses) -> list[list[Key]]:
        """Give each item, dearest first, to the least busy of its users that has room for it."""
        made: list[list[Key]] = [[] for _ in range(self.ranks)]
        loads = [0.0] * self.ranks
        for key in sorted(keys, key=lambda key: -self.work.item(key).cost):
            users = sorted(uses[key], key=loads.__getitem__)
            if (maker := next((rank for rank in users if self._reserve(key, rank)), None)) is not None:
                made[maker].append(key)
                loads[maker] += self.work.item(key).cost
        return made

    def next_round(self, budget: float) -> Round:
        """Plan about `budget` of cost for each rank; at least `width` tasks, which is all that a budget of 0 gives."""
        size = self._count(budget)
        taken, self.remaining = self.remaining[:size], self.remaining[size:]
        tasks = self._stretches(taken)
        uses = _uses(tasks)
        later = {key for task in self.remaining[:_LOOKAHEAD] for key in task.needs}
        self._keep_slots(uses.keys() | later)
        stored = set(self._slots)
        new = [key for key in uses if key not in stored] if self.capacity else []
        shared_by_stage = defaultdict(list)
        for key in (key for key in new if len(uses[key]) > 1):
            shared_by_stage[self.work.item(key).stage].append(key)
        stages = [self._share_out(keys, uses) for _, keys in sorted(shared_by_stage.items())]
        for key in (key for key in new if len(uses[key]) == 1):
            ((rank, positions),) = uses[key].items()
            # A rank's memory carries an item from one task to the next, and no further.
            is_needed_after_a_gap = positions[-1] - positions[0] >= len(positions)
            if key in later or is_needed_after_a_gap:
                self._reserve(key, rank)
        return Round(stages, tasks, dict(self._slots), frozenset(self._slots.keys() - stored))
