"""Words as people type them, and lists as messages show them."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the end of a message that offers the nearest known word, or nothing if none is near."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower()[:64], by_lower, n=1, cutoff=0.6)
    return f"; did you mean {by_lower[close[0]]}?" if close else ""


def spelt(value: Any, choices: Iterable[str]) -> str:
    """Return the choice that `value` spells in any letter case."""
    choices = list(choices)
    for name in choices:
        if str(value).strip().lower() == name.lower():
            return name
    raise ValueError(f"{value!r} is not one of {', '.join(choices)}{suggestion(str(value), choices)}")


def listed(items: Sequence[object], most: int = 5, separator: str = "; ") -> str:
    """Return the first few items, and a count of the rest."""
    rest = [f"and {len(items) - most} more"] if len(items) > most else []
    return separator.join([*map(str, items[:most]), *rest])
