"""The mission's PSF libraries, made of Gaussians whose images are known."""

import itertools

import asdf
import numpy as np
import pytest
from astropy.io import fits

from mpimcom import MpimcomError
from mpimcom.psf.model import with_pixel_response
from tests.support import error, exposures_of, load_psf

PLACES = list(itertools.product((0.0, 2048.0, 4095.0), repeat=2))  # x and y, with y fastest


def stamp(x, y, side, oversampling):
    """It is off centre, and grows wider wings along x but not along y."""
    dy, dx = (np.indices((side, side)) - (side - 1) / 2) / oversampling
    core, wings = (np.exp(-((dx - 0.2) ** 2 + dy**2) / (2 * s * s)) / (2 * np.pi * s * s) for s in (0.6, 1.1))
    return (core + (wings - core) * x / 10_000) / oversampling**2


def write_epsf(path, detector, band, scale):
    cube = np.zeros((2, 2, 9, 65, 65), "f4")
    cube[1, 0] = [stamp(x, y, 65, 4) * scale for x, y in PLACES]
    meta = {"reftype": "EPSF", "instrument": {"detector": detector, "optical_element": band}, "oversample": 4}
    meta |= {"defocus": [1, 0], "spectral_type": ["G2V", "M5V"]}
    meta |= {"pixel_x": [x for x, _ in PLACES], "pixel_y": [y for _, y in PLACES]}
    asdf.AsdfFile({"roman": {"meta": meta, "psf": cube}}).write_to(path.with_suffix(".asdf"))


def write_stpsf(path, detector, band, scale):
    cube = [stamp(x - 4, y - 4, 64, 4) * scale for x, y in sorted(PLACES, key=lambda place: place[::-1])]
    header = {"DETECTOR": detector, "FILTER": band, "OVERSAMP": 4}
    header |= {f"DET_YX{number}": str((y, x)) for number, (x, y) in enumerate(PLACES)}
    fits.writeto(path.with_suffix(".fits"), np.array(cube), fits.Header(header))


@pytest.mark.parametrize(("form", "scale"), [("epsf", 16), ("epsf", 1), ("stpsf", 16)])
def test_a_library_gives_the_psf_of_its_detector_band_and_place(runs, tmp_path, form, scale):
    exposure, write = exposures_of(runs.config())[0], {"epsf": write_epsf, "stpsf": write_stpsf}[form]
    (folder := tmp_path / "library").mkdir()
    write(folder / "a", "WFI01", "F184", 2 * scale)
    with pytest.raises(MpimcomError, match="no .* file for WFI01 in F158"):
        load_psf((str(folder), form, 6), exposure)
    write(folder / "b", "WFI01", "F158", scale)
    write(folder / "c", "WFI02", "F158", 2 * scale)
    got = load_psf((str(folder), form, 6), exposure).at(3500, 400)
    is_older = scale == 1  # and so lacks the pixel response
    want = with_pixel_response(stamp(3500, 400, 98, 6)[None], 6)[0] if is_older else stamp(3500, 400, len(got), 6)
    assert error(got, want) < 1e-5
    write(folder / "d", "WFI01", "F158", scale)
    with pytest.raises(MpimcomError, match="keep one"):
        load_psf((str(folder), form, 6), exposure)


@pytest.mark.slow
@pytest.mark.parametrize(("chips", "sigma"), [((0, 1, 2), 0.08), ((1, 2), 0.09)])
def test_piffs_chips_count_from_zero_if_one_is_zero(runs, tmp_path, chips, sigma):
    import galsim
    import piff

    exposure, wcs, stars = exposures_of(runs.config())[0], galsim.PixelScale(0.11), []
    for chip, k in itertools.product(chips, (1, 2, 3)):
        stars.append(piff.Star.makeTarget(x=100.0 * k, y=50.0, wcs=wcs, stamp_size=21, chipnum=chip))
        galsim.Gaussian(sigma=0.08 + 0.01 * chip).drawImage(stars[-1].image, center=stars[-1].image_pos)
    psf = piff.SingleChipPSF(piff.SimplePSF(piff.Gaussian(include_pixel=True), piff.Mean()))
    arguments = dict.fromkeys(chips, wcs), None
    psf.set_context(*arguments, None) if hasattr(psf, "set_context") else None
    psf.fit(stars) if hasattr(psf, "set_context") else psf.fit(stars, *arguments)
    psf.write(str(tmp_path / f"{exposure.path.stem}.piff"))
    want = galsim.Convolve(galsim.Gaussian(sigma=sigma / 0.11), galsim.Pixel(1))
    want = want.drawImage(nx=192, ny=192, scale=1 / 6, method="no_pixel").array
    assert exposure.sca == 1 and error(load_psf((str(tmp_path), "piff", 6), exposure).at(500, 700), want) < 2e-3
