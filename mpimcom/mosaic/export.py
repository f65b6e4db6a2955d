"""A mosaic on a TAN grid and in MJy/sr, in the pieces that become Level 3 files."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from mpimcom.arrays import Float32, Float64, Stored
from mpimcom.errors import ConfigError
from mpimcom.geometry.sphere import Projection
from mpimcom.geometry.window import Window
from mpimcom.instruments.roman.identity import stated_identity
from mpimcom.instruments.roman.wfi import ROMAN
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.mosaic.psfs import full_width, local_psf, target_psf
from mpimcom.products.block import Block
from mpimcom.products.level3 import SOFTWARE, Level3, is_of_another_mosaic, require_datamodels, write_level3
from mpimcom.products.maps import Flag
from mpimcom.products.record import ExposureRecord
from mpimcom.products.units import conversion

_ONE_FILE_SIDE = 5200  # pixels; a wider mosaic gets a file for each block
_MAX_SIDE = 16384
_PIECE = 1300
_SAME_PLACE = 0.002  # pixels, within which two grids need no resampling


@dataclass(frozen=True)
class Sheet:
    """One file's pixels, counted as the mosaic's are."""

    name: str
    window: Window


def sheets(mosaic: Mosaic, mark: str = "") -> list[Sheet]:
    require_datamodels()
    block = mosaic.any_block()
    if block.config.instrument is not ROMAN:
        raise ConfigError(f"{block.path}: is not Roman's, whose files `export` writes; use `mpimcom cutout`")
    if block.config.flux_unit != "nJy":
        raise ConfigError(f"{block.path}: is in {block.config.flux_unit}, and Level 3 needs calibrated inputs (INDATA)")
    if "ERR" not in block.map_names:
        raise ConfigError(f"{block.path}: has no errors, which Level 3 needs; coadd with E in OUTMAPS")
    window = mosaic.first.cell_pixels or mosaic.extent
    if max(window.shape) <= (_MAX_SIDE if mosaic.config.skycell else _ONE_FILE_SIDE):
        return [Sheet(f"{mosaic.name}{mark}_coadd.asdf", window)]
    parts = {mosaic.config.geometry(number).name: mosaic.own_pixels(number) & window for number in mosaic.paths}
    return [Sheet(f"{mosaic.name}{mark}_{name}_coadd.asdf", part) for name, part in parts.items() if part]


class _Regridder:
    """From the mosaic's pixels to a window of the TAN grid that has the same centre and scale."""

    def __init__(self, mosaic: Mosaic, tangent: Projection, window: Window) -> None:
        self.source, self._places = window, None
        corners = np.meshgrid([window.x0, window.x1], [window.y0, window.y1])
        if np.abs(np.subtract(mosaic.projection.to_pixel(tangent.to_sky(*corners)), corners)).max() > _SAME_PLACE:
            from mpimcom.kernels.resampling import Resampler

            sigma = full_width(target_psf(mosaic, 0)) / math.sqrt(8 * math.log(2))
            self._resampler = Resampler(sigma, np.zeros((2, 2)))
            x, y = mosaic.projection.to_pixel(tangent.to_sky(*np.meshgrid(window.columns, window.rows)))
            self.source = Window.bounding(y, x).grown(self._resampler.margin)
            self._places = x - self.source.x0, y - self.source.y0

    def exactly(self, image: Float32) -> Float32:
        """This keeps the PSF. It is NaN where the weights would reach a NaN."""
        if self._places is None:
            return image
        x, y = self._places
        is_spoilt = self._resampler.spoilt(~np.isfinite(image))[y.astype(int), x.astype(int)]
        return np.where(is_spoilt, np.nan, self._resampler.sample(np.nan_to_num(image)[None], x, y)[0])

    def nearest(self, image: Stored) -> Stored:
        return image if self._places is None else map_coordinates(image, self._places[::-1], order=0)


def _exposures(mosaic: Mosaic, window: Window) -> list[ExposureRecord]:
    found: dict[tuple[int, int], ExposureRecord] = {}
    for number in (number for number in mosaic.touching(window) if number in mosaic.paths):
        block = mosaic.block(number)
        if place := (window & mosaic.own_pixels(number)):
            weights = _stamp_weights(mosaic, number, place, 0)
            found |= {record.key: record for record, plane in zip(block.records, weights) if plane.any()}
    return sorted(found.values(), key=lambda record: record.file)


def _stamps_of(mosaic: Mosaic, number: int, place: Window) -> Window:
    y, x = mosaic.origin(number)
    return place.shifted(-y, -x).coarsened(mosaic.first.stamp_side)


def _stamp_weights(mosaic: Mosaic, number: int, place: Window, target: int) -> Float32:
    return mosaic.block(number).weights[target][_stamps_of(mosaic, number, place).within(mosaic.first.stamps)]


