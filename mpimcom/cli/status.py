"""mpimcom status"""

from collections import Counter
from pathlib import Path

from mpimcom.cli import common


def status(paths: common.ConfigPaths, blocks: common.Blocks = None, assignments: common.Assignments = None) -> None:
    """Show the state of each block, and the time left.

    A block may be done, running, failed or out of date, among other states. No job needs to be running.
    """
    common.for_each(common.config_paths(paths), lambda path: _show(path, blocks, assignments))


def _show(config_path: Path, blocks: str | None, assignments: list[str] | None) -> int:
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.run.life import Ledger, State
    from mpimcom.run.staleness import stale_blocks, with_stale
    from mpimcom.run.status import core_seconds_left, seconds_left

    config = common.as_begun(common.read_config(config_path, assignments))
    world, numbers = common.world(), choose_blocks(config, blocks)
    ledger = world.by_leader(lambda: Ledger(config))
    statuses = with_stale(world.by_leader(lambda: ledger.statuses(numbers)), stale_blocks(ledger, numbers, world))
    counts = Counter(each.state for each in statuses)
    shown = [state for state in State if counts[state] or state not in (State.DAMAGED, State.MISMATCHED, State.STALE)]
    common.say(f"{len(statuses)} block(s): " + ", ".join(f"{counts[state]} {state}" for state in shown))
    if replaced := sum(each.is_being_replaced for each in statuses):
        common.say(f"  {replaced} old block(s) stay in place until their replacements are written")
    for each in statuses:
        if each.state not in (State.DONE, State.WAITING):
            progress = f" at {each.fraction:.0%}" if each.state in (State.RUNNING, State.PAUSED, State.FAILED) else ""
            detail = f": {each.detail}" if each.detail else ""
            common.say(f"  {config.geometry(each.number).name} {each.state}{progress}{detail}")
    if counts[State.STALE]:
        common.say("  `mpimcom run --update` redoes those blocks")
    if (left := seconds_left(statuses)) is not None:
        common.say(f"time left: about {common.format_duration(left)}")
    elif counts[State.DONE] < len(statuses):
        left = core_seconds_left(config, statuses)
        common.say(
            f"time left: about {common.format_duration(left)} on one core" if left else "time left: not known yet"
        )
    return 0
