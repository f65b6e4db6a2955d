"""Whether the stars of a coadd have the target PSF. Lengths are output pixels."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpimcom.arrays import Float64, Mask, Reals
from mpimcom.cleaning.noise import robust_sigma

_PEAK = 60.0  # σ
_MOST_PEAKS = 300
_LEAST_STARS = 3
_ALIKE = 0.015  # in size and in shape
_LARGEST = 0.4  # by which a star could be too large
SIZE_LIMIT, SHAPE_LIMIT = 0.015, 0.01
_PIXEL_VARIANCE = 1 / 12  # native pixels²

PsfOrigin = Literal["stars", "model", "files"]


@dataclass(frozen=True)
class StarErrors:
    """Medians. The size is σ, and its error is fractional."""

    count: int = 0
    size: float = 0.0
    g1: float = 0.0
    g2: float = 0.0


def _covariance(stamp: Reals, sigma: float) -> Float64 | None:
    """Of the Gaussian whose moments, under a round Gaussian weight, are the stamp's."""
    places, centre = np.indices(stamp.shape)[::-1].reshape(2, -1) - len(stamp) // 2, np.zeros((2, 1))
    for _ in range(4):
        offsets = places - centre
        weighted = stamp.ravel() * np.exp(-0.5 * (offsets**2).sum(0) / sigma**2)
        if not weighted.sum() > 0:
            return None
        drift = offsets @ weighted / weighted.sum()
        centre += 2 * drift[:, None]
    moments = (offsets * weighted) @ offsets.T / weighted.sum() - np.outer(drift, drift)
    sizes = np.linalg.eigvalsh(moments)
    if not 0 < sizes[0] <= sizes[1] < 0.9 * sigma**2:
        return None
    return np.linalg.inv(np.linalg.inv(moments) - np.eye(2) / sigma**2).astype(np.float64)


def _size_and_shape(covariance: Float64) -> tuple[float, float, float]:
    (xx, xy), (_, yy) = covariance
    area = np.sqrt(np.linalg.det(covariance))
    return np.sqrt(area), (xx - yy) / (xx + yy + 2 * area), 2 * xy / (xx + yy + 2 * area)


def target_sigma(target: Reals) -> float:
    """Of the Gaussian that is as peaked."""
    return float(np.sqrt(target.sum() / target.max() / (2 * np.pi)))


def star_errors(image: Reals, usable: Mask, target: Reals) -> StarErrors:
    """Stars are the smallest group of bright sources that look alike. `target` is centred on its middle pixel."""
    sigma = target_sigma(target)
    radius = min(int(4 * sigma) + 1, len(target) // 2)
    middle = slice(len(target) // 2 - radius, len(target) // 2 + radius + 1)
    sample = image[::3, ::3][usable[::3, ::3]]
    if sample.size < 100 or (ideal := _covariance(target[middle, middle], sigma)) is None:
        return StarErrors()
    level, inner = float(np.median(sample)), image[radius:-radius, radius:-radius]
    least = level + max(_PEAK * robust_sigma(sample), 1e-4 * float(sample.max()))
    rows, columns = (places + radius for places in np.nonzero(inner > least))
    is_peak = np.all([image[rows, columns] >= image[rows + dy - 1, columns + dx - 1] for dy, dx in np.ndindex(3, 3)], 0)
    rows, columns, found = rows[is_peak], columns[is_peak], []
    for peak in np.argsort(-image[rows, columns])[:_MOST_PEAKS]:
        part = np.s_[rows[peak] - radius : rows[peak] + radius + 1, columns[peak] - radius : columns[peak] + radius + 1]
        if usable[part].all() and (covariance := _covariance(image[part] - level, sigma)) is not None:
            size, *shape = _size_and_shape(covariance)
            found.append((size / _size_and_shape(ideal)[0] - 1, *shape))
    sources = np.array(sorted(each for each in found if each[0] < _LARGEST)).reshape(-1, 3)
    for source in sources:
        if (is_alike := (np.abs(sources - source) < _ALIKE).all(1)).sum() >= _LEAST_STARS:
            is_star = (np.abs(sources - np.median(sources[is_alike], axis=0)) < _ALIKE).all(1) | is_alike
            return StarErrors(int(is_star.sum()), *np.median(sources[is_star], axis=0).tolist())
    return StarErrors()


def likely_cause(errors: StarErrors, sigma_native: float, origin: PsfOrigin) -> str:
    """Return a hint that suits the origin of the input PSFs, or nothing if the stars are as they should be."""
    is_elongated = np.hypot(errors.g1, errors.g2) > max(SHAPE_LIMIT, abs(errors.size))
    if not is_elongated and abs(errors.size) <= SIZE_LIMIT:
        return ""
    if origin == "stars":
        return "the PSFs fitted to the exposures' stars may miss some detail, which matters less under a wider target"
    if origin == "model":
        return "the exposures may be out of focus, trailed or misaligned; INPSF `stars` measures their own PSFs"
    added = sigma_native**2 * ((1 + errors.size) ** 2 - 1)
    if is_elongated:
        return "the input PSFs may be transposed or flipped, or the exposures misaligned"
    if abs(added + _PIXEL_VARIANCE) < 0.035:
        return "the PSF files may hold the pixel response already, so that it is applied twice"
    if abs(added) > 0.14:
        return "the oversampling in INPSF may be wrong"
    if added > 0:
        return "the input PSFs may lack a blur, such as charge diffusion or jitter, or the exposures are misaligned"
    return "the input PSFs are wider than the exposures' stars"
