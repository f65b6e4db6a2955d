"""The finished blocks of a run, as one image."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpimcom.arrays import Float64
from mpimcom.config.model import Config
from mpimcom.config.parsing import read_settings
from mpimcom.config.validation import make_config
from mpimcom.errors import InputError
from mpimcom.geometry.block import wanted_blocks
from mpimcom.geometry.window import Window
from mpimcom.mosaic.finding import FoundBlocks, find_blocks, holds_blocks
from mpimcom.mosaic.images import science_image, window_wcs
from mpimcom.mosaic.other_grids import OtherGrid, image_on
from mpimcom.mosaic.psfs import psf_at
from mpimcom.mosaic.shear_inputs import ShearInputs, shear_inputs
from mpimcom.mosaic.stitching import Stitched, binning
from mpimcom.mosaic.verdict import Verdict, judge
from mpimcom.parallel.team import Team
from mpimcom.products.locations import Source, location_of


class Mosaic(Stitched):
    """The finished blocks of mpimcom or PyIMCOM, read as one image.

    Mosaic pixels count from the padded corner of block 00_00. Only the windows that are asked for are read.

    Parameters
    ----------
    source : Config, str or path
        The run's config, its folder of blocks, or the file or address of one block.

    Examples
    --------
    >>> mosaic = mpimcom.Mosaic("config.json")
    >>> image = mosaic.image(mosaic.window_at(*mosaic.config.centre, size_arcsec=5))
    """

    def __init__(self, source: Config | Source | FoundBlocks) -> None:
        if not isinstance(source, Config | FoundBlocks) and not holds_blocks(source):
            source = make_config(read_settings(Path(str(location_of(source)))), str(source))
        super().__init__(source if isinstance(source, FoundBlocks) else find_blocks(source))

    def image(self, window: Window | None = None, target: int = 0, *, wcs: Any = None, shape: Any = None) -> Any:
        """Return the science layer as astropy's CCDData, in flux per pixel, with its WCS, errors, mask and PSF.

        Parameters
        ----------
        window : Window, optional
            The mosaic pixels to read. By default it is all of them.
        target : int
            The number of the target PSF, where the run has several.
        wcs, shape : optional
            Another celestial grid to put the image on, as the key OUTWCS does.
        """
        if wcs is None and (window or not self.config.output_grid):
            return science_image(self, window or self.first.cell_pixels or self.extent, target)
        return image_on(self, OtherGrid.of(self.config.output_grid if wcs is None else wcs, shape), target)

    def for_shear(self, window: Window | None = None, target: int = 0) -> ShearInputs:
        """Return the image with what shear codes need. The config must be from `init --shear`.

        Parameters
        ----------
        window : Window, optional
            The mosaic pixels to read. By default it is all of them.
        target : int
            The number of the target PSF, where the run has several.
        """
        return shear_inputs(self, window or self.first.cell_pixels or self.extent, target)

    def psf_at(self, position: Any, wavelength_nm: Any = None, spectrum: Any = None, target: int = 0) -> Float64:
        """Return the PSF that the coadd has at a position, on the mosaic's pixels and centred on one of them.

        Parameters
        ----------
        position : SkyCoord or (ra, dec)
            Degrees are taken where no unit is given.
        wavelength_nm : float, optional
            The mean wavelength of the photons that are detected from the source.
        spectrum : optional
            A GalSim SED, or another function of nm that gives photons; or two arrays, of wavelengths and of photons or
            of a flux density with astropy's units.
        target : int
            The number of the target PSF, where the run has several.
        """
        return psf_at(self, position, wavelength_nm, spectrum, target)

    def verdict(self, blocks: Sequence[int] | None = None, *, comm: Any = None) -> Verdict:
        """Return whether the coadd is good. Its blocks are verified, and held against the exposures as they now are.

        Parameters
        ----------
        blocks : list of int, optional
            The numbers of the blocks to judge. By default it is all of them.
        comm : optional
            An mpi4py communicator, every rank of which must make the call.

        Examples
        --------
        >>> verdict = mpimcom.Mosaic("config.json").verdict()
        >>> doubts = [check.text for check in verdict.checks if check.grade != "good"]
        """
        from mpimcom.run.staleness import stale_blocks  # which loads compiled code that readers don't need

        def is_sound(number: int) -> bool:
            try:
                self.require_block(number)
                self.block(number).verify()
            except InputError:
                return False
            return True

        world = Team(comm)
        numbers = list(wanted_blocks(self.config.grid) if blocks is None else blocks)
        sound = [number for number, answer in zip(numbers, world.map(is_sound, numbers)) if answer]
        stale = stale_blocks(self.ledger, sound, world)
        return world.by_leader(lambda: judge(self.without(set(numbers) - set(sound)), numbers, stale))

    def preview_wcs(self, window: Window, most_pixels: int) -> Any:
        return window_wcs(self, window, binning(window, most_pixels))
