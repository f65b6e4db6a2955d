"""Classes that other packages add through entry points."""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

from mpimcom.errors import ConfigError, one_line


@cache
def plugin_names(group: str) -> tuple[str, ...]:
    return tuple(sorted({entry.name.lower() for entry in entry_points(group=group)}))


@cache
def load_plugin(group: str, name: str, base: type) -> Any:
    entry = next(entry for entry in entry_points(group=group) if entry.name.lower() == name)
    try:
        loaded = entry.load()
    except Exception as error:
        raise ConfigError(f"the plug-in {name} ({entry.value}) cannot be loaded: {one_line(error)}") from error
    if not (isinstance(loaded, type) and issubclass(loaded, base)):
        raise ConfigError(f"the plug-in {name} ({entry.value}) is not a subclass of mpimcom.{base.__name__}")
    return loaded
