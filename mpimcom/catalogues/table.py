"""The catalogue of a whole mosaic. Each piece of it lists the sources whose peaks it owns, so none is listed twice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from mpimcom.catalogues import measuring, shapes
from mpimcom.catalogues.bands import Band
from mpimcom.catalogues.finding import combined, find_sources
from mpimcom.catalogues.measuring import BLENDED, Columns
from mpimcom.config.comparison import grid_differences
from mpimcom.errors import ConfigError
from mpimcom.exposures.flux_units import astropy_unit
from mpimcom.geometry.sphere import sky_angles
from mpimcom.geometry.window import Window
from mpimcom.mosaic.bright_sources import WIDEST_FWHMS
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.mosaic.psfs import full_width, target_psf
from mpimcom.mosaic.shear_inputs import noise_layer
from mpimcom.parallel.team import Team
from mpimcom.products.maps import BRIGHT, Flag

CATALOGUE_FORMAT = 1
_PIECE = 2048  # pixels
_APERTURE_FWHMS = (1.0, 2.0)  # the default radii
_WIDEST_APERTURE = 20  # FWHMs
_THRESHOLDS = 3, 1000  # σ


@dataclass(frozen=True)
class _Job:
    mosaics: Sequence[Mosaic]
    threshold: float
    radii: Sequence[float]  # pixels
    shape_units: Sequence[float] | None
    margin: int

    def _sources(self, bands: Sequence[Band], owned: Window) -> Columns:
        if self.shape_units:
            return shapes.anacal_sources(bands, self.shape_units, owned, self.threshold)
        rows, columns = find_sources(bands, owned, self.threshold)
        x, y = measuring.centroids(bands, rows, columns) if rows.size else (rows, columns)
        return {"x": x, "y": y}

    def piece(self, piece: Window) -> Columns | None:
        """Return its columns, with the positions on the mosaic's pixels."""
        window = piece.grown(self.margin) & self.mosaics[0].extent
        bands = [Band(mosaic, window) for mosaic in self.mosaics]
        found = self._sources(bands, piece.shifted(-window.y0, -window.x0))
        x, y = found.pop("x"), found.pop("y")
        if not x.size:
            return None
        kron = measuring.kron_radii(bands, x, y)
        apertures = {f"aper{number}": np.full(x.size, radius) for number, radius in enumerate(self.radii, 1)}
        significance = combined([band.significance for band in bands])
        columns: Columns = {
            "x": x + window.x0,
            "y": y + window.y0,
            "significance": ndimage.map_coordinates(significance, [y, x], np.float64, mode="nearest"),
            "flags": np.bitwise_or.reduce([measuring.flags(band, x, y) for band in bands]),
            "kron_aperture": kron,
        }
        for band in bands:
            suffix = f"_{band.mosaic.config.band}" if len(bands) > 1 else ""
            fluxes = measuring.fluxes(band, x, y, apertures | {"kron": kron})
            columns |= {name + suffix: values for name, values in fluxes.items()}
        return columns | found


def _require_usable(mosaics: Sequence[Mosaic], with_shapes: bool) -> None:
    first = mosaics[0].config
    if len({mosaic.config.band for mosaic in mosaics}) < len(mosaics):
        raise ConfigError("two of the mosaics are of one band; give one for each")
    for mosaic in mosaics:
        if keys := grid_differences(first, mosaic.config):
            raise ConfigError(
                f"{mosaic.config.out}: is not on the grid of {first.out} ({', '.join(keys)}); "
                "`mpimcom init --bands` gives all bands one"
            )
        if not {"ERR", "DQ"} <= set((block := mosaic.any_block()).map_names):
            raise ConfigError(f"{block.path}: lacks errors or flags; coadd with E and Q in OUTMAPS")
        if not np.isfinite(block.noise_correlation(0)).all() and block.weights.any():
            raise ConfigError(f"{block.path}: has no noise, against which to find sources")
        if with_shapes:
            noise_layer(mosaic)
    if with_shapes and not find_spec("anacal"):
        raise ConfigError('shapes need the anacal extra: run pip install ".[anacal]" in mpimcom\'s folder')


