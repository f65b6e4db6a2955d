"""Reading a block, whether mpimcom or PyIMCOM wrote it."""

import json
import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, TypeVar

import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float32, Mask, Stored
from mpimcom.config.comparison import config_changes
from mpimcom.config.model import Config
from mpimcom.config.validation import stored_config
from mpimcom.errors import ConfigError, InputError, reading
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.window import Window
from mpimcom.products.compressed import coded_layers
from mpimcom.products.compressed.codes import Code
from mpimcom.products.edges import restore_edges
from mpimcom.products.fits_file import FitsFile
from mpimcom.products.label import BLOCK_FORMAT
from mpimcom.products.locations import Location, Source, location_of, stamp_of
from mpimcom.products.maps import ALL_MAPS, MAPS, blanked, kind_as_stored, map_kind
from mpimcom.products.measurements import BlockMeasurements
from mpimcom.products.record import ExposureRecord
from mpimcom.records import as_record
from mpimcom.retry import retrying
from mpimcom.spelling import suggestion

T = TypeVar("T")


class Block:
    """One block of a mosaic, as `open_block` and `coadd_block` return it.

    It holds no open file and no pixels. Each call reads what it returns, and verifies its checksum.

    Attributes
    ----------
    config : Config
        The settings that it was made with.
    layer_names, map_names : tuple of str
        The layers and the maps that it has.
    """

    def __init__(self, path: Source) -> None:
        self.path: Any = location_of(path)  # a Path, unless the block is remote
        retrying(self._read_headers)

    def _read_headers(self) -> None:
        self._file = file = FitsFile(self.path)
        if "CONFIG" not in file.parts or len(file.parts["PRIMARY"].shape) != 4:
            raise InputError(f"{self.path}: is truncated, or is not an IMCOM block")
        with reading(self.path), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.header, self.shape = file.parts["PRIMARY"].header.copy(), file.parts["PRIMARY"].shape
            versions = {"MPIMFMT": BLOCK_FORMAT, "MPIMCPR": coded_layers.COMPRESSION_FORMAT}
            if any(self.header.get(card, 0) > newest for card, newest in versions.items()):
                raise InputError(f"{self.path}: written by a newer mpimcom")
            file.part("PRIMARY")
            self.settings = json.loads("".join(file.hdu("CONFIG").data["text"]))

    def _follow_replacement(self) -> None:
        """The file may have had its padding shared since it was opened. It must not have become another block."""
        if not self._file.is_current:
            now = Block(self.path)
            if config_changes(self.config, now.config) or self._stated_sum not in (None, now._stated_sum):
                raise InputError(f"{self.path}: was replaced by another block while in use; open it again")
            self.__dict__ = now.__dict__

    def _verified(self, read: Callable[[FitsFile], T]) -> T:
        """Read again if the file is replaced meanwhile."""

        def attempt() -> T:
            while True:
                self._follow_replacement()
                try:
                    result = read(self._file)
                except InputError:
                    if self._file.is_current:
                        raise
                else:
                    if self._file.is_current:
                        return result

        return retrying(attempt)

    @cached_property
    def config(self) -> Config:
        config = stored_config(self.settings, f"{self.path}: CONFIG")
        if self.shape != (config.target_count, len(config.layers), *config.geometry(0).pixels.shape):
            raise InputError(f"{self.path}: its image has shape {self.shape}, which its CONFIG does not describe")
        return config

    @cached_property
    def geometry(self) -> BlockGeometry:
        """The block's place comes from its WCS, because files get renamed and older ones lack BLOCKX."""
        first, count = self.config.geometry(0), self.config.blocks_per_side
        side = first.unpadded.shape[0] * first.stamp_side
        with reading(self.path):
            bx = round((first.projection.x0 + 1 - self.header["CRPIX1"]) / side)
            by = round((first.projection.y0 + 1 - self.header["CRPIX2"]) / side)
        if not (0 <= bx < count and 0 <= by < count):
            raise InputError(f"{self.path}: its WCS is outside the mosaic that its CONFIG describes")
        return self.config.geometry(bx * count + by)

    @property
    def layer_names(self) -> tuple[str, ...]:
        return self.config.layers

    @property
    def map_names(self) -> tuple[str, ...]:
        return tuple(kind.hdu for kind in ALL_MAPS.values() if kind.hdu in self._file.parts)

    @cached_property
    def wcs(self) -> Any:
        """The block's celestial WCS, as an astropy `WCS`."""
        from astropy.wcs import WCS

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return WCS(self.header, naxis=2)

    def require_target(self, target: int) -> None:
        if not 0 <= target < self.shape[0]:
            raise InputError(f"{self.path}: has no target PSF {target}; they run from 0 to {self.shape[0] - 1}")

    def _read(self, name: str, window: Window | None, target: int) -> Stored:
        self.require_target(target)
        return self._verified(lambda file: file.image(name, (target,), window))

    def _read_layer(self, layer: int, window: Window | None, target: int) -> Float32:
        def read(file: FitsFile) -> Float32:
            if target == 0 and coded_layers.code_of(file, layer):
                return coded_layers.decode_layer(file, layer)[window.slices if window is not None else ...].copy()
            image = file.image("PRIMARY", (target, layer), window).astype(np.float32, copy=False)
            if target == 0 and not image.any():
                coded_layers.require_not_lost(file, layer)
            return image

        self.require_target(target)
        return self._verified(read)

    @property
    def codes(self) -> dict[int, Code]:
        """Of the layers that are compressed, by number."""
        found = {layer: coded_layers.code_of(self._file, layer) for layer in range(self.shape[1])}
        return {layer: code for layer, code in found.items() if code}

    def plain_hdus(self) -> dict[str, Any]:
        """The whole block for astropy, verified, and with any compression undone."""
        self.verify()
        images, header = np.empty(self.shape, ">f4"), self.header.copy()
        for target, layer in np.ndindex(*self.shape[:2]):
            images[target, layer] = self._read_layer(layer, None, target)
        for card in coded_layers.OWN_CARDS:
            header.remove(card, ignore_missing=True)
        names = [name for name in self._file.parts if not name.startswith(("PRIMARY", *coded_layers.OWN_HDUS))]
        others = self._verified(lambda file: {name: file.hdu(name) for name in names})
        return {"PRIMARY": fits.PrimaryHDU(images, header), **others}

    def layer_index(self, name: str) -> int:
        names = [layer.lower() for layer in self.layer_names]
        if (wanted := name.lower().replace(" ", "")) not in names:
            known = "; ".join(self.layer_names)
            raise InputError(f"{self.path}: has no layer {name!r}, only {known}{suggestion(name, self.layer_names)}")
        return names.index(wanted)

    def stored(self, name: str, target: int = 0, window: Window | None = None) -> Stored:
        """Return a layer or map as the file has it, with whatever the kernel made of sky that has no data."""
        if (kind := map_kind(name)) is None:
            return self._read_layer(self.layer_index(name), window, target)
        if kind.hdu not in self._file.parts:
            raise InputError(f"{self.path}: has no map {name!r}, only {', '.join(self.map_names) or 'layers'}")
        counts = self._read(kind.hdu, window, target)
        return kind_as_stored(kind, self._file.parts[kind.hdu].header).decode(counts)

    def no_data(self, window: Window | None = None) -> Mask:
        """Return a mask of the pixels that were coadded, but for which no exposure has a usable pixel.

        Parameters
        ----------
        window : Window, optional
            The pixels of the block to read. By default it is all of them.
        """
        window = window or Window.square(self.shape[-1])
        if "NODATA" in self._file.parts:
            return self._verified(lambda file: file.image("NODATA", (), window)) != 0
        if self.header.get("MPIMFMT", 0) >= 2:
            return np.zeros(window.shape, bool)
        side = self.geometry.stamp_side
        return self._empty_stamps[np.ix_(window.rows // side, window.columns // side)]

    @cached_property
    def _empty_stamps(self) -> Mask:
        """All that PyIMCOM's blocks, and the first release's, can tell."""
        return ~self.weights.any(axis=(0, 1)) & (self.is_shared | self.geometry.wanted)

    def layer(self, name: str = "SCI", target: int = 0, window: Window | None = None) -> Float32:
        """Return a layer as a float32 array (y, x), with its padding. It is NaN where there are no data.

        The values are flux per native pixel, so a source of unit flux sums to (native pixel / output pixel)².

        Parameters
        ----------
        name : str
            "SCI" for the science layer, or an entry of EXTRAINPUT.
        target : int
            The number of the target PSF, where the run has several.
        window : Window, optional
            The pixels of the block to read. By default it is all of them.

        Examples
        --------
        >>> block = mpimcom.open_block("out/coadd_00_00.fits")
        >>> block.layer("SCI", window=mpimcom.Window(0, 100, 0, 200)).shape
        (100, 200)
        """
        return blanked(
            self.stored(self.layer_names[self.layer_index(name)], target, window), name, self.no_data(window)
        )

    def map(self, name: str, target: int = 0, window: Window | None = None) -> Stored:
        """Return a map as physical values, and not as the stored logarithms.

        Parameters
        ----------
        name : str
            The map's HDU, or its letter in OUTMAPS. "FIDELITY" gives the leakage U/C, and "SIGMA" gives the noise Σ.
        target : int
            The number of the target PSF, where the run has several.
        window : Window, optional
            The pixels of the block to read. By default it is all of them.
        """
        if map_kind(name) is None:
            raise InputError(f"{self.path}: has no map {name!r}, only {', '.join(self.map_names) or 'layers'}")
        return blanked(self.stored(name, target, window), name, self.no_data(window))

    def noise_correlation(self, target: int = 0) -> Float32:
        """Return the correlation of two pixels' noise, by their offset (y, x) from the middle of the array.

        Parameters
        ----------
        target : int
            The number of the target PSF, where the run has several.
        """
        self.require_target(target)
        if "NOISECOR" not in self._file.parts:
            raise InputError(f"{self.path}: has no noise correlation, which comes with the letter E of OUTMAPS")
        return self._read("NOISECOR", None, target).astype(np.float32)

    def extra(self, name: str, plane: tuple[int, ...] = ()) -> Stored | None:
        """Return an HDU's image that only some blocks have, such as PSFCOLOR."""
        return self._verified(lambda file: file.image(name, plane)) if name in self._file.parts else None

    def aperture_factor(self, radius_arcsec: float, target: int = 0) -> float:
        """Return the error of the sum over a circle, divided by the root of the sum of ERR² in it.

        Parameters
        ----------
        radius_arcsec : float
            The circle's radius.
        target : int
            The number of the target PSF, where the run has several.
        """
        from mpimcom.products.correlation import aperture_factor

        if not 0 < radius_arcsec < np.inf:
            raise ConfigError(f"an aperture's radius must be above 0, not {radius_arcsec}")
        factor = aperture_factor(self.noise_correlation(target), radius_arcsec / self.geometry.pixel_arcsec)
        if np.isnan(factor):
            raise InputError(f"{self.path}: has too little sky to tell the noise in a radius of {radius_arcsec:g}″")
        return factor

    @property
    def measurements(self) -> BlockMeasurements:
        """What was measured for the verdict. PyIMCOM's blocks, and older ones, have nothing."""
        if "CHECKS" not in self._file.parts:
            return BlockMeasurements()
        return BlockMeasurements.from_hdu(self._verified(lambda file: file.hdu("CHECKS")))

    @property
    def exposures(self) -> list[dict[str, Any]]:
        """A dictionary for each exposure, with the columns of the HDU INDATA."""
        return self._rows("INDATA")

    @property
    def inputs(self) -> list[dict[str, Any]]:
        """The name, size and SHA-256 of each file that the block was made from. Older blocks list none."""
        return self._rows("INPUTS") if "INPUTS" in self._file.parts else []

    def _rows(self, name: str) -> list[dict[str, Any]]:
        table = self._verified(lambda file: file.hdu(name))
        with reading(self.path):
            columns = {column.lower(): table.data[column].tolist() for column in table.columns.names}
        return [dict(zip(columns, row)) for row in zip(*columns.values())]

    @property
    def records(self) -> list[ExposureRecord]:
        with reading(self.path):
            return [as_record(ExposureRecord, row) for row in self.exposures]

    @property
    def weights(self) -> Float32:
        """Each exposure's mean weight in each stamp, as an array (target, exposure, stamp y, stamp x)."""
        return self._verified(lambda file: file.image("INWEIGHT")).astype(np.float32)

    @cached_property
    def is_shared(self) -> bool:
        """Whether padding that the block did not compute has been filled in from its neighbours."""
        if "SHARED" in self.header or "MPIMFMT" in self.header:
            return bool(self.header.get("SHARED"))
        weights = self.weights  # PyIMCOM leaves no mark, but the weights show it
        weights[self.geometry.computed.within(self.geometry.stamps)] = 0
        return bool(weights.any())

    @property
    def knows_own_values(self) -> bool:
        """False if PyIMCOM or the first release shared its padding, which lost its own edges for good."""
        return not self.is_shared or bool(self.header.get("OWNEDGE"))

    def own_values(self, name: str, target: int, window: Window) -> Float32:
        """Return a layer or map as it was before its padding was shared, wherever the block has any weight."""
        kind = map_kind(name)
        values = self.stored(name, target, window).astype(np.float32)
        if "OWNEDGE" in self._file.parts:
            plane = self.shape[1] + self.map_names.index(kind.hdu) if kind else self.layer_index(name)
            edges = self._verified(lambda file: file.image("OWNEDGE", (target, plane))).astype(np.float32)
            restore_edges(self.geometry, edges, values, window)
        return values

    @property
    def _stated_sum(self) -> str | None:
        return self.header.get("OWNSUM", self._file.parts["PRIMARY"].stated_sum)

    @cached_property
    def content_id(self) -> str:
        """The checksum of the layers as they were coadded. Sharing the padding leaves it alone; a redo changes it."""
        return self._stated_sum or str(self._file.data_sum("PRIMARY"))

    def verify(self, checksums: bool = True) -> None:
        """Raise an `MpimcomError` if an HDU is missing, is cut short or fails its checksum.

        Parameters
        ----------
        checksums : bool
            Whether to read all the data, to test the checksums.
        """
        self._follow_replacement()
        letters = [letter for letter in self.config.maps if letter in MAPS or not self.header.get("PARTIAL")]
        expected = ["INDATA", "INWEIGHT", "INWTFLAT", *(ALL_MAPS[letter].hdu for letter in letters)]
        if self.header.get("NODATA"):
            expected.append("NODATA")
        if self.header.get("OWNEDGE") and self.config.fade:
            expected.append("OWNEDGE")
        if missing := [name for name in expected if name not in self._file.parts]:
            raise InputError(f"{self.path}: is truncated; it lacks {', '.join(missing)}")
        retrying(self._file.require_whole)
        for name in self._file.parts if checksums else ():
            retrying(partial(self._file.require_sound, name, again=True))


def open_block(path: Source) -> Block:
    """Open a block that mpimcom or PyIMCOM wrote.

    Parameters
    ----------
    path : path or str
        The block's file, plain or compressed. It may be an `https://` or `s3://` address.

    Returns
    -------
    Block
        The block, of which only the headers have been read.

    Examples
    --------
    >>> block = mpimcom.open_block("out/coadd_00_00.fits")
    >>> block.layer_names
    ('SCI', 'whitenoise1', 'cstar15')
    """
    return Block(path)


@lru_cache(maxsize=32)
def _opened(location: Location, stamp: tuple[int, ...]) -> Block:
    return Block(location)


def opened_block(location: Location) -> Block:
    """The same object for as long as the file is the same, so that it is verified only once."""
    return _opened(location.absolute(), stamp_of(location))
