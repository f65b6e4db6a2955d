import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import combinations_with_replacement

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpimcom.parallel.lease import Lease
from mpimcom.parallel.rounds import Planner, split_evenly
from mpimcom.parallel.tasks import Item, Task
from mpimcom.parallel.teams import lay_out

COSTS = st.lists(st.floats(0.01, 10), min_size=1, max_size=60)


@dataclass
class Chain:
    tasks: list

    def item(self, key):
        return Item(10 + key % 7, 1.0, key % 2)


@given(COSTS, st.integers(1, 9), st.integers(0, 120), st.floats(0, 30))
def test_every_task_runs_once_and_slots_never_overlap(costs, ranks, capacity, budget):
    work = Chain([Task(k, cost, (k, k + 1, k + 3, 1000 + k // 5)) for k, cost in enumerate(costs)])
    planner, run, known = Planner(work, work.tasks, ranks, capacity), [], {}
    while planner.remaining:
        plan = planner.next_round(budget)
        run += [task.number for stretch in plan.tasks for task in stretch]
        cells = [(slot.rank, k) for slot in plan.slots.values() for k in range(slot.start, slot.start + slot.size)]
        assert len(set(cells)) == len(cells) and all(k < capacity for _, k in cells)
        early = {key for stage in plan.stages for keys in stage for key in keys}
        for key, slot in plan.slots.items():
            users = {rank for rank, stretch in enumerate(plan.tasks) for task in stretch if key in task.needs}
            assert (key in early or users == {slot.rank}) if key in plan.fresh else known[key] == slot
        known = plan.slots
    assert sorted(run) == list(range(len(costs)))


@given(st.lists(st.floats(0.01, 10), min_size=1, max_size=9), st.integers(1, 4))
def test_stretches_are_as_even_as_can_be(costs, parts):
    def dearest(bounds):
        return max(sum(costs[a:b]) for a, b in zip(bounds, bounds[1:]))

    cuts = combinations_with_replacement(range(len(costs) + 1), parts - 1)
    assert dearest(split_evenly(costs, parts)) == pytest.approx(min(dearest([0, *cut, len(costs)]) for cut in cuts))


@given(st.lists(st.integers(1, 12), min_size=1, max_size=6), COSTS, st.none() | st.integers(1, 20))
def test_every_rank_joins_one_team(nodes, costs, size):
    hosts = [f"n{k}" for k, count in enumerate(nodes) for _ in range(count)]
    layout = lay_out(hosts, sorted(costs, reverse=True), 100, size)
    assert sorted(rank for team in layout.teams for rank in team) == list(range(len(hosts))) and all(layout.teams)
    if size is None:
        assert len(set(layout.first_blocks)) == len(layout.teams)
        assert max(costs) > 0.8 * sum(costs) / len(nodes) or all(
            len({hosts[rank] for rank in team}) == 1 for team in layout.teams
        )


def test_one_rival_takes_a_stale_lease_and_none_a_live_one(tmp_path):
    (tmp_path / "lease.0").write_text(json.dumps({"place": "another node", "pid": 1}))
    assert Lease.claim(tmp_path) is None
    os.utime(tmp_path / "lease.0", (time.time() - 100,) * 2)
    with ThreadPoolExecutor(8) as pool:
        (winner,) = filter(None, pool.map(Lease.claim, [tmp_path] * 8))
    assert Lease.claim(tmp_path) is None
    winner.release()
    assert not list(tmp_path.iterdir())
