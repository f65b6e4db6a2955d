"""Making a compressed block, which PyIMCOM reads too."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpimcom.layers.registry import split_name
from mpimcom.products.block import Block
from mpimcom.products.compressed.coded_layers import COMPRESSION_FORMAT, CodedLayer, contents_hdu, encode_layer
from mpimcom.products.compressed.codes import Code, production_code
from mpimcom.products.writer import write_fits

_MOST_OUTSIDE = 0.25  # of a layer's pixels: listing more would take more room than keeping the layer exact


def production_codes(block: Block) -> dict[int, Code]:
    codes = {layer: production_code(split_name(name)[0]) for layer, name in enumerate(block.layer_names) if layer}
    return {layer: code for layer, code in codes.items() if code}


def with_codes(hdus: list[Any], codes: Mapping[int, Code]) -> tuple[list[Any], dict[int, CodedLayer]]:
    """Return the HDUs of the compressed block, and the layers that were coded. The plain block's are used up."""
    images, coded = hdus[0].data[0], {}
    for layer, code in codes.items():
        if code.outside(images[layer]).mean() <= _MOST_OUTSIDE:
            coded[layer] = encode_layer(images[layer], layer, code)
            images[layer] = 0
    hdus[0].header.update(CPRSTYPE="", MPIMCPR=(COMPRESSION_FORMAT, "version of the mpimcom compressed format"))
    contents = contents_hdu({layer: each.code for layer, each in coded.items()})
    return [*hdus, contents, *(hdu for each in coded.values() for hdu in each.hdus)], coded


def compress_block(block: Block, path: Path) -> dict[str, float]:
    """Return the greatest error that was added to each coded layer."""
    hdus = list(block.plain_hdus().values())
    hdus[0].header["OWNSUM"] = block.content_id, "DATASUM of the layers as they were coadded"
    hdus, coded = with_codes(hdus, production_codes(block))
    write_fits(path, hdus)
    return {block.layer_names[layer]: each.error for layer, each in coded.items()}
