"""Running a workload on a team, round by round."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from mpimcom.errors import MpimcomError
from mpimcom.parallel.rounds import Planner, Round
from mpimcom.parallel.stopping import Stopper
from mpimcom.parallel.supply import Supply
from mpimcom.parallel.tasks import Key, Result, Task


@dataclass
class Driver:
    """`save` runs on the leader after each round. `advance` hears of finished units, as far as this rank knows."""

    supply: Supply
    save: Callable[[list[Result]], None]
    round_seconds: float
    stopper: Stopper = field(default_factory=Stopper)
    advance: Callable[[float], None] = lambda units: None

    def _make_shared(self, keys: list[Key], keep: set[Key]) -> None:
        supply = self.supply
        for key in keys:
            if self.stopper.reason():
                return
            supply.fetch(key)
            if key not in keep and supply.work.item(key).stage:
                supply.forget(key)

    def _run_tasks(self, plan: Round, done_before: int, results: list[Result]) -> None:
        supply = self.supply
        mine = plan.tasks[supply.store.team.rank]
        units = sum(task.units for stretch in plan.tasks for task in stretch)
        for task in mine:
            if self.stopper.reason():
                return
            supply.keep_only(task.needs)
            for key in task.needs:
                supply.fetch(key)
            results.append(supply.work.run(task, supply.fetch))
            self.advance(done_before + units * len(results) / len(mine))

    def _stop_reason(self) -> str:
        return max(self.supply.store.team.allgather(self.stopper.reason()))

    def _run_round(self, plan: Round, done_before: int) -> str:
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
        results: list[Result] = []
        try:
            team.together(partial(self._run_tasks, plan, done_before, results))
        finally:
            # Whatever went wrong on one rank, the work that the others finished is kept.
            if (failure := sys.exception()) is None or isinstance(failure, MpimcomError):
                gathered = [result for share in team.gather(results) for result in share]
                with supply.watch("checkpoint"):
                    team.by_leader(lambda: self.save(gathered) if gathered else None)
        store.publish()
        complete = all(team.allgather(len(results) == len(plan.tasks[team.rank])))
        return "" if complete else self._stop_reason()

    def run(self, remaining: Sequence[Task]) -> str:
        """Return why the work stopped early, or an empty string once it is all done."""
        team = self.supply.store.team
        planner = Planner(self.supply.work, remaining, team.size, self.supply.store.capacity)
        budget, done = 0.0, 0  # the first round is short: it measures this machine against the tasks' costs
        while planner.remaining:
            start = time.perf_counter()
            plan = planner.next_round(budget)
            if reason := self._stop_reason() or self._run_round(plan, done):
                return reason
            done += sum(task.units for stretch in plan.tasks for task in stretch)
            self.advance(done)
            longest = max(sum(task.cost for task in stretch) for stretch in plan.tasks)
            budget = team.broadcast(next_budget(budget, longest, time.perf_counter() - start, self.round_seconds))
        return ""


def next_budget(previous: float, cost: float, seconds: float, round_seconds: float) -> float:
    """The cost that should take `round_seconds`. It grows by steps, in case the last round's tasks were unusual."""
    return min(cost * round_seconds / seconds, 10 * max(previous, cost))