def _job(mosaics: Sequence[Mosaic], threshold: float, apertures_arcsec: Sequence[float], with_shapes: bool) -> _Job:
    _require_usable(mosaics, with_shapes)
    fwhm = max(full_width(target_psf(mosaic, 0)) for mosaic in mosaics)
    pixel_arcsec = mosaics[0].first.pixel_arcsec
    radii = [each / pixel_arcsec for each in apertures_arcsec] or [each * fwhm for each in _APERTURE_FWHMS]
    if not all(0 < radius <= _WIDEST_APERTURE * fwhm for radius in radii):
        raise ConfigError(
            f"an aperture's radius must be above 0 and at most {_WIDEST_APERTURE * fwhm * pixel_arcsec:.3g}″"
        )
    if not _THRESHOLDS[0] <= threshold <= _THRESHOLDS[1]:
        raise ConfigError("the threshold must be from {} to {} σ, not {}".format(*_THRESHOLDS, threshold))
    units = [shapes.flux_unit(mosaic) for mosaic in mosaics] if with_shapes else None
    return _Job(mosaics, threshold, radii, units, math.ceil(WIDEST_FWHMS * fwhm))


def _pieces(mosaics: Sequence[Mosaic]) -> list[Window]:
    first = mosaics[0]
    numbers = sorted(set().union(*(mosaic.paths for mosaic in mosaics)))
    wanted = first.first.cell_pixels or first.extent
    return [piece for number in numbers for piece in first.pieces(first.own_pixels(number) & wanted, _PIECE)]


def _table(job: _Job, columns: Columns) -> Any:
    from astropy.table import Table

    first = job.mosaics[0]
    order = np.lexsort((columns["x"], columns["y"]))
    columns = {name: values[order] for name, values in columns.items()}
    xy = np.c_[columns["x"], columns["y"]]
    columns["flags"] |= np.int16(BLENDED) * (KDTree(xy).query(xy, [2])[0][:, 0] < columns["kron_aperture"])
    ra, dec = sky_angles(first.projection.to_sky(*xy.T))
    wanted = first.first.cell_pixels or first.extent
    columns |= {"x": xy[:, 0] - wanted.x0, "y": xy[:, 1] - wanted.y0}
    columns["kron_aperture"] *= first.first.pixel_arcsec
    table = Table({"id": np.arange(len(xy)), "ra": ra, "dec": dec} | columns)
    table["ra"].unit = table["dec"].unit = "deg"
    table["kron_aperture"].unit = "arcsec"
    for mosaic in job.mosaics:
        for name in table.colnames:
            if "_flux" in name and (len(job.mosaics) == 1 or name.endswith(f"_{mosaic.config.band}")):
                table[name].unit = astropy_unit(mosaic.any_block().config.flux_unit)
    table.meta = {"product": "catalogue", "format": CATALOGUE_FORMAT, "thresh": job.threshold}
    table.meta |= {"filters": ", ".join(mosaic.config.band for mosaic in job.mosaics)}
    table.meta |= {f"aper{k}": radius * first.first.pixel_arcsec for k, radius in enumerate(job.radii, 1)}
    table.meta |= {f"flag{flag.value}": flag.name for flag in Flag}
    table.meta |= {f"flag{BRIGHT}": "BRIGHT", f"flag{BLENDED}": "BLENDED"}
    return table


def make_catalogue(
    mosaics: Sequence[Mosaic], threshold: float, apertures_arcsec: Sequence[float], with_shapes: bool, world: Team
) -> Any:
    """Collective. Return an astropy table."""
    job = world.together(partial(_job, mosaics, threshold, apertures_arcsec, with_shapes))
    if not (parts := [part for part in world.map(job.piece, _pieces(mosaics)) if part]):
        raise ConfigError(f"{mosaics[0].config.out}: has no source above {threshold:g}σ")
    return _table(job, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
