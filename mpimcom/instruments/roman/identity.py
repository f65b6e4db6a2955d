"""What one of the mission's ASDF files says that it is, from its text alone, which is quick."""

import re
from functools import lru_cache
from typing import Any, NamedTuple

from mpimcom.errors import reading
from mpimcom.exposures.asdf_files import open_unbuffered, require_asdf
from mpimcom.files import Location, file_stamp
from mpimcom.retry import retrying


class Identity(NamedTuple):
    """Each is in upper case, and is empty if the file does not state it."""

    detector: str = ""  # such as WFI03
    filter: str = ""  # such as F158
    reference_type: str = ""  # of a reference file
    software: str = ""

    @property
    def sca(self) -> int:
        return int(self.detector[3:]) if re.fullmatch(r"WFI\d\d", self.detector) else 0


def _plain_tree(path: Location) -> Any:
    from asdf.util import load_yaml

    with reading(path), open_unbuffered(path) as stream:
        is_asdf = stream.read(5) == b"#ASDF"
        stream.seek(0)
        return load_yaml(stream) if is_asdf else {}


@lru_cache(maxsize=4096)
def _identity(path: Location, stamp: tuple[int, ...]) -> Identity:
    tree = retrying(lambda: _plain_tree(path))

    def stated(dotted: str) -> str:
        node = tree
        for name in ("roman", "meta", *dotted.split(".")):
            node = node.get(name) if isinstance(node, dict) else None
        return node.upper() if isinstance(node, str) else ""

    names = "instrument.detector", "instrument.optical_element", "reftype", "calibration_software_name"
    return Identity(*map(stated, names))


def stated_identity(path: Location) -> Identity:
    require_asdf()
    return _identity(path.absolute(), tuple(file_stamp(path)))
