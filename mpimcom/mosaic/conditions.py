"""Maps of survey properties: what the exposures were like, weighted as the coadd weights them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import hpgeom
import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float32, Float64, Integers
from mpimcom.errors import ConfigError
from mpimcom.geometry.sphere import sky_angles
from mpimcom.geometry.window import Window
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.parallel.team import Team
from mpimcom.products.block import Block
from mpimcom.products.record import ExposureRecord
from mpimcom.products.writer import Cards, header

PROPERTIES = {
    "DEPTH": "flux of a point source at 5 sigma",
    "EXPTIME": "effective exposure time",
    "MJD": "mean date, at mid-exposure",
    "BACKGROUND": "mean sky level in an input pixel",
    "PSFFWHM": "mean FWHM of the input PSFs",
    "EXPOSURES": "effective number of exposures",
}
MAX_MAP_SIDE = 4096
_DEFAULT_ORDER = 14  # pixels 13″ wide
_WHOLE_SKY_ARCSEC = math.degrees(math.sqrt(math.pi / 3)) * 3600  # the side of a pixel at NSIDE 1


def weighted_properties(records: Sequence[ExposureRecord], weights: Float32) -> Float64:
    """Return (property, y, x) from INWEIGHT (exposure, y, x). NaN is where there are no data, or a fact is unknown."""

    def known(name: str) -> Float64:
        return np.array([getattr(record, name) or np.nan for record in records], float)

    def total(values: Float64, power: int = 1) -> Float64:
        is_unknown = (shares[np.isnan(values)] != 0).any(0)
        return np.where(is_unknown | ~has_data, np.nan, np.tensordot(np.nan_to_num(values), shares**power, 1))

    has_data = weights.sum(0) > 0
    shares = weights / np.where(has_data, weights.sum(0, dtype=float), 1)
    noise = np.where(np.isnan(known("noise")), known("scatter"), known("noise"))
    is_measured = ~(np.isnan(known("background")) & np.isnan(known("scatter")))
    maps = [
        5 * np.sqrt(total(noise**2 * known("psf_area"), 2)),
        1 / total(1 / known("seconds"), 2),
        total(known("mjd") + np.nan_to_num(known("seconds")) / 2 / 86400),
        total(np.where(is_measured, np.nan_to_num(known("background")), np.nan)),
        total(known("psf_fwhm")),
        1 / total(np.ones(len(records)), 2),
    ]
    return np.array(maps)


@dataclass(frozen=True)
class _Part:
    """One block's share."""

    number: int
    maps: Float64  # binned
    pixels: Integers  # of HEALPix
    sums: Float64  # (property, pixel)
    counts: Float64  # of stamps


def _summed(pixels: Integers, *tables: Float64) -> tuple[Any, ...]:
    unique, places = np.unique(pixels, return_inverse=True)
    return unique, *(np.array([np.bincount(places, row, len(unique)) for row in table]) for table in tables)


def _mean(sums: Float64, counts: Float64) -> Float64:
    return np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 0)


def _part(block: Block, target: int, binning: int, nside: int) -> _Part:
    geometry = block.geometry
    block.require_target(target)
    maps = weighted_properties(block.records, block.weights[target][geometry.unpadded.within(geometry.stamps)])
    values, is_known = np.nan_to_num(maps), np.isfinite(maps).astype(float)
    centres = (geometry.unpadded.rows + 0.5) * geometry.stamp_side - 0.5
    ra, dec = sky_angles(geometry.projection.to_sky(*np.meshgrid(centres, centres)))
    has_data = is_known[-1] > 0
    pixels = hpgeom.angle_to_pixel(nside, ra, dec, nest=True)[has_data]
    shape = len(maps), -1, binning, len(centres) // binning, binning
    binned = _mean(values.reshape(shape).sum((2, 4)), is_known.reshape(shape).sum((2, 4)))
    return _Part(geometry.number, binned, *_summed(pixels, values[:, has_data], is_known[:, has_data]))


def _chosen_nside(nside: int | None, stamp_arcsec: float) -> int:
    finest = 2 ** int(math.log2(_WHOLE_SKY_ARCSEC / (2 * stamp_arcsec)))  # so that no pixel falls between stamps
    if nside is not None and (not 1 <= nside <= finest or nside & (nside - 1)):
        raise ConfigError(f"--nside must be a power of 2, up to {finest} for these stamps, not {nside}")
    return nside or min(2**_DEFAULT_ORDER, finest)


def _healpix_table(parts: Sequence[_Part], nside: int, stamp_arcsec: float, units: dict[str, str]) -> Any:
    joined = (np.concatenate([getattr(part, name) for part in parts], axis=-1) for name in ("pixels", "sums", "counts"))
    pixels, sums, counts = _summed(*joined)
    covered = np.minimum(counts[-1] * (stamp_arcsec * nside / _WHOLE_SKY_ARCSEC) ** 2, 1)
    columns = [fits.Column("PIXEL", "K", array=pixels)]
    columns += [fits.Column(name, "D", units[name], array=row) for name, row in zip(PROPERTIES, _mean(sums, counts))]
    columns.append(fits.Column("COVERED", "E", array=covered))
    cards: Cards = {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED", "COORDSYS": "C", "NSIDE": nside}
    cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
    return fits.BinTableHDU.from_columns(columns, header(cards), name="HEALPIX")


def property_hdus(mosaic: Mosaic, target: int, nside: int | None, world: Team) -> list[Any]:
    """Collective. The leader gets the HEALPix table, and an image of each property with a pixel for each stamp."""
    first, count, stamps = mosaic.first, mosaic.config.blocks_per_side, mosaic.config.output_size[0]
    nside = _chosen_nside(nside, first.stamp_arcsec)
    binning = next(k for k in range(1, stamps + 1) if stamps % k == 0 and count * stamps // k <= MAX_MAP_SIDE)
    world.by_leader(lambda: mosaic.any_block().path)
    numbers = world.by_leader(lambda: list(mosaic.paths))[world.rank :: world.size]
    mine = world.together(lambda: [_part(mosaic.block(number), target, binning, nside) for number in numbers])
    parts = sorted((part for share in world.gather(mine) for part in share), key=lambda part: part.number)
    if not world.leads:
        return []
    side, flux = stamps // binning, mosaic.config.flux_unit
    units = dict(zip(PROPERTIES, (flux, "s", "d", flux, "arcsec", "")))
    hdus = [fits.PrimaryHDU(header=header({"PRODUCT": "properties", "FILTER": mosaic.config.band}))]
    hdus.append(_healpix_table(parts, nside, first.stamp_arcsec, units))
    whole, factor, corner = mosaic.projection, binning * first.stamp_side, mosaic.extent.x0
    x0, y0 = ((each - corner + 0.5) / factor - 0.5 for each in (whole.x0, whole.y0))
    wcs = replace(whole, pixel_arcsec=whole.pixel_arcsec * factor, x0=x0, y0=y0).fits_cards()
    for index, (name, meaning) in enumerate(PROPERTIES.items()):
        image = np.full((count * side,) * 2, np.nan, np.float64 if name == "MJD" else np.float32)
        for part in parts:
            image[Window.around(*divmod(part.number, count)[::-1], 0).scaled(side).slices] = part.maps[index]
        hdus.append(fits.ImageHDU(image, header({**wcs, "BUNIT": (units[name], meaning)}), name=name))
    return hdus
