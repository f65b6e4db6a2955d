"""How the ranks of a job are split into teams, and which block each team starts on."""

import heapq
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

_SERIAL_SHARE = 0.002  # of a block's time: reading and writing, which a larger team barely shortens
_LONGEST_SHARE = 0.7  # of the whole job's time, that one block should take at most
_OUTLIER_SHARE = 0.8  # of a node's share of the work
_COST_ERROR = 0.05  # of one block's estimate


@dataclass(frozen=True)
class Layout:
    teams: list[list[int]]  # the ranks of each
    first_blocks: list[int]  # by team, as a place in the list of costs


def _block_time(cost: float, size: int, tasks: int) -> float:
    """A rough model: a team loses about half a task at the end, and a little to waiting in each round."""
    waiting = 1 + 0.02 * math.log2(size)
    return cost * (max(waiting / size + (0.5 / tasks if size > 1 else 0), 1 / tasks) + _SERIAL_SHARE)


def _makespan(layout: Layout, costs: Sequence[float], tasks: int) -> float:
    ends = [(_block_time(costs[b], len(t), tasks), len(t)) for t, b in zip(layout.teams, layout.first_blocks)]
    heapq.heapify(ends)
    for block in sorted(set(range(len(costs))) - set(layout.first_blocks)):
        start, size = ends[0]
        heapq.heapreplace(ends, (start + _block_time(costs[block], size, tasks), size))
    return max(end + _COST_ERROR * _block_time(costs[len(costs) // 2], size, tasks) for end, size in ends)


def _equal_teams(pools: list[list[int]], size: int, blocks: int) -> Layout:
    """A pool's last few ranks join its other teams. Teams beyond the number of blocks start on the last one."""
    teams = []
    for pool in pools:
        count = max(len(pool) // size, 1)
        teams += [pool[k * len(pool) // count : (k + 1) * len(pool) // count] for k in range(count)]
    teams.sort(key=len, reverse=True)
    return Layout(teams, [min(k, blocks - 1) for k in range(len(teams))])


def _graded_teams(pools: list[list[int]], size: int, costs: Sequence[float]) -> Layout | None:
    """Teams of one size, but larger ones for blocks so dear that they would outlast the rest of the job."""
    most = _LONGEST_SHARE * sum(costs) / sum(map(len, pools))
    rooms, teams = [(-len(pool), pool) for pool in pools], []
    heapq.heapify(rooms)
    for cost in costs:
        pool = heapq.heappop(rooms)[1]
        count = max(size, math.ceil(cost / most))
        count = count if len(pool) >= count + size else len(pool)
        teams.append(pool[:count])
        if pool[count:]:
            heapq.heappush(rooms, (count - len(pool), pool[count:]))
        if not rooms:
            return Layout(teams, list(range(len(teams))))
    return None  # the blocks ran out before the ranks


def _team_for_each_block(pools: list[list[int]], costs: Sequence[float], tasks: int) -> Layout:
    """Deal the blocks out to the pools, then share each pool's ranks among its blocks by cost."""
    dealt: list[list[int]] = [[] for _ in pools]
    loads = [(0.0, k) for k in range(len(pools))]
    for block, cost in enumerate(costs):
        load, k = heapq.heappop(loads)
        dealt[k].append(block)
        if len(dealt[k]) < len(pools[k]):
            heapq.heappush(loads, (load + cost / len(pools[k]), k))
    teams, first_blocks = [], []
    for pool, blocks in zip(pools, dealt):
        sizes = dict.fromkeys(blocks, 1)
        slowest = [(-costs[block], block) for block in blocks]
        for _ in range(len(pool) - len(blocks)):
            block = slowest[0][1]
            sizes[block] += 1
            heapq.heapreplace(slowest, (-costs[block] / sizes[block], block))
        start = 0
        for block, size in sizes.items():
            teams.append(pool[start : start + size])
            first_blocks.append(block)
            start += size
    return Layout(teams, first_blocks)


def _joined_for_outliers(nodes: list[list[int]], costs: Sequence[float]) -> list[list[int]]:
    """Join nodes into one pool for each block that a single node could not finish in time."""
    most = _OUTLIER_SHARE * sum(costs) / len(nodes)
    pools, rest = [], list(nodes)
    for cost in costs:
        if not 1 < (count := math.ceil(cost / most)) < len(rest):
            break
        pools.append([rank for node in rest[:count] for rank in node])
        rest = rest[count:]
    return pools + rest


def lay_out(hosts: Sequence[str], costs: Sequence[float], tasks: int, team_size: int | None = None) -> Layout:
    """`costs` are the blocks', positive and falling; each block has about `tasks` tasks.

    Teams stay inside a node unless a block needs more than one to finish in time. Of the ways to form them, take the
    one that a rough model says will finish first.
    """
    by_host = defaultdict(list)
    for rank, host in enumerate(hosts):
        by_host[host].append(rank)
    nodes = list(by_host.values())
    everyone = [[rank for node in nodes for rank in node]]
    largest = max(map(len, nodes))
    if team_size:
        return _equal_teams(nodes if team_size <= largest else everyone, team_size, len(costs))
    sizes = [size for size in range(1, largest + 1) if largest % size == 0]
    options = [_equal_teams(nodes, size, len(costs)) for size in sizes]
    options = [layout for layout in options if len(layout.teams) <= len(costs)]
    options += filter(None, (_graded_teams(nodes, size, costs) for size in sizes))
    if len(costs) <= len(hosts):
        options.append(_team_for_each_block(nodes if len(nodes) <= len(costs) else everyone, costs, tasks))
    if len(nodes) <= len(costs) <= len(hosts):
        options.append(_team_for_each_block(_joined_for_outliers(nodes, costs), costs, tasks))
    return min(options, key=lambda layout: _makespan(layout, costs, tasks))
