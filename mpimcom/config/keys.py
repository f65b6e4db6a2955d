"""Declaring a config's keys, each with the part of the recipe that it decides."""

from enum import Flag, auto
from typing import Any, NamedTuple

from pydantic import Field

from mpimcom.recipe.choices import Part

Settings = dict[str, Any]  # a config as JSON holds it, under PyIMCOM's keys


class Trait(Flag):
    NONE = 0
    PATH = auto()  # it names a file, or its first entry does
    FORM = auto()  # two configs that differ in it describe different mosaics, and not two ways to make one
    BY_FORMAT = auto()  # its default depends on the format of the exposures, or on the kernel
    CHOSEN = auto()  # left out, a run chooses it, and a mosaic keeps the value that it was begun with


class Role(NamedTuple):
    part: Part | None  # of the recipe; None for a key that changes nothing in a block
    traits: Trait


ROLES: dict[str, Role] = {}


def key(name: str, part: Part | None, text: str, default: Any = ..., traits: Trait = Trait.NONE, **limits: Any) -> Any:
    """Return pydantic's field for a key. `text` is what the manual and `mpimcom init` show."""
    ROLES[name] = Role(part, traits)
    return Field(default, alias=name, description=text, **limits)


def keys_with(trait: Trait) -> list[str]:
    return [name for name, role in ROLES.items() if trait in role.traits]


def keys_of(parts: Part) -> list[str]:
    return [name for name, role in ROLES.items() if role.part and role.part & parts]
