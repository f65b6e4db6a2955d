"""Reading the part of each exposure that a block needs, and listing its pixels for the kernel."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Rows
from mpimcom.errors import InputError
from mpimcom.exposures.astrometry import DetectorMap, directions, fixed_positions, output_positions, window_reaching
from mpimcom.exposures.correction import Correction
from mpimcom.exposures.cutout import Cutout, PixelFlag
from mpimcom.exposures.exposure import Exposure
from mpimcom.exposures.footprints import Footprint
from mpimcom.files import Location, file_stamp
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.sphere import sky_angles
from mpimcom.geometry.window import Window
from mpimcom.kernels.pixels import DETAIL, BlockPixels, ExposurePixels
from mpimcom.layers.noise import deviates
from mpimcom.layers.stack import LayerStack
from mpimcom.logs import get_logger
from mpimcom.model.mosaic.backgrounds import surface
from mpimcom.model.science import corrected_cutout, measured_files, read_science
from mpimcom.products.assembly import Findings
from mpimcom.products.calibration import Calibration
from mpimcom.products.provenance import InputFile
from mpimcom.products.record import ExposureRecord
from mpimcom.psf.model import PsfModel
from mpimcom.recipe.areas import read_area
from mpimcom.recipe.maps import Map
from mpimcom.recipe.recipe import Recipe
from mpimcom.retry import retrying

log = get_logger(__name__)

_PROBE_STREAM = 1  # of the noise that shows the correlation, apart from any that a layer uses
_SKY_SAMPLE = 20_000  # pixels
_CUT_LIGHT = 3e-3  # the share of a PSF beyond NPIXPSF that is worth a warning


@dataclass(frozen=True)
class PlacedPsf:
    """An exposure's PSF, with the map from a block's pixels to its detector."""

    model: PsfModel
    to_detector: DetectorMap
    root_weight: float = 1.0  # by which the exposure's pixels are multiplied too

    def at(self, x: float, y: float) -> tuple[Float64, Float64]:
        """Return the PSF at an output position, and d(detector) / d(output) there."""
        position, jacobian = self.to_detector.at(x, y)
        return self.model.at(*position), jacobian


@dataclass(frozen=True)
class Loaded:
    """What a block has of one exposure. `pixels` is None if the exposure turned out not to reach it."""

    record: ExposureRecord
    pixels: ExposurePixels | None = None
    psf: PlacedPsf | None = None
    saturated_xy: Float64 = field(default_factory=lambda: np.zeros((2, 0)))  # of the pixels that were lost to it
    spoilt: Float64 = field(default_factory=lambda: np.zeros((3, 0)))  # x, y and radius round saturated sources
    masked_xy: Float64 = field(default_factory=lambda: np.zeros((2, 0)))  # if their share is to be mapped
    files: Sequence[InputFile] = ()  # with their checksums, for a block that is to be kept


def exposure_files(recipe: Recipe, footprint: Footprint) -> list[Location]:
    """Return all the files that a block's pixels from one exposure rest on."""
    exposure = footprint.opened()
    files = [*measured_files(recipe, exposure), *LayerStack(recipe.layers, exposure).files(), *recipe.targets.files]
    return list(dict.fromkeys(files))


def describe(recipe: Recipe, footprint: Footprint, calibration: Calibration | None = None) -> ExposureRecord:
    """Return the record of an exposure as far as it is known without opening a file."""
    stamps = {str(path): file_stamp(path) for path in exposure_files(recipe, footprint)}
    if footprint.stated_scale != 1:
        stamps["the usual exposure time"] = [round(footprint.stated_scale * 1e9)]
    if calibration:
        stamps["the calibration"] = calibration.fingerprint(*footprint.key)
    return ExposureRecord(*footprint.key, *footprint.pointing, file=footprint.exposure.name, stamps=stamps)


def _placed(recipe: Recipe, exposure: Exposure, geometry: BlockGeometry) -> tuple[Window, Float64, Mask] | None:
    """Return the detector window that a block needs, its pixels' output positions, and which of them it needs."""
    region = read_area(recipe, geometry).scaled(geometry.stamp_side)
    if not (wide := window_reaching(exposure, geometry.projection, region)):
        return None
    if recipe.rejects_outliers:  # every block must find the same, from the same bits
        rows, columns = geometry.mosaic_offset
        on_mosaic = fixed_positions(exposure, geometry.first.projection, wide)
        positions = np.array(on_mosaic) - geometry.stamp_side * np.array([columns, rows])[:, None, None]
    else:
        positions = np.array(output_positions(exposure, geometry.projection, wide))
    is_needed = region.holds(positions[1], positions[0])
    if not is_needed.any():
        return None
    tight = Window.bounding(np.flatnonzero(is_needed.any(1)), np.flatnonzero(is_needed.any(0)))
    return tight.shifted(wide.y0, wide.x0), positions[(..., *tight.slices)], is_needed[tight.slices]


