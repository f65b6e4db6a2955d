"""mpimcom status"""

from collections import Counter

from mpimcom.cli import common


def status(
    config_path: common.ConfigPath, blocks: common.Blocks = None, assignments: common.Assignments = None
) -> None:
    """Show which blocks are done, running or failed, and the time left."""
    from mpimcom.geometry.block import BlockGeometry
    from mpimcom.planning.survey import choose_blocks
    from mpimcom.run.status import block_states, core_seconds_left, seconds_left

    config = common.read_config(config_path, assignments)
    states = block_states(config, choose_blocks(config, blocks))
    counts = Counter(each.state for each in states)
    names = ("done", "running", "paused", "failed", "waiting")
    common.say(f"{len(states)} block(s): " + ", ".join(f"{counts[name]} {name}" for name in names))
    for each in states:
        if each.state not in ("done", "waiting"):
            name = BlockGeometry(config, each.number).name
            common.say(f"  {name} {each.state} at {each.fraction:.0%}{': ' * bool(each.detail)}{each.detail}")
    if (left := seconds_left(states)) is not None:
        common.say(f"time left: about {common.format_duration(left)}")
    elif counts["done"] < len(states):
        left = core_seconds_left(config, states)
        common.say(
            f"time left: about {common.format_duration(left)} on one core" if left else "time left: not known yet"
        )
