"""The detector and filter that one of the mission's ASDF files states, from its text alone, which is quick."""

import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from mpimcom.errors import reading
from mpimcom.files import anchored, file_stamp, open_input
from mpimcom.retry import retrying

_CHUNK_BYTES, _MOST_BYTES = 1 << 16, 16 << 20
_VALUE = rb"[ {]%b:\s+(?:[!&]\S+\s+)*['\"]?(\w+)"


class Identity(NamedTuple):
    """What a file does not state, or states in two ways, is empty."""

    detector: str  # such as WFI03
    filter: str  # such as F158
    reference_type: str  # of a reference file
    software: str

    @property
    def sca(self) -> int:
        return int(self.detector[3:]) if re.fullmatch(r"WFI\d\d", self.detector) else 0


def _tree_text(path: Path) -> bytes:
    with reading(path), open_input(path) as stream:
        text = stream.read(_CHUNK_BYTES)
        if not text.startswith(b"#ASDF"):
            return b""
        while b"\n...\n" not in text and len(text) < _MOST_BYTES and (more := stream.read(len(text))):
            text += more
    return text.partition(b"\n...\n")[0]


@lru_cache(maxsize=4096)
def _identity(path: Path, stamp: tuple[int, ...]) -> Identity:
    text = retrying(lambda: _tree_text(path))

    def stated(key: bytes) -> str:
        values = {value.decode().upper() for value in re.findall(_VALUE % key, text)}
        return values.pop() if len(values) == 1 else ""

    return Identity(*map(stated, (b"detector", b"optical_element", b"reftype", b"calibration_software_name")))


def stated_identity(path: Path) -> Identity:
    return _identity(anchored(path), tuple(file_stamp(path)))