def _input_facts(block: Block, weights: Float32, bits: dict[tuple[int, int], int]) -> tuple[Float64, Stored]:
    """By stamp: the inputs' background variance and read-noise variance as Σ scales them and the time; the context."""
    facts = [(r.noise**2 * r.weight, r.read_noise**2 * r.weight) for r in block.records]
    shares = np.abs(weights) / np.maximum(np.abs(weights).sum(0), 1e-30)
    seconds = np.tensordot([record.seconds for record in block.records], weights != 0, 1)
    context = np.zeros((-(-len(bits) // 32), *weights.shape[1:]), np.uint32)
    for record, reached in zip(block.records, weights != 0):
        if record.key in bits:
            context[bits[record.key] // 32][reached] |= np.uint32(1 << bits[record.key] % 32)
    return np.concatenate([np.tensordot(np.reshape(facts, (-1, 2)).T, shares, 1), seconds[None]]), context


def _by_stamp(mosaic: Mosaic, window: Window, target: int, bits: dict[tuple[int, int], int]) -> tuple[Float32, Stored]:
    facts, context = np.zeros((3, *window.shape), np.float32), np.zeros((-(-len(bits) // 32), *window.shape), np.uint32)
    for number in (number for number in mosaic.touching(window) if number in mosaic.paths):
        if place := (window & mosaic.own_pixels(number)):
            (y, x), side, stamps = mosaic.origin(number), mosaic.first.stamp_side, _stamps_of(mosaic, number, place)
            index = ..., ((place.rows - y) // side - stamps.y0)[:, None], (place.columns - x) // side - stamps.x0
            found = _input_facts(mosaic.block(number), _stamp_weights(mosaic, number, place, target), bits)
            facts[place.within(window)], context[place.within(window)] = found[0][index], found[1][index]
    return facts, context


def _piece(
    mosaic: Mosaic, tangent: Projection, window: Window, target: int, bits: dict[tuple[int, int], int]
) -> dict[str, Stored]:
    regrid, maps = _Regridder(mosaic, tangent, window), mosaic.any_block().map_names
    source = regrid.source
    variance = regrid.nearest(mosaic.read("ERR", source, target)) ** 2
    data = regrid.exactly(mosaic.stitched("SCI", source, target))
    facts, context = _by_stamp(mosaic, source, target, bits)
    background, read, seconds = map(regrid.nearest, facts)
    has_data = np.isfinite(data) & (variance > 0) & (background > 0)
    if "SIGMA" in maps:
        sky = np.fmin(regrid.nearest(mosaic.read("SIGMA", source, target)) * background, variance)
    else:
        sky = np.minimum(np.median(variance[has_data]) if has_data.any() else 0, variance)
    # A block holds flux for a pixel's nominal area, which is larger than its true one away from the tangent point.
    area = mosaic.projection.area_share(window.columns, window.rows[:, None])
    scale = np.where(has_data, conversion(mosaic.any_block().config, "MJy/sr")[0] / area, np.nan)
    # The mission's catalogues weight by the inverse of this, so where it is unknown the background's stands in.
    read = np.minimum(sky * np.where(read > 0, read / np.where(has_data, background, 1), 1), variance)
    flags = regrid.nearest(mosaic.read("DQ", source, target)) if "DQ" in maps else np.zeros(window.shape)
    return {
        "data": data * scale,
        "err": np.sqrt(variance) * scale,
        "var_poisson": (variance - read) * scale**2,
        "var_rnoise": read * scale**2,
        "weight": np.divide(1, sky * scale**2, out=np.zeros(window.shape), where=has_data & (sky > 0)),
        "context": np.array([regrid.nearest(plane) for plane in context]) * has_data,
        "dq": np.nan_to_num(flags).astype(np.int16) | ~has_data * np.int16(Flag.NO_DATA),
        "seconds": np.array([seconds[has_data].sum(dtype=float), has_data.sum()]),
    }


def export_sheet(mosaic: Mosaic, sheet: Sheet, folder: Path, target: int = 0) -> Path | None:
    """Return None, and write nothing, where there are no data."""
    path, window, tangent = folder / sheet.name, sheet.window, replace(mosaic.projection, kind="TAN")
    if path.exists() and stated_identity(path).software != SOFTWARE.upper():
        raise ConfigError(
            f"--output: {path} was not exported by mpimcom, and will not be replaced; name another folder"
        )
    origin = f"{Path(mosaic.config.out).resolve()} target {target}"
    if path.exists() and is_of_another_mosaic(path, origin, mosaic.any_block().config):
        raise ConfigError(f"--output: {path} is another mosaic's, and will not be replaced; name another folder")
    mosaic.any_block().require_target(target)
    if not (exposures := _exposures(mosaic, window)):
        return None
    bits = {record.key: bit for bit, record in enumerate(exposures)}
    arrays: dict[str, Stored] = {
        name: np.empty(window.shape, np.float32) for name in ("data", "err", "var_poisson", "var_rnoise", "weight")
    }
    arrays |= {"context": np.empty((-(-len(bits) // 32), *window.shape), np.uint32), "dq": np.empty(window.shape, "i2")}
    seconds = np.zeros(2)
    for place in mosaic.pieces(window, _PIECE):
        piece = _piece(mosaic, tangent, place, target, bits)
        seconds += piece.pop("seconds")
        for name, values in piece.items():
            arrays[name][place.within(window)] = values
    if not seconds[1]:
        return None
    extras = {
        "dq": arrays.pop("dq"),
        "psf": target_psf(mosaic, target).astype(np.float32),
        "noise_correlation": mosaic.middle_block(window).noise_correlation(target),
        "config": mosaic.any_block().config.to_json(),
        "origin": origin,
    }
    if local := local_psf(mosaic, window, target):
        extras |= {"psf_colour": local.planes, "passband": local.passband.table()}
    grid = replace(tangent, x0=tangent.x0 - window.x0, y0=tangent.y0 - window.y0)
    write_level3(
        path, Level3(mosaic.any_block().config, grid, arrays, exposures, float(seconds[0] / seconds[1]), extras)
    )
    return path
