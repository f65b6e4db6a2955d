"""The finished blocks of a run, as one image."""

from pathlib import Path
from typing import Any

from mpimcom.arrays import Float64
from mpimcom.config.model import Config
from mpimcom.config.parsing import read_settings
from mpimcom.config.validation import make_config
from mpimcom.geometry.window import Window
from mpimcom.mosaic.finding import FoundBlocks, find_blocks, holds_blocks
from mpimcom.mosaic.images import science_image, window_wcs
from mpimcom.mosaic.other_grids import OtherGrid, image_on
from mpimcom.mosaic.psfs import psf_at
from mpimcom.mosaic.shear_inputs import ShearInputs, shear_inputs
from mpimcom.mosaic.stitching import Stitched, binning
from mpimcom.products.locations import Source, location_of


class Mosaic(Stitched):
    """Blocks from mpimcom or PyIMCOM, given by their config, their folder, or one block's file or address.

    Mosaic pixels count from the padded corner of block 00_00. Only the windows asked for are read.
    """

    def __init__(self, source: Config | Source | FoundBlocks) -> None:
        if not isinstance(source, Config | FoundBlocks) and not holds_blocks(source):
            source = make_config(read_settings(Path(str(location_of(source)))), str(source))
        super().__init__(source if isinstance(source, FoundBlocks) else find_blocks(source))

    def image(self, window: Window | None = None, target: int = 0, *, wcs: Any = None, shape: Any = None) -> Any:
        """Return the science layer as astropy's CCDData, in flux per pixel, with its WCS, errors, mask and PSF.

        `wcs` and `shape` put it on another grid, as OUTWCS does.
        """
        if wcs is None and (window or not self.config.output_grid):
            return science_image(self, window or self.first.cell_pixels or self.extent, target)
        return image_on(self, OtherGrid.of(self.config.output_grid if wcs is None else wcs, shape), target)

    def for_shear(self, window: Window | None = None, target: int = 0) -> ShearInputs:
        """Return the image with what shear codes need. The config must be from `init --shear`."""
        return shear_inputs(self, window or self.first.cell_pixels or self.extent, target)

    def psf_at(self, position: Any, wavelength_nm: Any = None, spectrum: Any = None, target: int = 0) -> Float64:
        """Return the PSF that was reached at a SkyCoord or (ra, dec), on the mosaic's pixels and centred on one.

        `wavelength_nm` is the mean of a source's detected photons. `spectrum` is a GalSim SED or another function of
        nm that gives photons, or a pair of arrays: wavelengths, and photons or a flux density with astropy's units.
        """
        return psf_at(self, position, wavelength_nm, spectrum, target)

    def preview_wcs(self, window: Window, most_pixels: int) -> Any:
        return window_wcs(self, window, binning(window, most_pixels))
