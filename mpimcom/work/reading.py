"""Reading the part of each exposure that a block needs."""

import hashlib
import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpimcom.arrays import Array
from mpimcom.config.model import Config
from mpimcom.errors import InputError, reading
from mpimcom.files import file_stamp
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window
from mpimcom.inputs.astrometry import DetectorMap, output_positions, window_reaching
from mpimcom.inputs.exposure import Exposure
from mpimcom.inputs.fits_images import locate
from mpimcom.inputs.index import Footprint
from mpimcom.inputs.masks import cosmic_ray_mask, permanent_mask
from mpimcom.inputs.psf_sources import load_psf, psf_files
from mpimcom.kernels.pixels import BlockPixels, ExposurePixels
from mpimcom.layers.base import Canvas
from mpimcom.layers.stack import LayerStack
from mpimcom.psf.model import PsfModel

log = logging.getLogger(__name__)

Record = dict[str, Any]  # what INDATA and the restart checks know of one exposure


@dataclass(frozen=True)
class PlacedPsf:
    model: PsfModel
    to_detector: DetectorMap

    def at(self, x: float, y: float) -> tuple[Array, Array]:
        """Return the PSF at an output position, and d(detector) / d(output) there."""
        position, jacobian = self.to_detector.at(x, y)
        return self.model.at(*position), jacobian


@dataclass(frozen=True)
class Loaded:
    """`pixels` is None for an exposure that turned out not to reach the block."""

    record: Record
    pixels: ExposurePixels | None = None
    psf: PlacedPsf | None = None


def input_area(geometry: BlockGeometry) -> Window:
    """The stamps whose input pixels the block's kernel uses."""
    if geometry.config.kernel != "Sky":
        return geometry.computed.coarsened(2).scaled(2).grown(1)
    grid = TileGrid(geometry)
    area = grid.tiles[0] | grid.tiles[-1]
    return area.grown(math.ceil(grid.margin / geometry.stamp_side))


def input_files(exposure: Exposure) -> list[Path]:
    config = exposure.config
    files = [*exposure.files(), *LayerStack(Canvas(exposure)).files()]
    files += psf_files(config.psf_source, exposure) if config.needs_psf else []
    return list(dict.fromkeys(files + ([locate(Path(config.permanent_mask))] if config.permanent_mask else [])))


def describe(config: Config, footprint: Footprint) -> Record:
    """Return the record of an exposure as far as it is known without opening a file."""
    stamps = {str(path): file_stamp(path) for path in input_files(footprint.exposure(config))}
    pointing = dict(zip(("ra", "dec", "pa"), map(float, footprint.pointing)))
    identity = {"obsid": footprint.obsid, "sca": footprint.sca, "file": footprint.path.name}
    return {**identity, **pointing, "stamps": stamps, "digest": "", "pixels": 0, "masked": 0, "non_finite": 0}


def _usable(exposure: Exposure, window: Window, layers: Array) -> Array:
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
    counts = {"masked": inside & ~good, "non_finite": good & ~finite, "pixels": good & finite}
    record |= {name: int(np.count_nonzero(which)) for name, which in counts.items()}
    good = counts["pixels"]
    values = np.concatenate([science[good][None], layers[:, good]])
    pixels = ExposurePixels.sort(x[good], y[good], values, area, geometry.stamp_side)
    digest = hashlib.sha256()
    for array in (pixels.values, pixels.xy, *([psf.model.planes] if psf else [])):
        digest.update(array.tobytes())
    return Loaded(record | {"digest": digest.hexdigest()[:24]}, pixels, psf)


class BlockInputs:
    def __init__(self, geometry: BlockGeometry, loaded: Sequence[Loaded]) -> None:
        self.records = [each.record for each in loaded]
        self.psfs = [each.psf for each in loaded if each.psf]
        reaching = [each.pixels for each in loaded if each.pixels]
        self.pixels = BlockPixels(reaching, input_area(geometry), len(geometry.config.layers))


def reaching(records: Sequence[Record]) -> list[Record]:
    """The records of the exposures that INDATA lists."""
    return [record for record in records if record["digest"]]
