"""Reading the part of each exposure that a block needs."""

import hashlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Float64, Mask
from mpimcom.config.model import Config
from mpimcom.errors import InputError, reading
from mpimcom.files import file_stamp
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window
from mpimcom.inputs.astrometry import DetectorMap, output_positions, window_reaching
from mpimcom.inputs.exposure import Exposure
from mpimcom.inputs.fits_images import locate
from mpimcom.inputs.footprints import Footprint
from mpimcom.inputs.masks import cosmic_ray_mask, permanent_mask
from mpimcom.inputs.psf_sources import load_psf, psf_files
from mpimcom.inputs.record import ExposureRecord
from mpimcom.kernels.pixels import BlockPixels, ExposurePixels
from mpimcom.layers.base import Canvas
from mpimcom.layers.stack import LayerStack
from mpimcom.psf.model import PsfModel
from mpimcom.retry import retrying


@dataclass(frozen=True)
class PlacedPsf:
    model: PsfModel
    to_detector: DetectorMap

    def at(self, x: float, y: float) -> tuple[Float64, Float64]:
        """Return the PSF at an output position, and d(detector) / d(output) there."""
        position, jacobian = self.to_detector.at(x, y)
        return self.model.at(*position), jacobian


@dataclass(frozen=True)
class Loaded:
    """`pixels` is None for an exposure that turned out not to reach the block."""

    record: ExposureRecord
    pixels: ExposurePixels | None = None
    psf: PlacedPsf | None = None


def input_area(geometry: BlockGeometry) -> Window:
    """The stamps whose input pixels the block's kernel uses."""
    if geometry.config.kernel != "Sky":
        return geometry.computed.coarsened(2).scaled(2).grown(1)
    grid = TileGrid(geometry)
    return grid.reach(grid.area)


def input_files(exposure: Exposure) -> list[Path]:
    config = exposure.config
    files = [*exposure.files(), *LayerStack(Canvas(exposure)).files()]
    files += psf_files(config.psf_source, exposure) if config.needs_psf else []
    return list(dict.fromkeys(files + ([locate(Path(config.permanent_mask))] if config.permanent_mask else [])))


def describe(config: Config, footprint: Footprint) -> ExposureRecord:
    """Return the record of an exposure as far as it is known without opening a file."""
    stamps = {str(path): file_stamp(path) for path in input_files(footprint.exposure(config))}
    return ExposureRecord(footprint.obsid, footprint.sca, *footprint.pointing, file=footprint.path.name, stamps=stamps)


def _usable(exposure: Exposure, window: Window, layers: Float32) -> Mask:
    config = exposure.config
    own = exposure.good_pixels(window)
    good = np.ones(window.shape, bool) if own is None else np.array(own, bool)
    if config.permanent_mask:
        good &= permanent_mask(locate(Path(config.permanent_mask)), exposure.sca, window)
    if config.cosmic_ray_rate > 0:
        good &= cosmic_ray_mask(exposure.obsid, exposure.sca, window, config.cosmic_ray_rate)
        if "labnoise" in config.extra_layers:
            good &= np.abs(layers[config.extra_layers.index("labnoise")]) < config.lab_noise_threshold
    return good


def load_exposure(geometry: BlockGeometry, footprint: Footprint) -> Loaded:
    return retrying(lambda: _load_exposure(geometry, footprint))


def _load_exposure(geometry: BlockGeometry, footprint: Footprint) -> Loaded:
    config, area = geometry.config, input_area(geometry)
    if footprint.error:
        raise InputError(footprint.error)
    record = describe(config, footprint)
    region = area.scaled(geometry.stamp_side)
    with closing(footprint.exposure(config)) as exposure:
        if not (wide := window_reaching(exposure, geometry.projection, region)):
            return Loaded(record)
        x, y = output_positions(exposure, geometry.projection, wide)
        inside = region.holds(y, x)
        if not inside.any():
            return Loaded(record)
        tight = Window.bounding(np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0)))
        window, x, y, inside = tight.shifted(wide.y0, wide.x0), x[tight.slices], y[tight.slices], inside[tight.slices]
        with np.errstate(all="ignore"), reading(exposure.path):
            science = np.asarray(exposure.science(window), np.float32)
        psf = None
        if config.needs_psf:
            psf = PlacedPsf(
                load_psf(config.psf_source, exposure), DetectorMap.fit(exposure, geometry.projection, window)
            )
        layers = LayerStack(Canvas(exposure)).draw(window)
        good = inside & _usable(exposure, window, layers)
    finite = np.isfinite(science) & np.isfinite(layers).all(0)
    record = replace(record, masked=int((inside & ~good).sum()), non_finite=int((good & ~finite).sum()))
    good &= finite
    values = np.concatenate([science[good][None], layers[:, good]])
    pixels = ExposurePixels.sort(x[good], y[good], values, area, geometry.stamp_side)
    digest = hashlib.sha256()
    for array in (pixels.values, pixels.xy, *([psf.model.planes] if psf else [])):
        digest.update(np.asarray(array).tobytes())
    return Loaded(replace(record, pixels=int(good.sum()), digest=digest.hexdigest()[:24]), pixels, psf)


class BlockInputs:
    def __init__(self, geometry: BlockGeometry, loaded: Sequence[Loaded]) -> None:
        self.records = [each.record for each in loaded]
        self.psfs = [each.psf for each in loaded if each.psf]
        reaching = [each.pixels for each in loaded if each.pixels]
        self.pixels = BlockPixels(reaching, input_area(geometry), len(geometry.config.layers))
