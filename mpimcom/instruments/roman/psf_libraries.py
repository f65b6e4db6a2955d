"""The mission's libraries of PSFs, CRDS's `epsf` files and STPSF's grids: a file for each detector and filter."""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float32, Float64
from mpimcom.errors import InputError, reading
from mpimcom.exposures.asdf_files import node, open_tree, quietly_reading
from mpimcom.exposures.conventions import positive_card
from mpimcom.exposures.fits_images import open_hdu
from mpimcom.files import file_stamp, names_in
from mpimcom.instruments.roman.bands import MISSION_NAMES
from mpimcom.instruments.roman.facts import (
    DETECTOR,
    DIFFUSION_ARCSEC,
    NATIVE_PIXEL_ARCSEC,
    REFERENCE_PIXELS,
    jitter_covariance,
    with_capacitance,
)
from mpimcom.instruments.roman.identity import stated_identity
from mpimcom.psf.colour import Colour, blackbody_photons
from mpimcom.psf.model import blurred, fit_scattered, resampled, with_pixel_response

LIBRARIES = {"epsf": r"(?i)[^.].*\.asdf", "stpsf": r"(?i)[^.].*\.fits?(\.gz)?"}
_KELVINS = {"O": 35000, "B": 15000, "A": 9600, "F": 6700, "G": 5800, "K": 4500, "M": 3100}  # of spectral types
_WIDEST_NATIVE = 256


class _Grid(NamedTuple):
    stamps: Float64  # (place, y, x)
    places: Float64  # (place, 2): x and y
    oversampling: int
    has_pixel_response: bool
    jitter: Float64 | None = None  # that the stamps hold, in arcsec²
    by_type: dict[str, Float64] | None = None  # the mean stamp of each spectral type
    lacks_capacitance: bool = False
    lacks_diffusion: bool = False


class Library(NamedTuple):
    """With the pixel response. The planes' sum lacks the light beyond the stamps, and is left so."""

    planes: Float32
    jitter: Float64 | None
    colour: Colour | None


def _stated_pair(path: Path, name: str) -> tuple[int, str]:
    if name == "epsf":
        identity = stated_identity(path)
        return identity.sca if identity.reference_type == "EPSF" else 0, identity.filter
    with open_hdu(path, 0, whole=False) as hdu:
        match = re.fullmatch(r"(?:WFI|SCA)(\d\d)", str(hdu.header.get("DETECTOR")).strip().upper())
        is_grid = match and "DET_YX0" in hdu.header
        return int(match[1]) if match and is_grid else 0, str(hdu.header.get("FILTER")).strip().upper()


@lru_cache(maxsize=8)
def _contents(folder: Path, name: str, stamp: tuple[int, ...]) -> tuple[dict[tuple[int, str], list[Path]], list[str]]:
    """Return the files by detector and filter, and why others could not be read."""
    files, problems = defaultdict(list), []
    for path in (folder / each for each in names_in(folder) if re.fullmatch(LIBRARIES[name], each)):
        try:
            files[_stated_pair(path, name)].append(path)
        except InputError as error:
            problems.append(str(error))
    return dict(files), problems


def library_file(folder: Path, name: str, sca: int, band: str) -> Path:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder (INPSF)")
    files, problems = _contents(folder, name, tuple(file_stamp(folder)))
    found = files.get((sca, MISSION_NAMES[band]), [])
    wanted = f"WFI{sca:02d} in {MISSION_NAMES[band]}"
    if len(found) > 1:
        raise InputError(f"{found[0]} and {found[1].name} are both the {name} of {wanted}; keep one (INPSF)")
    if not found:
        raise InputError(f"{folder}: has no {name} file for {wanted} (INPSF){''.join(f'; {p}' for p in problems[:1])}")
    return found[0]


def _read_epsf(path: Path) -> _Grid:
    """In focus, for a star like the Sun. Its two generations differ only in their sums."""
    with open_tree(path) as tree, quietly_reading(path):

        def listed(name: str) -> list[object]:
            found = node(tree, f"roman.meta.{name}", path, required=name.startswith("pixel"))
            return [] if found is None else list(found)

        cube = node(tree, "roman.psf", path)
        defocus, types = listed("defocus"), [str(each).upper() for each in listed("spectral_type")]
        # romancal's own empirical files list neither, and have one of each.
        focus = defocus.index(0) if 0 in defocus else 0 if cube.shape[0] == 1 and not defocus else None
        sun = types.index("G2V") if "G2V" in types else 0 if cube.shape[1] == 1 and not types else None
        if focus is None or sun is None:
            raise InputError(f"{path}: has no PSF at defocus 0 for spectral type G2V")
        stamps = np.array(cube[focus, sun], np.float64)
        by_type = {name: np.mean(cube[focus, k], 0, np.float64) for k, name in enumerate(types) if name[:1] in _KELVINS}
        names = "jitter_major", "jitter_minor", "jitter_position_angle"
        jitter = jitter_covariance(*(node(tree, f"roman.meta.{name}", path, required=False) for name in names))
        places = np.array([listed("pixel_x"), listed("pixel_y")], float).T
        oversampling = int(node(tree, "roman.meta.oversample", path))
        has_pixel_response = oversampling == 1 or stamps[0].sum() > oversampling
    scale = oversampling**2 if has_pixel_response else 1
    scaled: dict[str, Float64] = {name: np.asarray(stamp / scale) for name, stamp in by_type.items()}
    return _Grid(stamps / scale, places, oversampling, has_pixel_response, jitter, scaled)


