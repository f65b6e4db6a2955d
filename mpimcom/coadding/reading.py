"""Reading the part of each exposure that a block needs."""

import hashlib
import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Rows
from mpimcom.calibration.science import Science, corrected_exposure, measured_files, read_science
from mpimcom.cleaning.backgrounds import surface
from mpimcom.coadding.areas import read_area
from mpimcom.config.model import Config
from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import DetectorMap, directions, fixed_positions, output_positions, window_reaching
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.fits_images import locate
from mpimcom.exposures.psf_files import target_psf_file
from mpimcom.exposures.record import ExposureRecord
from mpimcom.files import file_stamp
from mpimcom.geometry.block import BlockGeometry, geometry_of
from mpimcom.geometry.sphere import sky_angles
from mpimcom.geometry.window import Window
from mpimcom.index.footprints import Footprint
from mpimcom.instruments.psf_sources import load_psf
from mpimcom.kernels.pixels import DETAIL, BlockPixels, ExposurePixels
from mpimcom.layers.base import Canvas
from mpimcom.layers.noise import deviates
from mpimcom.layers.stack import LayerStack
from mpimcom.products.assembly import Findings
from mpimcom.products.calibration import Calibration, Correction
from mpimcom.products.paths import Outputs
from mpimcom.products.provenance import InputFile, input_files
from mpimcom.psf.model import PsfModel
from mpimcom.retry import retrying

log = logging.getLogger(__name__)

_PROBE_STREAM = 1  # of the noise that shows the correlation, apart from any that a layer uses
_SKY_SAMPLE = 20_000  # pixels
_CUT_LIGHT = 3e-3  # the share of a PSF beyond NPIXPSF that is worth a warning


@dataclass(frozen=True)
class PlacedPsf:
    model: PsfModel
    to_detector: DetectorMap
    gain: float = 1.0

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
    saturated_xy: Float64 = field(default_factory=lambda: np.zeros((2, 0)))  # of the pixels that were lost to it
    files: Sequence[InputFile] = ()
    doubts: Float64 = field(default_factory=lambda: np.zeros((3, 0)))  # x, y and radius round saturated sources


def describe(config: Config, footprint: Footprint, calibration: Calibration | None = None) -> ExposureRecord:
    """Return the record of an exposure as far as it is known without opening a file."""
    exposure = footprint.exposure(config)
    stamps = {str(path): file_stamp(path) for path in _files(exposure)}
    if footprint.time_scale != 1:
        stamps["the usual exposure time"] = [round(footprint.time_scale * 1e9)]
    if calibration:
        stamps["the calibration"] = calibration.fingerprint(footprint.obsid, footprint.sca)
    return ExposureRecord(footprint.obsid, footprint.sca, *footprint.pointing, file=footprint.path.name, stamps=stamps)


def _files(exposure: Exposure) -> list[Path]:
    target = [Path(name)] if (name := exposure.config.target_file) else []
    return list(dict.fromkeys([*measured_files(exposure), *LayerStack(Canvas(exposure)).files(), *target]))


def _placed(exposure: Exposure, geometry: BlockGeometry, region: Window) -> tuple[Window, Float64, Mask] | None:
    """Return the detector window that reaches a region, its pixels' output positions, and which lie in the region."""
    if not (wide := window_reaching(exposure, geometry.projection, region)):
        return None
    if "outliers" in exposure.config.cleaning:  # every block must find the same, from the same bits
        rows, columns = geometry.mosaic_offset
        on_mosaic = fixed_positions(exposure, geometry_of(exposure.config, 0).projection, wide)
        xy = np.array(on_mosaic) - geometry.stamp_side * np.array([columns, rows])[:, None, None]
    else:
        xy = np.array(output_positions(exposure, geometry.projection, wide))
    inside = region.holds(xy[1], xy[0])
    if not inside.any():
        return None
    tight = Window.bounding(np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0)))
    return tight.shifted(wide.y0, wide.x0), xy[(slice(None), *tight.slices)], inside[tight.slices]


