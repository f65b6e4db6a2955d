"""The HDUs that hold a compressed block's coded layers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float32
from mpimcom.errors import InputError
from mpimcom.products.compressed.codes import Code
from mpimcom.products.fits_file import FitsFile

COMPRESSION_FORMAT = 1
OWN_HDUS = ("CPRESS", "HSHX", "HSHV")
OWN_CARDS = ("CPRSTYPE", "MPIMCPR")


def _names(layer: int) -> tuple[str, str]:
    return f"HSHX{layer:04X}", f"HSHV{layer:04X}"


@dataclass(frozen=True)
class CodedLayer:
    code: Code
    hdus: tuple[Any, Any]
    error: float  # the greatest that the code adds
    exact_pixels: int


def encode_layer(image: Float32, layer: int, code: Code) -> CodedLayer:
    levels, outside = code.quantised(image), code.outside(image)
    error = float(np.abs(code.values(levels) - image).max(where=~outside, initial=0))
    y, x = np.nonzero(outside)
    columns = [fits.Column(*each[:2], array=each[2]) for each in (("y", "J", y), ("x", "J", x))]
    columns.append(fits.Column("value", "E", array=image[y, x]))
    coded = fits.ImageHDU(code.arranged(levels), name=_names(layer)[0])
    coded.header.update(code.cards(), MAXERR=(error, "greatest error that the code added"))
    return CodedLayer(code, (coded, fits.BinTableHDU.from_columns(columns, name=_names(layer)[1])), error, len(y))


def contents_hdu(codes: Mapping[int, Code]) -> Any:
    rows = [f"{layer:04X}:{key:8}:{value}" for layer, code in codes.items() for key, value in code.cards().items()]
    return fits.TableHDU.from_columns([fits.Column("text", "A512", array=rows, ascii=True)], name="CPRESS")


def code_of(file: FitsFile, layer: int) -> Code | None:
    name = _names(layer)[0]
    if name not in file.parts:
        return None
    try:
        return Code.from_cards(file.part(name).header)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file.location}: HDU {name} is damaged: {error}") from None


@lru_cache(maxsize=2)  # a window is often asked for in pieces
def decode_layer(file: FitsFile, layer: int) -> Float32:
    code, shape, (coded, listed) = code_of(file, layer), file.part("PRIMARY").shape[-2:], _names(layer)
    assert code
    stored, exact = file.image(coded), file.hdu(listed).data
    try:
        image = code.values(code.levels(stored, shape))
        if exact is not None and len(exact):
            image.ravel()[np.ravel_multi_index((exact["y"], exact["x"]), shape)] = exact["value"]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{file.location}: is damaged; layer {layer} cannot be decoded: {error}") from None
    return image


def require_not_lost(file: FitsFile, layer: int) -> None:
    """A layer that has no code is zero in the first HDU only if it really is, or if the file has lost its end."""
    if "CPRSTYPE" not in file.part("PRIMARY").header or not layer:
        return
    rows = file.hdu("CPRESS").data["text"] if "CPRESS" in file.parts else None
    may_be_coded = rows is None or any(row.startswith(f"{layer:04X}:") for row in rows)
    if may_be_coded and not file.image("PRIMARY", (0, layer)).any():
        raise InputError(f"{file.location}: is truncated; it lacks {_names(layer)[0]}")