def _extra_layers(recipe: Recipe, exposure: Exposure, window: Window, root_weight: float) -> Float32:
    stack = LayerStack(
        recipe.layers, exposure, partial(corrected_cutout, exposure, rejects_blank=recipe.weighs_exposures)
    )
    layers = stack.draw(window)
    if Map.ERROR not in recipe.maps:
        return layers
    probe = deviates(stack.canvas.seed(0), window, _PROBE_STREAM) / np.float32(root_weight)
    return np.concatenate([layers, probe[None]])


def _details(cutout: Cutout, chosen: Integers) -> Rows:
    window = cutout.window
    rows, columns = np.divmod(chosen.astype(np.int32), window.shape[1])
    details = np.empty(chosen.size, DETAIL)
    details["row"] = rows + window.y0
    details["column"] = columns + window.x0
    details["variance"] = 1 if cutout.variance is None else cutout.variance.take(chosen)
    details["is_filled"] = cutout.has(PixelFlag.LOST).take(chosen)
    return details


def _listed(
    recipe: Recipe, geometry: BlockGeometry, cutout: Cutout, layers: Float32, chosen: Integers, root_weight: float
) -> ExposurePixels:
    """Return some of a cutout's pixels, by their flat indices, as the weighted list that a kernel takes."""
    assert cutout.positions is not None
    values = np.concatenate([cutout.image.take(chosen)[None], layers.reshape(-1, cutout.image.size).take(chosen, 1)])
    with np.errstate(over="ignore"):
        values = values * np.float32(root_weight)
    positions = cutout.positions.reshape(2, -1).take(chosen, 1)
    details = _details(cutout, chosen) if recipe.needs_calibration else None
    return ExposurePixels.sort(
        positions, values, read_area(recipe, geometry), geometry.stamp_side, root_weight, details
    )


