"""What a block gains once its patches are added up: where it has no data, its errors and its flags."""

import math

import numpy as np

from mpimcom.arrays import Float32, Float64, Integers, Mask, Reals, Rows
from mpimcom.coadding.reading import BlockInputs
from mpimcom.coadding.ringing import ringing
from mpimcom.coadding.spreading import InputMean, near
from mpimcom.geometry.block import BlockGeometry
from mpimcom.kernels.pixels import BlockPixels
from mpimcom.logs import get_logger
from mpimcom.model.filters import box_greatest
from mpimcom.products.assembly import Coadd, Findings, computed_fade, wholly_computed
from mpimcom.products.correlation import noise_correlation
from mpimcom.products.maps import Flag
from mpimcom.products.record import reaching
from mpimcom.recipe.maps import Map

log = get_logger(__name__)

# In native pixels, from an input pixel:
_DATA_REACH = 1.5
_DEPTH_REACH = 1.1  # just enough that one bad pixel leaves an exposure counted
_OUTLIER_REACH = 1.0
_SATURATION_REACH = 3.0
_VARIABLE_REACH = 2.5
_UNFIT_REACH = 5.0
_POOR_LEAKAGE = 1e-3
_CORRELATION_ARCSEC = 0.8


class Finisher:
    """It keeps images only, so that the inputs can be let go before the patches are added up."""

    def __init__(self, geometry: BlockGeometry, inputs: BlockInputs) -> None:
        self.geometry = geometry
        self._recipe = inputs.recipe
        self._findings = inputs.findings
        maps = inputs.recipe.maps
        self._no_data = self._is_shallow(inputs.pixels, _DATA_REACH, 1)
        self._passband = next((psf.model.colour.passband for psf in inputs.psfs if psf.model.colour), None)
        self._flags = self._flags_of(inputs) if Map.FLAGS in maps else None
        self._variance = self._variance_per_sigma(inputs) if Map.ERROR in maps else None
        self._weights = [record.weight for record in reaching(inputs.records)]
        self._masked = self._masked_share(inputs) if Map.MASKED_FRACTION in maps else None

    def _masked_share(self, inputs: BlockInputs) -> InputMean:
        """Without the outliers, which a tiled kernel has yet to find."""
        share = InputMean(self.geometry.pixels.shape, self.geometry.native_per_pixel)
        for pixels, masked_xy, weight in zip(inputs.pixels.exposures, inputs.masked_xy, self._weights):
            is_sound = np.ones(pixels.xy.shape[1], bool) if pixels.details is None else ~pixels.details["is_filled"]
            share.add(pixels.xy[:, is_sound], np.zeros(is_sound.sum(), np.float32), weight)
            share.add(masked_xy, np.ones(masked_xy.shape[1], np.float32), weight)
        return share

    def _with_outliers(self, share: InputMean, rejected: Rows) -> Reals:
        for exposure, weight in enumerate(self._weights):
            xy = rejected["xy"][rejected["exposure"] == exposure].T
            share.add(xy, np.ones(xy.shape[1], np.float32), weight)
            if self._recipe.kernel.is_tiled:  # they were counted as sound
                share.add(xy, np.zeros(xy.shape[1], np.float32), -weight)
        return np.clip(share.image(), 0, 1)

    def _near(self, xy: Float64, reach: float) -> Mask:
        return near(xy, max(reach / self.geometry.native_per_pixel, 0.75), self.geometry.pixels.shape)

    def _is_shallow(self, pixels: BlockPixels, reach: float, least: int) -> Mask:
        """Where fewer exposures than `least` have a pixel within reach. Stamps that have enough are passed over."""
        geometry, side, area = self.geometry, self.geometry.stamp_side, pixels.area
        depth, is_wanted = np.zeros(geometry.pixels.shape, np.int16), np.ones(area.shape, bool)
        spread = math.ceil(max(reach / geometry.native_per_pixel, 1) / side)
        for exposure in sorted(pixels.exposures, key=lambda each: -each.xy.shape[1]):
            if not exposure.counts[is_wanted].any():
                continue
            is_taken = np.repeat(is_wanted.ravel(), exposure.counts.ravel())
            depth += self._near(exposure.xy if is_wanted.all() else exposure.xy.compress(is_taken, 1), reach)
            lacks = depth.reshape(-1, side, len(depth)).min(1).reshape(len(depth) // side, -1, side).min(2) < least
            is_wanted[...] = False
            is_wanted[(area & geometry.stamps).within(area)] = lacks[(area & geometry.stamps).slices]
            is_wanted = box_greatest(is_wanted, 2 * spread + 1) > 0
        return depth < least

    def _flags_of(self, inputs: BlockInputs) -> Integers:
        flags = self._is_shallow(inputs.pixels, _DEPTH_REACH, self._recipe.thresholds.least_depth) * np.int16(Flag.THIN)
        flags[self._near(inputs.saturated_xy, _SATURATION_REACH)] |= Flag.SATURATED
        for x, y, radius in inputs.spoilt.T:
            flags[near(np.array([[x], [y]]), radius, flags.shape)] |= Flag.SATURATED
        return flags

    def _flag_findings(self, found: Findings, flags: Integers) -> None:
        flags[self._near(found.rejected["xy"].T, _OUTLIER_REACH)] |= Flag.OUTLIER
        flags[self._near(np.array([found.variables["x"], found.variables["y"]]), _VARIABLE_REACH)] |= Flag.VARIABLE
        flags[self._near(found.unfit.T, _UNFIT_REACH)] |= Flag.POOR_PSF

    def _variance_per_sigma(self, inputs: BlockInputs) -> Reals:
        """The output's variance over Σ, which is that of the weighted inputs near it."""
        ratio = InputMean(self.geometry.pixels.shape, self.geometry.native_per_pixel)
        for pixels, record in zip(inputs.pixels.exposures, reaching(inputs.records)):
            assert pixels.details is not None
            ratio.add(
                pixels.xy, pixels.details["variance"] * np.float32(record.noise**2 * record.weight), record.weight
            )
        return ratio.image()

    def _flag_unconverged(self, coadd: Coadd, flags: Integers) -> None:
        for target, stamps in coadd.unconverged:
            flags[target][(self.geometry.faded(stamps) & self.geometry.pixels).slices] |= Flag.UNCONVERGED
        if tiles := dict.fromkeys(f"({stamps.y0}, {stamps.x0})" for _, stamps in coadd.unconverged):
            log.warning(
                "block %s: DQ flags the tiles at stamp (row, column) %s, which did not converge within %d steps; "
                "to mend them, raise SKYMAXITER or KAPPAC and run the block with --overwrite",
                *(self.geometry.name, ", ".join(tiles), self._recipe.sky.most_steps),
            )

    def finish(self, coadd: Coadd) -> None:
        rows, columns = computed_fade(self.geometry)
        is_computed = np.outer(rows > 0, columns > 0)
        coadd.no_data = self._no_data & is_computed
        is_blank = self._no_data | ~is_computed
        coadd.passband = self._passband
        if self._recipe.targets.image is not None:
            coadd.target_psf = self._recipe.targets.on_output_pixels(0) * self.geometry.native_per_pixel**2
        coadd.findings = Findings.joined([self._findings, coadd.findings])
        if self._flags is not None:
            self._flag_findings(coadd.findings, self._flags)
            flags = np.repeat((self._flags | is_blank * np.int16(Flag.NO_DATA))[None], len(coadd.layers), axis=0)
            if Map.LEAKAGE in coadd.maps:
                flags[(coadd.maps[Map.LEAKAGE] > _POOR_LEAKAGE) & ~is_blank] |= Flag.POOR_PSF
            self._flag_unconverged(coadd, flags)
            coadd.maps[Map.FLAGS] = flags
        if self._masked is not None:
            masked = np.where(is_blank, np.float32(1), self._with_outliers(self._masked, coadd.findings.rejected))
            coadd.maps[Map.MASKED_FRACTION] = np.repeat(masked[None], len(coadd.layers), axis=0)
        if self._variance is not None and coadd.probe is not None:
            noise = np.maximum(np.asarray(coadd.maps[Map.NOISE], np.float32), 0)
            coadd.maps[Map.ERROR] = np.where(is_blank, np.nan, np.sqrt(noise * self._variance))
            is_whole = wholly_computed(self.geometry) & ~self._no_data
            coadd.correlation = np.array([self._correlation(*each, is_whole) for each in zip(coadd.probe, noise)])
            if self._flags is not None and self._recipe.kernel.aims_at_target:
                self._flag_ringing(coadd, is_whole)

    def _flag_ringing(self, coadd: Coadd, is_whole: Mask) -> None:
        for target, flags in enumerate(coadd.maps[Map.FLAGS]):
            if (is_saturated := flags & Flag.SATURATED > 0).any():
                image, errors = coadd.layers[target, 0], coadd.maps[Map.ERROR][target]
                psf = self._recipe.targets.on_output_pixels(target)
                flags[ringing(image, errors, is_whole, is_saturated, psf, self._recipe.thresholds)] |= Flag.SATURATED

    def _correlation(self, probe: Float32, noise: Float32, is_whole: Mask) -> Float32:
        """Of the usual sky: at a hole's rim the noise is another thing altogether."""
        usual = float(np.median(noise[is_whole])) if is_whole.any() else 0.0
        usable = is_whole & (noise > 0) & (noise < 3 * usual) & (probe != 0)  # Sky probes only some tiles
        reach = min(
            math.ceil(self.geometry.scaled_arcsec(_CORRELATION_ARCSEC) / self.geometry.pixel_arcsec), len(probe) // 2
        )
        return noise_correlation(probe / np.sqrt(np.where(usable, noise, 1)), usable, reach)
