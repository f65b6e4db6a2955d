"""Fits of PSFs that are kept to save time. The choice of a target and the run that follows ask for the same one."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mpimcom.arrays import Stored
from mpimcom.caches import read_arrays, write_arrays
from mpimcom.psf.fitted import FittedPsf
from mpimcom.psf.profiles import PROFILES
from mpimcom.sources.candidates import Candidates
from mpimcom.sources.psf_fit import Optics, StellarPsfs, fit_psfs
from mpimcom.version import __version__

_last_fit: dict[str, StellarPsfs | None] = {}


def _digest(candidates: Sequence[Candidates], optics: Optics) -> str:
    """Return a digest of all that a fit rests on."""
    digest = hashlib.sha256(repr((__version__, optics)).encode())
    for stamps, sources, fwhms, _ in candidates:
        for part in (*vars(stamps).values(), sources, fwhms):
            digest.update(b"" if part is None else np.asarray(part).tobytes())
    return digest.hexdigest()[:32]


def _to_arrays(fit: StellarPsfs) -> dict[str, Stored]:
    psfs = fit.mean, *fit.each
    named = fit._asdict() | {
        "profile": type(fit.mean.profile).__name__,
        "fwhm": fit.mean.profile.fwhm,
        "values": [psf.values for psf in psfs],
    }
    return {name: np.array(value) for name, value in named.items() if name not in ("mean", "each")}


def _from_arrays(arrays: dict[str, Stored]) -> StellarPsfs:
    profile = PROFILES[arrays["profile"].item()](arrays["fwhm"].item())
    mean, *each = (FittedPsf(profile, values) for values in arrays["values"])
    return StellarPsfs(mean, each, *(arrays[name].tolist() for name in StellarPsfs._fields[2:]))


def kept_fit(candidates: Sequence[Candidates], optics: Optics, folder: Path | None, saves: bool) -> StellarPsfs | None:
    """As `fit_psfs`. The last fit is kept in memory; others are sought in `folder`, and go there if it `saves`."""
    digest = _digest(candidates, optics)
    path = folder and folder / f"psf_fit_{digest}.npz"
    if digest in (known := _last_fit.copy()):
        return known[digest]
    if path and (arrays := read_arrays(path)):
        return _from_arrays(arrays)
    with threadpool_limits(1):
        fit = fit_psfs(candidates, optics)
    _last_fit.clear()
    _last_fit[digest] = fit
    if path and saves and fit:
        write_arrays(path, _to_arrays(fit))
    return fit
