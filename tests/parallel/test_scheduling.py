from dataclasses import dataclass
from itertools import combinations_with_replacement

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpimcom.parallel.rounds import Planner, split_evenly, task_to_steal
from mpimcom.parallel.tasks import Item, Task
from mpimcom.parallel.teams import Blocks, lay_out, stolen_blocks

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


@given(st.lists(st.integers(1, 12), min_size=1, max_size=6), COSTS, st.none() | st.integers(1, 20), st.integers(1, 100))
def test_every_block_is_dealt_once_and_no_team_outnumbers_its_tasks(nodes, costs, size, tasks):
    hosts = [f"n{k}" for k, count in enumerate(nodes) for _ in range(count)]
    layout = lay_out(hosts, Blocks(sorted(costs, reverse=True), [6] * len(costs), tasks), size)
    ranks = [rank for team in layout.teams for rank in team]
    assert len(set(ranks)) == len(ranks) and all(0 < len(team) <= tasks for team in layout.teams)
    assert sorted(block for share in layout.shares for block in share) == list(range(len(costs)))
    assert len(layout.shares) == len(layout.teams) and all(layout.shares)
    if size is None and len(costs) > len(hosts):
        assert all(len({hosts[rank] for rank in team}) == 1 for team in layout.teams)
        assert len(ranks) == len(hosts) or tasks < max(nodes)


def test_one_block_gets_every_rank_that_it_can_use():
    assert [list(map(len, lay_out(["a"] * 8 + ["b"] * 8, Blocks([1.0], [6], tasks)).teams)) for tasks in (5, 400)] == [
        [5],
        [16],
    ]


@given(st.integers(1, 400), st.integers(1, 30), st.randoms())
def test_thieves_probe_in_proportion_to_the_blocks(teams, each, random):
    shares = [list(range(k * each, (k + 1) * each)) for k in range(teams)]
    free, probes, stolen = {block for share in shares if random.random() < 0.3 for block in share[1:]}, [], []
    offered = set(free)

    def take(block):
        probes.append(block)
        return block in free and not free.remove(block)

    for thief in range(teams):
        loot = list(stolen_blocks(shares, thief, take))
        assert not set(loot) & set(shares[thief])
        stolen += loot
    assert len(probes) <= len(stolen) + 32 * teams
    assert sorted(stolen) == (sorted(offered) if teams > 1 else [])


def test_a_thief_takes_the_last_task_of_the_longest_backlog_but_never_a_first():
    work = Chain([Task(k, 1.0) for k in range(12)])
    plan = Planner(work, work.tasks, 3, 0).next_round(100)
    assert task_to_steal(plan, [0, 1], {0, 1, 4}).number == 7
    assert task_to_steal(plan, [0, 1], {0, 1, 4, 6, 7}).number == 3
    assert task_to_steal(plan, [0, 1], {1, 2, 3, 5, 6, 7}) is None
