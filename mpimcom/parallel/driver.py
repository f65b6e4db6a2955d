"""Running a workload on a team, round by round."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from mpimcom.errors import MpimcomError
from mpimcom.parallel.checkpoint import Checkpoint
from mpimcom.parallel.rounds import Planner, Round
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.supply import Supply
from mpimcom.parallel.tasks import Key, Result, Task

ROUND_CHECKPOINTS = 8  # long rounds even out the ranks' luck; short ones keep the store small


@dataclass
class _Share:
    """What one rank has done in a round."""

    units: int = 0
    parts: list[Path] = field(default_factory=list)
    unsaved: list[Result] = field(default_factory=list)


@dataclass
class Driver:
    """`advance` hears of finished units, and `saved` of checkpointed ones, as far as this rank knows."""

    supply: Supply
    checkpoint: Checkpoint
    checkpoint_seconds: float
    stopper: Stopper = field(default_factory=Stopper)
    advance: Callable[[float], None] = lambda units: None
    saved: Callable[[float], None] = lambda units: None

    def __post_init__(self) -> None:
        self.done = 0  # units, as of the last round
        self._saved_at = time.perf_counter()

    def _make_shared(self, keys: list[Key], keep: set[Key]) -> None:
        supply = self.supply
        for key in keys:
            if self.stopper.reason():
                return
            supply.fetch(key)
            if key not in keep and supply.work.item(key).stage:
                supply.forget(key)

    def _save(self, results: list[Result], units: float) -> list[Path]:
        with self.supply.watch("checkpoint"):
            parts = [self.checkpoint.add(results)] if results else []
            self.saved(units)
        return parts

    def _run_tasks(self, plan: Round, share: _Share) -> None:
        """A rank checkpoints its own results during a round, so that it needn't wait for the others to do so."""
        supply, units = self.supply, sum(task.units for stretch in plan.tasks for task in stretch)
        mine = plan.tasks[supply.store.team.rank]
        for count, task in enumerate(mine, 1):
            if self.stopper.reason():
                return
            start = time.perf_counter()
            supply.keep_only(task.needs)
            for key in task.needs:
                supply.fetch(key)
            share.unsaved.append(supply.work.run(task, supply.fetch))
            share.units += task.units
            self.advance(progress := self.done + units * count / len(mine))
            now = time.perf_counter()
            if count < len(mine) and 2 * now - start > self._saved_at + self.checkpoint_seconds:  # after one more
                share.parts += self._save(share.unsaved, progress)
                share.unsaved, self._saved_at = [], now

    def _gather(self, share: _Share) -> None:
        team = self.supply.store.team
        self.done += sum(team.allgather(share.units))
        shares = team.gather(share)
        self.checkpoint.expect(part for each in shares for part in each.parts)
        team.by_leader(lambda: self._save([result for each in shares for result in each.unsaved], self.done))

    def _stop_reason(self) -> str:
        return max(self.supply.store.team.allgather(self.stopper.reason()))

    def _run_round(self, plan: Round) -> str:
        supply, store, team = self.supply, self.supply.store, self.supply.store.team
        supply.begin(plan)
        first_needs = {key for task in plan.tasks[team.rank][:1] for key in task.needs}
        supply.keep_only(first_needs | {key for stage in plan.stages for key in stage[team.rank]})
        for stage in plan.stages:
            team.together(partial(self._make_shared, stage[team.rank], first_needs))
            if reason := self._stop_reason():
                return reason
            store.publish()
            supply.published(key for keys in stage for key in keys)
        share, goal = _Share(), self.done + sum(task.units for stretch in plan.tasks for task in stretch)
        try:
            team.together(partial(self._run_tasks, plan, share))
        except MpimcomError:  # it is raised on every rank; the work that they finished is kept
            self._gather(share)
            raise
        self._gather(share)
        store.publish()
        return "" if self.done == goal else self._stop_reason()

    def run(self, remaining: Sequence[Task]) -> str:
        """Return why the work stopped early, or an empty string once it is all done."""
        team = self.supply.store.team
        planner = Planner(self.supply.work, remaining, team.size, self.supply.store.capacity)
        budget = 0.0  # the first round is short: it measures this machine against the tasks' costs
        while planner.remaining:
            start = self._saved_at = time.perf_counter()
            plan = planner.next_round(budget)
            if reason := self._stop_reason() or self._run_round(plan):
                return reason
            self.advance(self.done)
            longest = max(sum(task.cost for task in stretch) for stretch in plan.tasks)
            budget = team.broadcast(next_budget(longest, time.perf_counter() - start, self.checkpoint_seconds))
        return ""


def next_budget(cost: float, seconds: float, checkpoint_seconds: float) -> float:
    """The cost to give each rank in a round, from how long the last round's took."""
    return cost / seconds * ROUND_CHECKPOINTS * checkpoint_seconds