def _extra_layers(exposure: Exposure, window: Window, gain: float) -> Float32:
    canvas = Canvas(exposure)
    layers = LayerStack(canvas).draw(window)
    if "E" not in exposure.config.maps:
        return layers
    probe = deviates(canvas.seed(0), window, _PROBE_STREAM) / np.float32(gain)
    return np.concatenate([layers, probe[None]])


def _details(window: Window, chosen: Integers, science: Science) -> Rows:
    details, (rows, columns) = np.empty(chosen.size, DETAIL), np.divmod(chosen.astype(np.int32), window.shape[1])
    details["row"], details["column"] = rows + window.y0, columns + window.x0
    details["variance"] = 1 if science.variance is None else science.variance.take(chosen)
    details["is_filled"] = False if science.lost is None else science.lost.take(chosen)
    return details


def _warn_if_cut(config: Config, psf: PsfModel) -> None:
    if config.kernel == "Sky" and (reach := psf.reach(_CUT_LIGHT)) > 0.75 * config.psf_side:
        log.warning("NPIXPSF %d cuts off the wings of PSFs that reach %.0f pixels", config.psf_side, 8 * (reach // 8))


def _digest(config: Config, pixels: ExposurePixels, psf: PlacedPsf | None) -> str:
    digest = hashlib.sha256(target_psf_file(Path(config.target_file))[0].tobytes() if config.target_file else b"")
    for array in (pixels.values, pixels.xy, *([psf.model.planes] if psf else [])):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]


def _with_conditions(
    record: ExposureRecord, exposure: Exposure, window: Window, values: Float32, psf: PsfModel | None
) -> ExposureRecord:
    """Add what the maps of survey properties are made from."""
    if (sample := values[:: 1 + values.size // _SKY_SAMPLE].astype(np.float64)).size:
        level = float(np.median(sample))
        scatter = 1.4826 * float(np.median(np.abs(sample - level)))
        record = replace(
            record, background=level + exposure.subtracted_sky(window) * exposure.adjustment.scale, scatter=scatter
        )
    if "E" in exposure.config.maps:
        record = replace(record, read_noise=record.noise * math.sqrt(exposure.read_share(window)))
    if psf:
        width, area = psf.sizes((window.x0 + window.x1) / 2, (window.y0 + window.y1) / 2)
        record = replace(record, psf_fwhm=width * exposure.pixel_arcsec, psf_area=area)
    return record


def _doubts(exposure: Exposure, geometry: BlockGeometry, science: Science) -> Float64:
    if science.doubts is None or not science.doubts.size:
        return np.zeros((3, 0))
    x, y, radii = science.doubts
    return np.array([*geometry.projection.to_pixel(directions(exposure, x, y)), radii / geometry.native_per_pixel])


def reaches(config: Config, geometry: BlockGeometry, footprint: Footprint, calibration: Calibration | None) -> bool:
    """Whether a block would use any of an exposure's pixels. Only its WCS is read."""
    correction = calibration.correction(footprint.obsid, footprint.sca) if calibration else Correction()
    region = read_area(config, geometry).scaled(geometry.stamp_side)
    with closing(corrected_exposure(config, footprint, correction)) as exposure:
        return not correction.left_out and _placed(exposure, geometry, region) is not None


def load_exposure(
    config: Config, geometry: BlockGeometry, footprint: Footprint, calibration: Calibration | None = None
) -> Loaded:
    correction = calibration.correction(footprint.obsid, footprint.sca) if calibration else Correction()
    if problem := footprint.error or correction.error:
        raise InputError(problem)
    record = describe(config, footprint, calibration)
    if footprint.corners is not None:
        record = replace(record, outline=tuple(np.concatenate(sky_angles(footprint.corners)).tolist()))

    def load() -> Loaded:
        with closing(corrected_exposure(config, footprint, correction)) as exposure:
            return _load(exposure, geometry, correction, record)

    return Loaded(record) if correction.left_out else retrying(load)


def _load(exposure: Exposure, geometry: BlockGeometry, correction: Correction, record: ExposureRecord) -> Loaded:
    config, area, gain = exposure.config, read_area(exposure.config, geometry), math.sqrt(correction.weight)
    if not (placed := _placed(exposure, geometry, area.scaled(geometry.stamp_side))):
        return Loaded(record)
    window, xy, inside = placed
    psf = None
    if config.reads_psf:
        to_detector = DetectorMap.fit(exposure, geometry.projection, window)
        psf = PlacedPsf(load_psf(config.psf_source, exposure), to_detector, gain)
        _warn_if_cut(config, psf.model)
    science = read_science(exposure, window, correction, psf.model if psf else None)
    layers, good = _extra_layers(exposure, window, gain), inside & science.good
    if config.cosmic_ray_rate > 0 and "labnoise" in config.extra_layers:
        good &= np.abs(layers[config.extra_layers.index("labnoise")]) < config.lab_noise_threshold
    finite = np.isfinite(science.values) & np.isfinite(layers).all(0)
    lost = np.zeros_like(good) if science.lost is None else science.lost & inside
    masked, non_finite, timing = int((inside & ~good).sum()), int((good & ~finite).sum()), exposure.timing()
    good &= finite
    chosen = np.flatnonzero(good)
    sound = science.values.take(chosen)
    with np.errstate(over="ignore"):
        values = np.concatenate([sound[None], layers.reshape(-1, good.size).take(chosen, 1)]) * np.float32(gain)
    details = _details(window, chosen, science) if config.needs_calibration else None
    pixels = ExposurePixels.sort(xy.reshape(2, -1).take(chosen, 1), values, area, geometry.stamp_side, gain, details)
    record = replace(
        record,
        digest=_digest(config, pixels, psf),
        pixels=chosen.size,
        masked=masked,
        non_finite=non_finite,
        saturated=int(lost.sum()),
        seconds=float(np.nan_to_num(timing.seconds)),
        mjd=float(np.nan_to_num(timing.start_mjd)),
        noise=correction.noise,
        weight=correction.weight,
    )
    record = _with_conditions(record, exposure, window, sound, psf.model if psf else None)
    if correction.background is not None:
        middle = window.middle_pixel
        fitted = surface(correction.background, exposure.bounds, middle.columns, middle.rows).item()
        record = replace(record, background=record.background + fitted)
    if psf and config.kernel == "Sky" and config.precision == "mixed":  # a deep stack's PSFs outweigh its pixels
        psf = replace(psf, model=replace(psf.model, planes=psf.model.planes.astype(np.float32, copy=False)))
    table = [locate(Path(config.pointing_table))] if config.pointing_table else []
    files = input_files([*_files(exposure), *table], Outputs(config).checksums)
    return Loaded(record, pixels, psf, xy[:, lost], files, _doubts(exposure, geometry, science))


class BlockInputs:
    """`psfs` and `pixels` are those of the exposures that reach the block, in the order of their records."""

    def __init__(self, config: Config, geometry: BlockGeometry, loaded: Sequence[Loaded]) -> None:
        self.config, self.geometry = config, geometry
        self.records = [each.record for each in loaded]
        self.files = [file for each in loaded for file in each.files]
        self.psfs = [each.psf for each in loaded if each.psf]
        reaching = [each.pixels for each in loaded if each.pixels]
        self.pixels = BlockPixels(reaching, read_area(config, geometry), config.solved_layers)
        self.saturated_xy = np.hstack([np.zeros((2, 0)), *(each.saturated_xy for each in loaded)])
        self.doubts = np.hstack([np.zeros((3, 0)), *(each.doubts for each in loaded)])
        self.findings = Findings()

    def clear(self) -> None:
        self.psfs, self.pixels = [], BlockPixels([], self.pixels.area, self.pixels.layers)
