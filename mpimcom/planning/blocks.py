"""Choosing blocks by number and name."""

import re

from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.geometry.block import wanted_blocks


def choose_blocks(config: Config, text: str | None) -> list[int]:
    """Parse --blocks: numbers, ranges such as 4-7, names such as 02_03, `K/N` for every Nth from K, and `suite`."""
    side = config.blocks_per_side
    total = side * side
    chosen: list[int] = []
    for part in (text if text is not None else f"0-{total - 1}").replace(" ", "").lower().split(","):
        match = re.fullmatch(r"([0-9]{1,9})(?:([-_/])([0-9]{1,9}))?", part)
        first, mark, second = (int(match[1]), match[2], int(match[3] or match[1])) if match else (0, "?", 0)
        if part == "suite":
            chosen += [691 * k % total for k in range(16)]
        elif mark == "_" and max(first, second) < side:
            chosen.append(first * side + second)
        elif mark == "/" and first < second:
            chosen += range(first, total, second)
        elif mark in ("-", None) and first <= second < total:
            chosen += range(first, second + 1)
        else:
            raise ConfigError(
                f"--blocks: {part!r} names no block of 0 to {total - 1}; write 3, 0-7, 01_02, 2/16 or suite"
            )
    return sorted(set(chosen).intersection(wanted_blocks(config.grid)))
