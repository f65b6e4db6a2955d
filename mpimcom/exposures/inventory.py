"""What a format finds in a folder or an association."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from mpimcom.logs import get_logger

log = get_logger(__name__)

_MOST_NAMED = 20


class _InFile(Protocol):
    path: Any
    band: str


E = TypeVar("E", bound=_InFile)


class Reason(NamedTuple):
    """Why a file is left out, as words that follow its name."""

    text: str
    is_loss: bool = True  # whether the user may have meant it to be used, unlike a catalogue or another band's image


@dataclass
class Inventory(Generic[E]):
    """Some exposures, and why the format's other files are not among them."""

    exposures: list[E] = field(default_factory=list)
    left_out: dict[Any, Reason] = field(default_factory=dict)

    def in_band(self, band: str) -> Inventory[E]:
        others = {each.path: Reason(f"is in the band {each.band}", False) for each in self.exposures}
        chosen = [each for each in self.exposures if each.band == band]
        for each in chosen:
            others.pop(each.path, None)
        return Inventory(chosen, self.left_out | others)


def losses(left_out: Mapping[Any, Reason]) -> list[str]:
    """Return a message for each file that the user may have meant to be used."""
    return [f"{path}: {reason.text}" for path, reason in left_out.items() if reason.is_loss]


def warn_of_losses(left_out: Mapping[Any, Reason]) -> None:
    messages = losses(left_out)
    for message in messages[:_MOST_NAMED]:
        log.warning("%s; it is left out", message)
    if len(messages) > _MOST_NAMED:
        log.warning("%d more files are left out; `mpimcom check --files` lists them", len(messages) - _MOST_NAMED)


def without_path(message: object, path: object) -> str:
    """Return an error's message without the file's name that it starts with."""
    return str(message).removeprefix(f"{path}: ")
