"""How the ranks of a job are split into teams, and how the blocks are dealt to them."""

import heapq
import math
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

_READING_SHARE, _WRITING_SHARE = 0.002, 0.001  # for one input and for the block, of a typical block's cost
_ROUNDS = 3  # in which ranks wait for one another
_LONGEST_SHARE = 0.7  # of the whole job's time, that one block should take at most
_COST_ERROR = 0.05  # of one block's estimate
_VICTIMS = 8  # shares that a team looks at once its own is done
_PATIENCE = 4  # blocks in a row found taken, after which a share is left to those who are at it

Ranks = list[int]


@dataclass(frozen=True)
class Layout:
    """Ranks for which the blocks have no tasks are in no team."""

    teams: list[Ranks]
    shares: list[list[int]]  # by team: its blocks, dearest first, as places in the list of costs
    seconds: float  # that the job should take


@dataclass(frozen=True)
class Blocks:
    """A rough model of how long blocks take. `costs` are positive and falling."""

    costs: Sequence[float]
    inputs: Sequence[int]  # that each must read, one to a rank at a time
    tasks: int  # in each

    @property
    def typical_cost(self) -> float:
        return self.costs[len(self.costs) // 2]

    def seconds(self, block: int, size: int) -> float:
        """Besides reading and writing, a team waits for half a task at the end of each round."""
        reading = _READING_SHARE * math.ceil(self.inputs[block] / size)
        cost, overhead = self.costs[block], self.typical_cost * (reading + _WRITING_SHARE)
        waiting = _ROUNDS / 2 / self.tasks if size > 1 else 0
        return cost * max(1 / size + waiting * (1 - 1 / size), 1 / self.tasks) + overhead


def _deal(teams: list[Ranks], blocks: Blocks) -> Layout:
    """Team k starts on block k. Each further block goes to the team that should be free first."""
    teams = [team[: blocks.tasks] for team in teams[: len(blocks.costs)]]
    shares = [[k] for k in range(len(teams))]
    ends = [(blocks.seconds(k, len(team)), k) for k, team in enumerate(teams)]
    heapq.heapify(ends)
    for block in range(len(teams), len(blocks.costs)):
        start, k = ends[0]
        shares[k].append(block)
        heapq.heapreplace(ends, (start + blocks.seconds(block, len(teams[k])), k))
    return Layout(teams, shares, max(end + _COST_ERROR * blocks.typical_cost / len(teams[k]) for end, k in ends))


def _equal_teams(pools: list[Ranks], size: int) -> list[Ranks]:
    """A pool's last few ranks join its other teams."""
    teams = []
    for pool in pools:
        count = max(len(pool) // size, 1)
        teams += [pool[k * len(pool) // count : (k + 1) * len(pool) // count] for k in range(count)]
    return sorted(teams, key=len, reverse=True)


def _graded_teams(pools: list[Ranks], size: int, costs: Sequence[float], tasks: int) -> list[Ranks]:
    """Teams of one size, but larger ones for blocks so dear that they would outlast the rest of the job."""
    most = _LONGEST_SHARE * sum(costs) / sum(map(len, pools))
    rooms, teams = [(-len(pool), pool) for pool in pools], list[Ranks]()
    heapq.heapify(rooms)
    while rooms and len(teams) < len(costs):
        pool = heapq.heappop(rooms)[1]
        count = min(max(size, math.ceil(costs[len(teams)] / most)), tasks)
        if len(pool) < count + size and len(pool) <= tasks:  # too few would be left for another team
            count = len(pool)
        teams.append(pool[:count])
        if pool[count:]:
            heapq.heappush(rooms, (count - len(pool), pool[count:]))
    return teams


def _sizes_by_cost(ranks: int, blocks: Blocks) -> list[int]:
    """Give each rank in turn to the block that would finish last."""
    sizes = [1] * len(blocks.costs)
    slowest = [(-blocks.seconds(block, 1), block) for block in range(len(sizes))]
    heapq.heapify(slowest)
    spare = ranks - len(sizes)
    while spare and slowest:
        block = heapq.heappop(slowest)[1]
        if sizes[block] < blocks.tasks:
            sizes[block], spare = sizes[block] + 1, spare - 1
            heapq.heappush(slowest, (-blocks.seconds(block, sizes[block]), block))
    return sizes


def _packed(nodes: list[Ranks], sizes: Sequence[int]) -> list[Ranks]:
    """Put each team on the node with most room. If it needs more, the rest goes where it fits best."""
    rooms, teams = sorted(nodes, key=len), []
    for size in sizes:
        team: Ranks = []
        while (lacking := size - len(team)) > 0:
            snug = bisect_left(rooms, lacking, key=len)
            fits_exactly = snug < len(rooms) and len(rooms[snug]) == lacking
            room = rooms.pop(snug if fits_exactly or (team and snug < len(rooms)) else -1)
            team += room[:lacking]
            if room[lacking:]:
                insort(rooms, room[lacking:], key=len)
        teams.append(team)
    return teams


def lay_out(hosts: Sequence[str], blocks: Blocks, team_size: int | None = None) -> Layout:
    """Of the ways to form teams, take the one that should finish first.

    No team has more ranks than a block has tasks. Teams stay inside a node unless there are no more blocks than ranks.
    """
    by_host = defaultdict(list)
    for rank, host in enumerate(hosts):
        by_host[host].append(rank)
    nodes, costs, tasks = list(by_host.values()), blocks.costs, blocks.tasks
    largest = max(map(len, nodes))
    if team_size:
        size = min(team_size, tasks)
        pools = nodes if size <= largest else [[rank for node in nodes for rank in node]]
        return _deal(_equal_teams(pools, size), blocks)
    sizes = [size for size in range(1, min(largest, tasks) + 1) if largest % size == 0]
    options = [_equal_teams(nodes, size) for size in sizes]
    options += [_graded_teams(nodes, size, costs, tasks) for size in sizes]
    if len(costs) <= len(hosts):
        options.append(_packed(nodes, _sizes_by_cost(len(hosts), blocks)))
    return min((_deal(teams, blocks) for teams in options), key=lambda layout: layout.seconds)


def stolen_blocks(shares: Sequence[Sequence[int]], thief: int, take: Callable[[int], bool]) -> Iterator[int]:
    """Yield each block of others' shares that `take` gets. An owner works from the front, and thieves from the back.

    A thief looks at a few shares only, so that the job's probes don't grow as teams times blocks.
    """
    steps = sorted({round((len(shares) - 1) ** (k / (_VICTIMS - 1))) for k in range(_VICTIMS)})
    for victim in ((thief + step) % len(shares) for step in steps if 0 < step < len(shares)):
        misses = 0
        for block in reversed(shares[victim][1:]):
            if take(block):
                misses = 0
                yield block
            elif (misses := misses + 1) == _PATIENCE:
                break
