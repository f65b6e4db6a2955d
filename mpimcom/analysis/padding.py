"""Filling a block's padding from its neighbours, for PADSIDES auto.

A pixel's final value is the sum of the faded values of the blocks that computed it. A neighbour that has been
through this already holds that sum, and is copied. So blocks can be replaced one at a time, in any order and by
any rank, and an interrupted pass can simply be run again.
"""

from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.analysis.mosaic import Mosaic
from mpimcom.arrays import Array
from mpimcom.errors import reading
from mpimcom.files import remove_leftovers
from mpimcom.geometry.window import Window
from mpimcom.products.maps import map_kind
from mpimcom.products.writer import exposure_hdus, write_fits


def needs_sharing(mosaic: Mosaic, number: int) -> bool:
    block = mosaic.block(number)
    return block.config.pad_sides == "auto" and block.geometry.computed != block.geometry.stamps and not block.is_shared


def neighbours(mosaic: Mosaic, number: int) -> list[int]:
    """The blocks that have computed some of a block's pixels, with itself."""
    frame = mosaic.first.pixels.shifted(*mosaic.origin(number))
    return [other for other in mosaic.touching(frame) if mosaic.own_pixels(other).grown(mosaic.config.fade) & frame]


def _summed(mosaic: Mosaic, number: int, name: str, target: int) -> tuple[Array, Array]:
    """Return a layer or map over the whole padded block, and where the block's own value was final."""
    frame = mosaic.first.pixels.shifted(*mosaic.origin(number))
    total, final, copies = np.zeros(frame.shape), np.zeros(frame.shape, bool), []
    for other in neighbours(mosaic, number):
        place, values, weight = mosaic.weighted(other, name, frame, target)
        if mosaic.block(other).is_shared:
            copies.append((place, values))
        else:
            total[place.within(frame)] += values
        final = weight == 1 if other == number else final
    for place, values in copies:
        total[place.within(frame)] = values
    return total, final


def _weights(mosaic: Mosaic, number: int) -> tuple[list[dict[str, Any]], Array]:
    """Return INDATA's rows and INWEIGHT, with the exposures that only a neighbour saw."""
    own = mosaic.block(number)
    stamps = own.geometry.stamps
    rows = {(row["obsid"], row["sca"]): row for row in own.exposures}
    planes = {key: np.zeros((own.shape[0], *stamps.shape), np.float32) for key in rows}
    for other in map(mosaic.block, neighbours(mosaic, number)):
        dy, dx = np.subtract(other.geometry.mosaic_offset, own.geometry.mosaic_offset).tolist()
        place: Window = other.geometry.computed.shifted(dy, dx) & stamps
        for row, weights in zip(other.exposures, other.weights.swapaxes(0, 1)):
            key, part = (row["obsid"], row["sca"]), weights[place.shifted(-dy, -dx).within(stamps)]
            if place and part.any():
                rows.setdefault(key, row | {"digest": ""})
                planes.setdefault(key, np.zeros_like(weights))[place.within(stamps)] = part
    cube = np.array([planes[key] for key in sorted(rows)], np.float32).reshape(-1, own.shape[0], *stamps.shape)
    return [rows[key] for key in sorted(rows)], np.ascontiguousarray(cube.swapaxes(0, 1))


def share_padding(mosaic: Mosaic, number: int) -> None:
    block = mosaic.block(number)
    with reading(block.path), open(block.path, "rb") as stream, fits.open(stream, memmap=False) as opened:
        hdus = {hdu.name: type(hdu)(hdu.data, hdu.header.copy()) for hdu in opened}
    for target in range(block.shape[0]):
        for layer, name in enumerate(block.layer_names):
            hdus["PRIMARY"].data[target, layer] = _summed(mosaic, number, name, target)[0]
        for name in block.map_names:
            (values, final), kind = _summed(mosaic, number, name, target), map_kind(name)
            assert kind
            hdus[name].data[target][~final] = kind.encode(values[~final])
    hdus |= {hdu.name: hdu for hdu in exposure_hdus(*_weights(mosaic, number), block.config.kernel == "Sky")}
    hdus["PRIMARY"].header["SHARED"] = (True, "padding filled in from the neighbours")
    remove_leftovers(block.path)
    write_fits(block.path, list(hdus.values()))
