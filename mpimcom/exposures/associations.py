"""The mission's association files, which list the exposures of a product and may name its skycell."""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import json5

from mpimcom.errors import InputError, one_line
from mpimcom.exposures.exposure import matching_files
from mpimcom.files import anchored, is_input_file, read_text
from mpimcom.remote import remote_of

log = logging.getLogger(__name__)

_OTHER_TYPES = ("background", "sourcecat", "segmap", "catalog", "psf", "imprint", "target_acquisition", "direct_image")
MAX_ASSOCIATION_BYTES = 32 << 20
_LOOSE_BYTES = 128 << 10  # beyond which the parser of hand-edited JSON is too slow


@dataclass(frozen=True)
class Association:
    product: str
    members: list[Path]  # the science exposures
    skycell: dict[str, Any] | None  # its skycell_wcs_info
    skycell_name: str


def _parsed(path: Path) -> Any:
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


def _members(path: Path, product: Any) -> list[Path]:
    members = product.get("members") if isinstance(product, dict) else None
    if not isinstance(members, list):
        raise InputError(f"{path}: its product has no list of `members`")
    names = []
    for number, member in enumerate(members, 1):
        if not (isinstance(member, dict) and all(isinstance(member.get(key), str) for key in ("expname", "exptype"))):
            raise InputError(f"{path}: member {number} needs an `expname` and an `exptype`")
        kind = member["exptype"].strip().lower()
        if kind == "science":
            names.append(member["expname"].strip().replace("\\", "/"))
        elif kind not in _OTHER_TYPES:
            log.warning("%s: %s is left out, because its exptype %r is unknown", path, member["expname"], kind)
    if not names:
        raise InputError(f"{path}: has no member whose exptype is science")
    return list(dict.fromkeys(Path(name) if remote_of(name) else path.parent / name for name in names))


def read_association(path: Path) -> Association:
    content = _parsed(path)
    products = content.get("products") if isinstance(content, dict) else None
    if not isinstance(products, list) or not products:
        raise InputError(f"{path}: is not an association; it has no `products`")
    if len(products) > 1:
        raise InputError(f"{path}: has {len(products)} products, and a run makes one; give each a file of its own")
    members, cell = _members(path, products[0]), content.get("skycell_wcs_info")
    if isinstance(cell, str) and cell.lstrip().startswith("{"):  # older associations hold it as text
        try:
            cell = json.loads(cell)
        except (ValueError, RecursionError):
            raise InputError(f"{path}: its skycell_wcs_info is text that is not valid JSON") from None
    cell = cell if isinstance(cell, dict) and cell else None
    name = str((cell or {}).get("name") or content.get("target") or "")
    return Association(str(products[0].get("name") or ""), members, cell, "" if name.lower() == "none" else name)


def association_text(product: str, members: Sequence[Path]) -> str:
    listed = [{"expname": str(anchored(path)), "exptype": "science"} for path in members]
    return json.dumps({"asn_type": "image", "products": [{"name": product, "members": listed}]}, indent=1)


def require_members(path: Path, members: Sequence[Path]) -> None:
    if missing := [str(member) for member in members if not is_input_file(member)]:
        more = f", and {len(missing) - 20} more" if len(missing) > 20 else ""
        raise InputError(f"{path}: {len(missing)} member(s) are missing: {', '.join(missing[:20])}{more}")


def listed_files(source: Path, pattern: str) -> list[Path]:
    """Return an association's members, or the files of a folder whose names fit a pattern."""
    if not is_input_file(source):
        return [path for _, path in matching_files(source, pattern)]
    require_members(source, members := read_association(source).members)
    return members
