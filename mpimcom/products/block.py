"""Reading a block, whether mpimcom or PyIMCOM wrote it."""

import json
import os
import re
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Array
from mpimcom.config.model import Config
from mpimcom.config.validation import make_config
from mpimcom.config.values import suggestion
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window
from mpimcom.inputs.fits_images import open_hdu, read_rows
from mpimcom.products.maps import MAPS, map_kind
from mpimcom.products.writer import BLOCK_FORMAT

# A stored config is only read, so its paths need not make sense on this machine.
_PATH_KEYS = ("OBSFILE", "INDATA", "INPSF", "INPSFDRAW", "PMASK", "OUT", "TEMPFILE", "INLAYERCACHE")


def _without_variables(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_variables(part) for part in value]
    return re.sub(r"\$(?=[\w{])", "", value) if isinstance(value, str) else value


class Block:
    """A coadded block. It holds no open file and no pixels: each call reads what it returns."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with reading(self.path), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with open(self.path, "rb") as stream, fits.open(stream) as hdus:
                self._names = [hdu.name for hdu in hdus]
                self.header, self.shape = hdus[0].header.copy(), tuple(hdus[0].shape)
                if "CONFIG" not in self._names or len(self.shape) != 4:
                    raise InputError(f"{self.path}: is truncated, or is not an IMCOM block")
                self._labels = hdus["CONFIG"].header.copy()
                self.settings = json.loads("".join(hdus["CONFIG"].data["text"]))
            if self.header.get("MPIMFMT", 0) > BLOCK_FORMAT:
                raise InputError(f"{self.path}: written by a newer mpimcom")

    @cached_property
    def config(self) -> Config:
        settings = {k: _without_variables(v) if k in _PATH_KEYS else v for k, v in self.settings.items()}
        try:
            config = make_config(settings, f"{self.path}: CONFIG", lenient=True)
        except ConfigError as error:
            raise InputError(str(error)) from None
        if self.shape != (config.target_count, len(config.layers), *BlockGeometry(config, 0).pixels.shape):
            raise InputError(f"{self.path}: its image has shape {self.shape}, which its CONFIG does not describe")
        return config

    @cached_property
    def geometry(self) -> BlockGeometry:
        """The block's place comes from its WCS, because files get renamed and older ones lack BLOCKX."""
        first, count = BlockGeometry(self.config, 0), self.config.blocks_per_side
        side = first.unpadded.shape[0] * first.stamp_side
        with reading(self.path):
            bx = round((first.projection.x0 + 1 - self.header["CRPIX1"]) / side)
            by = round((first.projection.y0 + 1 - self.header["CRPIX2"]) / side)
        if not (0 <= bx < count and 0 <= by < count):
            raise InputError(f"{self.path}: its WCS is outside the mosaic that its CONFIG describes")
        return BlockGeometry(self.config, bx * count + by)

    @property
    def layer_names(self) -> tuple[str, ...]:
        return self.config.layers

    @property
    def map_names(self) -> tuple[str, ...]:
        return tuple(kind.hdu for kind in MAPS.values() if kind.hdu in self._names)

    @cached_property
    def wcs(self) -> Any:
        """The celestial WCS, from astropy."""
        from astropy.wcs import WCS

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return WCS(self.header, naxis=2)

    def _read(self, name: str | int, window: Window | None, target: int, *plane: int) -> Array:
        if not 0 <= target < self.shape[0]:
            raise InputError(f"{self.path}: has no target PSF {target}; they run from 0 to {self.shape[0] - 1}")
        with open_hdu(self.path, name) as hdu:
            return read_rows(hdu, window or Window.square(self.shape[-1]), target, *plane)

    def layer_index(self, name: str) -> int:
        names = [layer.lower() for layer in self.layer_names]
        if (wanted := name.lower().replace(" ", "")) not in names:
            known = "; ".join(self.layer_names)
            raise InputError(f"{self.path}: has no layer {name!r}, only {known}{suggestion(name, self.layer_names)}")
        return names.index(wanted)

    def layer(self, name: str = "SCI", target: int = 0, window: Window | None = None) -> Array:
        """Return a layer as float32 (y, x), with its padding. A source of unit flux sums to (0.11″ / pixel size)²."""
        return self._read(0, window, target, self.layer_index(name)).astype(np.float32)

    def map(self, name: str, target: int = 0, window: Window | None = None) -> Array:
        """Return a map, named by HDU or letter, as physical values: FIDELITY gives U/C and SIGMA gives Σ."""
        kind = map_kind(name)
        if kind is None or kind.hdu not in self._names:
            raise InputError(f"{self.path}: has no map {name!r}, only {', '.join(self.map_names) or 'layers'}")
        return kind.decode(self._read(kind.hdu, window, target))

    @property
    def exposures(self) -> list[dict[str, Any]]:
        """The rows of INDATA."""
        with open_hdu(self.path, "INDATA") as hdu:
            columns = {name.lower(): hdu.data[name].tolist() for name in hdu.columns.names}
        return [dict(zip(columns, row)) for row in zip(*columns.values())]

    @property
    def weights(self) -> Array:
        """INWEIGHT: (target, exposure, stamp y, stamp x)."""
        with open_hdu(self.path, "INWEIGHT") as hdu:
            return np.array(hdu.data, np.float32) if hdu.size else np.zeros(hdu.shape, np.float32)

    @cached_property
    def is_shared(self) -> bool:
        """Whether padding that the block did not compute has been filled in from its neighbours."""
        if "SHARED" in self.header or "MPIMFMT" in self.header:
            return bool(self.header.get("SHARED"))
        weights = self.weights  # PyIMCOM leaves no mark, but the weights show it
        weights[self.geometry.computed.within(self.geometry.stamps)] = 0
        return bool(weights.any())

    def verify(self, checksums: bool = True) -> None:
        """Raise InputError if an HDU is missing, cut short or fails its checksum."""
        expected = ["INDATA", "INWEIGHT", "INWTFLAT", *(MAPS[letter].hdu for letter in self.config.maps)]
        if missing := [name for name in expected if name not in self._names]:
            raise InputError(f"{self.path}: is truncated; it lacks {', '.join(missing)}")
        for k, name in enumerate(self._names):
            with open_hdu(self.path, k) as hdu:
                if checksums and (hdu.verify_datasum() == 0 or hdu.verify_checksum() == 0):
                    raise InputError(f"{self.path}: is damaged; HDU {name} fails its checksum")
