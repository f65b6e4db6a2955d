"""Running a workload on a team, round by round."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Protocol

from mpimcom.errors import MpimcomError, Stopped
from mpimcom.parallel.rounds import Planner, Round
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.supply import Supply
from mpimcom.parallel.tasks import Fetch, Key, Result, Task

ROUND_CHECKPOINTS = 8  # long rounds even out the ranks' luck; short ones keep the store small
FIRST_ROUND_CHECKPOINTS = 2  # it is shorter, since it measures this machine against the tasks' costs


class ResultSink(Protocol):
    """Where finished tasks go, as a rule a checkpoint."""

    def add(self, results: list[Result]) -> Path:
        """Keep some results, and return the name of that part."""

    def expect(self, parts: Iterable[Path]) -> None:
        """Note the parts that all the ranks have added."""


@dataclass
class _Share:
    """What one rank has saved in a round."""

    numbers: list[int] = field(default_factory=list)
    parts: list[Path] = field(default_factory=list)


@dataclass
class Driver:
    """`advance` hears of finished units, and `saved` of checkpointed ones, as far as this rank knows.

    Up to `width` tasks run at once, on threads. Their items are fetched beforehand, one task at a time.
    """

    supply: Supply
    checkpoint: ResultSink
    checkpoint_seconds: float
    stopper: Stopper = field(default_factory=Stopper)
    advance: Callable[[float], None] = lambda units: None
    saved: Callable[[float], None] = lambda units: None
    width: int = 1

    def __post_init__(self) -> None:
        self.team = self.supply.store.team
        self.done = 0  # units, as of the last round
        self._shares: dict[int, float] = {}  # of this rank's tasks in the round, by number: how far each has come
        self._round_units = self._own_count = 0

    def _progress(self) -> float:
        count = sum(list(self._shares.values()))
        return self.done + self._round_units * count / max(self._own_count, count, 1)

    def underway(self, task: Task, share: float) -> None:
        """For a task to call, from any thread."""
        self._shares[task.number] = share
        self.advance(self._progress())

    def _make_shared(self, keys: list[Key], keep: set[Key]) -> None:
        supply = self.supply
        for key in keys:
            self.stopper.interruptible(partial(supply.fetch, key))
            if key not in keep and supply.work.item(key).stage:
                supply.forget(key)

    def _fetch(self, task: Task, running: Sequence[Task] = ()) -> Fetch:
        self.supply.keep_only(key for each in (task, *running) for key in each.needs)
        return {key: self.supply.fetch(key) for key in task.needs}.__getitem__

    def _in_turn(self, tasks: Iterator[Task]) -> Iterator[tuple[Task, Result]]:
        def run(task: Task) -> Result:
            return self.supply.work.run(task, self._fetch(task))

        return ((task, self.stopper.interruptible(partial(run, task))) for task in tasks)

    def _side_by_side(self, tasks: Iterator[Task]) -> Iterator[tuple[Task, Result]]:
        running: dict[Future[Result], Task] = {}
        pool = ThreadPoolExecutor(self.width)
        try:
            while True:
                for task in islice(tasks, self.width - len(running)):
                    fetch = self.stopper.interruptible(partial(self._fetch, task, list(running.values())))
                    running[pool.submit(self.supply.work.run, task, fetch)] = task
                if not running:
                    return
                for future in self.stopper.interruptible(partial(wait, list(running), None, FIRST_COMPLETED)).done:
                    yield running.pop(future), future.result()
        except Stopped:
            self.stopper.left_work_running |= bool(running)
            raise
        except Exception:
            wait(running)  # the next block would reuse their items' buffers
            raise
        finally:
            pool.shutdown(wait=False)

    def _save(self, results: list[Result], share: _Share) -> None:
        if results:
            with self.supply.watch("checkpoint"):
                share.parts.append(self.checkpoint.add(results))
            share.numbers += [result.number for result in results]
            results.clear()
        self._saved_at = time.perf_counter()

    def _run_tasks(self, plan: Round, share: _Share) -> None:
        """A rank checkpoints its own results, so that they are safe whatever becomes of the others."""
        self._round_units, self._own_count = sum(task.units for task in plan.all_tasks), len(plan.tasks[self.team.rank])
        self._shares, start = {}, time.perf_counter()
        unsaved: list[Result] = []
        results = (self._side_by_side if self.width > 1 else self._in_turn)(self.supply.store.tickets.tasks(plan))
        try:
            for count, (task, result) in enumerate(results, 1):
                unsaved.append(result)
                self.underway(task, 1)
                end_of_next_task = 2 * time.perf_counter() - start
                if count < self._own_count and end_of_next_task > self._saved_at + self.checkpoint_seconds:
                    self._save(unsaved, share)
                    self.saved(self.done + self._round_units * count / self._own_count)
                start = time.perf_counter()
        finally:
            self._save(unsaved, share)

    def _take_stock(self, plan: Round, share: _Share) -> list[Task]:
        """Return the tasks of the round that nobody saved."""
        shares = self.team.allgather(share)
        saved = {number for each in shares for number in each.numbers}
        self.checkpoint.expect(part for each in shares for part in each.parts)
        self.done += sum(task.units for task in plan.all_tasks if task.number in saved)
        self.team.together(lambda: self.saved(self.done))
        return [task for task in plan.all_tasks if task.number not in saved]

    def _run_round(self, plan: Round) -> list[Task]:
        supply, team = self.supply, self.team
        supply.begin(plan)
        first_needs = {key for task in plan.tasks[team.rank][:1] for key in task.needs}
        supply.keep_only(first_needs | {key for stage in plan.stages for key in stage[team.rank]})
        for stage in plan.stages:
            team.together(partial(self._make_shared, stage[team.rank], first_needs))
            supply.store.publish()
        share = _Share()
        try:
            team.together(partial(self._run_tasks, plan, share))
        except MpimcomError:  # it is raised on every rank; the work that they finished is kept
            self._take_stock(plan, share)
            raise
        missed = self._take_stock(plan, share)
        supply.store.publish()
        return missed

    def run(self, remaining: Sequence[Task]) -> None:
        """Collective. A request to stop raises Stopped on every rank, once their results are saved."""
        planner = Planner(self.supply.work, remaining, self.team.size, self.supply.store.capacity, self.width)
        budget = FIRST_ROUND_CHECKPOINTS * self.checkpoint_seconds
        self._saved_at = -math.inf  # so each rank saves its first task at once, and a fault of the disk shows early
        while planner.remaining:
            start = time.perf_counter()
            plan = planner.next_round(budget)
            missed = self._run_round(plan)
            planner.remaining += missed
            self.advance(self.done)
            longest = max(sum(task.cost for task in stretch) for stretch in plan.tasks)
            budget = self.team.broadcast(next_budget(longest, time.perf_counter() - start, self.checkpoint_seconds))


def next_budget(cost: float, seconds: float, checkpoint_seconds: float) -> float:
    """The cost to give each rank in a round, from how long the last round's took."""
    return cost / seconds * ROUND_CHECKPOINTS * checkpoint_seconds
