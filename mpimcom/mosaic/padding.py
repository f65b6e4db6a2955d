"""Filling a block's padding from its neighbours, for PADSIDES auto.

A pixel's final value is the sum of the faded values of the blocks that computed it. Each block keeps its own part of
that sum, so blocks can be replaced in any order and by any rank, and again whenever a neighbour has been redone.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float32
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.products.block import Block
from mpimcom.products.compressed.compression import with_codes
from mpimcom.products.edges import cut_edges
from mpimcom.products.maps import FLAGS, kind_for, map_kind
from mpimcom.products.provenance import InputFile, inputs_hdu
from mpimcom.products.record import ExposureRecord
from mpimcom.products.writer import NO_DATA_CARD, exposure_hdus, no_data_hdu, save_hdus
from mpimcom.run.life import Claim, Move


def needs_sharing(mosaic: Mosaic, number: int) -> bool:
    block = mosaic.block(number)
    if block.config.pad_sides != "auto" or block.geometry.computed == block.geometry.stamps:
        return False
    return not (block.is_shared and mosaic.padding_is_current(number))


def _weights(mosaic: Mosaic, number: int) -> tuple[list[ExposureRecord], Float32]:
    """Return INDATA's rows and INWEIGHT, with the exposures that only a neighbour saw."""
    own = mosaic.block(number)
    stamps = own.geometry.stamps
    rows = {row.key: row for row in own.records if row.digest or "MPIMFMT" not in own.header}
    planes = {key: np.zeros((own.shape[0], *stamps.shape), np.float32) for key in rows}
    for other in map(mosaic.block, mosaic.neighbours(number)):
        dy, dx = np.subtract(other.geometry.mosaic_offset, own.geometry.mosaic_offset).tolist()
        place = other.geometry.computed.shifted(dy, dx) & stamps
        for row, weights in zip(other.records, other.weights.swapaxes(0, 1)):
            part = weights[place.shifted(-dy, -dx).within(stamps)]
            if place and part.any():
                rows.setdefault(row.key, replace(row, digest=""))
                planes.setdefault(row.key, np.zeros_like(weights))[place.within(stamps)] = part
    cube = np.array([planes[key] for key in sorted(rows)], np.float32).reshape(-1, own.shape[0], *stamps.shape)
    return [rows[key] for key in sorted(rows)], np.ascontiguousarray(cube.swapaxes(0, 1))


def _own_edges(block: Block) -> Any:
    names, geometry = (*block.layer_names, *block.map_names), block.geometry
    edges = [
        [cut_edges(geometry, block.own_values(name, target, geometry.pixels)) for name in names]
        for target in range(block.shape[0])
    ]
    return fits.ImageHDU(np.array(edges, np.float32), name="OWNEDGE")


def _padded_hdus(mosaic: Mosaic, number: int) -> list[Any]:
    block, frame = mosaic.block(number), mosaic.frame(number)
    sources = mosaic.neighbourhood_id(number)  # first, so that a neighbour redone from here on shows as a change
    hdus = block.plain_hdus()
    for target in range(block.shape[0]):
        for layer, name in enumerate(block.layer_names):
            hdus["PRIMARY"].data[target, layer] = mosaic.stitched(name, frame, target)
    for kind in filter(None, map(map_kind, block.map_names)):
        stitch = mosaic.read if kind is FLAGS else mosaic.stitched
        values = np.array([stitch(kind.hdu, frame, target) for target in range(block.shape[0])])
        hdus[kind.hdu].data[:] = (stored := kind_for(kind, values)).encode(values)
        if kind.letter == "N":
            hdus[kind.hdu].header["UNIT"] = stored.unit, stored.comment
    hdus.pop("NODATA", None)
    hdus["PRIMARY"].header.remove("NODATA", ignore_missing=True)
    if block.header.get("MPIMFMT", 0) >= 2 and (no_data := mosaic.no_data(frame)).any():
        hdus["NODATA"], hdus["PRIMARY"].header["NODATA"] = no_data_hdu(no_data), NO_DATA_CARD
    hdus |= {hdu.name: hdu for hdu in exposure_hdus(*_weights(mosaic, number), block.config.kernel.is_tiled)}
    if not block.is_shared and block.config.fade:
        hdus["OWNEDGE"] = _own_edges(block)
    hdus["PRIMARY"].header.update(
        SHARED=(True, "padding filled in from the neighbours"),
        SHAREDOF=(sources, "digest of their checksums"),
        OWNSUM=(block.content_id, "DATASUM before the padding was filled in"),
        OWNEDGE=(block.knows_own_values, "the values from before that can be restored"),
    )
    if files := [InputFile(**row) for other in mosaic.neighbours(number) for row in mosaic.block(other).inputs]:
        hdus["INPUTS"] = inputs_hdu(files)
    return with_codes(list(hdus.values()), block.codes)[0] if block.codes else list(hdus.values())


def share_padding(mosaic: Mosaic, number: int) -> bool:
    """Return False, and leave the block alone, if a job has it or is to replace it."""
    path, claim = mosaic.paths[number], mosaic.ledger.claim(number, Move.PAD)
    assert isinstance(path, Path)
    if not isinstance(claim, Claim):
        return False
    with claim:
        claim.pad(path, partial(save_hdus, _padded_hdus(mosaic, number), packed=path.suffix == ".gz"))
    return True
