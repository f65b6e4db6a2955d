"""The shapes of injected galaxies, beside those of the same galaxies drawn directly with the target PSF."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import galsim
import numpy as np
from scipy import fft

from mpimcom.analysis.cuts import Cut
from mpimcom.arrays import Complexes, Float64, Reals, Rows
from mpimcom.geometry.sphere import unit_vectors
from mpimcom.geometry.window import Window
from mpimcom.layers.galaxies import Galaxies
from mpimcom.layers.grid import grid_points
from mpimcom.layers.registry import make_layer, split_name
from mpimcom.mosaic.mosaic import Mosaic

RADIUS_ARCSEC = 2.0  # of the square in which a galaxy is measured
_GUESS_ARCSEC = 0.25
_PRECISION = 1e-8
_ROUNDING = 1e-9  # of the target's transform, beyond which a galaxy's is not needed
GALAXY_ROW = np.dtype(
    [("BLOCK", "i4"), ("INDEX", "i8"), ("KEPT", "?")]
    + [(name, "f8") for name in ("RA", "DEC", "SHEAR1", "SHEAR2", "G1", "G2", "IDEAL_G1", "IDEAL_G2")]
)


def galaxy_layer(name: str) -> Galaxies:
    layer = make_layer(name)
    assert isinstance(layer, Galaxies)
    return layer


def sheared_sets(names: Iterable[str]) -> list[list[str]]:
    """The groups of layers that hold the same galaxies, under two or more shears."""
    sets: defaultdict[object, dict[complex, str]] = defaultdict(dict)
    for name in (name for name in names if split_name(name)[0] == "gsext"):
        layer = galaxy_layer(name)
        sets[layer.population].setdefault(layer.shear, name)
    return [list(by_shear.values()) for by_shear in sets.values() if len(by_shear) > 1]


class IdealImage:
    """A window of the mosaic as a perfect coadd would show it."""

    def __init__(self, mosaic: Mosaic, window: Window, target: int = 0) -> None:
        self.window, self.pixels = window, np.zeros(window.shape)
        self._psf = mosaic.config.target_psfs.on_output_pixels(target)
        self._transforms: dict[int, Complexes] = {}

    def _transform(self, side: int) -> Complexes:
        """On the square of modes that matter, with the zero frequency in the middle."""
        if side not in self._transforms:
            offsets, modes = np.arange(len(self._psf)) - len(self._psf) // 2, np.arange(1 - side // 2, side // 2)
            waves = np.exp(-2j * np.pi / side * np.outer(modes, offsets))
            whole = waves @ self._psf @ waves.T
            is_needed = np.abs(whole).max(0) > _ROUNDING * np.abs(whole).max()
            is_needed = np.abs(modes) <= np.abs(modes[is_needed]).max()
            self._transforms[side] = whole[np.ix_(is_needed, is_needed)]
        return self._transforms[side]

    def add(self, profile: Any, extent: float, x: float, y: float) -> None:
        """`profile` is GalSim's, in pixels and before any PSF, and lies within `extent` of its place."""
        side = 32 * int(np.ceil((extent + 16) / 16))
        place = Window.square(side).shifted(round(y) - side // 2, round(x) - side // 2)
        if not (part := place & self.window):
            return
        psf = self._transform(side)
        half = len(psf) // 2
        modes, spectrum = np.arange(-half, half + 1), np.zeros((side, side // 2 + 1), complex)
        own = profile.drawKImage(bounds=galsim.BoundsI(-half, half, -half, half), scale=2 * np.pi / side).array
        shifts = (np.exp(-2j * np.pi / side * modes * offset) for offset in (y - place.y0, x - place.x0))
        spectrum[modes, : half + 1] = (own * psf * np.outer(*shifts))[:, half:]
        self.pixels[part.within(self.window)] += fft.irfft2(spectrum, (side, side))[part.within(place)]


def on_sky(shape: Any, to_pixel: Float64) -> complex:
    """Turn a galsim.Shear on the pixels into g1 + i g2 along west and north."""
    axes = np.linalg.solve(to_pixel, shape.getMatrix())
    (ww, wn), (_, nn) = moments = axes @ axes.T
    return complex(ww - nn, 2 * wn) / (ww + nn + 2 * np.sqrt(np.linalg.det(moments)))


def sky_shape(image: Reals, x: float, y: float, to_pixel: Float64) -> complex:
    """The adaptive moments' g1 + i g2 along west and north, for a source near (x, y). NaN is where they fail."""
    guess = _GUESS_ARCSEC * abs(np.linalg.det(to_pixel)) ** 0.5
    if not np.isfinite(image).all():
        return complex(np.nan, np.nan)
    try:
        fit = galsim.Image(np.ascontiguousarray(image, np.float64), xmin=0, ymin=0).FindAdaptiveMom(
            guess_sig=guess, precision=_PRECISION, guess_centroid=galsim.PositionD(x, y)
        )
    except galsim.GalSimError:
        return complex(np.nan, np.nan)
    return on_sky(fit.observed_shape, to_pixel)


def block_galaxies(mosaic: Mosaic, number: int, name: str, cut: Cut, target: int = 0) -> Rows:
    """Measure the galaxies of a layer that round to a pixel of the unpadded block."""
    layer, plane, own = galaxy_layer(name), mosaic.projection, cut.window
    radius = round(RADIUS_ARCSEC / plane.pixel_arcsec)
    around, middle = own.grown(radius), plane.to_sky((own.x0 + own.x1) / 2, (own.y0 + own.y1) / 2)
    reach_arcsec = 0.72 * around.shape[0] * plane.pixel_arcsec + layer.reach_arcsec
    indices, ra, dec = grid_points(layer.order, middle, reach_arcsec / 3600)
    x, y = plane.to_pixel(unit_vectors(ra, dec))
    ideal, matrices = IdealImage(mosaic, around, target), [plane.from_west_and_north(*place) for place in zip(ra, dec)]
    for index, matrix, *place in zip(indices.tolist(), matrices, x, y):
        ideal.add(*layer.profile_on(matrix, index), *place)
    inside = np.flatnonzero(own.holds(y, x))
    coadd, rows = mosaic.read(name, around, target), np.zeros(inside.size, GALAXY_ROW)
    for row, k in enumerate(inside):
        pixel = int(np.floor(y[k] + 0.5)), int(np.floor(x[k] + 0.5))
        square = Window.around(*pixel, radius)
        got, want = (
            sky_shape(image[square.within(around)], x[k] - square.x0, y[k] - square.y0, matrices[k])
            for image in (coadd, ideal.pixels)
        )
        is_kept = cut.keeps(*pixel) and np.isfinite(got + want)
        shapes = np.array([layer.shear, got, want]).view(float)
        rows[row] = (number, indices[k], is_kept, ra[k], dec[k], *shapes)
    return rows


def matched_shapes(catalogues: Sequence[Any]) -> tuple[Complexes, Complexes, Complexes]:
    """Return each layer's shear, and (layer, galaxy): the measured and the ideal shapes of those that all keep."""
    is_kept = np.all([each["KEPT"] for each in catalogues], axis=0)

    def pairs(stem: str) -> Complexes:
        return np.array([np.asarray(each[f"{stem}1"]) + 1j * np.asarray(each[f"{stem}2"]) for each in catalogues])

    return pairs("SHEAR")[:, :1].ravel(), pairs("G")[:, is_kept], pairs("IDEAL_G")[:, is_kept]
