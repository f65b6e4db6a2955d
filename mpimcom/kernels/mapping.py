"""How a kernel hands independent jobs to whoever has the threads."""

from collections.abc import Callable, Iterable
from typing import Any

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # behaves as the built-in `map`
