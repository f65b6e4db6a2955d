"""Association files, as the pipelines of Roman and Webb write them. They list the exposures of a product."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import json5

from mpimcom.errors import InputError, one_line
from mpimcom.files import Location, read_text
from mpimcom.logs import get_logger
from mpimcom.remote import Remote
from mpimcom.spelling import listed

log = get_logger(__name__)

_OTHER_TYPES = ("background", "sourcecat", "segmap", "catalog", "psf", "imprint", "target_acquisition", "direct_image")
MAX_ASSOCIATION_BYTES = 32 << 20
_LOOSE_BYTES = 128 << 10  # beyond which the parser of hand-edited JSON is too slow


@dataclass(frozen=True)
class Association:
    """A list of exposures' files, with the name of their product and perhaps its skycell."""

    path: Location
    members: Sequence[Any]  # the science exposures: files, addresses, or FITS in memory
    product: str = ""
    skycell: dict[str, Any] | None = None  # its skycell_wcs_info
    skycell_name: str = ""

    def __str__(self) -> str:
        return str(self.path)

    def require_members(self) -> None:
        files = (member for member in self.members if isinstance(member, Path | Remote))
        if missing := [file for file in files if not (file.stamp() if isinstance(file, Remote) else file.is_file())]:
            raise InputError(f"{self.path}: {len(missing)} member(s) are missing: {listed(missing, 20, ', ')}")


def _parsed(path: Location) -> Any:
    text = read_text(path, MAX_ASSOCIATION_BYTES)
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            if len(text) > _LOOSE_BYTES:
                raise
            return json5.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not valid JSON: {one_line(error).replace('<string>:', 'line ')}") from None


def _members(path: Location, product: Any) -> list[Location]:
    members = product.get("members") if isinstance(product, dict) else None
    if not isinstance(members, list):
        raise InputError(f"{path}: its product has no list of `members`")
    files = []
    for number, member in enumerate(members, 1):
        if not (isinstance(member, dict) and all(isinstance(member.get(key), str) for key in ("expname", "exptype"))):
            raise InputError(f"{path}: member {number} needs an `expname` and an `exptype`")
        name = member["expname"].strip()
        file = Remote.parse(name) or path.parent / name.replace("\\", "/")
        kind = member["exptype"].strip().lower()
        if kind == "science":
            files.append(file)
        elif kind not in _OTHER_TYPES:
            log.warning("%s: %s is left out, because its exptype %r is unknown", path, file.name, kind)
    if not files:
        raise InputError(f"{path}: has no member whose exptype is science")
    return list(dict.fromkeys(files))


def read_association(path: Location) -> Association:
    content = _parsed(path)
    products = content.get("products") if isinstance(content, dict) else None
    if not isinstance(products, list) or not products:
        raise InputError(f"{path}: is not an association; it has no `products`")
    if len(products) > 1:
        raise InputError(f"{path}: has {len(products)} products, and a run makes one; give each a file of its own")
    members = _members(path, products[0])
    cell = content.get("skycell_wcs_info")
    if isinstance(cell, str) and cell.lstrip().startswith("{"):  # older associations hold it as text
        try:
            cell = json.loads(cell)
        except (ValueError, RecursionError):
            raise InputError(f"{path}: its skycell_wcs_info is text that is not valid JSON") from None
    cell = cell if isinstance(cell, dict) and cell else None
    name = str((cell or {}).get("name") or content.get("target") or "")
    product = str(products[0].get("name") or "")
    return Association(path, members, product, cell, "" if name.lower() == "none" else name)


def association_text(product: str, members: Sequence[Location]) -> str:
    """Return an association's JSON. Its addresses have no password or query."""
    entries = [{"expname": str(path.absolute()), "exptype": "science"} for path in members]
    return json.dumps({"asn_type": "image", "products": [{"name": product, "members": entries}]}, indent=1)
