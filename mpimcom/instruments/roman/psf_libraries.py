"""The mission's libraries of PSFs, CRDS's `epsf` files and STPSF's grids: a file for each detector and filter."""

import re
from collections import defaultdict
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mpimcom.arrays import Float32, Float64
from mpimcom.errors import InputError, reading
from mpimcom.exposures.asdf_files import node, open_tree, quietly_reading
from mpimcom.exposures.fits_images import open_hdu
from mpimcom.files import file_stamp, names_in
from mpimcom.instruments.roman.facts import MISSION_FILTERS
from mpimcom.instruments.roman.identity import stated_identity
from mpimcom.psf.model import fit_scattered, resampled, with_pixel_response

LIBRARIES = {"epsf": r"(?i)[^.].*\.asdf", "stpsf": r"(?i)[^.].*\.fits?(\.gz)?"}
_REFERENCE_PIXELS = 4  # round the detector, which STPSF counts
_WIDEST_NATIVE = 256


class _Grid(NamedTuple):
    stamps: Float64  # (place, y, x)
    places: Float64  # (place, 2): x and y
    oversampling: int
    has_pixel_response: bool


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


def library_file(folder: Path, name: str, sca: int, band: int) -> Path:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder (INPSF)")
    files, problems = _contents(folder, name, tuple(file_stamp(folder)))
    found, wanted = files.get((sca, MISSION_FILTERS[band]), []), f"WFI{sca:02d} in {MISSION_FILTERS[band]}"
    if len(found) > 1:
        raise InputError(f"{found[0]} and {found[1].name} are both the {name} of {wanted}; keep one (INPSF)")
    if not found:
        raise InputError(f"{folder}: has no {name} file for {wanted} (INPSF){''.join(f'; {p}' for p in problems[:1])}")
    return found[0]


def _read_epsf(path: Path) -> _Grid:
    """In focus, for a star like the Sun. Its two generations differ only in their sums."""
    with closing(open_tree(path)) as tree, quietly_reading(path):

        def listed(name: str) -> list[object]:
            return list(node(tree, f"roman.meta.{name}", path))

        defocus, types = listed("defocus"), [str(each).upper() for each in listed("spectral_type")]
        if 0 not in defocus or "G2V" not in types:
            raise InputError(f"{path}: has no PSF at defocus 0 for spectral type G2V")
        stamps = np.array(node(tree, "roman.psf", path)[defocus.index(0), types.index("G2V")], np.float64)
        places = np.array([listed("pixel_x"), listed("pixel_y")], float).T
        oversampling = int(node(tree, "roman.meta.oversample", path))
        has_pixel_response = oversampling == 1 or stamps[0].sum() > oversampling
    return _Grid(stamps / oversampling**2 if has_pixel_response else stamps, places, oversampling, has_pixel_response)


def _read_stpsf(path: Path) -> _Grid:
    """The planes are sorted by y and then x, whatever the order of the header's keys."""
    with open_hdu(path, 0) as hdu:
        header, stamps = hdu.header, np.array(hdu.data, np.float64, ndmin=3)
        if "OVERSAMP" not in header:
            raise InputError(f"{path}: has no OVERSAMP")
        texts = [str(header[key]).replace("float64", "") for key in header if re.fullmatch(r"DET_YX\d+", key)]
        rows = sorted(tuple(map(float, re.findall(r"-?\d+\.?\d*", text))) for text in texts)
        places, oversampling = np.array(rows)[:, ::-1] - _REFERENCE_PIXELS, int(header["OVERSAMP"])
    return _Grid(stamps / max(oversampling, 1) ** 2, places, oversampling, True)


@lru_cache(maxsize=18)
def _planes(path: Path, name: str, oversampling: int, stamp: tuple[int, ...]) -> Float32:
    grid = (_read_epsf if name == "epsf" else _read_stpsf)(path)
    if grid.stamps.ndim != 3 or grid.places.shape != (len(grid.stamps), 2) or grid.oversampling < 1:
        raise InputError(f"{path}: its PSFs of shape {grid.stamps.shape} do not fit its {len(grid.places)} places")
    if max(grid.stamps.shape[1:]) > _WIDEST_NATIVE * grid.oversampling:
        raise InputError(f"{path}: its PSFs are wider than the limit of {_WIDEST_NATIVE} pixels")
    with reading(path):
        planes = resampled(fit_scattered(grid.stamps, *grid.places.T), grid.oversampling, oversampling)
    return (planes if grid.has_pixel_response else with_pixel_response(planes, oversampling)).astype(np.float32)


def library_planes(path: Path, name: str, oversampling: int) -> Float32:
    """Legendre planes with the pixel response. Their sum lacks the light beyond the stamps, and is left so."""
    return _planes(path.absolute(), name, oversampling, tuple(file_stamp(path)))