def _read_stpsf(path: Path) -> _Grid:
    """The planes are sorted by y and then x, whatever the order of the header's keys."""
    with open_hdu(path, 0) as hdu:
        header, stamps = hdu.header, np.array(hdu.data, np.float64, ndmin=3)
        if "OVERSAMP" not in header:
            raise InputError(f"{path}: has no OVERSAMP")
        texts = [str(header[key]).replace("float64", "") for key in header if re.fullmatch(r"DET_YX\d+", key)]
        rows = sorted(tuple(map(float, re.findall(r"-?\d+\.?\d*", text))) for text in texts)
        places, oversampling = np.array(rows)[:, ::-1] - REFERENCE_PIXELS, int(header["OVERSAMP"])
        version = tuple(map(int, re.findall(r"\d+", str(header.get("VERSION", "")))[:2]))
        is_bare = bool(version) and version < (2, 3)  # later ones add the detector's effects themselves
        lacks = {
            "lacks_capacitance": is_bare and "IPCINST" not in header,
            "lacks_diffusion": is_bare and "CHDFSIGM" not in header,
        }
        sigma_mas = 1000 * positive_card(header, "JITRSIGM")
    jitter = jitter_covariance(sigma_mas, sigma_mas, 0)
    return _Grid(stamps / max(oversampling, 1) ** 2, places, oversampling, True, jitter, None, **lacks)


def _colour(grid: _Grid, band: str, finished: Callable[[Float64], Float32]) -> Colour | None:
    """The changes that best carry the Sun-like star's PSF to the others', which are taken for black bodies."""
    from mpimcom.instruments.roman.chromatic import passband

    others = [name for name in grid.by_type or () if name != "G2V"]
    if not (grid.by_type and others):
        return None
    colours = passband(band)
    tilts = [
        colours.weights_of_spectrum(blackbody_photons(colours.wavelengths_nm, _KELVINS[name[0]]))[0] for name in others
    ]
    differences = np.array([grid.by_type[name] - grid.by_type["G2V"] for name in others])
    slope = np.tensordot(tilts, differences, 1) / np.sum(np.square(tilts))
    return Colour(colours, finished(np.array([slope, 0 * slope])))


@lru_cache(maxsize=18)
def _library(path: Path, name: str, band: str, oversampling: int, stamp: tuple[int, ...]) -> Library:
    grid = (_read_epsf if name == "epsf" else _read_stpsf)(path)
    if grid.stamps.ndim != 3 or grid.places.shape != (len(grid.stamps), 2) or grid.oversampling < 1:
        raise InputError(f"{path}: its PSFs of shape {grid.stamps.shape} do not fit its {len(grid.places)} places")
    if max(grid.stamps.shape[1:]) > _WIDEST_NATIVE * grid.oversampling:
        raise InputError(f"{path}: its PSFs are wider than the limit of {_WIDEST_NATIVE} pixels")

    def finished(planes: Float64) -> Float32:
        planes = resampled(planes, grid.oversampling, oversampling)
        if not grid.has_pixel_response:
            planes = with_pixel_response(planes, oversampling)
        if grid.lacks_capacitance:
            planes = with_capacitance(planes, oversampling)
        if grid.lacks_diffusion:
            planes = blurred(planes, oversampling, (DIFFUSION_ARCSEC / NATIVE_PIXEL_ARCSEC) ** 2)
        return planes.astype(np.float32)

    with reading(path):
        planes = finished(fit_scattered(grid.stamps, grid.places[:, 0], grid.places[:, 1], DETECTOR))
        return Library(planes, grid.jitter, _colour(grid, band, finished))


def read_library(path: Path, name: str, band: str, oversampling: int) -> Library:
    return _library(path.absolute(), name, band, oversampling, tuple(file_stamp(path)))