def _warn_if_cut(recipe: Recipe, psf: PsfModel) -> None:
    side = recipe.targets.sampling.side
    if recipe.kernel.is_tiled and (reach := psf.reach(_CUT_LIGHT)) > 0.75 * side:
        log.warning("NPIXPSF %d cuts off the wings of PSFs that reach %.0f pixels", side, 8 * (reach // 8))


def _digest(recipe: Recipe, pixels: ExposurePixels, psf: PsfModel | None) -> str:
    digest = hashlib.sha256(b"" if recipe.targets.image is None else recipe.targets.image_pixels()[0].tobytes())
    for array in (pixels.values, pixels.xy, *([psf.planes] if psf else [])):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]


def _with_conditions(
    record: ExposureRecord, recipe: Recipe, exposure: Exposure, cutout: Cutout, chosen: Integers
) -> ExposureRecord:
    """Add what the maps of survey properties are made from."""
    from astropy.stats import mad_std

    window, correction, timing = cutout.window, exposure.correction, exposure.timing()
    record = replace(
        record,
        seconds=float(np.nan_to_num(timing.seconds)),
        mjd=float(np.nan_to_num(timing.start_mjd)),
        noise=correction.noise,
        weight=correction.weight,
    )
    if chosen.size:
        sample = cutout.image.take(chosen[:: 1 + chosen.size // _SKY_SAMPLE]).astype(np.float64)
        background = float(np.median(sample)) + exposure.subtracted_sky(window) * correction.scale
        record = replace(record, background=background, scatter=float(mad_std(sample)))
    if correction.background is not None:
        middle = window.middle_pixel
        fitted = surface(correction.background, exposure.bounds, middle.columns, middle.rows).item()
        record = replace(record, background=record.background + fitted)
    if Map.ERROR in recipe.maps:
        record = replace(record, read_noise=correction.noise * math.sqrt(exposure.read_noise_share(window)))
    if cutout.psf:
        middle_xy = (window.x0 + window.x1) / 2, (window.y0 + window.y1) / 2
        fwhm, area = cutout.psf.sizes(*middle_xy)
        ellipticity = cutout.psf.ellipticity(*middle_xy)
        record = replace(record, psf_fwhm=fwhm * exposure.pixel_arcsec, psf_area=area, psf_ellipticity=ellipticity)
    return record


def _circles_on_block(exposure: Exposure, geometry: BlockGeometry, circles: Float64) -> Float64:
    """Bring (3, circle) of x, y and radius from the detector's pixels to the block's."""
    if not circles.size:
        return circles
    x, y, radii = circles
    return np.array([*geometry.projection.to_pixel(directions(exposure, x, y)), radii / geometry.native_per_pixel])


def _load(recipe: Recipe, exposure: Exposure, geometry: BlockGeometry, record: ExposureRecord) -> Loaded:
    if not (placed := _placed(recipe, exposure, geometry)):
        return Loaded(record)
    window, positions, is_needed = placed
    root_weight = math.sqrt(exposure.correction.weight)
    psf = recipe.psf.load(exposure) if recipe.reads_psf else None
    cutout, spoilt = read_science(recipe, exposure, window, psf)
    cutout = replace(cutout, positions=positions)
    layers = _extra_layers(recipe, exposure, window, root_weight)

    is_usable = is_needed & cutout.usable
    if recipe.lab_noise_threshold:
        is_usable &= np.abs(layers[recipe.layers.names.index("labnoise")]) < recipe.lab_noise_threshold
    is_finite = np.isfinite(cutout.image) & np.isfinite(layers).all(0)
    is_lost = is_needed & cutout.has(PixelFlag.LOST)
    chosen = np.flatnonzero(is_usable & is_finite)
    pixels = _listed(recipe, geometry, cutout, layers, chosen, root_weight)

    record = replace(
        _with_conditions(record, recipe, exposure, cutout, chosen),
        digest=_digest(recipe, pixels, psf),
        pixels=chosen.size,
        masked=int((is_needed & ~is_usable).sum()),
        non_finite=int((is_usable & ~is_finite).sum()),
        saturated=int(is_lost.sum()),
    )
    placed_psf = None
    if psf:
        _warn_if_cut(recipe, psf)
        if recipe.kernel.is_tiled and recipe.kernel.is_mixed_precision:  # a deep stack's PSFs outweigh its pixels
            psf = replace(psf, planes=psf.planes.astype(np.float32, copy=False))
        placed_psf = PlacedPsf(psf, DetectorMap.fit(exposure, geometry.projection, window), root_weight)
    masked_xy = positions[:, is_needed & (is_lost | ~(is_usable & is_finite)) & (Map.MASKED_FRACTION in recipe.maps)]
    spoilt = _circles_on_block(exposure, geometry, spoilt)
    return Loaded(record, pixels, placed_psf, positions[:, is_lost], spoilt, masked_xy)


def _correction(footprint: Footprint, calibration: Calibration | None) -> Correction:
    return calibration.correction(*footprint.key) if calibration else Correction()


def reaches(recipe: Recipe, geometry: BlockGeometry, footprint: Footprint, calibration: Calibration | None) -> bool:
    """Return whether a block would use any of an exposure's pixels. Only its WCS is read."""
    with footprint.opened(_correction(footprint, calibration)) as exposure:
        return not exposure.correction.left_out and _placed(recipe, exposure, geometry) is not None


def load_exposure(
    recipe: Recipe, geometry: BlockGeometry, footprint: Footprint, calibration: Calibration | None = None
) -> Loaded:
    correction = _correction(footprint, calibration)
    if problem := footprint.error or correction.error:
        raise InputError(problem)
    record = describe(recipe, footprint, calibration)
    if footprint.corners is not None:
        record = replace(record, outline=tuple(np.concatenate(sky_angles(footprint.corners)).tolist()))

    def load() -> Loaded:
        with footprint.opened(correction) as exposure:
            return _load(recipe, exposure, geometry, record)

    return Loaded(record) if correction.left_out else retrying(load)


class BlockInputs:
    """All that a block has read. `psfs` and `pixels` are those of the exposures that reach it, in `records`' order."""

    def __init__(self, recipe: Recipe, geometry: BlockGeometry, loaded: Sequence[Loaded]) -> None:
        self.recipe = recipe
        self.geometry = geometry
        self.records = [each.record for each in loaded]
        self.files = [file for each in loaded for file in each.files]
        self.psfs = [each.psf for each in loaded if each.psf]
        reaching = [each.pixels for each in loaded if each.pixels]
        self.pixels = BlockPixels(reaching, read_area(recipe, geometry), recipe.solved_layers)
        self.saturated_xy = np.hstack([np.zeros((2, 0)), *(each.saturated_xy for each in loaded)])
        self.spoilt = np.hstack([np.zeros((3, 0)), *(each.spoilt for each in loaded)])
        self.masked_xy = [each.masked_xy for each in loaded if each.pixels]
        self.findings = Findings()

    def clear(self) -> None:
        """Let the pixels and the PSFs go."""
        self.psfs = []
        self.pixels = BlockPixels([], self.pixels.area, self.pixels.layers)
